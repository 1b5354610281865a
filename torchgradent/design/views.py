"""What the edges of the package need of a design, beyond its public members."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from torchgradent.campaign.goal import Goal
from torchgradent.campaign.ledger import Ledger
from torchgradent.campaign.merging import Merger
from torchgradent.campaign.precedent import Precedent
from torchgradent.campaign.record import Record, Run
from torchgradent.campaign.rows import runs_from_rows
from torchgradent.design.sequential_design import SequentialDesign
from torchgradent.space.space import Space
from torchgradent.surrogate.by_level import Comparison, comparisons
from torchgradent.surrogate.failures import avoided_share, failure_map


def truth_of(design: SequentialDesign) -> SequentialDesign:
    """The design, but with any fidelity as a constant, at the truth. It is only to be read."""
    if space_of(design).fidelities is None:
        return design
    view = SequentialDesign.__new__(SequentialDesign)
    campaign, view._emulation = design._truth
    view._ledger, view._strategy = Ledger(campaign), None
    return view


def comparisons_of(design: SequentialDesign) -> list[Comparison]:
    return [*comparisons(design._ledger.campaign, design._emulation)]


def record_of(design: SequentialDesign) -> Record:
    return design._record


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
    if design._emulation.feasible is None and design._ledger.campaign.settings.constrained:
        return None
    marks = design._emulation.feasible_marks(space_of(design))
    return marks(X.reshape(-1, X.shape[-1])).view(X.shape[:-1])


def failure_map_of(design: SequentialDesign) -> Callable[[Tensor], Tensor]:
    """`prob_failure`, fitted once, for points that are checked already."""
    return failure_map(design._record, sharp=goal_of(design) is not None)


def avoided_share_of(design: SequentialDesign) -> float | None:
    """The share of the box that gets no runs, or `None` if no run has failed."""
    return avoided_share(design._ledger.campaign)


def goal_of(design: SequentialDesign) -> Goal | None:
    return design._ledger.campaign.goal


def num_initial_of(design: SequentialDesign) -> int:
    return design._ledger.campaign.settings.initial(space_of(design))


def objective_of(design: SequentialDesign) -> str | None:
    """As it was given."""
    return design._ledger.campaign.settings.objective


def measurements_of(design: SequentialDesign) -> dict[str, Any] | None:
    """The arguments of the calibration that is stored with it."""
    return design._ledger.campaign.measurements


def precedent_of(design: SequentialDesign) -> Precedent:
    """How its program's runs have been read."""
    return design._ledger.campaign.precedent or Precedent()


def keep_measurements(design: SequentialDesign, measurements: dict[str, Any]) -> None:
    design._ledger.keep_measurements(measurements)


def tell_new(
    design: SequentialDesign, table: Any, blanks: Sequence[Collection[str]], replacing: bool
) -> tuple[Merger, Sequence[Run]]:
    """Tell the rows that are not on record yet, as `Ledger.tell_new` does."""
    return design._ledger.tell_new(partial(runs_from_rows, rows=table), blanks, replacing)


def share_checkpoint(design: SequentialDesign, original: SequentialDesign) -> None:
    """Let a copy write the checkpoint in the place of its original."""
    design._ledger.share_checkpoint(original._ledger)
