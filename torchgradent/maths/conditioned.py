"""A GP conditioned on its runs: the predictive moments of its value and gradient."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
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
from torchgradent.maths.moments import Moments, Slopes, Spread, outer, outer_like, square_norm
from torchgradent.maths.tiles import assembled, even_slices, in_a_block, in_a_tile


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

    def take(self, kept: slice | Tensor) -> Self:
        """Returns the `kept` GPs, along the first dimension of the batch."""
        names = ("lengthscale", "Z", "roughness", "variance", "cholesky", "residual")
        fields = {name: getattr(self, name) for name in names}
        taken = replace(self, **{k: v[kept] for k, v in fields.items() if v is not None})
        if not is_traced():
            cached = vars(self).keys() & {"weights", "inverse"}
            vars(taken).update({name: vars(self)[name][kept] for name in cached})
        return taken

    def tiled(
        self, function: Callable[..., Sequence[Tensor]], *points: Tensor, rows: int = 1
    ) -> Sequence[Tensor]:
        """Calls `function(gps, *points)` on tiles: a few of the GPs, at some of the points.

        The `points` and the results have the GPs' batch shape, and then a dimension of `m` points.
        The function works on about this many `rows` of `n` numbers for each GP and point.
        """
        batch = self.Z.shape[:-2]
        m, n = points[0].shape[len(batch)], self.Z.shape[-2]
        if is_traced():
            return function(self, *points)
        # Autograd keeps every tile anyway, and each operation costs it more.
        budget = in_a_block if points[0].requires_grad else in_a_tile
        fit = budget(batch[1:].numel() * rows * n, self.Z.device)
        if batch[0] * m <= fit:
            return function(self, *points)
        self.weights  # noqa: B018 (the tiles share it)
        # A triangular solve is slow on few rows, so a tile has at least about as many as columns.
        most = max(fit, min(n, 256) // rows)
        whole = [slice(0, size) for size in batch[1:]]
        places = [
            (gps, *whole, own)
            for gps in even_slices(batch[0], max(fit // m, 1))
            for own in even_slices(m, most)
        ]
        return assembled(
            lambda place: function(self.take(place[0]), *(t[place] for t in points)), places, self.Z
        )

    def scaled(self, X: Tensor) -> Tensor:
        """Returns the points in lengthscales, with each coordinate's values together in memory."""
        return ((X - self.origin).mT.contiguous() / self.lengthscale.mT).mT

    def whiten(self, rows: Tensor, overwrite: bool = False) -> Tensor:
        """Returns `L^-1 r` for each row `r` of `... x m x n`. Overwriting the rows saves a copy."""
        columns = rows.mT
        out = columns if overwrite and not (rows.requires_grad or is_traced()) else None
        return torch.linalg.solve_triangular(self.cholesky, columns, upper=False, out=out).mT

    def moments(self, X: Tensor, gradient: Spread | None = None) -> Moments:
        """Evaluates Equation 2.1, and any `gradient` by 2.4, at `... x m x d` points.

        The means have a leading dimension of `r`; the variances, which are shared, do not. They
        leave out the nugget.
        """
        Z = self.scaled(X)
        if gradient:
            both = partial(_explain_both, is_diagonal=gradient is Spread.DIAGONAL)
            means, with_value, with_slopes = self.tiled(both, Z, rows=1 + Z.shape[-1])
        else:
            means, with_value = self.tiled(_explain_value, Z)
        means = means.movedim(-1, 0)
        mean = means[..., 0] + self.intercept
        if self.trend is not None:
            mean = mean + (X - self.origin) @ self.trend
        # The difference is good to about 1e-16, so a smaller one is rounding error.
        variance = self.variance * (1 - with_value[..., 0]).clamp(min=1e-16)
        if not gradient:
            return Moments(mean, variance)
        rate = 1 / self.lengthscale
        ones = torch.ones_like(rate) * slope_variance(self.roughness)
        prior = torch.diag_embed(ones) if with_slopes.shape[-1] > 1 else ones[..., None]
        scale = self.variance[..., None, None] * outer_like(prior, rate)
        slopes = Slopes(
            mean=means[..., 1:] * rate + (0.0 if self.trend is None else self.trend),
            variance_gradient=-2 * self.variance[..., None] * with_value[..., 1:] * rate,
            covariance=scale * (prior - with_slopes),
        )
        return Moments(mean, variance, slopes)

    def slopes_along(self, Z: Tensor, directions: Tensor, is_diagonal: bool) -> Sequence[Tensor]:
        """Returns the means, `... x m x j`, and covariance of the slopes along some directions.

        The `... x m x d` points and the `... x m x j x d` directions are in lengthscales. There is
        one set of outputs, and the trend is left out.
        """

        def of_tile(g: ConditionedGP, Z: Tensor, directions: Tensor) -> list[Tensor]:
            _, decay = correlation_and_decay(exponents(Z, g.Z), g.roughness)
            along = torch.cat([directions, -directions @ Z[..., None]], -1).flatten(-3, -2)
            rows = (along @ pad(g.Z, (0, 1), value=1.0).mT).unflatten(-2, directions.shape[-3:-1])
            means, white = g.explain(rows.mul_(decay[..., None, :]))
            return [means[..., 0], _products(white, is_diagonal)]

        means, explained = self.tiled(of_tile, Z, directions, rows=directions.shape[-2])
        prior = _products(directions, is_diagonal)
        if self.roughness is not None:
            prior = prior * slope_variance(self.roughness[..., None])
        return means, self.variance[..., None, None] * (prior - explained)

    def explain(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Returns `r' R^-1 y` and `L^-1 r`, and may overwrite the `... x m x j x n` rows `r`."""
        stacked = rows.flatten(-3, -2)
        means = (stacked @ self.weights).unflatten(-2, rows.shape[-3:-1])
        return means, self.whiten(stacked, overwrite=True).reshape(rows.shape)

    def prior_correlation(self, X1: Tensor, X2: Tensor) -> Tensor:
        """Returns the prior correlation of `... x q x d` with `... x r x d` points:
        `... x q x r`."""
        return correlation(exponents(self.scaled(X1), self.scaled(X2)), self.roughness)

    def covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        """Returns the posterior covariance between `b x q x d` and `b x r x d` points:
        `... x b x q x r`."""

        def of_tile(g: ConditionedGP, Z1: Tensor, Z2: Tensor) -> list[Tensor]:
            def whitened(Z: Tensor) -> Tensor:
                k = correlation(exponents(Z.flatten(-3, -2), g.Z), g.roughness)
                return g.whiten(k, overwrite=True).unflatten(-2, Z.shape[-3:-1])

            white1 = whitened(Z1)
            white2 = white1 if X2 is X1 else whitened(Z2)
            # Distances come from differences and not from a matrix product, since the result may be
            # ten orders of magnitude smaller than its two terms.
            first, *others = differences(Z1, Z2)
            e = first.square()
            for gap in others:
                e.addcmul_(gap, gap)
            roughness = None if g.roughness is None else g.roughness[..., None]
            prior = correlation(bounded(e.div_(-2)), roughness)
            return [g.variance[..., None, None] * (prior - white1 @ white2.mT)]

        Z1, Z2 = (self.scaled(X.flatten(0, 1)).unflatten(-2, X.shape[:2]) for X in (X1, X2))
        return self.tiled(of_tile, Z1, Z2, rows=self.rows_for(X1.shape[1], X2.shape[1]))[0]

    def rows_for(self, q: int, r: int) -> int:
        """Returns the `rows` of `tiled` for the covariances of `q` points with `r`."""
        return q + r + q * r // self.Z.shape[-2]


def _products(rows: Tensor, is_diagonal: bool) -> Tensor:
    """Returns `rows @ rows.mT`, or its diagonal as a column."""
    return square_norm(rows)[..., None] if is_diagonal else rows @ rows.mT


def _explain_value(g: ConditionedGP, Z: Tensor) -> list[Tensor]:
    means, white = g.explain(correlation(exponents(Z, g.Z), g.roughness)[..., None, :])
    return [means, square_norm(white)]


def _explain_both(g: ConditionedGP, Z: Tensor, is_diagonal: bool) -> list[Tensor]:
    """Returns the means of the value and the gradient, the part of their covariance with the value
    that the runs explain, and that of the gradient's own."""
    k, decay = correlation_and_decay(exponents(Z, g.Z), g.roughness)
    rows = gaps(pad(Z, (1, 0)), pad(g.Z, (1, 0)), 1 + Z.shape[-1]).mul_(decay[..., None, :])
    rows[..., 0, :] = k  # The padding made room for it.
    means, white = g.explain(rows)
    with_value = (white[..., :1, :] @ white.mT)[..., 0, :]
    return [means, with_value, _products(white[..., 1:, :], is_diagonal)]
