"""Where an output is steepest, so that its first slice can go through its cliff."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from torchgradent.analysis.grid import Axis, Shown
from torchgradent.surrogate.fitted import FittedCampaign

# Slopes are secants over the share `STEP` of each range, at the latest `MAX_RUNS` runs.
STEP, MAX_RUNS = 0.05, 200
# There is a cliff if the steepest slope at a run is more than this many times the median.
CLIFF = 2.0


def slice_through_cliff(
    fitted: FittedCampaign, shown: Shown
) -> tuple[list[str], dict[str, Any]] | None:
    """Returns the inputs to plot and the values to hold, for a slice through the cliff.

    The slice goes through the run with the steepest slope, along the two inputs in which the output
    changes fastest there. The result is `None` if there is no cliff, or no input to hold.
    """
    axes = [Axis(fitted.space, name) for name in fitted.space.names]
    ordered = [axis for axis in axes if not axis.codes]
    if len(axes) < 3 or len(ordered) < 2:
        return None
    X = fitted.record.train_X[-MAX_RUNS:].numpy().clip(*fitted.space.bounds.numpy())
    slopes = np.stack([_secants(fitted, shown, axis, X) for axis in ordered], 1)
    norms = np.linalg.norm(slopes, axis=1)
    if norms.max() <= CLIFF * np.median(norms):
        return None
    row = norms.argmax()
    pair = sorted(np.argsort(-slopes[row])[:2])
    names = [ordered[j].name for j in pair]
    held: dict[str, Any] = {}
    for axis, code in zip(axes, X[row].tolist(), strict=True):
        value = axis.spec.levels[axis.codes.index(code)] if axis.codes else code
        held |= {} if axis.name in names else {axis.name: value}
    return names, held


def _secants(fitted: FittedCampaign, shown: Shown, axis: Axis, X: np.ndarray) -> np.ndarray:
    """Returns the absolute slope along one input, scaled to [0, 1], at `n x d` points."""
    places = axis.places(round(2 / STEP) + 1)
    nearest = abs(X[:, axis.column, None] - places).argmin(1)
    ends = places[np.stack([nearest - 1, nearest + 1]).clip(0, len(places) - 1)]
    points = np.stack([X, X])
    points[..., axis.column] = ends
    below, above = shown.fields(fitted.predict(torch.from_numpy(points)))[0]
    return abs(above - below) / np.diff(axis.unit(ends), axis=0)[0]
