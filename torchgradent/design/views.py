"""What those who read a design need to know of it, from its public names."""

from __future__ import annotations

from itertools import accumulate, pairwise
from typing import TYPE_CHECKING

import numpy as np

from torchgradent.design.space import Space

if TYPE_CHECKING:
    from torchgradent.design.sequential import SequentialDesign


def space_of(design: SequentialDesign) -> Space:
    return Space.parse(design.inputs).with_log(design.log_scale)


def columns_of(design: SequentialDesign) -> dict[str, range]:
    """Where each output is in `train_Y`, and among the model's."""

    def length(name: str) -> int:
        values = (run.outputs.get(name) for run in design.runs)
        return next((np.size(value) for value in values if value is not None), 1)

    edges = pairwise([0, *accumulate(map(length, design.outputs))])
    return {name: range(*pair) for name, pair in zip(design.outputs, edges, strict=True)}


def column_names(design: SequentialDesign) -> list[str]:
    """A curve's are `name[0]`, `name[1]` and so on."""
    return [
        name if len(columns) == 1 else f"{name}[{i}]"
        for name, columns in columns_of(design).items()
        for i in range(len(columns))
    ]
