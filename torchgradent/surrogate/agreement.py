"""How well each cheap level agrees with the truth, judged apart from the model that joins them."""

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

# So many runs of each level are compared, and nothing is concluded from fewer than so many.
MOST, LEAST = 300, 4
# A level must raise the log likelihood of the truth's runs by this much, or it misleads.
NATS = 2.0
# A level gets a centre and a scale of its own if they leave at most this share of its difference
# from the truth, and that difference is at least this share of the truth's spread. A smaller one is
# better left to the model.
WORTH_SCALING, LARGE = 0.5, 0.3
# How far a cheap level is from the truth, in the unit cube that the priors are for. So they say
# that the levels differ little. A few runs of the truth would make the model too sure of that, so
# then it is wider. Stored models depend on both numbers.
GAP, WIDE_GAP = 0.1, 0.5


class Agreement(NamedTuple):
    """Of the level `code` with the truth, on one output.

    Attributes:
        misleads: Whether it is no help in predicting the truth.
        shift, scale: It is about `shift + scale * truth`, on the output's Gaussian scale.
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
    """Wherever there are runs enough."""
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
    """The truth `Y` with a level `C`, both at `U`. A curve is judged by its most varied value.

    A campaign runs the truth where the levels differ most, so its later runs hide their agreement.
    The level is therefore judged on the first so many runs, for whichever number suits it best.
    """
    y, c = (values[:, Y.std(0).argmax()] for values in (Y, C))

    def gain(k: int) -> float:
        """In the log likelihood of a GP of the truth, when its mean may follow the level."""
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
    """From outputs `Z` at `V`, to `U`. The runs crowd on a cliff, which a smoother interpolant
    would overshoot, or take for noise. The smoothing only averages repeats."""
    return Z.new_tensor(RBFInterpolator(V, Z, kernel="linear", smoothing=1e-4)(U))
