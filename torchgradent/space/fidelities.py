"""The fidelities of a space. With no `Fidelity` input there is one, and it takes no column."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchgradent._values import Level, as_number, lookalike, plain
from torchgradent.space.columns import ABSENT, as_columns, listed
from torchgradent.space.fields import Constant, Fidelity, Field
from torchgradent.space.points import PointReader
from torchgradent.space.units import feature_counts


@dataclass(frozen=True)
class Fidelities:
    """The solvers that a campaign chooses between, each known by its code.

    Attributes:
        name: The name of the input that selects the solver, or empty if there is one solver.
        values: The value that the simulator gets for each, from the cheapest to the most expensive.
        costs: Each one's cost, in high-fidelity runs, in the same order.
        columns: Where the code is in a point. This is empty if there is one solver.
        features: Where the low fidelities' one-hot columns are among the model's features.
    """

    name: str = ""
    values: Mapping[float, Level] = field(default_factory=lambda: {0.0: ""})
    costs: Mapping[float, float] = field(default_factory=lambda: {0.0: 1})
    columns: range = range(0)
    features: range = range(0)

    @classmethod
    def among(cls, fields: Mapping[str, Field]) -> Fidelities:
        counts = feature_counts([*fields.values()])
        for j, (name, own) in enumerate(fields.items()):
            if isinstance(own, Fidelity):
                given = dict(zip(own.codes.values(), own.costs, strict=True))
                values = {code: own.value(code) for code in own.ordered_codes}
                costs = {code: given[code] / max(own.costs) for code in values}
                features = range(sum(counts[:j]), sum(counts[: j + 1]))
                return cls(name, values, costs, range(j, j + 1), features)
        return cls()

    @property
    def high(self) -> float:
        return [*self.costs][-1]

    @property
    def low(self) -> list[float]:
        return [*self.costs][:-1]

    def of(self, x: Sequence[float]) -> float:
        """Returns a point's fidelity."""
        return next((x[j] for j in self.columns), 0.0)

    def codes_in(self, X: Tensor) -> Tensor:
        """Returns the fidelity of each of `... x d` points."""
        return X[..., self.columns].sum(-1)

    def cost(self, points: Iterable[Sequence[float]]) -> float:
        return sum(self.costs[self.of(x)] for x in points)

    def without(self, x: Sequence[float]) -> tuple[float, ...]:
        """Takes the fidelity out of a point."""
        return *x[: self.columns.start], *x[self.columns.stop :]

    def at(self, x: Sequence[float], code: float) -> tuple[float, ...]:
        """Puts a fidelity into a point that has none."""
        return *x[: self.columns.start], *[code] * len(self.columns), *x[self.columns.start :]

    def rows_without(self, X: Tensor) -> Tensor:
        return torch.cat([X[..., : self.columns.start], X[..., self.columns.stop :]], -1)

    def rows_at(self, X: Tensor, code: float) -> Tensor:
        codes = X.new_full((*X.shape[:-1], len(self.columns)), code)
        return torch.cat([X[..., : self.columns.start], codes, X[..., self.columns.start :]], -1)

    def only_high(self, X: Tensor) -> Tensor:
        """Drops the fidelity's column from points, and raises if any is at a low fidelity."""
        if (self.codes_in(X) != self.high).any():
            raise ValueError(
                f"This is only known for the truth, {self.name} = {self.values[self.high]!r}. "
                f"Leave {self.name!r} out of the points."
            )
        return self.rows_without(X)

    def reader(self, plain_reader: PointReader, code: float) -> PointReader:
        """Returns a reader for which a point that names no fidelity is at this one."""
        if not self.low:
            return plain_reader
        return LevelReader(plain_reader.fields, plain_reader.constants, usual=code)

    @property
    def at_each(self) -> str:
        """The phrase "at each level of ..." for messages, or nothing if there is one fidelity."""
        return f" at each level of {self.name!r}" if self.low else ""

    def why_no_model(self, code: float) -> str:
        which = f"{self.name} = {self.values[code]!r}"
        if code != self.high:
            return f"There is no model of {which} yet, because none of its runs has succeeded."
        if self.low:
            return (
                f"The truth cannot be known yet, because no run with {which} has succeeded. Make "
                "some."
            )
        return (
            "There is no model yet, because no run has succeeded. Call `run`, or `ask` and `tell`, "
            "first."
        )

    def is_a_cost(self, budget: Any) -> bool:
        """Returns whether a budget is a valid cost. With one fidelity, it counts runs instead."""
        return bool(self.low) and 0 <= as_number(budget) < float("inf")


@dataclass(frozen=True)
class LevelReader(PointReader):
    """Reads points that may leave their fidelity out, which then defaults to the code `usual`."""

    usual: float = 0.0

    def read(self, points: Any, argument: str, device: torch.device | None = None) -> Tensor:
        fidelities = Fidelities.among(self.fields)
        name = fidelities.name
        usual = fidelities.values[self.usual]
        columns = (
            None if isinstance(points, Tensor) else as_columns(points := listed(points), argument)
        )
        if columns is not None and name in columns:
            filled = {name: [usual if value is ABSENT else value for value in columns[name]]}
            return self.read_columns(columns | filled, argument).to(device)
        if columns is None:
            has_fidelity = _width(points) == len(self.fields)
        else:
            is_by_position = not self._knows_any(columns) and len(columns) >= len(self.fields)
            has_fidelity = is_by_position or bool(
                lookalike(name, columns.keys() - self.fields.keys())
            )
        if has_fidelity:
            return super().read(points, argument, device)
        fields = {k: field for k, field in self.fields.items() if k != name}
        others = PointReader(fields, (*self.constants, (name, Constant(usual))))
        X = fidelities.rows_at(others.read(points, argument, device), self.usual)
        return self._checked(X, argument)


def _width(points: Any) -> int:
    """Returns the size of the last dimension of an array, or of nested lists."""
    if hasattr(points, "shape"):
        return points.shape[-1] if points.shape else 0
    width, rows = 0, plain(points)
    while isinstance(rows, list) and rows:
        width, rows = len(rows), rows[0]
    return width
