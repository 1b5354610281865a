"""An emulator with wider error bars, and the doubts that can widen them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchgradent._internals import is_traced
from torchgradent.emulators.base import Effort, Emulator, Pair, Peaks, Wrapper
from torchgradent.maths.kernels import exponents
from torchgradent.maths.moments import Spread
from torchgradent.maths.tiles import in_a_block, in_tiles


def exponential(Z1: Tensor, Z2: Tensor) -> Tensor:
    """Returns the exponential correlation, with which kriging does not overshoot at a cliff."""
    return (-(-2 * exponents(Z1, Z2)).sqrt()).exp()


class Discrepancy(NamedTuple):
    """More variance between the `n` high-fidelity runs, for `o` outputs.

    The deep GP takes the discrepancy between fidelities from a few high-fidelity runs, and treats
    its size, its smoothness and the ratio of their scales as known. Two terms allow for that:

        rest * p(x) + ratio * b(x)^2

    `p` is the kriging variance from those runs alone, so `rest` is the variance of a part of the
    discrepancy that the model lacks. `b` is the mean less its kriging from those runs: a feature
    that is borrowed from a low fidelity. So `ratio` is the variance of the factor on such features.
    """

    low: Tensor  # d: 1 for the feature of each low fidelity
    origin: Tensor  # d
    lengthscale: Tensor  # d
    Z: Tensor  # n x d: the runs, in lengthscales from the origin
    inverse: Tensor  # g x n x n: the inverse correlation of each set of runs that some output has
    runs: Tensor  # g x o: 1 for each output's set of runs
    weights: Tensor  # n x o
    centre: Tensor  # o
    rest: Tensor  # o
    ratio: Tensor  # o

    def select(self, outputs: Sequence[int]) -> Discrepancy:
        names = "runs", "weights", "centre", "rest", "ratio"
        return self._replace(**{name: getattr(self, name)[..., list(outputs)] for name in names})

    def variance(self, X: Tensor, mean: Tensor) -> Tensor:
        """Returns the `m x o` variances to add at `m x d` points, given the means there."""

        def kriging(tile: Tensor) -> Pair:
            k = exponential((tile - self.origin) / self.lengthscale, self.Z)
            unexplained = (1 - ((k @ self.inverse) * k).sum(-1)).clamp(min=0.0)
            return unexplained.T @ self.runs, k @ self.weights

        rows = in_a_block(self.inverse[..., 0].numel(), X.device)
        unexplained, kriged = kriging(X) if is_traced() else in_tiles(kriging, X, rows)
        borrowed = mean - self.centre - kriged
        is_high = 1 - X @ self.low[:, None]
        return is_high * (self.rest * unexplained + self.ratio * borrowed.square())


def nearness(Z: Tensor, runs: Tensor) -> Tensor:
    """Returns the `m x n` weights of `n` runs at `m` points, by Shepard's inverse distances."""
    weights = 1 / (1e-9 - exponents(Z, runs)).square()
    return weights / weights.sum(-1, keepdim=True)


class FilledIn(NamedTuple):
    """More variance near the runs whose curves were partly filled in, at those places."""

    origin: Tensor  # d
    lengthscale: Tensor  # d
    Z: Tensor  # n x d: the runs, in lengthscales from the origin
    variances: Tensor  # n x o

    def select(self, outputs: Sequence[int]) -> FilledIn:
        return self._replace(variances=self.variances[:, list(outputs)])

    def variance(self, X: Tensor, mean: Tensor) -> Tensor:
        """Returns the `m x o` variances to add at `m x d` points."""

        def of_tile(tile: Tensor) -> Tensor:
            return nearness((tile - self.origin) / self.lengthscale, self.Z) @ self.variances

        return (
            of_tile(X) if is_traced() else in_tiles(of_tile, X, in_a_block(len(self.Z), X.device))
        )


Term = Discrepancy | FilledIn


@dataclass(frozen=True)
class Widened(Wrapper):
    """The emulator `inner`, with wider error bars. Its correlations and gradients are unchanged."""

    term: Term

    @classmethod
    def of(cls, inner: Emulator, term: Term) -> Emulator:
        return cls(inner.train_X, inner.train_Y, inner.width, inner.noise, inner, term)

    def select(self, outputs: Sequence[int]) -> Emulator:
        return self.of(self.inner.select(outputs), self.term.select(outputs))

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        mean, variance = self.inner._moments(X, effort)
        if effort is Effort.NONE:
            return mean, variance
        return mean, variance + self.term.variance(X, mean)

    def _peaks(self, X: Tensor, effort: Effort) -> Peaks:
        peaks = self.inner._peaks(X, effort)
        mean = (peaks.log_weights.exp() * peaks.mean).sum(0)
        return peaks._replace(variance=peaks.variance + self.term.variance(X, mean))

    def _scenarios(self, X: Tensor, deviates: Tensor) -> Pair:
        means, variances = self.inner._scenarios(X, deviates)
        return means, variances + self.term.variance(X, means.mean(1))[:, None]

    def _gradient(self, X: Tensor, spread: Spread) -> Pair:
        return self.inner._gradient(X, spread)
