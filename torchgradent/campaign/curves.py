"""Puts curves that each have their own axis onto one grid.

A stored model is of the table that this module makes, so its results must not change.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from torchgradent.training.filling import filled

# The grid has the least of these sizes that holds the runs' own points to within `TOLERANCE` of the
# curve's range, as a root mean square.
SIZES = 32, 64, 128, 256, 512
TOLERANCE = 5e-4
# Runs that end within this share of the axis from the farthest are taken to have reached its end.
OVERSHOOT = 0.02
# The runs share a lattice if this share of their steps go from one of its places to the next.
ADJACENT = 0.7


class Curve(NamedTuple):
    """One run's points, with rising `places`. A gap's value is NaN. `values` may be logarithms."""

    places: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, places: Any, values: Any, log: bool) -> Curve:
        """Reads a run's points. A place that stands twice is a jump, whose sides are set apart."""
        x, y = np.array(places, float).ravel(), np.array(values, float)
        x, y = x[np.isfinite(x)], y[np.isfinite(x)]
        own = np.flatnonzero(np.isfinite(y))
        order = np.arange(own[0], own[-1] + 1)[:: 1 if x[own[0]] < x[own[-1]] else -1]
        x, y = x[order], y[order]
        repeats, steps = np.r_[False, np.diff(x) == 0], np.diff(x)
        is_within_a_tie = repeats & np.r_[repeats[1:], False]
        after = np.maximum(x + 1e-6 * steps[steps > 0].min(), np.nextafter(x, np.inf))
        x = np.where(repeats, after, x)
        return cls(x[~is_within_a_tie], (np.log(y) if log else y)[~is_within_a_tie])

    def on(self, places: np.ndarray) -> np.ndarray:
        """Interpolates at rising `places`, with NaN beyond the curve's ends and in its gaps."""
        own = np.isfinite(self.values)
        values = PchipInterpolator(self.places[own], self.values[own], extrapolate=False)(places)
        return np.where(np.interp(places, self.places, ~own) > 0, np.nan, values)


class Grid(NamedTuple):
    """The rising `places` on an axis. A run has a gap at any place of a lattice that it lacks."""

    places: tuple[float, ...]
    is_lattice: bool

    @property
    def weights(self) -> tuple[float, ...]:
        """The share of the axis that each place stands for, by the trapezium rule."""
        edges = np.pad(self.places, 1, "edge")
        return tuple((edges[2:] - edges[:-2]) / (2 * np.ptp(edges)))

    def values_of(self, curve: Curve) -> np.ndarray:
        """Returns a curve's values on the grid, with NaN where it has none."""
        places, values = np.array(self.places), np.full(len(self.places), np.nan)
        if not self.is_lattice:
            values = curve.on(places)
        if np.isnan(values).all():
            own = np.isfinite(curve.values)
            values[_nearest(places, curve.places[own])] = curve.values[own]
        return values


def common_grid(outputs: Sequence[Sequence[Curve]], most: int) -> Grid:
    """Chooses a grid of at most `most` places, for the runs of the outputs that share an axis."""
    curves = [curve for own in outputs for curve in own]
    pooled = np.sort(np.concatenate([curve.places for curve in curves]))
    rounding = 1e-9 * abs(pooled[1:]) + 1e-14 * np.ptp(pooled)
    lattice = pooled[np.r_[True, np.diff(pooled) > rounding]]
    longest = max(len(curve.places) for curve in curves)
    if 2 <= len(lattice) <= min(2 * longest, most):
        steps = np.concatenate([np.diff(_nearest(lattice, own.places)) for own in curves])
        if np.mean(steps <= 1) >= ADJACENT:
            return Grid(tuple(lattice.tolist()), True)

    starts, ends = np.array([curve.places[[0, -1]] for curve in curves]).T
    slack = OVERSHOOT * np.ptp(pooled)
    low, high = starts[starts <= pooled[0] + slack].max(), ends[ends >= pooled[-1] - slack].min()
    # Half of the places are even, and half follow the solver's own steps, which crowd its fronts.
    shares = np.linspace(0, 1, 257)
    knots = np.quantile(np.r_[low, lattice[(low < lattice) & (lattice < high)], high], shares)
    cumulative = (shares + (knots - low) / (high - low)) / 2
    for size in [size for size in SIZES if size <= most] or [most]:
        places = np.unique(np.interp(np.linspace(0, 1, size), cumulative, knots))
        if size >= 8 * longest or all(_error(own, places) <= TOLERANCE for own in outputs):
            break
    return Grid(tuple(places.tolist()), False)


def _nearest(places: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted((places[1:] + places[:-1]) / 2, values)


def _error(curves: Sequence[Curve], places: np.ndarray) -> float:
    """Returns how far the runs' own points are from straight lines between a grid's places.

    The runs that are tested change only when their number doubles, so the grid's size seldom does.
    """
    count = 1 << len(curves).bit_length() - 1
    some = curves[: count : count // 64 or 1]
    misses = np.concatenate([np.interp(c.places, places, c.on(places)) - c.values for c in some])
    values = np.concatenate([curve.values for curve in some])
    span = np.nanmax(values) - np.nanmin(values)
    return float(np.nanmean(np.r_[0, misses] ** 2) ** 0.5 / span) if span else 0.0


class Gridded(NamedTuple):
    """An output's `n x k` values on its grid. A run that is missing the output has a row of NaN.

    Attributes:
        Y: The values. Where a run has none of its own, they are filled in from the other runs.
        sd: The standard deviation of each value that is filled in, and 0 for the others.
        beyond: Marks the places that are beyond a run's ends.
    """

    Y: Tensor
    sd: Tensor
    beyond: Tensor


def gridded(grid: Grid, curves: Sequence[Curve | None], U: Tensor, log: bool) -> Gridded:
    """Tabulates the curves of the runs at `n x d` points of the unit cube."""
    Y = U.new_full((len(curves), len(grid.places)), torch.nan)
    sd, rows = torch.zeros_like(Y), [i for i, curve in enumerate(curves) if curve]
    Y[rows] = torch.from_numpy(np.array([grid.values_of(curve) for curve in curves if curve]))
    counts = Y.isfinite().cumsum(1)
    beyond = Y.isnan() & ((counts == 0) | (counts == counts[:, -1:])) & (counts[:, -1:] > 0)
    Y[rows], sd[rows] = filled(U[rows], Y[rows], U.new_tensor(grid.places))
    if log:
        Y, sd = Y.exp(), (Y.exp() * sd).nan_to_num()
    return Gridded(Y, sd, beyond)
