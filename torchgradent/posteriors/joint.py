"""A BoTorch posterior whose covariance is computed only when something needs it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import (
    AddedDiagLinearOperator,
    BlockDiagLinearOperator,
    DiagLinearOperator,
    KernelLinearOperator,
    LinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

# Maps an output's index, and `... x q x d` and `... x r x d` points, to their correlations.
Correlation = Callable[[int, Tensor, Tensor], Tensor]


def joint_posterior(
    X: Tensor, mean: Tensor, variance: Tensor, correlation: Correlation, noise: Tensor | None
) -> GPyTorchPosterior:
    """Builds the posterior at `... x q x d` points from `... x q x m` moments and added `noise`.

    The outputs are independent, as those of BoTorch's `SingleTaskGP` are.
    """
    m = mean.shape[-1]
    if m == 1:
        variance = variance[..., 0]
        noise = None if noise is None else noise[..., 0]
        index = torch.zeros_like(variance)
    else:
        variance = variance.mT
        noise = None if noise is None else noise.mT
        index = torch.arange(m, dtype=X.dtype, device=X.device)[:, None].expand_as(variance)
        X = X[..., None, :, :].expand(*variance.shape, -1)
    covariance: LinearOperator
    if X.shape[-2] <= 1:
        covariance = DiagLinearOperator(variance if noise is None else variance + noise)
    else:
        points = torch.cat([X, index[..., None], variance[..., None]], -1)
        covariance = _LazyCovariance(points, points, partial(_covariance, correlation))
        if noise is not None:
            covariance = _Noisy(covariance, DiagLinearOperator(noise))
    if m == 1:
        return GPyTorchPosterior(_Normal(mean[..., 0], covariance))
    blocks = _Blocks(covariance)
    return GPyTorchPosterior(_MultitaskNormal(mean, blocks, interleaved=False))


def _covariance(correlation: Correlation, points1: Tensor, points2: Tensor) -> Tensor:
    same = points1.shape == points2.shape and torch.equal(points1, points2)
    scales = points1[..., -1:].sqrt() * points2[..., -1:].sqrt().mT
    points1, points2 = (P.expand(*scales.shape[:-2], -1, -1) for P in (points1, points2))
    result = torch.zeros_like(scales)
    outputs = points1[..., 0, -2].long()
    for output in outputs.unique().tolist():
        X1, X2 = (P[outputs == output][..., :-2] for P in (points1, points2))
        result[outputs == output] = correlation(output, X1, X1 if same else X2)
    return result * scales


class _LazyCovariance(KernelLinearOperator):
    """A covariance that is computed only when it is used.

    Each point ends with its output's index and its variance, so the diagonal costs nothing.
    """

    def _diagonal(self) -> Tensor:
        return self.x1[..., -1] if torch.equal(self.x1, self.x2) else super()._diagonal()

    def to_dense(self) -> Tensor:
        return self.covar_mat

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        """Factorises with a jitter in proportion to each variance.

        The usual fixed jitter would swamp an output in small units.
        """
        covariance = self.to_dense()
        diagonal = torch.diag_embed(covariance.diagonal(dim1=-2, dim2=-1))
        jitter = torch.full_like(covariance[..., :1, :1], 1e-10)
        for _ in range(9):
            failed = torch.linalg.cholesky_ex((covariance + jitter * diagonal).detach()).info > 0
            if not failed.any():
                break
            jitter = torch.where(failed[..., None, None], 10 * jitter, jitter)
        cholesky = torch.linalg.cholesky(covariance + jitter * diagonal, upper=upper)
        return TriangularLinearOperator(cholesky, upper=upper)


class _Noisy(AddedDiagLinearOperator):
    """A covariance with noise added, which has the same jitter."""

    _cholesky = _LazyCovariance._cholesky


class _Blocks(BlockDiagLinearOperator):
    """A block-diagonal covariance, with a block for each output.

    The parent class slices it as if the outputs were interleaved, which scrambles the covariances
    when `ModelListGP` takes the outputs apart.
    """

    def _getitem(self, rows: Any, columns: Any, *batch: Any) -> LinearOperator:
        q = self.base_linear_op.shape[-1]
        if isinstance(rows, slice) and isinstance(columns, slice) and rows == columns:
            start, stop, step = rows.indices(self.shape[-1])
            if start % q == 0 and (stop - start, step) == (q, 1):
                return self.base_linear_op[(*batch, start // q)]
        return LinearOperator._getitem(self, rows, columns, *batch)


class _Normal(MultivariateNormal):
    """A normal that keeps tiny variances. GPyTorch's rounds them up to 1e-10 in any units."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand_as(self.mean)


class _MultitaskNormal(MultitaskMultivariateNormal):
    """A `_Normal` of several outputs, whose covariance is laid out one output after another."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.unflatten(-1, self.mean.shape[:-3:-1]).mT
