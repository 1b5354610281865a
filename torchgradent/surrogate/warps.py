"""Chooses the scale on which an output that spans many decades is modelled."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchgradent.campaign.campaign import Campaign
from torchgradent.inference.evidence import MaternGrid
from torchgradent.maths.distances import spread_indices
from torchgradent.space.units import Asinh, Units

# An asinh is used if it raises the log evidence by this much for each run.
NATS_PER_RUN = 0.5
# The evidence is that of at least `MIN_RUNS` runs, and at most `MAX_RUNS`.
MIN_RUNS, MAX_RUNS = 5, 200


def with_asinh(campaign: Campaign, units: Units) -> Units:
    """Adds to the `units` an asinh for each output that is much easier to emulate through one.

    Only a campaign whose inputs have distributions gets any. An asinh is centred on its output's
    threshold. An output with none gets one only if an input has a long tail, about its median.
    """
    record, space, device = campaign.record, campaign.record.space, units.log.device
    if not campaign.settings.asinh or not space.distributions:
        return units
    X, Y = record.inputs("ok").to(device), record.table([*record.lengths]).to(device)
    centres, scales = units.centre_and_scale(space.features(X))
    # The rival has each category's own centre and scale, and its Jacobian is made 1.
    rivals = (Y - centres) / scales * scales.log().mean(0).exp()
    found, U, levels = Asinh(*Y.new_zeros(2, Y.shape[1])), space.to_unit(X), campaign.thresholds
    for name, own in record.columns([*record.lengths]).items():
        if (name in levels or space.asinh_inputs) and name not in record.outputs.log:
            rows = ~Y[:, own[0]].isnan()
            j = own[int(Y[rows][:, own].var(0, correction=0).argmax())]  # It stands for a curve.
            found.centre[own] = centre = levels.get(name, Y[rows, j].median().item())
            found.scale[own] = best_scale(U[rows], Y[rows, j] - centre, rivals[rows, j])
    return units._replace(asinh=found) if found.scale.any() else units


def best_scale(U: Tensor, y: Tensor, rival: Tensor) -> float:
    """Returns the `scale` that gives `asinh(y / scale)` the greatest evidence at `n x d` unit-cube
    points, or 0 if a `rival` map of `y`, whose Jacobian is 1, does nearly as well.

    Repeated values are left out, since a plateau has no density. One near 0 rules an asinh out:
    runs crowd its edge, so they span many decades however the output varies.
    """
    _, groups, counts = y.unique(return_inverse=True, return_counts=True)
    rows = (counts[groups] == 1).nonzero()[:, 0]
    has_plateau = counts[groups][y.abs() <= y.abs().median()].max() > 2
    if len(rows) < MIN_RUNS or has_plateau:
        return 0.0
    rows = rows[spread_indices(len(rows), MAX_RUNS, y.device)]
    U, y = U[rows], y[rows]
    lengthscales = U.new_tensor([[0.1], [0.25], [0.6], [1.5], [4.0]]) * math.sqrt(U.shape[1] / 2)
    grid = MaternGrid(U, lengthscales.expand(-1, U.shape[1]), (1e-6, 1e-3, 0.1))

    def evidence(values: Tensor) -> Tensor:
        misfits = grid.whitened((values - values.mean())[:, None]).square().sum((1, 2))
        return grid.best_evidence(misfits, len(U))

    # Some runs must be on the linear part, or the map would make a jump of a smooth crossing.
    scales = y.abs().quantile(y.new_tensor([0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]))
    scales = scales[scales > 0]
    jacobians = -y.hypot(scales[:, None]).log().sum(1)
    gains = (
        torch.stack([evidence((y / s).asinh()) for s in scales]) + jacobians - evidence(rival[rows])
    )
    return scales[gains.argmax()].item() if gains.max() > NATS_PER_RUN * len(U) else 0.0
