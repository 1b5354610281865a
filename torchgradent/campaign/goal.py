"""A campaign's goal: its objectives, its constraints, and how reliably they must be met."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgradent.campaign.formula import Formula, Leaf
from torchgradent.campaign.record import Record
from torchgradent.posteriors.prediction import Prediction
from torchgradent.space.space import Space

# By default, a setting must be safe with this probability.
RELIABILITY = 0.95


class Quantity(NamedTuple):
    """A formula. Multiplied by its `sign`, more is better.

    Attributes:
        outputs: Those of the formula's leaves that are outputs.
        weights: For each curve that has its own axis, its name and each value's share of the axis.
    """

    formula: Formula
    sign: float
    outputs: tuple[Leaf, ...]
    weights: tuple[tuple[str, tuple[float, ...]], ...] = ()

    def __str__(self) -> str:
        return str(self.formula)

    @property
    def plain(self) -> Leaf | None:
        """The output, if the formula is nothing more."""
        return self.outputs[0] if self.formula.tree in self.outputs else None

    def values(self, space: Space, X: Tensor, outputs: Mapping[Leaf, Tensor]) -> Tensor:
        """Returns the formula's `... x k` values at `... x d` points, given its outputs there.

        They are NaN where it has no finite value.
        """

        def value_of(leaf: Leaf) -> Tensor:
            return outputs[leaf] if leaf in self.outputs else X[..., [space.index(leaf.name)]]

        found = self.formula(value_of, dict(self.weights))
        return found.where(found.isfinite(), math.nan)

    def at_runs(self, record: Record) -> Tensor:
        """Returns its `n x k` values at the successful runs, with NaN where it has none."""
        X = record.train_X
        if any(leaf.name not in record.lengths for leaf in self.outputs):
            return X[:, :1] * math.nan
        outputs = {
            leaf: record.table([leaf.name])[:, leaf.among(record.columns([leaf.name]))]
            for leaf in self.outputs
        }
        return self.values(record.space, X, outputs)


class Limit(NamedTuple):
    """A constraint that a quantity is no worse than a bound. A curve must meet it everywhere.

    Attributes:
        given: The constraint as the user wrote it.
        text: The constraint with any lone number on its right.
    """

    quantity: Quantity
    bound: float
    given: str
    text: str

    def __str__(self) -> str:
        return self.text

    def margins(self, values: Tensor) -> Tensor:
        """Returns how far the worst of the quantity's `... x k` values is within the bound."""
        return (self.quantity.sign * (values - self.bound)).amin(-1)


@dataclass(frozen=True)
class Goal:
    """What makes a setting good, and safe. With no objective, only safety is asked about.

    Attributes:
        tolerances: By name, the standard deviation of the error in setting an input.
        uncertain: The inputs that have distributions, and so are not chosen.
        reliability: The probability with which a setting must be safe.
    """

    objectives: tuple[Quantity, ...]
    limits: tuple[Limit, ...]
    tolerances: Mapping[str, float]
    uncertain: tuple[str, ...]
    reliability: float

    def __str__(self) -> str:
        mean = "mean " * self.scatters
        words = " and ".join(
            f"the {'greatest' if own.sign > 0 else 'least'} {mean}{own}" for own in self.objectives
        )
        words += f" with {' and '.join(map(str, self.limits))}" if self.limits else ""
        errors = ", ".join(f"{name} {sd:g}" for name, sd in self.tolerances.items())
        words += f", under errors of sd: {errors}" if errors else ""
        is_stated = self.uncertain or self.reliability != RELIABILITY
        return f"{words}, at a reliability of {self.reliability:.10g}" if is_stated else words

    @property
    def scatters(self) -> bool:
        """Whether a setting lands at a random point, by its tolerances or the uncertain inputs."""
        return bool(self.tolerances or self.uncertain)

    def is_broken(self, space: Space, X: Tensor, predicted: Mapping[str, Prediction]) -> Tensor:
        """Marks those of `... x d` points at which the predicted means break some constraint."""
        broken = X.new_zeros(X.shape[:-1], dtype=torch.bool)
        for limit in self.limits:
            means = {}
            for leaf in limit.quantity.outputs:
                own = X.new_tensor(predicted[leaf.name].mean).reshape(*X.shape[:-1], -1)
                means[leaf] = own[..., leaf.among({leaf.name: range(own.shape[-1])})]
            broken |= ~(limit.margins(limit.quantity.values(space, X, means)) >= 0)
        return broken

    @property
    def quantities(self) -> list[Quantity]:
        return [*self.objectives, *(limit.quantity for limit in self.limits)]

    @property
    def names(self) -> list[str]:
        """The names of the outputs that the objectives and the constraints use."""
        return list(dict.fromkeys(leaf.name for own in self.quantities for leaf in own.outputs))

    @property
    def conditions(self) -> list[Limit]:
        """The limits, and for each objective that may have no value, the limit that it has one."""
        partial = (own for own in self.objectives if own.formula.is_partial)
        return [*self.limits, *(Limit(own, -own.sign * math.inf, "", "") for own in partial)]

    @property
    def uncertain_in_limits(self) -> set[str]:
        """The uncertain inputs that the constraints' formulas name."""
        leaves = (leaf for limit in self.limits for leaf in limit.quantity.formula.leaves)
        return {leaf.name for leaf in leaves} & {*self.uncertain}

    @property
    def fences(self) -> list[Limit]:
        """The constraints on the chosen inputs alone, beyond which no run is made."""
        return [
            limit
            for limit in self.limits
            if self.objectives
            and not limit.quantity.outputs
            and not any(leaf.name in self.uncertain for leaf in limit.quantity.formula.leaves)
        ]

    def fence_margins(self, space: Space, X: Tensor) -> Tensor:
        """Returns how far `m x d` points are within each of the `fences`: `m x f`."""
        each = (own.margins(own.quantity.values(space, X, {}))[:, None] for own in self.fences)
        return torch.cat([X[:, :0], *each], 1)

    def is_within_fences(self, space: Space, X: Tensor) -> Tensor:
        return (self.fence_margins(space, X) >= 0).all(1)

    def gains(self, record: Record) -> Tensor:
        """Returns the successful runs' `n x o` objectives, signed so that more is better."""
        values = (own.sign * one_value(own, own.at_runs(record)) for own in self.objectives)
        return torch.cat([record.train_X[:, :0], *values], 1)

    def met(self, record: Record) -> Tensor:
        """Marks the successful runs that have each objective, and meet every constraint."""
        marks = ~self.gains(record).isnan().any(1)
        for limit in self.limits:
            marks &= limit.margins(limit.quantity.at_runs(record)) >= 0
        return marks


def one_value(objective: Quantity, values: Tensor) -> Tensor:
    """Returns an objective's `... x 1` values, or raises if it is a curve."""
    if values.shape[-1] > 1:
        raise ValueError(
            f"The objective '{objective}' is a curve. Choose one of its values, such as "
            f"'{objective.outputs[0].name}[0]', or its max, min or mean, as 'max({objective})'."
        )
    return values
