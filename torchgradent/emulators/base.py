"""What every model offers to gradients and criteria: predictions, in tiles of bounded memory."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchgradent._internals import is_traced
from torchgradent._threads import in_parallel
from torchgradent.maths.moments import Spread, mixture_score
from torchgradent.maths.tiles import even_slices, in_a_block, in_tiles
from torchgradent.posteriors.leave_one_out import Z_95
from torchgradent.space.units import Warp

Pair = tuple[Tensor, Tensor]


class Effort(Enum):
    """How accurately the variances are computed. The means are the same at every effort."""

    NONE = "They are not needed, and come out as anything."
    ROUGH = "They are good enough to draw up a shortlist."
    FULL = "They are right to 0.1%."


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
    def mixture_size(self) -> int:
        """The number of imputations that a prediction mixes."""
        return 1

    @abstractmethod
    def select(self, outputs: Sequence[int]) -> Emulator:
        """Returns the emulator of these outputs."""

    @property
    def has_jump(self) -> bool:
        """Whether some imputation has a true jump."""
        return False

    @property
    def has_plateau(self) -> bool:
        """Whether it stands for the side of a limit at which an output has a plateau."""
        return False

    @property
    def warp(self) -> Warp:
        """The map of the outputs to the scale on which they are Gaussian."""
        return Warp(torch.zeros_like(self.noise, dtype=torch.bool))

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

    # An emulator of several outputs, or of the side of a limit, lacks some of the next three.

    def _gradient(self, X: Tensor, spread: Spread) -> Pair:
        raise NotImplementedError

    def _correlation(self, X1: Tensor, X2: Tensor, order: int) -> Tensor:
        raise NotImplementedError

    def prior_correlation(self, X1: Tensor, X2: Tensor) -> Tensor:
        """Returns the last layer's kernel between `q x d` and `r x d` points: `s x q x r`."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The approximate number of runs that a prediction sums over."""
        return min(len(self.train_X), 1000)

    def _rows(self, size: int) -> int:
        """Returns how many points fit in a block, with `size` numbers for each imputation."""
        size = max(size, self.size**2) if is_traced() else size  # A trace has no inner tiles.
        return in_a_block(self.mixture_size * size, self.width.device)

    @property
    def _size_of_a_point(self) -> int:
        """The numbers that a prediction holds for each point and imputation, outside its tiles."""
        return max(len(self.width) + 2, 2 * len(self.noise), 8)

    def moments(self, X: Tensor, effort: Effort = Effort.FULL) -> Pair:
        """Returns the noise-free outputs' means and variances at `... x d` points: `... x o`."""
        rows = self._rows(self._size_of_a_point)
        return in_tiles(lambda tile: self._moments(tile, effort), X, rows)

    def scenarios(self, X: Tensor, deviates: Tensor) -> Pair:
        """Returns the prediction at `m x d` points as a mixture of `k` Gaussians.

        The means and the variances are `k x m x o`. Each Gaussian is that of one imputation, with
        its hidden nodes `deviates` standard deviations from their means. `deviates` has `k` rows,
        which is a multiple of `mixture_size`.
        """
        rows = self._rows(self._size_of_a_point * len(deviates) // self.mixture_size)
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

        def of_tile(tile: Tensor) -> Tensor:
            log_weights, mean, variance = (t[..., 0] for t in self._peaks(tile, effort))
            return mixture_score(log_weights, (mean - level) / variance.clamp(min=1e-300).sqrt())

        return in_tiles(of_tile, X, self._rows(self._size_of_a_point))

    def slope(self, X: Tensor) -> Tensor:
        """Returns the gradient's mean alone, `... x d`, at a fraction of the cost of `gradient`.

        The result has no autograd graph.
        """

        def differentiate(tile: Tensor) -> Tensor:
            with torch.inference_mode(False), torch.enable_grad():
                points = tile.detach().clone().requires_grad_()
                (slope,) = torch.autograd.grad(self._moments(points, Effort.NONE)[0].sum(), points)
            return slope

        return in_tiles(differentiate, X, self._rows(4 * self.size))

    def gradient(self, X: Tensor, spread: Spread = Spread.LINEARISED) -> Pair:
        """Returns the mean, `... x d`, and covariance, `... x d x d`, of the output's gradient."""
        size = {Spread.DIAGONAL: 16, Spread.EXACT: self.size**2}.get(spread, 8 * len(self.width))
        rows = self._rows(size * len(self.width))
        return in_tiles(lambda tile: self._gradient(tile, spread), X, rows)

    def correlation(self, X1: Tensor, X2: Tensor, order: int = 5) -> Tensor:
        """Returns the posterior correlation of `... x q x d` with `... x r x d` points:
        `... x q x r`.

        With two layers it is a series, which stops at `order`.
        """
        same = X2 is X1
        batch = torch.broadcast_shapes(X1.shape[:-2], X2.shape[:-2])
        X1, X2 = (X.expand(*batch, -1, -1).reshape(-1, *X.shape[-2:]) for X in (X1, X2))
        q, r = X1.shape[1], X2.shape[1]
        side = math.isqrt(self._rows(1))

        def of_block(place: tuple[slice, slice]) -> Tensor:
            A = X1[place]
            if same and q <= side:
                return self._correlation(A, A, order)
            columns = X2[place[0]].split(side, 1)
            return torch.cat([self._correlation(A, B, order) for B in columns], 2)

        count = self._rows(min(q, side) * min(r, side) + (q + r) * self._size_of_a_point)
        places = [(b, a) for b in even_slices(len(X1), count) for a in even_slices(q, side)]
        blocks = (map if is_traced() else partial(in_parallel, device=X1.device))(of_block, places)
        return torch.cat([block.flatten(0, 1) for block in blocks]).view(*batch, q, r)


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

    def _features(self, X: Tensor) -> Tensor:
        """Returns the points as `inner` takes them."""
        return X

    def _correlation(self, X1: Tensor, X2: Tensor, order: int) -> Tensor:
        first = self._features(X1)
        return self.inner._correlation(first, first if X2 is X1 else self._features(X2), order)

    def prior_correlation(self, X1: Tensor, X2: Tensor) -> Tensor:
        return self.inner.prior_correlation(self._features(X1), self._features(X2))
