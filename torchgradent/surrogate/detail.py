"""Restores the detail that the nugget smooths away, near the runs of a noise-free simulator.

An emulator of a cliff does not quite pass through its runs, and keeps about a nugget of variance at
each. That is small beside the range, but it is all that is left to gain near an optimum.
"""

from __future__ import annotations

import torch
from torch import Tensor

# The residuals are a GP with an exponential kernel, of this lengthscale in the unit cube.
LENGTHSCALE = 0.1
# At most this many runs are used, the latest ones.
MOST_RUNS = 500


class Detail:
    """A GP of the emulator's residuals, which corrects its predictions near the runs.

    It is built from `n x d` runs in the unit cube, and the `k x n x o` residuals and variances
    there.
    """

    def __init__(self, U: Tensor, residuals: Tensor, variances: Tensor) -> None:
        self.U, self.residuals, self.nugget = U, residuals.nan_to_num(0.0), variances.amin(1, True)
        self.precision = (self._kernel(U) + 1e-8 * torch.eye(len(U)).to(U)).inverse()

    def _kernel(self, U: Tensor) -> Tensor:
        return (-torch.cdist(U, self.U) / LENGTHSCALE).exp()

    def added(self, U: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the `k x m x o` mean and variance at `m x d` points, with the correction."""
        weights = (kernel := self._kernel(U)) @ self.precision
        explained = (weights * kernel).sum(-1, True)
        less = explained * variance.minimum(self.nugget)
        return mean + weights @ self.residuals, variance - less
