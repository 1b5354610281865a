"""A GP classifier with a probit link, by expectation propagation (Rasmussen and Williams, 3.6)."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from torchgradent.maths.kernels import correlation, exponents

# The kernels that are averaged over: their lengthscales in the unit square, and their amplitudes.
# A small amplitude explains failures that come at random; a large one, a sharp edge.
LENGTHSCALES, AMPLITUDES = (0.15, 0.3, 0.6, 1.2, 2.4), (0.3, 3.0, 30.0)
SWEEPS = 40
MAX_POINTS = 400


def class_probability(inside: Tensor, outside: Tensor, U: Tensor) -> Tensor:
    """That each of `m x d` unit-cube points is of the class of `inside`, not of `outside`."""
    if len(inside) == 0 or len(outside) == 0:
        return U.new_full((len(U),), float(len(inside) > 0))
    X, sign = _thinned(inside, outside)
    grid = torch.cartesian_prod(*(U.new_tensor(v) for v in (LENGTHSCALES, AMPLITUDES)))
    length, amplitude = grid.T[..., None, None]
    length = length * math.sqrt(U.shape[1] / 2)

    def kernel(A: Tensor) -> Tensor:
        k = correlation(exponents(A / length, X / length), torch.ones_like(grid[:, 0]))
        return amplitude.square() * k + 1

    precision, shift, fit = propagate(kernel(X), sign)
    cholesky, scale = _factor(kernel(X), precision), precision.sqrt()[..., None]
    weights = scale * torch.cholesky_solve(shift[..., None] / scale, cholesky)
    chances = []
    for tile in U.split(1024):
        k = kernel(tile)
        explained = (
            torch.linalg.solve_triangular(cholesky, scale * k.mT, upper=False).square().sum(1)
        )
        variance = amplitude[..., 0].square() + 1 - explained
        chances.append(fit.softmax(0) @ ndtr((k @ weights)[..., 0] / (1 + variance).sqrt()))
    return torch.cat(chances).clamp(0.0, 1.0)


def propagate(K: Tensor, sign: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For `b x n x n` covariances and `n` labels of 1 or -1: each site's precision, its precision
    times its mean, and the log probability of the labels, each given the others (`b`)."""
    precision, shift = torch.full_like(K[:, 0], 1e-9), torch.zeros_like(K[:, 0])
    for _ in range(SWEEPS):
        cholesky = _factor(K, precision)
        white = torch.linalg.solve_triangular(
            cholesky, precision.sqrt()[..., None] * K, upper=False
        )
        variance = K.diagonal(dim1=1, dim2=2) - white.square().sum(1)
        mean = (K @ shift[..., None] - white.mT @ (white @ shift[..., None]))[..., 0]
        *sites, z = _matched_sites(mean, variance, precision, shift, sign)
        # All the sites move at once, so each moves only part of the way.
        precision, shift = precision.lerp(sites[0], 0.4), shift.lerp(sites[1], 0.4)
    return precision, shift, log_ndtr(z).sum(-1)


def _matched_sites(
    mean: Tensor, variance: Tensor, precision: Tensor, shift: Tensor, sign: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """From each value's marginal and its site: the site that matches the moments of a probit
    likelihood, and the probit of the label's probability without that site."""
    cavity_variance = 1 / (1 / variance - precision).clamp(min=1e-12)
    cavity_mean = cavity_variance * (mean / variance - shift)
    spread = (1 + cavity_variance).sqrt()
    z = sign * cavity_mean / spread
    ratio = (-z.square() / 2 - log_ndtr(z)).exp() / math.sqrt(2 * math.pi)
    slope, bend = sign * ratio / spread, ratio * (z + ratio) / spread.square()
    kept = 1 - cavity_variance * bend
    return (bend / kept).clamp(min=1e-9), (slope + cavity_mean * bend) / kept, z


def _factor(K: Tensor, precision: Tensor) -> Tensor:
    scale = precision.sqrt()
    B = scale[..., None] * K * scale[:, None]
    B.diagonal(dim1=1, dim2=2).add_(1.0)
    return torch.linalg.cholesky(B)


def _thinned(inside: Tensor, outside: Tensor) -> tuple[Tensor, Tensor]:
    """The points and their labels. Of too many, half are kept for lying nearest the other class."""
    X = torch.cat([inside, outside])
    sign = torch.cat([torch.ones_like(inside[:, 0]), -torch.ones_like(outside[:, 0])])
    if len(X) <= MAX_POINTS:
        return X, sign
    distance = torch.cdist(inside, outside)
    order = torch.cat([distance.amin(1), distance.amin(0)]).argsort()
    near, far = order[: MAX_POINTS // 2], order[MAX_POINTS // 2 :]
    kept = torch.cat([near, far[:: math.ceil(2 * len(far) / MAX_POINTS)]])
    return X[kept], sign[kept]
