"""Which side of a level an output is on, when it has a plateau there.

On the plateau an emulator predicts the level itself, and so puts half of it on each side. Above
means strictly above, and below strictly below, so the plateau belongs to neither.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgradent.emulators.base import Effort, Emulator, Pair
from torchgradent.inference.censored import CensoredGP

# An emulator can't tell a plateau from a level that is within this share of the output's range.
NEAR = 0.02
# A prediction within this share of the range from a plateau is on it, however small its variance.
RESOLVED = 1e-5
# An emulator rounds a plateau's edge, and is too sure of that. So it decides a point's side only at
# this many standard deviations from the level.
DECISIVE = 50.0


class Runs(NamedTuple):
    """Some distinct runs: their `n x d` points in the unit cube, and their values of one output.

    `to_unit` takes other points to that cube. Runs `on_a_grid` may share a value with no plateau.
    """

    U: Tensor
    Y: Tensor  # n x k, on the scale on which they are Gaussian, with NaN where missing
    to_unit: Callable[[Tensor], Tensor]
    on_a_grid: bool


class Threshold(NamedTuple):
    """An emulator and a level, whose Gaussian probabilities of being beyond are to be used."""

    emulator: Emulator
    level: float


def plateau_at(y: Tensor, level: float) -> float | None:
    """Returns the value that several runs share at or near a level, if there is one.

    Runs may share a value by rounding. So one that is neither the level itself nor an extreme has
    to be shared by a fifth of them.
    """
    values, counts = y[~y.isnan()].unique(return_counts=True)
    if len(values) == 0:
        return None
    gaps = (values - level).abs()
    is_likely = (gaps <= _rounding(values, level)) | (counts >= counts.sum() / 5)
    is_likely[[0, -1]] = True
    counts = (
        counts * is_likely * (gaps <= NEAR * (values[-1] - values[0]) + _rounding(values, level))
    )
    return values[counts.argmax()].item() if counts.max() > 1 else None


def _rounding(y: Tensor, level: float) -> float:
    """Returns the distance from the level within which a value is taken to equal it."""
    return max(1e-12 * (y.max() - y.min()).item(), 1e-15 * abs(level), 1e-100)


def _is_a_step(beyond: Tensor, ties: int, span: float) -> bool:
    """Whether an output skips the values next to its plateau, as a flag, a count or a jump does.

    The level may then be put in that gap. `beyond` holds the runs' distances past the plateau,
    which `ties` runs lie on, and `span` is the output's range.
    """
    gap = beyond.min().item()
    next_ties = int((beyond == gap).sum())
    if gap <= NEAR * span:  # An emulator resolves so small a gap only if the plateau is narrow.
        return next_ties > 1 and ties <= 3 * next_ties
    # Beyond a kink, even a square root's, some run would have come nearer.
    return next_ties > 1 or (1 - (gap / beyond.max().item()) ** 2) ** (len(beyond) - 1) < 0.05


def strict_threshold(emulator: Emulator, runs: Runs, level: float, side: float) -> Threshold:
    """Returns the threshold for the event that any of an emulator's outputs is beyond a level.

    `side` is 1 for strictly above, and -1 for strictly below. The level is on the scale of `runs`.
    """

    def at(value: float) -> Threshold:
        return Threshold(emulator.gaussian(), value)

    y = side * (side * runs.Y).amax(-1)
    U, y = runs.U[~y.isnan()], y[~y.isnan()]
    if (plateau := plateau_at(y, level)) is None:
        return at(level)
    level += side * _rounding(y, level)
    span = (y.max() - y.min()).item()
    away = 1.0 if level > plateau else -1.0
    margins = away * (y - level)
    beyond = margins[margins > 0]
    if len(beyond) and not runs.on_a_grid and _is_a_step(beyond, int((y == plateau).sum()), span):
        return at((plateau + level + away * beyond.min().item()) / 2)
    edge = CensoredGP(U, margins) if len(beyond) else None
    output = at(level + away * RESOLVED * span)
    parts = emulator.train_X, None, emulator.width, emulator.noise.new_zeros(1)
    return Threshold(Side(*parts, output, side, away, edge, runs.to_unit), 0.0)


@dataclass(frozen=True)
class Side(Emulator):
    """An emulator of a Gaussian of unit variance, which is positive where an output is above.

    Attributes:
        output: The output's own emulator and level, which decide wherever they are certain.
        side: 1 if a curve is judged by its greatest value, and -1 if by its least.
        away: 1 if the output crosses the level by rising from its plateau, and -1 if by falling.
        edge: The model of where it does so, or `None` if no run has.
        to_unit: The map from points to the inputs of `edge`.
    """

    output: Threshold
    side: float
    away: float
    edge: CensoredGP | None
    to_unit: Callable[[Tensor], Tensor]

    @property
    def has_plateau(self) -> bool:
        return True

    @property
    def mixture_size(self) -> int:
        return self.output.emulator.thinned().mixture_size

    def select(self, outputs: Sequence[int]) -> Emulator:
        return self

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        mean, variance = self.output.emulator.thinned().moments(X, Effort.ROUGH)
        z = self.side * (mean - self.output.level) / variance.clamp(min=1e-300).sqrt()
        z = self.side * z.amax(-1, True)
        edge = -1e6 if self.edge is None else self.edge.scores(self.to_unit(X))[:, None].to(z)
        return z.where(z.abs() > DECISIVE, self.away * edge), torch.ones_like(z)

    def _correlation(self, X1: Tensor, X2: Tensor, order: int) -> Tensor:
        return torch.cat([*map(self.prior_correlation, X1, X2)])

    def prior_correlation(self, X1: Tensor, X2: Tensor) -> Tensor:
        if self.edge is None:
            return self.output.emulator.select([0]).correlation(X1, X2, 1)[None]
        return self.edge.correlation(self.to_unit(X1), self.to_unit(X2))[None].to(X1)
