"""A conditioned GP whose kernel is known only by its values. Autograd gives the derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchgradent.maths.conditioned import ConditionedGP
from torchgradent.maths.moments import Moments, Slopes, Spread, outer
from torchgradent.maths.tiles import in_a_block

# Maps two sets of `... x m x d` points to the `... x m` covariances of each with its partner.
Paired = Callable[[Tensor, Tensor], Tensor]
# A kernel that is written in terms of a distance cannot be differentiated twice at zero distance,
# though the derivative exists. So it is taken between points this far apart.
APART = 1e-7


def between(kernel: Paired, Z1: Tensor, Z2: Tensor) -> Tensor:
    """Returns the `... x q x r` covariances between `... x q x d` and `... x r x d` points."""
    A, B = _pairs(Z1, Z2)
    return kernel(A, B).unflatten(-1, (Z1.shape[-2], Z2.shape[-2]))


def _pairs(Z1: Tensor, Z2: Tensor) -> tuple[Tensor, Tensor]:
    """Returns every pairing of the two sets of points, as two `... x qr x d` tensors."""
    A, B = torch.broadcast_tensors(Z1[..., :, None, :], Z2[..., None, :, :])
    return A.flatten(-3, -2), B.flatten(-3, -2)


def _variable(Z: Tensor) -> Tensor:
    """Returns a copy of `Z` to differentiate with respect to, in any graph that `Z` is in."""
    return Z.clone() if Z.requires_grad else Z.clone().requires_grad_()


def _derivative(values: Tensor, Z: Tensor) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(Z)
    return torch.autograd.grad(values.sum(), Z, create_graph=True, materialize_grads=True)[0]


@torch.inference_mode(False)
@torch.enable_grad()
def slope_prior(kernel: Paired, Z: Tensor, apart: float = APART) -> tuple[Tensor, Tensor]:
    """Returns the gradient's prior covariance with the value, `... x m x d`, and with itself."""
    A, B = (_variable(torch.stack([Z + sign * apart, Z - sign * apart])) for sign in (1, -1))
    first = _derivative(torch.stack([*map(kernel, A, B)]), A)
    second = torch.stack([_derivative(column, B) for column in first.unbind(-1)], -2).mean(0)
    return first.mean(0), (second + second.mT) / 2


@torch.inference_mode(False)
@torch.enable_grad()
def _slopes(kernel: Paired, Z: Tensor, runs: Tensor) -> Tensor:
    """Returns the derivatives of the covariances between `... x m x d` points and the runs:
    `... x m x d x n`."""
    A, B = _pairs(Z, runs)
    A = _variable(A)
    return _derivative(kernel(A, B.clone()), A).unflatten(-2, (Z.shape[-2], -1)).mT


@dataclass(frozen=True, kw_only=True)
class AnyKernelGP(ConditionedGP):
    """A conditioned GP whose covariance is `variance * kernel`, at the `scaled` points."""

    kernel: Any  # It is a `Paired` that also has a `take` method.

    def take(self, kept: slice | Tensor) -> Self:
        return replace(super().take(kept), kernel=self.kernel.take(kept))

    def moments(self, X: Tensor, gradient: Spread | None = None) -> Moments:
        # The kernel takes `d` numbers for every pair of a point and a run, so it has its own tiles.
        Z = self.scaled(X)
        tiles = Z.split(in_a_block(self.Z.numel(), Z.device), -2)
        if len(tiles) == 1:
            return self._moments(Z, gradient)
        mean, variance, slopes = zip(*(self._moments(t, gradient) for t in tiles), strict=True)
        joined = (
            Slopes(*map(torch.cat, zip(*slopes, strict=True), (-2, -2, -3))) if gradient else None
        )
        return Moments(torch.cat(mean, -1), torch.cat(variance, -1), joined)

    def _moments(self, Z: Tensor, gradient: Spread | None) -> Moments:
        rows = between(self.kernel, Z, self.Z)[..., None, :]
        derivatives = (
            [_slopes(self.kernel, Z, self.Z), *slope_prior(self.kernel, Z)] if gradient else []
        )
        derivatives = [term if Z.requires_grad else term.detach() for term in derivatives]
        means, white = self.explain(torch.cat([rows, *derivatives[:1]], -2))
        means, explained = means.movedim(-1, 0), white @ white.mT
        variance = self.variance * (self.kernel(Z, Z) - explained[..., 0, 0]).clamp(min=1e-16)
        if not gradient:
            return Moments(means[..., 0], variance)
        _, with_value, with_itself = derivatives
        rate = 1 / self.lengthscale
        scale = self.variance[..., None]
        covariance = scale[..., None] * (with_itself - explained[..., 1:, 1:]) * outer(rate)
        if gradient is Spread.DIAGONAL:
            covariance = covariance.diagonal(dim1=-2, dim2=-1)[..., None]
        slopes = Slopes(
            mean=means[..., 1:] * rate,
            variance_gradient=2 * scale * (with_value - explained[..., 0, 1:]) * rate,
            covariance=covariance,
        )
        return Moments(means[..., 0], variance, slopes)

    def covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        def prepare(X: Tensor) -> tuple[Tensor, Tensor]:
            Z = self.scaled(X.flatten(0, 1))
            white = self.whiten(between(self.kernel, Z, self.Z))
            return Z.unflatten(-2, X.shape[:2]), white.unflatten(-2, X.shape[:2])

        Z1, white1 = prepare(X1)
        Z2, white2 = prepare(X2)
        prior = self.kernel(*(Z.flatten(-3, -2) for Z in _pairs(Z1, Z2)))
        explained = white1 @ white2.mT
        return self.variance[..., None, None] * (prior.reshape(explained.shape) - explained)
