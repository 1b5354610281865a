"""An emulator's joint Gaussian, conditioned on batches of further observations."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchgradent.emulators.base import Emulator
from torchgradent.maths.moments import outer

# An observation leaves at least about this share of a variance, so that points may coincide.
JITTER = 1e-6


class Observed:
    """An emulator that has also seen `... x k x o` outputs `Y` at `... x k x d` points `X`.

    `noise` has their variances, and NaN in `Y` marks an output that was not seen. The three batch
    shapes broadcast, and only the innovations take that of `Y`. All the algebra is on correlations,
    so neither the units nor the sizes of the variances matter.
    """

    def __init__(self, emulator: Emulator, X: Tensor, Y: Tensor, noise: Tensor) -> None:
        self.emulator = emulator
        self.X = X
        self.Y = Y
        self.noise = noise
        self.outputs = [emulator.select([j]) for j in range(len(emulator.noise))]
        mean, variance = emulator.moments(X)
        weight = (variance + noise).rsqrt()
        if (missing := Y.isnan()).any():
            weight = weight * ~missing
        self.signal = (weight * variance.sqrt()).mT  # ... x o x k
        self.cholesky = correlation_root(outer(self.signal) * self._correlations(X))
        self.innovations = self._whiten((weight * (Y.nan_to_num() - mean)).mT[..., None])

    def _correlations(self, X: Tensor) -> Tensor:
        """Returns the correlations of the observed points with others: `... x o x k x q`."""
        return torch.stack([_crossed(output, self.X, X) for output in self.outputs], -3)

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.cholesky, columns, upper=False)

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the means and variances at `... x q x d` points, and the points with tags.

        The means and variances are `... x q x o`. A point's tag, in further columns, says what the
        observations of its batch explain there. So `correlation` needs no batch of its own.
        """
        mean, variance = self.emulator.moments(X)
        white = self._whiten(self.signal[..., None] * self._correlations(X))
        mean = mean + variance.sqrt() * (white * self.innovations).sum(-2).mT
        variance = variance * _unexplained(white.mT).mT
        tags = white.flatten(-3, -2).mT
        tagged = torch.cat([X.expand(*tags.shape[:-1], -1), tags], -1)
        return mean, variance.expand_as(mean), tagged.expand(*mean.shape[:-1], -1)

    def correlation(self, output: int, tagged1: Tensor, tagged2: Tensor) -> Tensor:
        """Returns an output's correlation between `b x q` and `b x r` tagged points."""
        k, d = self.X.shape[-2:]
        same = tagged2 is tagged1
        X1, X2 = tagged1[..., :d], tagged2[..., :d]
        white1, white2 = (tagged.narrow(-1, d + k * output, k) for tagged in (tagged1, tagged2))
        left = self.outputs[output].correlation(X1, X1 if same else X2) - white1 @ white2.mT
        left = left * outer(_unexplained(white1), _unexplained(white2)).rsqrt()
        return _with_unit_diagonal(left) if same else left


def correlation_root(correlation: Tensor) -> Tensor:
    """Returns the Cholesky factor of observations' correlations, whose diagonal is taken as 1."""
    correlation = _with_unit_diagonal(correlation)
    # At the runs, rounding can leave the correlations a little short of positive definite.
    deficit = torch.linalg.eigvalsh(correlation.detach()).clamp(max=0.0).sum(-1, keepdim=True)
    jitter = (JITTER - 2 * deficit).expand(correlation.shape[:-1])
    return torch.linalg.cholesky(correlation + torch.diag_embed(jitter))


def _unexplained(white: Tensor) -> Tensor:
    return (1 - white.square().sum(-1)).clamp(min=JITTER / 10)


def _with_unit_diagonal(matrix: Tensor) -> Tensor:
    return matrix + torch.diag_embed(1 - matrix.diagonal(dim1=-2, dim2=-1))


def _crossed(emulator: Emulator, X1: Tensor, X2: Tensor) -> Tensor:
    """Returns `emulator.correlation(X1, X2)`, without repeating the work on a broadcast point.

    A batch dimension that only one of the two has is folded into its points.
    """
    batch = torch.broadcast_shapes(X1.shape[:-2], X2.shape[:-2])
    if not (X1.numel() and X2.numel()):
        return X1.new_zeros(*batch, X1.shape[-2], X2.shape[-2])
    if X2 is X1:
        return emulator.correlation(X1, X1)
    n = len(batch)
    X1, X2 = (X[(None,) * (n + 2 - X.ndim)] for X in (X1, X2))
    shared = [i for i in range(n) if X1.shape[i] == X2.shape[i]]
    first, second = ([i for i in range(n) if i not in shared and X.shape[i] > 1] for X in (X1, X2))
    count = math.prod(batch[i] for i in shared)
    A, B = (
        X.permute(*shared, *first, *second, n, n + 1).reshape(count, -1, X.shape[-1])
        for X in (X1, X2)
    )
    sizes = *batch, X1.shape[-2], X2.shape[-2]
    order = *shared, *first, n, *second, n + 1
    found = emulator.correlation(A, B).view([sizes[i] for i in order])
    return found.movedim(tuple(range(n + 2)), order)
