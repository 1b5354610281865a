"""The activations between the two layers, and the moments of their outputs.

A switch, `erf`, is flat on both sides of a cliff. A hinge, whose slope is `(1 + erf) / 2`, is flat
on one side of a kink. A jump is the sign.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgradent.maths.kernels import safe_exp
from torchgradent.maths.moments import Moments, Slopes, outer_like
from torchgradent.maths.quadrature import gauss_legendre

PLAIN, SWITCH, HINGE, JUMP = range(4)


def _bell(w: Tensor) -> Tensor:
    """Returns the slope of `erf`."""
    return 2 / math.sqrt(math.pi) * safe_exp(-w.square())


def _hinge(w: Tensor) -> Tensor:
    return w * (1 + w.erf()) / 2 + _bell(w) / 4


def side(w: Tensor) -> Tensor:
    """Returns the sign of `w`, which at 0 is -1."""
    return 2 * (w > 0).to(w) - 1


def step_coefficients(z: Tensor, count: int) -> Tensor:
    """Returns the first `count` coefficients of the step `z + e > 0`, for a standard normal `e`.

    They are along a new first dimension, and are those of the orthonormal Hermite polynomials of
    degree 1 and up, but for a sign that depends only on the degree.
    """
    terms = [0 * z, safe_exp(z.square() / -2) / math.sqrt(2 * math.pi)]
    for k in range(1, count):
        terms.append((z * terms[-1] - (k - 1) / math.sqrt(k) * terms[-2]) / math.sqrt(k + 1))
    return torch.stack(terms[1:])


def _by_kind(
    kind: Tensor, plain: Tensor | float, switch: Tensor, hinge: Tensor, jump: Tensor | float = 0.0
) -> Tensor:
    """Selects among `... x p x n` values by the `... x p` kinds of the nodes."""
    kind = kind[..., None]
    return hinge.where(kind == HINGE, switch.where(kind == SWITCH, plain)).where(kind < JUMP, jump)


def activate(W: Tensor, kind: Tensor) -> Tensor:
    """Applies each node's activation to `... x p x n` hidden values."""
    return _by_kind(kind, W, W.erf(), _hinge(W), side(W))


def activation_slope(W: Tensor, kind: Tensor) -> Tensor:
    return _by_kind(kind, 1.0, _bell(W), (1 + W.erf()) / 2)


def barrier(W: Tensor, kind: Tensor) -> Tensor:
    """Returns the curvature of a logarithmic barrier, at values where the activation is flat.

    Such a value has no slope to say that it may not cross to the other side. Without this, a
    sampler steps over the edge, and the evidence favours a node that only memorises the sides.
    """
    barrier = (W.abs() - 1).square().reciprocal()
    return _by_kind(kind, 0.0, barrier.where(W.abs() > 2, 0.0), barrier.where(W < -2, 0.0))


class _Rates(NamedTuple):
    """The coefficients that give the gradient of `u = activate(w)` from that of `w`.

    With `a` and `b` the gradients of the mean and the variance of `w`, and `C` its covariance:
    the mean is `mean_a a + mean_b b`, the variance's gradient `variance_a a + variance_b b`, and by
    Stein's lemma the covariance is `power C + aa a a' + ab (a b' + b a') + bb b b'`.
    """

    mean_a: Tensor
    mean_b: Tensor
    variance_a: Tensor
    variance_b: Tensor
    power: Tensor
    aa: Tensor
    ab: Tensor
    bb: Tensor


_UNCHANGED = 1.0, 0.0, 0.0, 1.0, 1.0, 0.0, 0.0, 0.0


class _Gaussian:
    """The terms that the activations' moments share, for a Gaussian `w` with variance `v`.

    With `h = mean / sqrt(1 + 2 v)`, `erf(w)` has the mean `erf(h)`. Its variance is Owen's
    `2 / pi * integral of exp(-2 h^2 / (1 + sin t))` from 0 to `asin(2 v / (1 + 2 v))`, of which
    `terms` are the quadrature's. By Price's theorem, a hinge's variance is `v E(u')^2` and the same
    integral with a `lever`.
    """

    def __init__(self, mean: Tensor, v: Tensor) -> None:
        self.mean = mean
        self.v = v
        self.width = (1 + 2 * v).sqrt()
        self.h = mean / self.width
        angle = torch.atan(2 * v * (1 + 4 * v).rsqrt())
        nodes, weights = (t.view(-1, *[1] * v.ndim) for t in gauss_legendre(10, like=mean))
        self.sines = (angle * nodes).sin()
        self.terms = safe_exp(-2 * self.h.square() / (1 + self.sines))
        self.terms = self.terms * (angle * (2 / math.pi * weights))
        self.lever = torch.addcmul(v / 4, self.sines, 0.5 + v, value=-0.25)
        self.step = (1 + self.h.erf()) / 2

    def switch(self) -> tuple[Tensor, Tensor]:
        return self.h.erf(), self.terms.sum(0)

    def hinge(self) -> tuple[Tensor, Tensor]:
        variance = self.v * self.step.square() + (self.terms * self.lever).sum(0)
        return self.width * _hinge(self.h), variance

    def _by_mean(self, terms: Tensor) -> Tensor:
        """Returns the derivative of the sum of `terms` in the mean."""
        return -4 * self.h / self.width * (terms / (1 + self.sines)).sum(0)

    def switch_rates(self) -> _Rates:
        rate = _bell(self.h) / self.width
        shift = self.h / self.width
        spread = 1 + 4 * self.v
        # `power` is the mean square of erf', which also tilts the Gaussian.
        power = 4 / math.pi * safe_exp(-2 * self.mean.square() / spread) * spread.rsqrt()
        tilt = 2 * self.mean / spread
        by_mean = self._by_mean(self.terms)
        return _Rates(
            mean_a=rate,
            mean_b=-rate * shift,
            variance_a=by_mean,
            variance_b=power / self.width.square() - by_mean * shift,
            power=power,
            aa=power - rate.square(),
            ab=rate.square() * shift - power * tilt,
            bb=power * (tilt.square() - 1 / spread) - (rate * shift).square(),
        )

    def hinge_rates(self, switch: _Rates) -> _Rates:
        """Returns a hinge's rates from a switch's, since a hinge's slope is `(1 + erf) / 2`."""
        shift = self.h / self.width
        slope_variance = self.terms.sum(0) / 4
        bend = switch.mean_a / 2
        by_mean = self._by_mean(self.terms * self.lever) + 2 * self.v * self.step * bend
        power = self.step.square() + slope_variance
        return _Rates(
            mean_a=self.step,
            mean_b=bend / 2,
            variance_a=by_mean,
            variance_b=power - shift * by_mean - (self.terms * self.sines).sum(0) / 4,
            power=power,
            aa=slope_variance,
            ab=self.step * bend / 2 + switch.variance_a / 8,
            bb=switch.variance_b / 8 - shift * self.step * bend - bend.square() / 4,
        )


def activated_moments(w: Moments, kind: Tensor) -> Moments:
    """Returns the exact first two moments of `activate(w)` and its gradient, for a GP `w`.

    A jump is put on its likelier side. `emulators/jumps.py` mixes in the other.
    """
    gaussian = _Gaussian(w.mean, w.variance)
    jump = side(w.mean), torch.full_like(w.mean, 1e-35)  # A variance of 0 has no derivative.
    values = zip(w[:2], gaussian.switch(), gaussian.hinge(), jump, strict=True)
    mean, variance = (_by_kind(kind, *value) for value in values)
    if w.slopes is None:
        return Moments(mean, variance)
    switch = gaussian.switch_rates()
    a, b, C = w.slopes
    kinds = zip(_UNCHANGED, switch, gaussian.hinge_rates(switch), strict=True)
    r = _Rates(*(_by_kind(kind, *rate)[..., None] for rate in kinds))
    covariance = r.power[..., None] * C + outer_like(C, r.aa * a + r.ab * b, a)
    covariance = covariance + outer_like(C, r.ab * a + r.bb * b, b)
    slopes = Slopes(r.mean_a * a + r.mean_b * b, r.variance_a * a + r.variance_b * b, covariance)
    return Moments(mean, variance, slopes)
