"""A switch: a hidden value passed through `erf`, which is flat on both sides of a cliff."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchgradent.maths.kernels import safe_exp
from torchgradent.maths.moments import Moments, Slopes, outer
from torchgradent.maths.quadrature import gauss_legendre


def activate(W: Tensor, switch: Tensor) -> Tensor:
    """`erf(W)` for the nodes marked in `switch`, `... x p`, else `W`, `... x p x n`."""
    return torch.where(switch[..., None], W.erf(), W)


def activation_slope(W: Tensor, switch: Tensor) -> Tensor:
    """The derivative of `activate`."""
    return torch.where(switch[..., None], 2 / math.sqrt(math.pi) * safe_exp(-W.square()), 1.0)


def erf_moments(w: Moments) -> Moments:
    """The exact first two moments of `u = erf(w)` and of its gradient, for a Gaussian process `w`.

    With `h = mean / sqrt(1 + 2 variance)`, the mean is `erf(h)` and the variance is Owen's
    `2 / pi * integral of exp(-2 h^2 / (1 + sin t))` from 0 to `atan(2 v / sqrt(1 + 4 v))`.
    """
    mean, v = w.mean, w.variance
    h = mean * (1 + 2 * v).rsqrt()
    angle = torch.atan(2 * v * (1 + 4 * v).rsqrt())
    nodes, weights = gauss_legendre(10, like=mean)
    rates = 2 / (1 + (angle[..., None] * nodes).sin())
    integrand = 2 / math.pi * safe_exp(-h.square()[..., None] * rates)
    value = Moments(h.erf(), angle * (integrand @ weights))
    if w.slopes is None:
        return value

    d_mean, d_v, covariance = w.slopes
    d_h = (1 + 2 * v).rsqrt()[..., None] * d_mean - (h / (1 + 2 * v))[..., None] * d_v
    gradient = 2 / math.sqrt(math.pi) * safe_exp(-h.square())[..., None] * d_h
    # The mean square of erf', which also tilts the Gaussian in the second moment below.
    power = 4 / math.pi * safe_exp(-2 * mean.square() / (1 + 4 * v)) * (1 + 4 * v).rsqrt()
    by_h = -2 * h * angle * ((integrand * rates) @ weights)
    d_variance = by_h[..., None] * d_h + (power / (1 + 2 * v))[..., None] * d_v
    tilted = d_mean - (2 * mean / (1 + 4 * v))[..., None] * d_v
    second = covariance + outer(tilted) - outer(d_v) / (1 + 4 * v)[..., None, None]
    covariance = power[..., None, None] * second - outer(gradient)
    return value._replace(slopes=Slopes(gradient, d_variance, covariance))
