"""A GP conditioned on its runs: the predictive moments of its value and gradient."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgradent.maths.kernels import (
    bounded,
    correlation,
    correlation_and_decay,
    exponents,
    slope_variance,
)
from torchgradent.maths.moments import Moments, Slopes, outer, square_norm


@dataclass(frozen=True)
class ConditionedGP:
    """A batch `...` of GPs, as plain tensors. It takes and returns the caller's units."""

    origin: Tensor  # d
    lengthscale: Tensor  # ... x 1 x d
    Z: Tensor  # ... x n x d: the training inputs, in lengthscales from the origin
    roughness: Tensor | None  # ...
    variance: Tensor  # ... x 1: the paper's c^2
    root: Tensor  # ... x n x n: the Cholesky factor of R, noise included
    residual: Tensor  # ... x n x r: sets of training outputs, less the prior mean
    intercept: Tensor  # scalar: the prior mean at the origin
    trend: Tensor | None = None  # d: the gradient of the prior mean

    @cached_property
    def weights(self) -> Tensor:
        """`R^-1 y`: `... x n x r`."""
        return torch.cholesky_solve(self.residual, self.root)

    @cached_property
    def pair_weights(self) -> Tensor:
        """`R^-1 y y' R^-1 - c^2 R^-1`, which weighs J in the linked variance: `... x n x n`."""
        inverse = torch.cholesky_inverse(self.root)
        return outer(self.weights[..., 0]) - self.variance[..., None] * inverse

    def scaled(self, X: Tensor) -> Tensor:
        return (X - self.origin) / self.lengthscale

    def whiten(self, rows: Tensor, overwrite: bool = False) -> Tensor:
        """`L^-1 r` for each row `r` of `... x m x n`. Overwriting them saves a copy."""
        columns = rows.mT
        out = columns if overwrite and not rows.requires_grad else None
        return torch.linalg.solve_triangular(self.root, columns, upper=False, out=out).mT

    def moments(self, X: Tensor, gradient: bool = False) -> Moments:
        """Equations 2.1 and 2.4 at `... x m x d` points, without the nugget.

        The means have a leading dimension of `r`; the variances, which are shared, do not.
        """
        mean, variance, slopes = self.scaled_moments(self.scaled(X), gradient)
        if self.trend is not None:
            mean = mean + (X - self.origin) @ self.trend
        if slopes is not None:
            rate = 1 / self.lengthscale
            slopes = Slopes(
                slopes.mean * rate + (0.0 if self.trend is None else self.trend),
                slopes.variance_gradient * rate,
                slopes.covariance * outer(rate),
            )
        return Moments(mean, variance, slopes)

    def scaled_moments(self, Z: Tensor, gradient: bool) -> Moments:
        """The same with points and gradients in lengthscales, and without the trend."""
        e = exponents(Z, self.Z)
        if gradient:
            # Row 0 is the correlation and the rest are its derivatives: ... x m x (1 + d) x n.
            k, decay = correlation_and_decay(e, self.roughness)
            there, here = (torch.nn.functional.pad(z, (1, 0)) for z in (self.Z, Z))
            rows = (there.mT.contiguous()[..., None, :, :] - here.contiguous()[..., None]).mul_(
                decay[..., None, :]
            )
            rows[..., 0, :] = k
        else:
            rows = correlation(e, self.roughness)[..., None, :]
        stacked = rows.flatten(-3, -2)
        means = (stacked @ self.weights).movedim(-1, 0).unflatten(-1, rows.shape[-3:-1])
        white = self.whiten(stacked, overwrite=True).reshape(rows.shape)
        explained = white @ white.mT if gradient else square_norm(white)[..., None]

        mean = means[..., 0] + self.intercept
        # The difference is good to about 1e-16, so a smaller one is rounding error.
        variance = self.variance * (1 - explained[..., 0, 0]).clamp(min=1e-16)
        if not gradient:
            return Moments(mean, variance)

        scale = self.variance[..., None]
        prior = torch.diag_embed(torch.ones_like(self.lengthscale) * slope_variance(self.roughness))
        covariance = scale[..., None] * (prior - explained[..., 1:, 1:])
        slopes = Slopes(means[..., 1:], -2 * scale * explained[..., 0, 1:], covariance)
        return Moments(mean, variance, slopes)

    def prior_correlation(self, X1: Tensor, X2: Tensor) -> Tensor:
        """Between `... x q x d` and `... x r x d` points: `... x q x r`."""
        return correlation(exponents(self.scaled(X1), self.scaled(X2)), self.roughness)

    def covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        """Between `b x q x d` and `b x r x d` points: `... x b x q x r`."""

        def prepare(X: Tensor) -> tuple[Tensor, Tensor]:
            Z = self.scaled(X.flatten(0, 1))
            k = correlation(exponents(Z, self.Z), self.roughness)
            return Z.unflatten(-2, X.shape[:2]), self.whiten(k).unflatten(-2, X.shape[:2])

        Z1, white1 = prepare(X1)
        Z2, white2 = (Z1, white1) if X2 is X1 else prepare(X2)
        # Differences, not a product: the result may be ten orders smaller than its two terms.
        e = bounded(square_norm(Z1[..., None, :] - Z2[..., None, :, :]) / -2)
        prior = correlation(e, None if self.roughness is None else self.roughness[..., None])
        return self.variance[..., None, None] * (prior - white1 @ white2.mT)
