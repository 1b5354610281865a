"""The two recipes for a deep GP: the default, and the one that was published."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchgradent.inference.guesses import sketched_starts
from torchgradent.inference.hidden import Chains, Problem
from torchgradent.inference.imputation import Schedule
from torchgradent.inference.prior import Prior, Stride
from torchgradent.inference.starts import linear_starts


class LogNormal(NamedTuple):
    """A prior with this median, and this standard deviation of its logarithm, between limits."""

    median: float
    spread: float
    low: float
    high: float


def fixed(value: float) -> LogNormal:
    return LogNormal(value, 1.0, value, value)


def length(median: float, spread: float) -> LogNormal:
    return LogNormal(median, spread, 5e-3, 1e4)


# Below this, Cholesky factors and predictive variances start to lose their last good digits.
JITTER = 1e-8
LEARNED_NUGGET = LogNormal(1e-5, 4.0, JITTER, 100.0)


@dataclass(frozen=True)
class NodePriors:
    """For inputs in the unit square and standardised outputs."""

    variance: LogNormal
    nugget: LogNormal
    along_inputs: LogNormal
    along_hidden: LogNormal = length(1.0, 1.0)  # noqa: RUF009 (immutable)
    roughness: LogNormal | None = None

    def build(self, p: int, d: int, isotropic: bool, like: Tensor) -> Prior:
        """The prior of a node that sees `p` hidden nodes and `d` inputs."""
        # Distances in the unit cube grow with the root of its dimension.
        stretched = self.along_inputs._replace(median=self.along_inputs.median * math.sqrt(d / 2))
        lengthscales = [self.along_hidden] * p + [stretched] * d
        entries = [self.variance, self.nugget, *lengthscales[: 1 if isotropic else None]]
        entries += [self.roughness] if self.roughness else []
        median, spread, low, high = torch.tensor(entries, dtype=like.dtype, device=like.device).T
        return Prior(median.log(), spread.clone(), low.log(), high.log(), bool(self.roughness))


@dataclass(frozen=True)
class Preset:
    hidden_width: int
    num_imputations: int
    max_chains: int
    connect_inputs: bool
    isotropic: bool
    sampler: str
    hidden: NodePriors
    output: NodePriors
    starts: Callable[[Problem, int, Generator], Chains]
    fit: Schedule
    update: Schedule
    # An update this thorough is made each time the runs have grown by a fifth. If it is the same
    # as `fit`, the old chains are dropped.
    review: Schedule

    @property
    def chains(self) -> int:
        return min(self.max_chains, self.num_imputations)

    @property
    def draws(self) -> int:
        """Imputations from each chain."""
        return math.ceil(self.num_imputations / self.chains)

    @property
    def next_band(self) -> Schedule:
        """For a band of a curve's components, which starts from the chains of the one before."""
        iterations = max(self.review.iterations * 5 // 6, 1)
        starts = self.review.starts // 3 if self.review.selections else 0
        return replace(self.review, starts=starts, iterations=iterations, warm=False)

    def stage(self, size: int) -> Schedule:
        """For a large model whose inducing runs have just grown to `size`. The new ones are those
        that it predicted worst, so it is heated. While it is cheap, it gets new chains too."""
        review = replace(self.review, warm=False)
        if size < 350 or not review.selections:
            return replace(review, starts=review.starts * bool(review.selections))
        iterations = max(review.iterations // 2, 1)
        return replace(review, starts=0, iterations=iterations, selections=(0.9,), gap=1)

    def warm_schedule(self, before: int, after: int, surprise: float) -> Schedule:
        """The schedule when the runs grow from `before` to `after`.

        `surprise` is the largest squared error of the new runs' predictions, standardised. Heat
        frees the chains to explain them, but melts detail, so it is kept well under that.
        """
        if _size_class(after) > _size_class(before):
            return self.review
        return replace(self.update, heat=min(self.update.heat, magnitude(surprise, -1)))

    def adapted(self, known_noise: bool, learned_noise: bool) -> Preset:
        """With the nugget and the starts that the data and the architecture allow."""
        nugget = LEARNED_NUGGET if learned_noise else self.output.nugget
        return replace(
            self,
            output=replace(self.output, nugget=fixed(JITTER) if known_noise else nugget),
            starts=linear_starts if self.isotropic else self.starts,
        )


def magnitude(surprise: float, shift: int = 0) -> float:
    """A whole power of ten, so that the rounding in a change of units cannot alter it."""
    return 10.0 ** (round(math.log10(min(1.0, surprise) + JITTER)) + shift)


def _size_class(n: int) -> int:
    """Rises by one each time `n` grows by a fifth, or at first by five runs."""
    return n // 5 if n < 25 else 5 + int(math.log(n / 25, 1.2))


_REVIEW = Schedule(
    starts=12,
    iterations=18,
    heat=3e-3,
    selections=(0.25, 0.88),
    gap=2,
    margin=1.0,
    refresh=3,
    steep=True,
    veterans=3,
    wary=True,
    warm=True,
    # The nugget must keep up with the cooling. Long steps in the rest make warm chains drift.
    stride=Stride(0.5, fall=2.0),
)
_PUBLISHED_FIT = Schedule(starts=1, iterations=500, averaging=0.25)

PRESETS = {
    "default": Preset(
        hidden_width=2,
        num_imputations=16,
        max_chains=8,
        connect_inputs=True,
        isotropic=False,
        sampler="hamiltonian",
        hidden=NodePriors(
            variance=LogNormal(8.0, 3.0, 1e-5, 1e6),
            nugget=fixed(JITTER / 10),
            along_inputs=length(1.0, 1.0),
            roughness=LogNormal(0.05, 3.0, 1e-6, 1.0),
        ),
        output=NodePriors(
            variance=LogNormal(1.0, 2.0, 1e-5, 1e5),
            nugget=LEARNED_NUGGET,
            along_inputs=length(1.6, 1.5),
        ),
        starts=sketched_starts,
        fit=replace(
            _REVIEW, starts=16, iterations=26, stride=Stride(1.0, fall=2.0), few=50, warm=False
        ),
        update=replace(
            _REVIEW, starts=0, iterations=3, heat=3e-4, cooling=0.5, selections=(0.9,), gap=1
        ),
        review=_REVIEW,
    ),
    "paper": Preset(
        hidden_width=2,
        num_imputations=10,
        max_chains=1,
        connect_inputs=False,
        isotropic=True,
        sampler="elliptical",
        hidden=NodePriors(variance=fixed(1.0), nugget=fixed(1e-6), along_inputs=length(0.7, 1.5)),
        output=NodePriors(
            variance=LogNormal(1.0, 5.0, 1e-5, 1e5),
            nugget=fixed(1e-6),
            along_inputs=length(0.7, 1.5),
            along_hidden=length(0.7, 1.5),
        ),
        starts=linear_starts,
        fit=_PUBLISHED_FIT,
        update=Schedule(starts=0, iterations=50, averaging=0.25),
        # With warm updates alone, the hidden layer can fold, and it seldom recovers.
        review=_PUBLISHED_FIT,
    ),
}
