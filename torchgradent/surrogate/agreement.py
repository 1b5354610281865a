"""How well each low fidelity agrees with the high one, judged without their joint model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from scipy.interpolate import RBFInterpolator
from torch import Tensor

from torchgradent._limits import enough_of_truth
from torchgradent.campaign.fidelities import record_at
from torchgradent.campaign.record import Record
from torchgradent.inference.evidence import MaternGrid
from torchgradent.maths.distances import distance_to

# At most `MOST` runs of each fidelity are compared. Nothing is concluded from fewer than `LEAST`.
MOST, LEAST = 300, 4
# A low fidelity misleads unless it raises the log likelihood of the high-fidelity runs this much.
NATS = 2.0
# A low fidelity gets a shift and a scale of its own if they leave at most `WORTH_SCALING` of its
# difference from the high fidelity, and that difference is at least `LARGE` times the high
# fidelity's spread. A smaller difference is better left to the model.
WORTH_SCALING, LARGE = 0.5, 0.3
# The distance from a low fidelity to the high one, in the unit cube on which the priors are set.
# With `GAP`, the priors say that the fidelities differ little. That would make the model too sure
# while there are few high-fidelity runs, so `WIDE_GAP` is used then. Stored models depend on both
# numbers.
GAP, WIDE_GAP = 0.1, 0.5


class Agreement(NamedTuple):
    """The agreement of the low fidelity `code` with the high fidelity, on one output.

    Attributes:
        misleads: Whether the low fidelity is no help in predicting the high one.
        shift, scale: The low fidelity is about `shift + scale * high`, on the output's
            Gaussian scale.
    """

    code: float
    output: str
    misleads: bool
    shift: Tensor
    scale: float


def prior_gap(record: Record) -> float:
    truth = record_at(record)
    return GAP if len(truth.successes) >= enough_of_truth(truth.space.dim) else WIDE_GAP


def agreements(record: Record) -> Iterator[Agreement]:
    """Yields the agreement of each low fidelity on each output, if both have enough runs."""
    truth = record_at(record)
    for code in record.space.fidelities.low:
        cheap = record_at(record, code)
        for name in (k for k in truth.lengths if k in cheap.lengths and truth.varies(k)):
            (U, Y), (V, Z) = _runs(truth, name), _runs(cheap, name)
            if min(len(U), len(V)) >= LEAST:
                U, Y = U[:MOST], Y[:MOST]
                near = distance_to(V, U).argsort(stable=True)[:MOST]
                yield Agreement(code, name, *_compared(U, Y, _interpolated(V[near], Z[near], U)))


def _compared(U: Tensor, Y: Tensor, C: Tensor) -> tuple[bool, Tensor, float]:
    """Compares high-fidelity outputs `Y` with low-fidelity outputs `C`, both at the points `U`.

    Returns whether the low fidelity misleads, its shift and its scale. A curve is judged by its
    most varied value.

    A campaign runs the high fidelity where the fidelities differ most, so its later runs hide their
    agreement. The low fidelity is therefore judged on the first `k` runs, for whichever `k` suits
    it best.
    """
    y, c = (values[:, Y.std(0).argmax()] for values in (Y, C))

    def gain(k: int) -> float:
        """Returns the rise in log likelihood when a GP of `y[:k]` has `c[:k]` as a trend."""
        if not torch.stack([y[:k], c[:k]]).corrcoef()[0, 1] > 0:
            return -math.inf
        lengthscales = U.new_tensor([[0.1], [0.25], [0.6], [1.5]]) * math.sqrt(U.shape[1] / 2)
        grid = MaternGrid(U[:k], lengthscales)
        return (_evidence(grid, y[:k], c[:k]) - _evidence(grid, y[:k])).item()

    sizes = {min(round(enough_of_truth(U.shape[1]) * 1.5**i), len(U)) for i in range(12)}
    gains = {k: gain(k) for k in sorted(sizes)}
    k = max(gains, key=gains.__getitem__)
    Y, C, scale = Y[:k], C[:k], (c[:k].std() / y[:k].std()).item()
    shift = (C - scale * Y).mean(0)
    before, after, spread = ((own - Y).norm() for own in (C, (C - shift) / scale, Y.mean(0)))
    if not (after < WORTH_SCALING * before and before > LARGE * spread):
        shift, scale = torch.zeros_like(shift), 1.0
    return gains[k] < NATS or gains[len(U)] == -math.inf, shift, scale


def _runs(record: Record, name: str) -> tuple[Tensor, Tensor]:
    U, Y = record.space.to_unit(record.inputs("ok")), record.table([name])
    rows = ~Y[:, 0].isnan()
    return U[rows], Y[rows].log() if name in record.outputs.log else Y[rows]


def _evidence(grid: MaternGrid, y: Tensor, *trends: Tensor) -> Tensor:
    """Returns the best GP's log likelihood, with the best mean and multiples of the `trends`."""
    columns = torch.stack([torch.ones_like(y), *(t - t.mean() for t in trends), y - y.mean()], 1)
    misfits = torch.linalg.qr(grid.whitened(columns)).R[:, -1, -1].square().clamp(min=1e-300)
    return grid.best_evidence(misfits, len(y))


def _interpolated(V: Tensor, Z: Tensor, U: Tensor) -> Tensor:
    """Interpolates the outputs `Z` at the points `V` to the points `U`.

    The runs crowd on a cliff, which a smoother interpolant would overshoot, or take for noise. The
    smoothing only averages repeats.
    """
    return Z.new_tensor(RBFInterpolator(V, Z, kernel="linear", smoothing=1e-4)(U))
