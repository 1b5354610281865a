"""What the edges of the package need of a design, beyond its public members."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchgradent.campaign.rows import runs_from_rows
from torchgradent.design.sequential_design import SequentialDesign
from torchgradent.space.space import Space


def space_of(design: SequentialDesign) -> Space:
    return design._record.space


def lengths_of(design: SequentialDesign) -> dict[str, int]:
    """The number of values in each output that some run has."""
    return design._record.lengths


def columns_of(design: SequentialDesign) -> dict[str, range]:
    """Where each output is in `train_Y`, and among the model's."""
    return design._record.columns(design.outputs)


def column_names(design: SequentialDesign) -> list[str]:
    """A curve's are `name[0]`, `name[1]` and so on."""
    return [
        name if len(columns) == 1 else f"{name}[{i}]"
        for name, columns in columns_of(design).items()
        for i in range(len(columns))
    ]


def feasible_marks(design: SequentialDesign, X: Tensor) -> Tensor | None:
    """Marks those of `... x d` points that may be run. It is `None` if that cannot be known."""
    if design._emulation.feasible is None:
        is_lost = design._ledger.campaign.settings.constrained
        return None if is_lost else torch.ones_like(X[..., 0], dtype=torch.bool)
    points = map(tuple, X.reshape(-1, X.shape[-1]).tolist())
    marks = list(map(design._emulation.allowed(space_of(design)), points))
    return torch.tensor(marks, dtype=torch.bool, device=X.device).view(X.shape[:-1])


def tell_new(design: SequentialDesign, table: Any) -> int:
    """Tell the rows that are not on record yet, and say how many they are."""
    return design._ledger.tell_new(partial(runs_from_rows, rows=table))


def share_checkpoint(design: SequentialDesign, original: SequentialDesign) -> None:
    """Let a copy write the checkpoint in the place of its original."""
    design._ledger.share_checkpoint(original._ledger)
