"""A centre and a scale for each level of a choice, so that levels can share a shape.

Two fluids may boil alike, and differ severalfold in density.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgradent.inference.layer import Layer
from torchgradent.models.emulator import Effort, Emulator, Pair

# Levels get their own scales if a stationary GP's evidence rises by this much for each level.
# Otherwise the chance differences between their samples would hide what they have in common.
NATS_PER_LEVEL = 1.0


class LevelScales(NamedTuple):
    """An output is `centre + scale * modelled`. Each field is `features x m`, and is zero but for
    the features that stand for levels."""

    shifts: Tensor
    log_scales: Tensor

    def at(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The centres and the scales at `... x features` points: `... x m` each."""
        return features @ self.shifts, (features @ self.log_scales).exp()

    def restore(self, features: Tensor, mean: Tensor, variance: Tensor) -> Pair:
        """The moments of the outputs, from those of what is modelled."""
        centre, scale = self.at(features)
        return centre + scale * mean, scale.square() * variance

    def select(self, outputs: Sequence[int]) -> LevelScales:
        return LevelScales(*(field[:, list(outputs)] for field in self))


def rescaled(inner: Emulator, scales: LevelScales) -> Emulator:
    """The emulator of the outputs, from that of what is modelled."""
    centre, scale = scales.at(inner.train_X)
    Y = None if inner.train_Y is None else centre + scale * inner.train_Y
    noise = inner.noise * scale.square().mean(0)
    return _Rescaled(inner.train_X, Y, inner.width, noise, inner, scales)


@dataclass(frozen=True)
class _Rescaled(Emulator):
    inner: Emulator
    scales: LevelScales

    @property
    def mixture_size(self) -> int:
        return self.inner.mixture_size

    def select(self, outputs: Sequence[int]) -> Emulator:
        return rescaled(self.inner.select(outputs), self.scales.select(outputs))

    def thinned(self, chain: int | None = None) -> Emulator:
        return replace(self, inner=self.inner.thinned(chain))

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        return self.scales.restore(X, *self.inner._moments(X, effort))

    def _gradient(self, X: Tensor, exact: bool) -> Pair:
        scale, (mean, covariance) = self.scales.at(X)[1], self.inner._gradient(X, exact)
        return scale * mean, scale[..., None].square() * covariance

    def _correlation(self, X1: Tensor, X2: Tensor, order: int) -> Tensor:
        return self.inner._correlation(X1, X2, order)

    def prior_correlation(self, X1: Tensor, X2: Tensor) -> Tensor:
        return self.inner.prior_correlation(X1, X2)


def find_level_scales(
    features: Tensor, unit: Tensor, Y: Tensor, choices: Sequence[range], outputs: Sequence[range]
) -> LevelScales:
    """For runs with these `features`, which are `unit` in the unit cube.

    `choices` has the features of each choice, and `outputs` the columns of each output. Each
    output is scaled by at most one choice: the one that helps most.
    """
    found = LevelScales(*Y.new_zeros(2, features.shape[1], Y.shape[1]))
    for columns in map(list, outputs if choices else ()):
        rows = (~Y[:, columns[0]].isnan()).nonzero()[:300, 0]
        U, values = unit[rows], Y[rows][:, columns]
        best = _evidence(U, values, choices)
        for levels in map(list, choices):
            marks = features[rows][:, levels]
            counts = marks.sum(0)
            centres = marks.T @ values / counts[:, None]
            spreads = (marks.T @ (values - marks @ centres).square().mean(1) / counts).sqrt()
            if counts.min() < 3 or spreads.min() <= 1e-9 * values.abs().max():
                continue
            scaled = (values - marks @ centres) / (marks @ spreads)[:, None]
            evidence = _evidence(U, scaled, choices) - (counts - 1 / len(levels)) @ spreads.log()
            if (evidence := evidence - NATS_PER_LEVEL * len(levels)) > best:
                best = evidence
                for field, rule in zip(found, (centres, spreads.log()[:, None]), strict=True):
                    field[:, columns] = 0.0
                    field[levels[0] : levels[-1] + 1, columns[0] : columns[-1] + 1] = rule
    return found


def _evidence(U: Tensor, Y: Tensor, choices: Sequence[range]) -> Tensor:
    """The log density, per column, under the best of some Matern GPs with any mean and variance."""
    lengths = U.new_tensor([[a, b] for a in (0.15, 0.4, 1.0, 2.5) for b in (0.5, 2.0, 8.0, 100.0)])
    is_level = U.new_zeros(U.shape[1], dtype=torch.long)
    is_level[[j for levels in choices for j in levels]] = 1
    stretch = math.sqrt(max(int((is_level == 0).sum()), 1) / 2)
    one = torch.ones_like(lengths[:, :1])
    theta = torch.cat([one, 1e-4 * one, stretch * lengths[:, is_level], one], 1).log()
    root = Layer(U, theta, rough=True).root
    white = torch.linalg.solve_triangular(root, Y - Y.mean(0), upper=False)
    size = white.square().mean((1, 2)).log()
    return (-(len(U) - 1) / 2 * size - root.diagonal(dim1=1, dim2=2).log().sum(-1)).max()
