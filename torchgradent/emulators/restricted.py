"""An emulator with some of its inputs held fixed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchgradent.emulators.base import Effort, Emulator, Pair, Peaks, Wrapper
from torchgradent.maths.moments import Spread


def restricted(inner: Emulator, embedding: Tensor, held: Tensor) -> Emulator:
    """Returns `inner` with some of its inputs held fixed.

    `embedding` has the rows of the identity for the inputs that are kept, and `held` has the values
    of the others. All the runs are kept, so that a point counts as near a run whatever that run's
    other inputs are.
    """
    X = inner.train_X @ embedding.T
    width = inner.width[embedding.argmax(1)]
    return Restricted(X, inner.train_Y, width, inner.noise, inner, embedding, held)


@dataclass(frozen=True)
class Restricted(Wrapper):
    """The emulator `inner`, evaluated at the points `X @ embedding + held`."""

    embedding: Tensor
    held: Tensor

    def _features(self, X: Tensor) -> Tensor:
        return X @ self.embedding + self.held

    def select(self, outputs: Sequence[int]) -> Emulator:
        return restricted(self.inner.select(outputs), self.embedding, self.held)

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        return self.inner._moments(self._features(X), effort)

    def _peaks(self, X: Tensor, effort: Effort) -> Peaks:
        return self.inner._peaks(self._features(X), effort)

    def _scenarios(self, X: Tensor, deviates: Tensor) -> Pair:
        return self.inner._scenarios(self._features(X), deviates)

    def _gradient(self, X: Tensor, spread: Spread) -> Pair:
        mean, covariance = self.inner._gradient(self._features(X), spread)
        return mean @ self.embedding.T, self.embedding @ covariance @ self.embedding.T
