"""Both tails of the norm of a Gaussian vector, in log space (Proposition 4.1).

The squared norm `Q` has cumulant generating function

    K(s) = sum_j m_j^2 s / (1 - 2 v_j s) - log(1 - 2 v_j s) / 2,

and its smaller tail is the integral of `exp(K(s) - s x) / (2 pi i |s|)` along any path that
crosses the real axis on that tail's side of zero. Through the saddle point the integrand has
one peak and nothing cancels, so the *relative* error is small however far out `x` lies. The
path is a hyperbola bent towards the side where `exp(-s x)` decays; the rule is the trapezoid.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

# The trapezoid rule has this many nodes, at this spacing.
NODES = 56
SPACING = 0.1
# The hyperbola's asymptotes lean from the vertical with this slope.
BEND = math.tan(math.pi / 8)
# Below this log probability the integrand is taken as Gaussian. It is nearly so, and the small
# error in the saddle point would make it overflow.
FAR = -1e7


class LogTails(NamedTuple):
    """The log probabilities that a norm is at least a threshold, and that it is less."""

    above: Tensor
    below: Tensor


def isotropic_tails(mean: Tensor, covariance: Tensor, threshold: Tensor) -> LogTails:
    """Returns the noncentral chi tails, with the covariance replaced by its mean diagonal."""
    variance = covariance.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)
    power = mean.square().sum(-1, keepdim=True)
    return _tails(power, variance, mean.shape[-1], threshold.square())


def exact_tails(mean: Tensor, covariance: Tensor, threshold: Tensor) -> LogTails:
    """Returns the tails of the generalised chi-squared law. The covariance may be singular."""
    # Eigenvectors have no derivative at a repeated eigenvalue. So they are held fixed, and
    # the off-diagonal of the rotated covariance, which is zero, carries that derivative.
    vectors = torch.linalg.eigh(covariance.detach()).eigenvectors
    rotated = vectors.mT @ covariance @ vectors
    centre = (mean[..., None, :] @ vectors)[..., 0, :]
    variance = rotated.diagonal(dim1=-2, dim2=-1)
    coupling = None
    if rotated.requires_grad:
        coupling = (rotated - torch.diag_embed(variance)) * centre[..., None] * centre[..., None, :]
        coupling = coupling - coupling.detach()
    return _tails(centre.square(), variance, 1, threshold.square(), coupling)


def log_entropy(tails: LogTails) -> Tensor:
    """Returns the log of the binary entropy (Equation 4.3), finite even where that underflows."""
    log_p = torch.minimum(*tails)
    p = log_p.clamp(min=-40.0).exp()
    return log_p + (-log_p - (1 - p) * torch.log1p(-p) / p).log()


def _tails(
    power: Tensor, variance: Tensor, freedom: int, x: Tensor, coupling: Tensor | None = None
) -> LogTails:
    """Returns the tails at `x` of a sum of `j` squared norms of isotropic Gaussians.

    Each has `freedom` dimensions. `power` holds their squared means: `... x j`.
    """
    expected = (power + freedom * variance).sum(-1)
    upper = x > expected
    unit = (x + expected).detach().clamp(min=1e-150)
    x = (x / unit).clamp(min=1e-40)[..., None]
    power = power / unit[..., None]
    variance = variance / unit[..., None]
    # These floors keep the saddle point within float64. The last variance is the largest.
    variance = torch.cat([variance[..., :-1].clamp(min=1e-24), variance[..., -1:].clamp(1e-13)], -1)

    s = _saddle(power.detach(), variance.detach(), freedom, x.detach(), upper[..., None])
    gap = 1 - 2 * variance * s
    peak = (power * s / gap - freedom / 2 * gap.log()).sum(-1, keepdim=True) - s * x
    # Tilted by exp(s Q), the sum is one of the same kind, with these parameters.
    power = power / gap.square()
    variance = variance / gap
    curvature = (4 * power * variance + 2 * freedom * variance.square()).sum(-1, keepdim=True)
    width = (curvature.detach() + s.pow(-2)).rsqrt()

    t = SPACING * torch.arange(NODES, dtype=s.dtype, device=s.device)
    step = width * torch.complex(BEND * (t.cosh() - 1), t.sinh())
    tangent = torch.complex(BEND * t.sinh(), t.cosh())
    shrink = 1 - 2 * variance[..., None, :] * step[..., None]
    exponent = power[..., None, :] * step[..., None] / shrink - freedom / 2 * _log(shrink)
    exponent = exponent.sum(-1) - x * step
    if coupling is not None:
        reach = (s + step)[..., None] / (shrink * gap[..., None, :] * unit[..., None, None])
        exponent = exponent + 2 * ((reach @ coupling.to(reach.dtype)) * reach).sum(-1)
    exponent = exponent.where(peak > FAR, (step / width).square() / 2)
    heights = (exponent.exp() * tangent / (1 + step / s)).imag
    area = (heights.sum(-1) - heights[..., 0] / 2) * SPACING / math.pi
    small = (peak + (width / s.abs()).log())[..., 0] + area.log()
    large = torch.log1p(-small.exp())
    return LogTails(torch.where(upper, small, large), torch.where(upper, large, small))


def _log(z: Tensor) -> Tensor:
    """Computes `z.log()` from real functions, which torch runs several times faster."""
    x = z.real.contiguous()
    y = z.imag.contiguous()
    return torch.complex((x.square() + y.square()).log() / 2, torch.atan2(y, x))


def _saddle(power: Tensor, variance: Tensor, freedom: int, x: Tensor, upper: Tensor) -> Tensor:
    """Solves `K'(s) = x + 1 / s` by bisection on a log scale, for `s > 0` where `upper`."""
    pole = 1 / (2 * variance.amax(-1, keepdim=True))
    position = torch.zeros_like(x)
    stride = 64.0
    for _ in range(24):  # The path need only pass near the saddle point.
        s = torch.where(upper, pole * position.clamp(max=34.0).sigmoid(), -(-position).exp())
        inverse_gap = 1 / (1 - 2 * variance * s)
        slope = ((power * inverse_gap + freedom * variance) * inverse_gap).sum(-1, keepdim=True)
        position = position - stride * (slope - x - 1 / s).sign()
        stride /= 2
    return s
