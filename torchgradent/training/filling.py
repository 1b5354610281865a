"""Fills in the parts of a curve that a run lacks, from the runs that have them."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgradent.inference.hyperprior import StepLimit, maximise
from torchgradent.training.components import principal_components
from torchgradent.training.priors import LogNormal, NodePriors, fixed, length

PRIORS = NodePriors(
    variance=LogNormal(1.0, 1.5, 1e-2, 1e3),
    nugget=LogNormal(1e-3, 3.0, 1e-6, 10.0),
    along_inputs=length(0.7, 1.0),
    roughness=fixed(1.0),
)
STEPS = 12
# More runs than this are filled in as several samples, each on its own.
MOST_RUNS = 400


def filled(U: Tensor, Y: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """Returns `n x k` curves without their NaNs, and the standard deviation of each value.

    A Matérn GP over the runs' points `U` gives the missing steps from one of the `places` to the
    next. They are added up from the run's own values, so that each curve stays continuous.
    """
    Y, sd = Y.clone(), torch.zeros_like(Y)
    parts = len(Y) // MOST_RUNS + 1
    for rows in (slice(i, None, parts) for i in range(parts)):
        if Y[rows].isnan().any():
            Y[rows], sd[rows] = _filled(U[rows], Y[rows], places)
    return Y, sd


def _filled(U: Tensor, Y: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    is_own, precision = ~Y.isnan(), _precision(U, _bridged(Y, places))
    steps, doubt = _kriged(Y.diff(dim=1), precision)
    trend = pad(steps.cumsum(1), (1, 0))
    whole = Y.where(is_own, trend + _bridged(Y - trend, places))

    # The GP's variance is that of the change from the run's nearest own value, over all the runs.
    index = torch.arange(len(places), device=Y.device).expand_as(Y)
    nearest = _nearest_own(is_own)
    centre = whole.mean(0)
    gram = (whole - centre).T @ precision @ (whole - centre)
    roughness = gram[index, index] + gram[nearest, nearest] - 2 * gram[index, nearest]
    variance = (roughness + (centre - centre[nearest]).square()) / is_own.sum(0).clamp(min=1)
    doubt = pad(doubt, (0, 1)).maximum(pad(doubt, (1, 0)))
    return whole, (variance * doubt * ~is_own).clamp(min=0.0).sqrt()


def _precision(U: Tensor, Y: Tensor) -> Tensor:
    """Returns the inverse of the runs' correlation matrix, under a GP that is fitted to `Y`."""
    scores, _, count = principal_components(Y - Y.mean(0))
    prior = PRIORS.build(0, U.shape[1], False, U)
    theta = prior.centre
    for _ in range(STEPS):
        layer = prior.layer(U, theta)
        layer.effective_outputs = count
        theta = maximise(layer, scores, theta, prior, StepLimit(1.0, 1.0))
    return prior.layer(U, theta).inverse


def _kriged(values: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Replaces each column's NaNs with their conditional means, and gives their unit variances."""
    centre = values.nanmean(0).nan_to_num()
    offsets, doubt = (values - centre).nan_to_num(), torch.zeros_like(values)
    pull = precision @ offsets
    patterns, kinds = values.isnan().unique(dim=1, return_inverse=True)
    for kind, rows in enumerate(patterns.T):
        cells = rows.nonzero(), (kinds == kind).nonzero()[:, 0]
        covariance = torch.linalg.inv(precision[rows][:, rows])
        offsets[cells] = -covariance @ pull[cells]
        doubt[cells] = covariance.diagonal()[:, None]
    return centre + offsets, doubt


def _bridged(Y: Tensor, places: Tensor) -> Tensor:
    """Joins each row's values with straight lines, and holds the first and the last of them."""
    x = places.numpy()
    rows = [np.interp(x, x[~np.isnan(y)], y[~np.isnan(y)]) for y in Y.numpy()]
    return torch.from_numpy(np.array(rows))


def _nearest_own(is_own: Tensor) -> Tensor:
    """Returns, for each of `n x k` places, the index of the nearest one in its row that is own."""
    k = is_own.shape[1]
    index = torch.arange(k, device=is_own.device)
    before = index.where(is_own, -2 * k).cummax(1).values
    after = index.where(is_own, 3 * k).flip(1).cummin(1).values.flip(1)
    return before.where(index - before <= after - index, after)
