"""How well each cheap level agrees with the truth, judged apart from the model that joins them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchgradent.campaign.fidelities import fidelities_of, record_at
from torchgradent.campaign.record import Record
from torchgradent.inference.layer import Layer
from torchgradent.maths.distances import distance_to

# So many runs of each level are compared, and nothing is concluded from fewer than so many.
MOST, LEAST = 300, 4
# A level misleads if it raises the log likelihood of the truth's runs by less than this.
NATS = 1.0


class Agreement(NamedTuple):
    """Of the level `code` with the truth, for one output, at so many `runs` of the truth.

    Attributes:
        correlation: Between the two. The level is interpolated where it was not run.
        difference: Their root mean square difference, over the range of the truth.
        gain: In the log likelihood of a GP of the truth, when its mean may follow the level.
        scale: The level is about `shift + scale * truth`, on the output's Gaussian scale.
    """

    code: float
    output: str
    runs: int
    correlation: float
    difference: float
    gain: float
    shift: Tensor
    scale: float

    @property
    def misleads(self) -> bool:
        return self.correlation <= 0 or self.gain < NATS


def agreements(record: Record) -> Iterator[Agreement]:
    """Wherever there are runs enough. A curve is judged by its most varied value."""
    levels, truth = fidelities_of(record), record_at(record)
    for code in levels.field.feature_codes:
        cheap = record_at(record, code)
        for name in (k for k in truth.lengths if k in cheap.lengths and truth.varies(k)):
            (U, Y), (V, Z) = _runs(truth, name), _runs(cheap, name)
            if min(len(U), len(V)) < LEAST:
                continue
            U, Y = U[:MOST], Y[:MOST]
            near = distance_to(V, U).argsort(stable=True)[:MOST]
            C, j = _interpolated(V[near], Z[near], U), Y.std(0).argmax()
            y, c = Y[:, j], C[:, j]
            correlation = torch.stack([y, c]).corrcoef()[0, 1].nan_to_num(0.0).item()
            difference = ((y - c).square().mean().sqrt() / (y.max() - y.min())).item()
            gain = (_evidence(U, y, c).max() - _evidence(U, y).max()).item()
            scale = (c.std() / y.std()).item()
            shift = (C - scale * Y).mean(0)
            yield Agreement(code, name, len(U), correlation, difference, gain, shift, scale)


def _runs(record: Record, name: str) -> tuple[Tensor, Tensor]:
    U, Y = record.space.to_unit(record.inputs("ok")), record.table([name])
    rows = ~Y[:, 0].isnan()
    return U[rows], Y[rows].log() if name in record.outputs.log else Y[rows]


def _matern(U: Tensor) -> Layer:
    """A few GPs, from rough to smooth."""
    lengths = U.new_tensor([[0.1], [0.25], [0.6], [1.5]]) * math.sqrt(U.shape[1] / 2)
    one = torch.ones_like(lengths)
    return Layer(U, torch.cat([one, 1e-4 * one, lengths, one], 1).log(), rough=True)


def _evidence(U: Tensor, y: Tensor, *trends: Tensor) -> Tensor:
    """The log likelihood under each GP, with the best variance, mean and multiples of `trends`."""
    cholesky = _matern(U).cholesky
    columns = torch.stack([torch.ones_like(y), *(t - t.mean() for t in trends), y - y.mean()], 1)
    white = torch.linalg.solve_triangular(cholesky, columns, upper=False)
    left = torch.linalg.qr(white).R[:, -1, -1].square().clamp(min=1e-300)
    return -len(y) / 2 * left.log() - cholesky.diagonal(dim1=1, dim2=2).log().sum(-1)


def _interpolated(V: Tensor, Z: Tensor, U: Tensor) -> Tensor:
    """From outputs `Z` at `V`, to `U`, by the likeliest of the GPs."""
    best, n = _evidence(V, Z[:, Z.std(0).argmax()]).argmax(), len(V)
    factor = _matern(torch.cat([V, U])).cholesky[best]
    white = torch.linalg.solve_triangular(factor[:n, :n], Z - Z.mean(0), upper=False)
    return Z.mean(0) + factor[n:, :n] @ white
