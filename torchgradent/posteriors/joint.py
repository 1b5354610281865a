"""A BoTorch posterior whose covariance is computed only when something needs it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import (
    DiagLinearOperator,
    KernelLinearOperator,
    LinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

Correlation = Callable[[Tensor, Tensor], Tensor]


def joint_posterior(
    X: Tensor, mean: Tensor, variance: Tensor, correlation: Correlation, noise: Tensor | None
) -> GPyTorchPosterior:
    """The posterior at `... x q x d` points from their `... x q` moments and added `noise`."""
    covariance: LinearOperator
    if X.shape[-2] == 1:
        covariance = DiagLinearOperator(variance if noise is None else variance + noise)
    else:
        points = torch.cat([X, variance[..., None]], -1)
        covariance = _LazyCovariance(points, points, partial(_covariance, correlation))
        if noise is not None:
            covariance = covariance + DiagLinearOperator(noise.expand_as(variance))
    return GPyTorchPosterior(_Normal(mean, covariance))


def _covariance(correlation: Correlation, points1: Tensor, points2: Tensor) -> Tensor:
    X1, X2 = points1[..., :-1], points2[..., :-1]
    same = points1.shape == points2.shape and torch.equal(points1, points2)
    scales = points1[..., -1:].sqrt() * points2[..., -1:].sqrt().mT
    return correlation(X1, X1 if same else X2) * scales


class _LazyCovariance(KernelLinearOperator):
    """Each point carries its variance in its last column, so the diagonal is free."""

    def _diagonal(self) -> Tensor:
        return self.x1[..., -1] if torch.equal(self.x1, self.x2) else super()._diagonal()

    def to_dense(self) -> Tensor:
        return self.covar_mat

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        """Jitter in proportion to each variance. The usual fixed one would swamp small units."""
        covariance = self.to_dense()
        diagonal = torch.diag_embed(covariance.diagonal(dim1=-2, dim2=-1))
        jitter = torch.full_like(covariance[..., :1, :1], 1e-10)
        for _ in range(9):
            failed = torch.linalg.cholesky_ex((covariance + jitter * diagonal).detach()).info > 0
            if not failed.any():
                break
            jitter = torch.where(failed[..., None, None], 10 * jitter, jitter)
        root = torch.linalg.cholesky(covariance + jitter * diagonal, upper=upper)
        return TriangularLinearOperator(root, upper=upper)


class _Normal(MultivariateNormal):
    """GPyTorch's normal rounds variances up to 1e-10, whatever the units. This one does not."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand_as(self.mean)
