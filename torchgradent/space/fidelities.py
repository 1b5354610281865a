"""A space with a `Fidelity`: what its runs cost, and the space of each level alone."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchgradent._values import lookalike, plain
from torchgradent.space.columns import ABSENT, as_columns, listed
from torchgradent.space.fields import Constant, Fidelity, Field
from torchgradent.space.points import PointReader
from torchgradent.space.units import feature_counts


@dataclass(frozen=True)
class Fidelities:
    """The `Fidelity` among some fields. A level is known by its code."""

    name: str
    field: Fidelity
    column: int
    features: range

    @classmethod
    def among(cls, fields: Mapping[str, Field]) -> Fidelities | None:
        counts = feature_counts([*fields.values()])
        for j, (name, field) in enumerate(fields.items()):
            if isinstance(field, Fidelity):
                return cls(name, field, j, range(sum(counts[:j]), sum(counts[: j + 1])))
        return None

    @cached_property
    def costs(self) -> dict[float, float]:
        """In runs of the truth, from the cheapest level up."""
        own = dict(zip(self.field.codes.values(), self.field.costs, strict=True))
        return {code: own[code] / max(own.values()) for code in self.field.ordered_codes}

    @property
    def truth(self) -> float:
        return self.field.ordered_codes[-1]

    def cost(self, points: Iterable[Sequence[float]]) -> float:
        return sum(self.costs[x[self.column]] for x in points)

    def without(self, x: Sequence[float]) -> tuple[float, ...]:
        """A point, less its level."""
        return *x[: self.column], *x[self.column + 1 :]

    def at(self, x: Sequence[float], code: float) -> tuple[float, ...]:
        """A point that has no level, with this one."""
        return *x[: self.column], code, *x[self.column :]

    def rows_without(self, X: Tensor) -> Tensor:
        return torch.cat([X[..., : self.column], X[..., self.column + 1 :]], -1)

    def rows_at(self, X: Tensor, code: float) -> Tensor:
        level = X.new_full((*X.shape[:-1], 1), code)
        return torch.cat([X[..., : self.column], level, X[..., self.column :]], -1)


@dataclass(frozen=True)
class LevelReader(PointReader):
    """Reads points that may leave their fidelity out. They are then of the level `usual`."""

    usual: float = 0.0

    def read(self, points: Any, argument: str, device: torch.device | None = None) -> Tensor:
        fidelities = Fidelities.among(self.fields)
        assert fidelities is not None
        name, level = fidelities.name, fidelities.field.value(self.usual)
        columns = (
            None if isinstance(points, Tensor) else as_columns(points := listed(points), argument)
        )
        if columns is not None and name in columns:
            filled = {name: [level if value is ABSENT else value for value in columns[name]]}
            return self.read_columns(columns | filled, argument).to(device)
        if columns is None:
            has_level = _width(points) == len(self.fields)
        else:
            is_by_position = not self._knows_any(columns) and len(columns) >= len(self.fields)
            has_level = is_by_position or bool(lookalike(name, columns.keys() - self.fields.keys()))
        if has_level:
            return super().read(points, argument, device)
        fields = {k: field for k, field in self.fields.items() if k != name}
        others = PointReader(fields, (*self.constants, (name, Constant(level))))
        X = fidelities.rows_at(others.read(points, argument, device), self.usual)
        return self._checked(X, argument)


def _width(points: Any) -> int:
    """The last dimension of an array, or of nested lists."""
    if hasattr(points, "shape"):
        return points.shape[-1] if points.shape else 0
    width, rows = 0, plain(points)
    while isinstance(rows, list) and rows:
        width, rows = len(rows), rows[0]
    return width
