"""Tests of whether an output has any signal, or is noise that no run helps to predict."""

from __future__ import annotations

import math

import torch
from scipy.stats import beta, norm, rankdata
from torch import Tensor

from torchgradent.inference.evidence import MaternGrid
from torchgradent.maths.distances import spread_indices

# The tests use at most this many runs.
MAX_RUNS = 200
# A test shows a signal if it reaches its threshold, which chance alone seldom does.
NATS = 2.5
SIGMAS = 2.5
P_VALUE = 0.01
# A few runs that differ from all the rest may be a narrow peak. So an output counts as noise only
# if this share of the runs differ from its commonest value.
LEAST_VARIED = 0.25


def is_white_noise(U: Tensor, y: Tensor) -> bool:
    """Returns whether `n` outputs show no sign of depending on their `n x d` unit-cube points.

    The tests go by the outputs' ranks, so that a long tail hides nothing.
    """
    if 1 - y.unique(return_counts=True)[1].max() / len(y) < LEAST_VARIED:
        return False
    rows = spread_indices(len(y), MAX_RUNS, y.device)
    U = U[rows]
    ranks = y.new_tensor(rankdata(y[rows].cpu().numpy()))
    # A few runs in a narrow valley hide a trend from a GP, but not from neighbours along one input.
    along_inputs = (_likeness_of_neighbours(u, ranks) for u in U.split(1, 1))
    return (
        _gain_over_noise(U, ranks) < NATS
        and _likeness_of_neighbours(U, ranks) < SIGMAS
        and _p_value_of_quadratic(U, ranks) > P_VALUE
        and max(along_inputs) < norm.isf(P_VALUE / 2 / U.shape[1])
    )


def _gain_over_noise(U: Tensor, ranks: Tensor) -> float:
    """Returns the best log evidence of a grid of Matern GPs, less that of white noise.

    This test finds weak trends.
    """
    d = U.shape[1]
    centred = (ranks - ranks.mean())[:, None]
    # Every input matters alike, or only one does.
    shapes = torch.cat([U.new_full((1, d), math.sqrt(d)), 1e3 - (1e3 - 1) * U.new_ones(d).diag()])
    lengthscales = torch.cat([length * shapes for length in (0.1, 0.3, 1.0)])
    grid = MaternGrid(U, lengthscales, (0.02, 0.5))
    misfits = grid.whitened(centred).square().sum((1, 2))
    return grid.best_evidence(misfits / centred.square().sum(), len(U)).item()


def _p_value_of_quadratic(U: Tensor, ranks: Tensor) -> float:
    """Returns the chance that a quadratic in the inputs would fit noise as well as these ranks.

    This F-test finds a valley or a ridge that lies oblique to the inputs.
    """
    n, d = U.shape
    if math.comb(d + 2, 2) >= n:
        return 1.0
    linear = torch.nn.functional.pad(U - 0.5, (1, 0), value=1.0)
    first, second = torch.triu_indices(d + 1, d + 1, device=U.device)
    basis, sizes, _ = torch.linalg.svd(linear[:, first] * linear[:, second], full_matrices=False)
    basis = basis[:, sizes > 1e-9 * sizes[0]]  # The features of a choice repeat some terms.
    centred, terms = ranks - ranks.mean(), basis.shape[1]
    explained = (centred @ basis).square().sum() / centred.square().sum()
    return beta.sf(explained.item(), (terms - 1) / 2, (n - terms) / 2)


def _likeness_of_neighbours(U: Tensor, ranks: Tensor) -> float:
    """Returns a z-score for how much more often neighbours have similar ranks than any two runs.

    It finds a signal in runs that crowd both sides of a jump, where a GP sees only noise.
    """
    n = len(U)
    nearest = torch.cdist(U, U).fill_diagonal_(torch.inf).topk(3, largest=False).indices
    neighbours = torch.zeros_like(U[:, :1] @ U[:, :1].T).scatter(1, nearest, 1.0)
    first, second = torch.triu_indices(n, n, 1, device=U.device)
    paired = (neighbours + neighbours.T)[first, second] > 0
    alike = ((ranks[first] - ranks[second]).abs() <= n / 10).to(U)
    return ((alike[paired].mean() - alike.mean()) / alike.std() * paired.sum().sqrt()).item()


def is_rounding_error(y: Tensor) -> bool:
    """Returns whether `n` outputs are a few small multiples of one tiny power of two.

    That is what a difference of equal numbers leaves. An output that is merely tiny has all its
    digits.
    """
    if len(y.unique()) < 2 or (size := y.abs().max().item()) > 2.0**-16:
        return False
    multiples = y / 2.0 ** (math.ceil(math.log2(size)) - 12)
    return bool((multiples == multiples.round()).all())
