"""What is distilled or exported: a model, its box, and the facts that a file states about it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from torchgradent.design.sequential_design import SequentialDesign
from torchgradent.design.views import (
    column_names,
    columns_of,
    failure_map_of,
    feasible_marks,
    truth_of,
)
from torchgradent.models.base import point_reader_of, whole_emulator
from torchgradent.space.fields import Choice, Count, Field, Real


class Source:
    """A design, of which it is the truth, or a model."""

    def __init__(self, given: SequentialDesign | Model) -> None:
        self.design = truth_of(given) if isinstance(given, SequentialDesign) else None
        self.model: Any = given if self.design is None else self.design.model
        self.emulator, self.reader = whole_emulator(self.model), point_reader_of(self.model)[0]

    @cached_property
    def fields(self) -> dict[str, Field]:
        """A model that was given no bounds has those of its runs."""
        given = getattr(getattr(self.model, "data", None), "bounds", None)
        box = torch.stack(self.emulator.train_X.aminmax(dim=0)) if given is None else given
        return {
            name: replace(field, lower=lower, upper=upper)
            if isinstance(field, Real) and field.upper == torch.inf
            else field
            for (name, field), (lower, upper) in zip(
                self.reader.fields.items(), box.T.tolist(), strict=True
            )
        }

    @cached_property
    def columns(self) -> dict[str, range]:
        """Of each output."""
        if self.design is not None:
            return columns_of(self.design)
        names = getattr(getattr(self.model, "data", None), "output_names", ())
        m = self.model.num_outputs
        names = names or (["y"] if m == 1 else [f"y{j}" for j in range(m)])
        return {name: range(j, j + 1) for j, name in enumerate(names)}

    @cached_property
    def prob_failure(self) -> Callable[[Tensor], Tensor]:
        """The design's map of failures, which is fitted once."""
        assert self.design is not None
        return failure_map_of(self.design)

    def matters(self, X: Tensor) -> Tensor:
        """Marks the points that are feasible and where the simulator works, or all if none is."""
        everywhere = torch.ones_like(X[:, 0], dtype=torch.bool)
        if self.design is None:
            return everywhere
        feasible = feasible_marks(self.design, X)
        marks = self.prob_failure(X) <= 0.5
        marks = marks if feasible is None else marks & feasible
        return marks if marks.any() else everywhere

    @property
    def facts(self) -> dict[str, Any]:
        """As plain values, which JSON can hold."""
        design, fields = self.design, self.fields
        logs = [name for name, field in fields.items() if field.log]
        return {
            "inputs": list(fields),
            "bounds": [[f.lower for f in fields.values()], [f.upper for f in fields.values()]],
            "integers": [name for name, field in fields.items() if isinstance(field, Count)],
            "choices": {
                name: [{"level": level, "code": code} for level, code in field.codes.items()]
                for name, field in fields.items()
                if isinstance(field, Choice)
            },
            "constants": {name: constant.value for name, constant in self.reader.constants},
            "outputs": column_names(design) if design else list(self.columns),
            "log_scale": list(design.log_scale) if design else logs,
            "runs": len(self.emulator.train_X),
        }
