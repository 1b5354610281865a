"""Where an output is steepest, so that its first slice can go through its cliff."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from torchgradent.analysis.grid import Axis, Shown
from torchgradent.surrogate.fitted import FittedCampaign

# Slopes are secants over this share of each range, at so many of the latest runs.
STEP, MAX_RUNS = 0.05, 200
# A cliff is at least so many times as steep as the slope at a typical run.
CLIFF = 2.0


def slice_through_cliff(
    fitted: FittedCampaign, shown: Shown
) -> tuple[list[str], dict[str, Any]] | None:
    """The two inputs along which the output changes fastest at its steepest run, and that run's
    values of the others. It is `None` if there is no cliff, or no input to hold."""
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
    """The size of the slope along one input, per side of the box, at each of `n x d` points."""
    places = axis.places(round(2 / STEP) + 1)
    nearest = abs(X[:, axis.column, None] - places).argmin(1)
    ends = places[np.stack([nearest - 1, nearest + 1]).clip(0, len(places) - 1)]
    points = np.stack([X, X])
    points[..., axis.column] = ends
    below, above = shown.fields(fitted.predict(torch.from_numpy(points)))[0]
    return abs(above - below) / np.diff(axis.unit(ends), axis=0)[0]
