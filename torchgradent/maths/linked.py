"""The linked GP: the moments of a squared-exponential GP `g` at a Gaussian input (Equation 2.2).

`g` has batch shape `s`. `mean` (`s x m x k`) and `v` (`s x m x p`) describe its input in
lengthscales, as in `expectations`. Each of its `r` sets of outputs gets moments of its own.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgradent.maths.conditioned import ConditionedGP
from torchgradent.maths.expectations import (
    hermite_terms,
    kernel_excess,
    kernel_mean,
    kernel_pair_mean,
    lowered,
    multi_indices,
)
from torchgradent.maths.kernels import exponents
from torchgradent.maths.moments import square_norm


def mean_value(g: ConditionedGP, mean: Tensor, v: Tensor) -> Tensor:
    """Returns the predictive mean, `I' R^-1 y`: `r x s x m`."""
    (value,) = g.tiled(lambda g, mean, v: [kernel_mean(mean, v, g.Z) @ g.weights], mean, v)
    return g.intercept + value.movedim(-1, 0)


def rough_moments(g: ConditionedGP, mean: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the mean, and an approximate variance that costs one triangular solve.

    That variance is `g`'s own at the mean of its input, plus the first order of what the input's
    uncertainty adds.
    """

    def of_tile(g: ConditionedGP, mean: Tensor, v: Tensor) -> list[Tensor]:
        value, *rest = (term @ g.weights for _, term in hermite_terms(mean, v, g.Z, 1))
        own = 1 - square_norm(g.whiten(exponents(mean, g.Z).exp_(), overwrite=True))
        return [value, torch.stack(rest).square().sum(0), own]

    value, spread, own = g.tiled(of_tile, mean, v, rows=2)
    variance = spread.movedim(-1, 0) + g.variance * own.clamp(min=1e-16)
    return g.intercept + value.movedim(-1, 0), variance


def _series(g: ConditionedGP, mean: Tensor, v: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """Returns `c_k' R^-1 y` and `L^-1 c_k`, for the `t` terms up to `order`: `s x t x m x r` and
    `s x t x m x n`."""
    terms = torch.cat([term for _, term in hermite_terms(mean, v, g.Z, order)], 1)
    both = terms @ g.weights, g.whiten(terms, overwrite=True)
    first, second = (t.unflatten(1, (_count(v, order), -1)) for t in both)
    return first, second


def _count(v: Tensor, order: int) -> int:
    """Returns the number of terms up to `order`."""
    return math.comb(v.shape[-1] + order, order)


def series_moments(g: ConditionedGP, mean: Tensor, v: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """Returns the mean, and the variance with J expanded to `order`: `r x s x m` each.

    The variance is `sum_{k>0} (c_k' R^-1 y)^2 + c^2 (1 - sum_k |L^-1 c_k|^2)`. Terms beyond
    `order` keep their prior variance, `c^2 * hermite_remainder`, which sizes the error.
    """

    def of_tile(g: ConditionedGP, mean: Tensor, v: Tensor) -> list[Tensor]:
        coefficients, white = _series(g, mean, v, order)
        return [coefficients[:, 0], coefficients[:, 1:].square().sum(1), square_norm(white).sum(1)]

    value, spread, explained = g.tiled(of_tile, mean, v, rows=_count(v, order))
    return g.intercept + value.movedim(-1, 0), spread.movedim(-1, 0) + g.variance * (1 - explained)


def exact_variance(g: ConditionedGP, mean: Tensor, v: Tensor) -> Tensor:
    """Returns the variance from the whole of J, at `n^2` exponentials a point: `r x s x m`."""

    def of_tile(g: ConditionedGP, mean: Tensor, v: Tensor) -> list[Tensor]:
        I = kernel_mean(mean, v, g.Z)
        excess = kernel_excess(mean, v, g.Z)
        terms = I[..., None] * g.weights[:, None]
        spread = (terms * (excess @ terms)).sum(-2)
        explained = ((I[..., None, :] @ (excess * g.inverse[:, None]))[..., 0, :] * I).sum(-1)
        return [spread, 1 - square_norm(g.whiten(I)) - explained]

    g.inverse  # noqa: B018 (the tiles share it)
    spread, unexplained = g.tiled(of_tile, mean, v, rows=max(g.residual.shape[-2:]))
    return spread.movedim(-1, 0) + g.variance * unexplained


def series_covariance(
    g: ConditionedGP,
    first: tuple[Tensor, Tensor],
    second: tuple[Tensor, Tensor],
    rho: Tensor,
    order: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the covariance between two sets of points, by Mehler's formula.

    Hermite polynomials of two normals with correlation `rho` have covariance `rho^k` at equal
    degrees `k` and none otherwise, so each term of the variance carries over with that weight.
    Every truncation is positive semi-definite.

    Args:
        g: The last layer, with one set of outputs.
        first: `mean` and `v` at `s x b x q` points.
        second: `mean` and `v` at `s x b x r` points.
        rho: `p x s x b x q x r` correlations of the uncertain coordinates.
        order: Where the series stops.

    Returns:
        The `s x b x q x r` covariance, and the variances of both sets at the same order.
    """
    (q, r), is_same = rho.shape[-2:], second is first

    def of_tile(g: ConditionedGP, rho: Tensor, *moments: Tensor) -> list[Tensor]:
        mean1, v1, mean2, v2 = moments
        rho, scale = rho.movedim(2, 0), g.variance[..., None]
        sd1, sd2 = (v.movedim(-1, 0).contiguous().sqrt() for v in (v1, v2))
        sd1, sd2 = sd1[..., :, None], sd2[..., None, :]
        spread = (sd1.square() + sd2.square()).addcmul_(rho * sd1, sd2, value=-2)
        covariance = kernel_pair_mean(mean1, mean2, spread)

        mean, v = (mean1, v1) if is_same else (torch.cat(moments[i::2], 2) for i in range(2))
        series = _series(g, mean.flatten(1, 2), v.flatten(1, 2), order)
        coefficients, white = (t.unflatten(2, v.shape[1:3]) for t in series)
        # The first term's coefficient is the mean, which is no part of the covariance.
        coefficients = (
            pad(coefficients[:, 1:, ..., 0], (0, 0, 0, 0, 1, 0)) * scale[..., None].rsqrt()
        )
        pairs = white[..., :q, :] @ white[..., -r:, :].mT
        pairs = pairs.addcmul_(coefficients[..., :q, None], coefficients[..., None, -r:], value=-1)
        powers: dict[tuple[int, ...], Tensor] = {}
        for index, own in zip(multi_indices(len(rho), order), pairs.unbind(1), strict=True):
            if any(index):
                j, lower = lowered(index)
                powers[index] = rho[j] * powers[lower] if any(lower) else rho[j]
            covariance = (
                covariance.addcmul(own, powers[index], value=-1) if powers else covariance - own
            )
        variance = 1 + (coefficients.square() - square_norm(white)).sum(1)
        return [scale[..., None] * covariance, scale * variance]

    rows = _count(first[1], order) * g.rows_for(q, r)
    covariance, variance = g.tiled(of_tile, rho.movedim(0, 2), *first, *second, rows=rows)
    return covariance, variance[..., :q], variance[..., -r:]
