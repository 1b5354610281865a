"""The emulator of one stationary GP."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchgradent.emulators.base import Effort, Emulator, Pair
from torchgradent.maths.conditioned import ConditionedGP
from torchgradent.maths.moments import Spread


@dataclass(frozen=True)
class StationaryEmulator(Emulator):
    """One GP, with batch shape `1`. Its gradient is exactly Gaussian."""

    gp: ConditionedGP

    def select(self, outputs: Sequence[int]) -> Emulator:
        return self

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        moments = self.gp.moments(X)
        return moments.mean[0].T, moments.variance.T

    def _gradient(self, X: Tensor, spread: Spread) -> Pair:
        slopes = self.gp.moments(X, Spread.LINEARISED).slopes
        assert slopes is not None
        return slopes.mean[0, 0], slopes.covariance[0]

    def _correlation(self, X1: Tensor, X2: Tensor, order: int) -> Tensor:
        sd1, sd2 = (self.value(X)[1].sqrt() for X in (X1, X2))
        return self.gp.covariance(X1, X2)[0] / (sd1[..., None] * sd2[..., None, :])

    def prior_correlation(self, X1: Tensor, X2: Tensor) -> Tensor:
        return self.gp.prior_correlation(X1, X2)
