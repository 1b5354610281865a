"""The evidence of a small grid of stationary GPs, as a quick test of what some runs can explain."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchgradent.inference.layer import Layer


class MaternGrid:
    """A grid of Matern GPs on `n x d` unit-cube points.

    There is one GP for each pairing of a row of `lengthscales` with a nugget.
    """

    def __init__(self, U: Tensor, lengthscales: Tensor, nuggets: Sequence[float] = (1e-4,)) -> None:
        one = torch.ones_like(lengthscales[:, :1])
        theta = torch.cat([torch.cat([one, g * one, lengthscales, one], 1) for g in nuggets])
        self.cholesky = Layer(U, theta.log(), rough=True).cholesky

    def whitened(self, Y: Tensor) -> Tensor:
        """Removes each GP's correlations from `n x m` values, and returns `k x n x m`."""
        return torch.linalg.solve_triangular(self.cholesky, Y, upper=False)

    def best_evidence(self, misfits: Tensor, freedom: float) -> Tensor:
        """Returns the greatest log likelihood of the GPs, up to a constant, with each at its best
        variance. `misfits` has each one's sum of squares, with `freedom` degrees of freedom."""
        log_determinants = self.cholesky.diagonal(dim1=1, dim2=2).log().sum(-1)
        return (-freedom / 2 * misfits.log() - log_determinants).max()
