"""A GP conditioned on its runs: the predictive moments of its value and gradient."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgradent._internals import is_traced
from torchgradent.maths.expectations import gaps
from torchgradent.maths.kernels import (
    bounded,
    correlation,
    correlation_and_decay,
    differences,
    exponents,
    slope_variance,
)
from torchgradent.maths.moments import Moments, Slopes, outer, square_norm


def _cached(method: Callable[[Any], Tensor]) -> cached_property[Tensor]:
    """Makes a cached property that autograd can use, even if computed in inference mode."""
    return cached_property(torch.inference_mode(False)(method))


@dataclass(frozen=True)
class ConditionedGP:
    """A batch `...` of GPs, as plain tensors. It takes and returns the caller's units."""

    origin: Tensor  # d
    lengthscale: Tensor  # ... x 1 x d
    Z: Tensor  # ... x n x d: the training inputs, in lengthscales from the origin
    roughness: Tensor | None  # ...
    variance: Tensor  # ... x 1: the paper's c^2
    cholesky: Tensor  # ... x n x n: the Cholesky factor of R, noise included
    residual: Tensor  # ... x n x r: sets of training outputs, less the prior mean
    intercept: Tensor  # scalar: the prior mean at the origin
    trend: Tensor | None = None  # d: the gradient of the prior mean

    @_cached
    def weights(self) -> Tensor:
        """The weights `R^-1 y`: `... x n x r`."""
        return torch.cholesky_solve(self.residual, self.cholesky)

    @_cached
    def inverse(self) -> Tensor:
        """The inverse `R^-1`: `... x n x n`."""
        return torch.cholesky_inverse(self.cholesky)

    @_cached
    def pair_weights(self) -> Tensor:
        """The weights of J, `R^-1 y y' R^-1 - c^2 R^-1`, for the first set: `... x n x n`."""
        return outer(self.weights[..., 0]) - self.variance[..., None] * self.inverse

    def take(self, kept: slice) -> Self:
        """Returns the `kept` GPs, along the first dimension of the batch."""
        names = ("lengthscale", "Z", "roughness", "variance", "cholesky", "residual")
        fields = {name: getattr(self, name) for name in names}
        return replace(self, **{k: v[kept] for k, v in fields.items() if v is not None})

    def scaled(self, X: Tensor) -> Tensor:
        return (X - self.origin) / self.lengthscale

    def whiten(self, rows: Tensor, overwrite: bool = False) -> Tensor:
        """Returns `L^-1 r` for each row `r` of `... x m x n`. Overwriting the rows saves a copy."""
        columns = rows.mT
        out = columns if overwrite and not (rows.requires_grad or is_traced()) else None
        return torch.linalg.solve_triangular(self.cholesky, columns, upper=False, out=out).mT

    def moments(self, X: Tensor, gradient: bool = False) -> Moments:
        """Evaluates Equations 2.1 and 2.4 at `... x m x d` points, without the nugget.

        The means have a leading dimension of `r`; the variances, which are shared, do not.
        """
        Z = self.scaled(X)
        e = exponents(Z, self.Z)
        if gradient:
            k, decay = correlation_and_decay(e, self.roughness)
            rows = _derivatives(pad(Z, (1, 0)), pad(self.Z, (1, 0)), decay)
            rows[..., 0, :] = k  # The padding made room for it.
        else:
            rows = correlation(e, self.roughness)[..., None, :]
        means, explained = self._explain(rows)

        mean = means[..., 0] + self.intercept
        if self.trend is not None:
            mean = mean + (X - self.origin) @ self.trend
        # The difference is good to about 1e-16, so a smaller one is rounding error.
        variance = self.variance * (1 - explained[..., 0, 0]).clamp(min=1e-16)
        if not gradient:
            return Moments(mean, variance)
        rate = 1 / self.lengthscale
        slopes = Slopes(
            mean=means[..., 1:] * rate + (0.0 if self.trend is None else self.trend),
            variance_gradient=-2 * self.variance[..., None] * explained[..., 0, 1:] * rate,
            covariance=self._slope_covariance(explained[..., 1:, 1:]) * outer(rate),
        )
        return Moments(mean, variance, slopes)

    def scaled_gradient(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the gradient's mean and covariance, in lengthscales and without the trend."""
        _, decay = correlation_and_decay(exponents(Z, self.Z), self.roughness)
        means, explained = self._explain(_derivatives(Z, self.Z, decay))
        return means, self._slope_covariance(explained)

    def _explain(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Returns `r' R^-1 y` and `r' R^-1 r`. It may overwrite the `... x m x j x n` rows `r`."""
        stacked = rows.flatten(-3, -2)
        means = (stacked @ self.weights).movedim(-1, 0).unflatten(-1, rows.shape[-3:-1])
        white = self.whiten(stacked, overwrite=True).reshape(rows.shape)
        return means, white @ white.mT if rows.shape[-2] > 1 else square_norm(white)[..., None]

    def _slope_covariance(self, explained: Tensor) -> Tensor:
        prior = torch.diag_embed(torch.ones_like(self.lengthscale) * slope_variance(self.roughness))
        return self.variance[..., None, None] * (prior - explained)

    def prior_correlation(self, X1: Tensor, X2: Tensor) -> Tensor:
        """Returns the prior correlation of `... x q x d` with `... x r x d` points:
        `... x q x r`."""
        return correlation(exponents(self.scaled(X1), self.scaled(X2)), self.roughness)

    def covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        """Returns the posterior covariance between `b x q x d` and `b x r x d` points:
        `... x b x q x r`."""

        def prepare(X: Tensor) -> tuple[Tensor, Tensor]:
            Z = self.scaled(X.flatten(0, 1))
            k = correlation(exponents(Z, self.Z), self.roughness)
            return Z.unflatten(-2, X.shape[:2]), self.whiten(k).unflatten(-2, X.shape[:2])

        Z1, white1 = prepare(X1)
        Z2, white2 = (Z1, white1) if X2 is X1 else prepare(X2)
        # Distances come from differences and not from a matrix product, since the result may be ten
        # orders of magnitude smaller than its two terms.
        e = bounded(reduce(torch.add, map(torch.square, differences(Z1, Z2))) / -2)
        prior = correlation(e, None if self.roughness is None else self.roughness[..., None])
        return self.variance[..., None, None] * (prior - white1 @ white2.mT)


def _derivatives(Z: Tensor, runs: Tensor, decay: Tensor) -> Tensor:
    """Returns the derivatives of the correlations between `... x m x d` points and the runs:
    `... x m x d x n`."""
    return gaps(Z, runs, Z.shape[-1]).mul_(decay[..., None, :])
