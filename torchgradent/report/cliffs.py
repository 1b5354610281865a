"""Where an output changes most abruptly, which need not be where it is steepest."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.ndimage import uniform_filter

from torchgradent.analysis.grid import Axis, Grid, Shown
from torchgradent.emulators.base import Effort
from torchgradent.surrogate.fitted import FittedCampaign

# Bends are second differences over the share `STEP` of each range, near the latest `MAX_RUNS` runs.
STEP, MAX_RUNS = 0.05, 200
# There is a cliff if some bend is this share of the output's range. A whole sine wave's is 0.05.
CLIFF = 0.08


class Bend(NamedTuple):
    """The `point` where an output's slope changes most abruptly, and whether that is a cliff.

    `names` has the inputs in order of how abruptly it changes along them there.
    """

    names: list[str]
    point: dict[str, Any]
    is_cliff: bool


def sharpest_bend(fitted: FittedCampaign, shown: Shown) -> Bend | None:
    """Returns the sharpest bend near the runs, or `None` if no input has a slope along it."""
    axes = [Axis(fitted.space, name) for name in fitted.space.names]
    ordered = [axis for axis in axes if not axis.codes and len(axis.places(21)) > 8]
    if not ordered:
        return None
    X = fitted.record.train_X[-MAX_RUNS:].numpy().clip(*fitted.space.bounds.numpy())
    bends = np.stack([_bends(fitted, shown, axis, X) for axis in ordered], 1)
    row = bends.max(1).argmax()
    names = [ordered[j].name for j in np.argsort(-bends[row])]
    is_cliff = bends.max() > CLIFF * _range(fitted, shown)
    return Bend(names, fitted.space.named(X[row].tolist()), is_cliff)


def least_cliff(fitted: FittedCampaign, shown: Shown) -> float:
    """Returns about the `abruptness` of the gentlest bend that counts as a cliff."""
    return CLIFF / STEP / 3 * _range(fitted, shown)


def _range(fitted: FittedCampaign, shown: Shown) -> float:
    y = _on_its_scale(fitted, shown, fitted.record.train_Y[:, shown.column].numpy())
    return float(np.nanmax(y) - np.nanmin(y))


def _on_its_scale(fitted: FittedCampaign, shown: Shown, values: np.ndarray) -> np.ndarray:
    return np.log(values) if shown.name in fitted.record.log_scale else values


def _bends(fitted: FittedCampaign, shown: Shown, axis: Axis, X: np.ndarray) -> np.ndarray:
    """Returns the greatest absolute second difference along one input, near `n x d` points."""
    places = axis.places(round(1 / STEP) + 1)
    nearest = abs(X[:, axis.column, None] - places).argmin(1).clip(2, len(places) - 3)
    points = np.stack([X] * 5)
    points[..., axis.column] = places[nearest + np.arange(-2, 3)[:, None]]
    mean = shown.fields(fitted.surrogate.predict(torch.from_numpy(points), Effort.NONE))[0]
    steps = np.diff(axis.unit(points[..., axis.column]), axis=0)
    slopes = np.diff(_on_its_scale(fitted, shown, mean), axis=0) / steps
    return STEP * abs(np.diff(slopes, axis=0)).max(0)


def abruptness(fitted: FittedCampaign, shown: Shown, grid: Grid, mean: np.ndarray) -> np.ndarray:
    """Returns how much the slope within a slice varies near each point, per side of the box."""
    values, squares = _on_its_scale(fitted, shown, mean), np.zeros_like(mean)
    sizes = [
        1 if own.discrete else round(STEP * n) | 1
        for own, n in zip(grid.shown, mean.shape, strict=True)
    ]
    for j, axis in enumerate(grid.shown):
        if not axis.codes:
            slopes = np.gradient(values, axis.unit(np.unique(grid.places[j])), axis=j)
            near = np.maximum(sizes, 3 * (np.arange(2) == j))
            squares += uniform_filter(slopes**2, near) - uniform_filter(slopes, near) ** 2
    return squares.clip(0) ** 0.5
