"""Stationary correlations and their derivatives.

Points are in units of the lengthscale, `z = x / l`, so the squared exponential is
`exp(-r^2 / 2)`, as in GPyTorch. The paper's `gamma` is `sqrt(2) l`. Distances are carried as
that exponent, `e = -r^2 / 2`.

One family serves every GP: `(1 - roughness) * squared exponential + roughness * Matern-5/2`.
A roughness of `None` is the squared exponential alone, at less cost.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchgradent._internals import is_traced


def safe_exp(exponent: Tensor) -> Tensor:
    """Applies `exp` in place, with a floor near 1e-35, since subnormal arithmetic is very slow."""
    return exponent.clamp_min_(-80.0).exp_()


def bounded(e: Tensor) -> Tensor:
    """Clamps `e` in place, clear of subnormal correlations and of the square root's pole at 0."""
    return torch.nn.functional.hardtanh_(e, -200.0, -1e-30)  # A `clamp_` that suits `vmap`.


def exponents(Z1: Tensor, Z2: Tensor) -> Tensor:
    """Returns `-r^2 / 2` between `... x m x d` and `... x n x d` points, by one matrix product:
    `... x m x n`."""
    # Torch is slow along a short last dimension, so the coordinates are laid along the one before.
    A, B = Z1.mT, Z2.mT
    half1 = (A * A).sum(-2, keepdim=True) / -2
    half2 = half1 if Z2 is Z1 else (B * B).sum(-2, keepdim=True) / -2
    left = torch.cat([A, half1, torch.ones_like(half1)], -2)
    return bounded(left.mT @ torch.cat([B, torch.ones_like(half2), half2], -2))


def differences(Z1: Tensor, Z2: Tensor) -> Iterator[Tensor]:
    """Yields the `... x m x n` differences between `... x m x d` and `... x n x d` points, one
    coordinate at a time."""
    for z1, z2 in zip(*(Z.movedim(-1, 0).contiguous() for Z in (Z1, Z2)), strict=True):
        yield z1[..., :, None] - z2[..., None, :]


def matern52(e: Tensor) -> tuple[Tensor, Tensor]:
    """Returns `(1 + s + s^2 / 3) exp(-s)` and `(1 + s) exp(-s)`, at `s = sqrt(5) r`."""
    s = (-10 * e).sqrt_()
    exponential = (-s).exp_()
    # Where no derivative is to be taken, the results reuse the memory of their terms.
    first, second = (None, None) if e.requires_grad or is_traced() else (s, exponential)
    linear = torch.addcmul(exponential, s, exponential, out=first)
    return torch.addcmul(linear, e, exponential, value=-10 / 3, out=second), linear


def correlation(e: Tensor, roughness: Tensor | None) -> Tensor:
    """Returns the correlation `k` at `e`, `... x m x n`, for a `roughness` of shape `...`."""
    return (
        e.exp() if roughness is None else e.exp().lerp(matern52(e)[0], roughness[..., None, None])
    )


def correlation_and_decay(e: Tensor, roughness: Tensor | None) -> tuple[Tensor, Tensor]:
    """Returns `k` and its decay `dk/de`. In the first point, `dk/dz = (z' - z) * decay`."""
    smooth = e.exp()
    if roughness is None:
        return smooth, smooth
    weight = roughness[..., None, None]
    value, linear = matern52(e)
    return smooth.lerp(value, weight), smooth.lerp(5 / 3 * linear, weight)


def slope_variance(roughness: Tensor | None) -> Tensor | float:
    """Returns the prior variance of a partial derivative: the diagonal of the paper's `H`."""
    return 1.0 if roughness is None else 1 + 2 / 3 * roughness[..., None, None]
