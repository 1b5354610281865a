"""An emulator with some of its inputs held at zero."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchgradent.emulators.base import Effort, Emulator, Pair


def restricted(inner: Emulator, embedding: Tensor) -> Emulator:
    """`embedding` has the rows of the identity for the inputs that are kept. The runs stay, so that
    a point is near one whatever its other inputs."""
    X, width = inner.train_X @ embedding.T, inner.width[embedding.argmax(1)]
    return Restricted(X, inner.train_Y, width, inner.noise, inner, embedding)


@dataclass(frozen=True)
class Restricted(Emulator):
    inner: Emulator
    embedding: Tensor

    @property
    def mixture_size(self) -> int:
        return self.inner.mixture_size

    def select(self, outputs: Sequence[int]) -> Emulator:
        return restricted(self.inner.select(outputs), self.embedding)

    def thinned(self, chain: int | None = None) -> Emulator:
        return replace(self, inner=self.inner.thinned(chain))

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        return self.inner._moments(X @ self.embedding, effort)

    def _scenarios(self, X: Tensor, deviates: Tensor) -> Pair:
        return self.inner._scenarios(X @ self.embedding, deviates)

    def _gradient(self, X: Tensor, exact: bool) -> Pair:
        mean, covariance = self.inner._gradient(X @ self.embedding, exact)
        return mean @ self.embedding.T, self.embedding @ covariance @ self.embedding.T

    def _correlation(self, X1: Tensor, X2: Tensor, order: int) -> Tensor:
        first = X1 @ self.embedding
        return self.inner._correlation(first, first if X2 is X1 else X2 @ self.embedding, order)

    def prior_correlation(self, X1: Tensor, X2: Tensor) -> Tensor:
        return self.inner.prior_correlation(X1 @ self.embedding, X2 @ self.embedding)
