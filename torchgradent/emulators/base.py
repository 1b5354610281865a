"""What every model offers to gradients and criteria: predictions, in tiles of bounded memory."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from torchgradent.maths.moments import mixture_score
from torchgradent.posteriors.leave_one_out import Z_95
from torchgradent.space.units import Warp

Pair = tuple[Tensor, Tensor]


class Effort(Enum):
    """How accurately the variances are computed. The means are the same at every effort."""

    NONE = "They are not needed, and come out as anything."
    ROUGH = "They are good enough to draw up a shortlist."
    FULL = "They are right to 0.1%."


def tile_elements(device: torch.device) -> int:
    """Returns the size of a working tensor: near a CPU's cache, or large enough to fill a GPU."""
    return 2**18 if device.type == "cpu" else 2**23


def keep_memory_warm() -> None:
    """Allocates and frees a large block, so that glibc keeps smaller ones for reuse.

    Otherwise it hands each back to the system, and up to a third of the time goes on page faults.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def in_tiles(function: Callable[[Tensor], Pair], X: Tensor, rows: int) -> Pair:
    """Applies `function`, which takes `m x d` points, to `... x d` points, `rows` at a time."""
    flat = X.reshape(-1, X.shape[-1])
    if 0 < len(flat) <= rows:
        first, second = (part.reshape(X.shape[:-1] + part.shape[1:]) for part in function(flat))
        return first, second
    keep_memory_warm()
    results: list[Tensor] = []
    # Results go straight to their place. Kept as pieces, they would fragment the heap.
    for start in range(0, max(len(flat), 1), rows):
        parts = function(flat[start : start + rows] if len(flat) else X.new_zeros(1, X.shape[-1]))
        results = results or [part.new_empty(len(flat), *part.shape[1:]) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[start : start + rows] = part
    first, second = (result.view(X.shape[:-1] + result.shape[1:]) for result in results)
    return first, second


class Peaks(NamedTuple):
    """A mixture of `k` Gaussians, for `o` outputs at `m` points: `k x m x o` each."""

    log_weights: Tensor
    mean: Tensor
    variance: Tensor


@dataclass(frozen=True)
class Emulator(ABC):
    """A fitted model, factorised, in the user's units.

    `moments` serves all of its `o` outputs at once. The other predictions are of an emulator of
    one output, which `select` gives.

    Attributes:
        train_X: `n x d` inputs of the runs.
        train_Y: Their `n x o` outputs, or `None` for a chain, which has no end-to-end runs.
        width: `d` lengths that the model takes as the extent of the inputs.
        noise: The `o` variances of an observation about the function.
    """

    train_X: Tensor
    train_Y: Tensor | None
    width: Tensor
    noise: Tensor

    @property
    @abstractmethod
    def mixture_size(self) -> int:
        """The number of imputations that a prediction mixes."""

    @abstractmethod
    def select(self, outputs: Sequence[int]) -> Emulator:
        """Returns the emulator of these outputs."""

    @property
    def log(self) -> Tensor:
        """Marks the outputs whose logarithms are Gaussian."""
        return torch.zeros_like(self.noise, dtype=torch.bool)

    @property
    def has_jump(self) -> bool:
        """Whether some imputation has a true jump."""
        return False

    @property
    def warp(self) -> Warp:
        """The map of the outputs to the scale on which they are Gaussian."""
        return Warp(self.log)

    def gaussian(self) -> Emulator:
        """Returns the emulator of the outputs on the scale on which they are Gaussian."""
        return self

    def thinned(self, chain: int | None = None) -> Emulator:
        """Returns an emulator with one imputation from each chain, which predicts nearly the same.

        If `chain` is given, only the imputation from that chain is kept.
        """
        return self

    @abstractmethod
    def _moments(self, X: Tensor, effort: Effort) -> Pair: ...

    def _scenarios(self, X: Tensor, deviates: Tensor) -> Pair:
        """Returns the `scenarios` of one tile. With a single layer, they are all the same."""
        mean, variance = (t[:, None] for t in self._moments(X, Effort.FULL))
        return mean.expand(-1, len(deviates), -1), variance.expand(-1, len(deviates), -1)

    def _peaks(self, X: Tensor, effort: Effort) -> Peaks:
        """Returns the prediction as a mixture of Gaussians. It takes several only at a jump."""
        mean, variance = self._moments(X, effort)
        return Peaks(torch.zeros_like(mean)[None], mean[None], variance[None])

    @abstractmethod
    def _gradient(self, X: Tensor, exact: bool) -> Pair: ...

    @abstractmethod
    def _correlation(self, X1: Tensor, X2: Tensor, order: int) -> Tensor: ...

    @abstractmethod
    def prior_correlation(self, X1: Tensor, X2: Tensor) -> Tensor:
        """Returns the last layer's kernel between `q x d` and `r x d` points: `s x q x r`."""

    @property
    def size(self) -> int:
        """The approximate number of runs that a prediction sums over."""
        return min(len(self.train_X), 1000)

    @property
    def tile_rows(self) -> int:
        return max(tile_elements(self.width.device) // (self.mixture_size * self.size), 64)

    def moments(self, X: Tensor, effort: Effort = Effort.FULL) -> Pair:
        """Returns the noise-free outputs' means and variances at `... x d` points: `... x o`."""
        rows = self.tile_rows * self.size // max(self.size, len(self.noise))
        return in_tiles(lambda tile: self._moments(tile, effort), X, max(rows, 16))

    def scenarios(self, X: Tensor, deviates: Tensor) -> Pair:
        """Returns the prediction at `m x d` points as a mixture of `k` Gaussians.

        The means and the variances are `k x m x o`. Each Gaussian is that of one imputation, with
        its hidden nodes `deviates` standard deviations from their means. `deviates` has `k` rows,
        which is a multiple of `mixture_size`.
        """
        rows = max(self.tile_rows * self.mixture_size // len(deviates), 16)
        mean, variance = in_tiles(lambda tile: self._scenarios(tile, deviates), X, rows)
        return mean.transpose(0, 1), variance.transpose(0, 1)

    def predict(self, X: Tensor, effort: Effort = Effort.FULL) -> list[Tensor]:
        """Returns the means, standard deviations and 95% intervals' ends: `... x o` each."""
        mean, variance = self.gaussian().moments(X, effort)
        warp = self.warp
        sd = variance.sqrt()
        centre, lower, upper = (warp.from_gaussian(mean + z * sd) for z in (0.0, -Z_95, Z_95))
        return [centre, warp.rate(mean) * sd, lower, upper]

    def value(self, X: Tensor, effort: Effort = Effort.FULL) -> Pair:
        """Returns the mean and variance of the one output: `...` each."""
        mean, variance = self.moments(X, effort)
        return mean[..., 0], variance[..., 0]

    def score(self, X: Tensor, level: float, effort: Effort = Effort.FULL) -> Tensor:
        """Returns the probit of the probability that the one output is above a level: `...`.

        The output must be on its Gaussian scale.
        """

        def of_tile(tile: Tensor) -> Pair:
            log_weights, mean, variance = (t[..., 0] for t in self._peaks(tile, effort))
            z = mixture_score(log_weights, (mean - level) / variance.clamp(min=1e-300).sqrt())
            return z, z

        return in_tiles(of_tile, X, self.tile_rows)[0]

    def slope(self, X: Tensor) -> Tensor:
        """Returns the gradient's mean alone, `... x d`, at a fraction of the cost of `gradient`.

        The result has no autograd graph.
        """

        def differentiate(tile: Tensor) -> Pair:
            with torch.inference_mode(False), torch.enable_grad():
                points = tile.detach().clone().requires_grad_()
                (slope,) = torch.autograd.grad(self._moments(points, Effort.NONE)[0].sum(), points)
            return slope, slope[:, 0]

        return in_tiles(differentiate, X, self.tile_rows)[0]

    def gradient(self, X: Tensor, exact: bool = False) -> Pair:
        """Returns the mean, `... x d`, and covariance, `... x d x d`, of the output's gradient."""
        rows = self.tile_rows // (self.size if exact else 1)
        return in_tiles(lambda tile: self._gradient(tile, exact), X, max(rows, 1))

    def correlation(self, X1: Tensor, X2: Tensor, order: int = 5) -> Tensor:
        """Returns the posterior correlation of `... x q x d` with `... x r x d` points:
        `... x q x r`.

        With two layers it is a series, which stops at `order`.
        """
        same = X2 is X1
        batch = torch.broadcast_shapes(X1.shape[:-2], X2.shape[:-2])
        X1, X2 = (X.expand(*batch, -1, -1).reshape(-1, *X.shape[-2:]) for X in (X1, X2))
        q, r = X1.shape[1], X2.shape[1]
        # The first order keeps few terms for each point, so its tiles can be larger.
        side = 512 if order == 1 else min(self.tile_rows, 256)

        def tile(A: Tensor, B: Tensor) -> Tensor:
            if same and q <= side:
                return self._correlation(A, A, order)
            columns = B.split(side, 1)
            rows = [[self._correlation(a, b, order) for b in columns] for a in A.split(side, 1)]
            return torch.cat([torch.cat(row, 2) for row in rows], 1)

        count = max(self.tile_rows // max(q, r), 1)
        return torch.cat(list(map(tile, X1.split(count), X2.split(count)))).view(*batch, q, r)


@dataclass(frozen=True)
class Wrapper(Emulator):
    """An emulator that is another one, `inner`, seen through some change."""

    inner: Emulator

    @property
    def mixture_size(self) -> int:
        return self.inner.mixture_size

    @property
    def has_jump(self) -> bool:
        return self.inner.has_jump

    def thinned(self, chain: int | None = None) -> Emulator:
        return replace(self, inner=self.inner.thinned(chain))
