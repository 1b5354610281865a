"""Predictions for batches that all start with the same points, which are computed only once.

BoTorch's noisy acquisition functions put their baseline before the points of every batch.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgradent._internals import is_traced
from torchgradent.emulators.base import Emulator, Pair

# Fewer repeated points than this, in all the batches together, cost less than sparing them would.
FEWEST = 32


class Repeats(NamedTuple):
    """The `k x d` points that start every batch. There may be none."""

    points: Tensor

    @classmethod
    def of(cls, X: Tensor, most: int) -> Repeats:
        """Finds up to `most` among `... x q x d` points. They must need no gradient."""
        batches = X.detach()[None].flatten(0, -3)[:, : min(most, X.shape[-2] - 1)]
        if is_traced() or (len(batches) - 1) * batches.shape[1] < FEWEST:
            return cls(X.new_zeros(0, X.shape[-1]))
        count = int((batches == batches[0]).all(-1).all(0).long().cumprod(0).sum())
        return cls(batches[0, :count])

    def moments(self, emulator: Emulator, X: Tensor) -> Pair:
        """Returns `emulator.moments(X)`, for the `X` that the points were found in."""
        if not (k := len(self.points)):
            return emulator.moments(X)
        batch = X.shape[:-2]
        mean, variance = (
            torch.cat([t[:k].expand(*batch, k, -1), t[k:].unflatten(0, (*batch, -1))], -2)
            for t in emulator.moments(torch.cat([self.points, X[..., k:, :].flatten(0, -2)]))
        )
        return mean, variance

    def correlation(self, emulator: Emulator, X1: Tensor, X2: Tensor) -> Tensor:
        """Returns `emulator.correlation(X1, X2)`, for `b x q x d` and `b x r x d` points."""
        k, (b, q, _) = len(self.points), X1.shape
        if not (0 < k < q and X2 is X1 and (X1[:, :k] == self.points).all()):
            return emulator.correlation(X1, X2)
        own = X1[:, k:]
        found = emulator.correlation(torch.cat([self.points, own.flatten(0, 1)]), self.points)
        across = found[k:].unflatten(0, (b, -1))
        top = torch.cat([found[:k].expand(b, k, k), across.mT], 2)
        return torch.cat([top, torch.cat([across, emulator.correlation(own, own)], 2)], 1)
