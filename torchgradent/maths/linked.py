"""The linked GP: the moments of a squared-exponential GP `g` at a Gaussian input (Equation 2.2).

`g` has batch shape `s`. `mean` (`s x m x k`) and `v` (`s x m x p`) describe its input in
lengthscales, as in `expectations`. Each of its `r` sets of outputs gets moments of its own.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgradent.maths.conditioned import ConditionedGP
from torchgradent.maths.expectations import (
    hermite_terms,
    kernel_excess,
    kernel_mean,
    kernel_pair_mean,
)
from torchgradent.maths.moments import square_norm


def _weigh(g: ConditionedGP, rows: Tensor) -> Tensor:
    return (rows @ g.weights).movedim(-1, 0)


def mean_value(g: ConditionedGP, mean: Tensor, v: Tensor) -> Tensor:
    """Returns the predictive mean, `I' R^-1 y`: `r x s x m`."""
    return g.intercept + _weigh(g, kernel_mean(mean, v, g.Z))


def rough_moments(g: ConditionedGP, mean: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the mean, and an approximate variance that costs one triangular solve.

    That variance is `g`'s own at the mean of its input, plus the first order of what the input's
    uncertainty adds.
    """
    value, *rest = (_weigh(g, term) for _, term in hermite_terms(mean, v, g.Z, 1))
    own = 1 - square_norm(g.whiten(kernel_mean(mean, 0 * v, g.Z), overwrite=True))
    return g.intercept + value, sum(c.square() for c in rest) + g.variance * own.clamp(min=1e-16)


def series_moments(g: ConditionedGP, mean: Tensor, v: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """Returns the mean, and the variance with J expanded to `order`: `r x s x m` each.

    The variance is `sum_{k>0} (c_k' R^-1 y)^2 + c^2 (1 - sum_k |L^-1 c_k|^2)`. Terms beyond
    `order` keep their prior variance, `c^2 * hermite_remainder`, which sizes the error.
    """
    coefficients = []
    unexplained = torch.ones_like(v[..., 0])
    for index, term in hermite_terms(mean, v, g.Z, order):
        coefficients.append(_weigh(g, term))
        unexplained = unexplained - square_norm(g.whiten(term, overwrite=sum(index) == order))
    spread = sum(coefficient.square() for coefficient in coefficients[1:])
    return g.intercept + coefficients[0], spread + g.variance * unexplained


def exact_variance(g: ConditionedGP, mean: Tensor, v: Tensor) -> Tensor:
    """Returns the variance from the whole of J, at `n^2` exponentials a point: `r x s x m`."""
    I = kernel_mean(mean, v, g.Z)
    excess = kernel_excess(mean, v, g.Z)
    terms = I[..., None] * g.weights[:, None]
    spread = (terms * (excess @ terms)).sum(-2).movedim(-1, 0)
    explained = ((I[..., None, :] @ (excess * g.inverse[:, None]))[..., 0, :] * I).sum(-1)
    return spread + g.variance * (1 - square_norm(g.whiten(I)) - explained)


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
    (mean1, v1), (mean2, v2), q = first, second, rho.shape[-2]
    scale = g.variance[..., None]
    sd1, sd2 = (v.movedim(-1, 0).contiguous().sqrt() for v in (v1, v2))
    sd1, sd2 = sd1[..., :, None], sd2[..., None, :]
    spread = (sd1.square() + sd2.square()).addcmul_(rho * sd1, sd2, value=-2)
    covariance = scale[..., None] * kernel_pair_mean(mean1, mean2, spread)

    mean, v = first if second is first else (torch.cat([mean1, mean2], 2), torch.cat([v1, v2], 2))
    rest = slice(0 if second is first else q, None)
    variance = scale
    for index, term in hermite_terms(mean.flatten(1, 2), v.flatten(1, 2), g.Z, order):
        white = g.whiten(term).unflatten(1, v.shape[1:3]) * scale[..., None].sqrt()
        coefficient = _weigh(g, term).view(v.shape[:3]) * any(index)
        left = torch.cat([coefficient[..., :q, None], -white[..., :q, :]], -1)
        pairs = left @ torch.cat([coefficient[..., None], white], -1)[..., rest, :].mT
        for rho_j, k in zip(rho, index, strict=True):
            for _ in range(k):
                pairs.mul_(rho_j)
        covariance += pairs
        variance = variance + coefficient.square() - square_norm(white)
    return covariance, variance[..., :q], variance[..., rest]
