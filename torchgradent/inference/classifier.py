"""A GP classifier with a probit link, by expectation propagation (Rasmussen and Williams, 3.6)."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from torchgradent.maths.kernels import correlation, exponents
from torchgradent.maths.tiles import in_a_tile, in_tiles

# The classifier averages over kernels with these lengthscales, in the unit square.
LENGTHSCALES = (0.15, 0.3, 0.6, 1.2, 2.4)
# A small amplitude explains runs that fail at random, and a large one explains a sharp edge.
AMPLITUDES = (0.3, 3.0, 30.0)
SHARP_AMPLITUDES = (300.0, 3000.0, 30000.0)
SWEEPS = 40
MAX_POINTS = 400


def classifier(inside: Tensor, outside: Tensor, sharp: bool = False) -> Callable[[Tensor], Tensor]:
    """Fits a classifier to the points `inside` and `outside` a class, in the unit cube.

    The result maps `m x d` points to their probabilities of being inside. A `sharp` classifier can
    resolve an edge that runs have closed in on.
    """
    if len(inside) == 0 or len(outside) == 0:
        return lambda U: U.new_full((len(U),), float(len(inside) > 0))
    X, sign = _thinned(inside, outside)
    amplitudes = AMPLITUDES + SHARP_AMPLITUDES * sharp
    grid = torch.cartesian_prod(*(X.new_tensor(v) for v in (LENGTHSCALES, amplitudes)))

    def kernel(A: Tensor) -> Tensor:
        length, amplitude = grid.T[..., None, None]
        length = length * math.sqrt(X.shape[1] / 2)
        k = correlation(exponents(A / length, X / length), torch.ones_like(grid[:, 0]))
        return amplitude.square() * k + 1

    precision, shift, fit = propagate(kernel(X), sign)
    if sharp:  # It is evaluated at many points, so only the best kernels are kept.
        grid, precision, shift, fit = (
            t[fit.topk(4).indices] for t in (grid, precision, shift, fit)
        )
    cholesky = _factor(kernel(X), precision)
    scale = precision.sqrt()[..., None]
    weights = scale * torch.cholesky_solve(shift[..., None] / scale, cholesky)

    def chances(U: Tensor) -> Tensor:
        k = kernel(U)
        white = torch.linalg.solve_triangular(cholesky, scale * k.mT, upper=False)
        variance = (grid[:, 1:].square() + 1 - white.square().sum(1)).clamp(min=0.0)
        return fit.softmax(0) @ ndtr((k @ weights)[..., 0] / (1 + variance).sqrt())

    return lambda U: in_tiles(chances, U, in_a_tile(weights.numel(), U.device)).clamp(0.0, 1.0)


def propagate(K: Tensor, sign: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Runs expectation propagation for `b x n x n` covariances and `n` labels of 1 or -1.

    It returns each site's precision, its precision times its mean, and the `b` log probabilities of
    the labels, each given the others.
    """
    precision = torch.full_like(K[:, 0], 1e-9)
    shift = torch.zeros_like(K[:, 0])
    for _ in range(SWEEPS):
        cholesky = _factor(K, precision)
        white = torch.linalg.solve_triangular(
            cholesky, precision.sqrt()[..., None] * K, upper=False
        )
        variance = K.diagonal(dim1=1, dim2=2) - white.square().sum(1)
        mean = (K @ shift[..., None] - white.mT @ (white @ shift[..., None]))[..., 0]
        *sites, z = _matched_sites(mean, variance, precision, shift, sign)
        # All the sites move at once, so each moves only part of the way.
        precision = precision.lerp(sites[0], 0.4)
        shift = shift.lerp(sites[1], 0.4)
    return precision, shift, log_ndtr(z).sum(-1)


def _matched_sites(
    mean: Tensor, variance: Tensor, precision: Tensor, shift: Tensor, sign: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Updates the sites to match the moments of a probit likelihood, given the marginals.

    It returns their precisions and shifts, and the probit of each label's probability under its
    cavity distribution.
    """
    cavity_variance = 1 / (1 / variance - precision).clamp(min=1e-12)
    cavity_mean = cavity_variance * (mean / variance - shift)
    spread = (1 + cavity_variance).sqrt()
    z = sign * cavity_mean / spread
    ratio = (-z.square() / 2 - log_ndtr(z)).exp() / math.sqrt(2 * math.pi)
    slope = sign * ratio / spread
    bend = ratio * (z + ratio) / spread.square()
    kept = 1 - cavity_variance * bend
    return (bend / kept).clamp(min=1e-9), (slope + cavity_mean * bend) / kept, z


def _factor(K: Tensor, precision: Tensor) -> Tensor:
    scale = precision.sqrt()
    B = scale[..., None] * K * scale[:, None]
    B.diagonal(dim1=1, dim2=2).add_(1.0)
    return torch.linalg.cholesky(B)


def _thinned(inside: Tensor, outside: Tensor) -> tuple[Tensor, Tensor]:
    """Returns at most `MAX_POINTS` points, and their labels.

    If there are too many, half of those kept are the ones nearest the other class.
    """
    X = torch.cat([inside, outside])
    sign = torch.cat([torch.ones_like(inside[:, 0]), -torch.ones_like(outside[:, 0])])
    if len(X) <= MAX_POINTS:
        return X, sign
    distance = torch.cdist(inside, outside)
    order = torch.cat([distance.amin(1), distance.amin(0)]).argsort()
    near = order[: MAX_POINTS // 2]
    far = order[MAX_POINTS // 2 :]
    kept = torch.cat([near, far[:: math.ceil(2 * len(far) / MAX_POINTS)]])
    return X[kept], sign[kept]
