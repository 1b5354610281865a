"""Where a setting may land, by the errors in setting it and by the inputs that are not chosen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchgradent.space.space import Space

# An input on a log scale lands no lower than this share of its lower bound.
FLOOR = 0.1


@dataclass(frozen=True)
class Scatter:
    """A map from `dim` independent standard normal variables to the points about a setting.

    Attributes:
        free: The inputs that follow their distributions, whatever the setting. A range is uniform.
        tolerances: By name, the standard deviation of the normal error in setting another input.
    """

    space: Space
    free: Sequence[str]
    tolerances: Mapping[str, float]

    @property
    def dim(self) -> int:
        return len(self.free) + len(self.tolerances)

    def _columns(self, names: Sequence[str] | Mapping[str, float]) -> list[int]:
        return [*map(self.space.index, names)]

    def _drawn(self, Z: Tensor) -> Tensor:
        """Returns the `j x f` values of the free inputs."""
        free = self._columns(self.free)
        U = Z.new_full((len(Z), self.space.dim), 0.5)
        U[:, free] = ndtr(Z[:, : len(free)])
        return self.space.quantiles(U)[:, free]

    def nominal(self, X: Tensor) -> Tensor:
        """Returns `m x d` points with their free inputs at the medians, as settings have them."""
        X = X.clone()
        if self.free:
            X[:, self._columns(self.free)] = self._drawn(X.new_zeros(1, self.dim))
        return X

    def landings(self, X: Tensor, Z: Tensor, widening: Tensor | None = None) -> Tensor:
        """Returns the `m x j x d` points where `m x d` settings land, at `j x dim` normal scores.

        They may be outside the box. Each setting's tolerances are scaled by its `widening`.
        """
        points = X[:, None].repeat(1, len(Z), 1)
        if self.free:
            points[..., self._columns(self.free)] = self._drawn(Z)
        errors = Z[:, len(self.free) :] * Z.new_tensor([*self.tolerances.values()])
        own = self._columns(self.tolerances)
        errors = errors if widening is None else errors * widening[:, None, None]
        points[..., own] = (points[..., own] + errors).maximum(self._floors)
        return points

    @property
    def _floors(self) -> Tensor:
        fields = (self.space.reader.fields[name] for name in self.tolerances)
        return self.space.bounds.new_tensor(
            [f.lower * FLOOR if f.log else -torch.inf for f in fields]
        )

    def is_floored(self, X: Tensor) -> Tensor:
        """Marks the `... x d` points at which an input on a log scale is at or below its floor."""
        return (X[..., self._columns(self.tolerances)] <= self._floors).any(-1)


@dataclass(frozen=True)
class About:
    """The distribution of the points about one `setting`, with the methods of a `Space`'s own."""

    scatter: Scatter
    setting: Tensor

    @property
    def dim(self) -> int:
        return self.scatter.dim

    def quantiles(self, U: Tensor) -> Tensor:
        return self.scatter.landings(self.setting[None], ndtri(U.clamp(1e-15, 1 - 1e-15)))[0]

    def fractions(self, X: Tensor) -> Tensor:
        space, free, tolerances = self.scatter.space, self.scatter.free, self.scatter.tolerances
        errors = (X - self.setting)[:, [*map(space.index, tolerances)]]
        drawn = space.fractions(X)[:, [*map(space.index, free)]]
        return torch.cat([drawn, ndtr(errors / X.new_tensor([*tolerances.values()]))], 1)
