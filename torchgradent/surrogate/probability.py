"""The probability that an output is above a level, under the inputs' distributions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import pad
from torch.special import log_ndtr, ndtr, ndtri

from torchgradent.emulators.base import Effort, Emulator
from torchgradent.inference.importance import Mixture, adapted
from torchgradent.maths.moments import group_sums, running_sums
from torchgradent.maths.random import normal, sobol
from torchgradent.maths.resampling import systematic
from torchgradent.posteriors.estimates import Estimate, Exceedance
from torchgradent.space.distributions import TAIL
from torchgradent.space.scatter import About
from torchgradent.space.space import Space, box_sample
from torchgradent.surrogate.fitted import EDGE_MARGIN, FittedCampaign
from torchgradent.surrogate.plateau import plateau_at

# The inputs are sampled by `SEQUENCES` independent Sobol sequences, each of `LENGTH` points.
SEQUENCES, LENGTH = 8, 4096
# An eighth of the points are tried first. They are enough if their error is under this share of the
# emulator's own.
SLIGHT = 0.25
# A side of the level with less than this probability is estimated again, by importance sampling.
RARE = 0.03
# A point this many rough standard deviations from the level is on its side for certain.
CERTAIN = 12.0
# The probability is drawn `DRAWS` times, from at most `DOUBTFUL` points that represent those whose
# side is uncertain.
DRAWS, DOUBTFUL = 4000, 640
# With `n` runs of `d` inputs, `d / n` of each error's variance is common to them all, up to this.
MOST_COMMON = 0.25
# A small probability has at least this relative standard error, unless the model has a jump.
# A switch that stands in for one, as in an earlier release's model, is too sure of its position.
LEAST_ERROR = 0.02

# The distribution that a probability is over: the inputs' own, or that about a setting.
Inputs = Space | About
# A probability, its posterior draws under the emulator, and the standard error of the sampling.
Found = tuple[float, Tensor, float]


class Sample(NamedTuple):
    """Points, their weights in an estimate of a mean, and the sequence that each is from."""

    X: Tensor
    weights: Tensor
    sequence: Tensor

    def first(self, count: int) -> Sample:
        """Returns the start of a plain sample, whose sequences are interleaved."""
        X = self.X[:count]
        return Sample(X, X.new_full((len(X),), 1 / len(X)), self.sequence[:count])


def sides_left(fitted: FittedCampaign, column: int, level: float) -> list[float]:
    """Returns the sides of a level that runs have reached, if there is a plateau at that level.

    They are 1 for above and -1 for below. With no plateau, there are none.
    """
    y = fitted.runs_of([column]).Y[:, 0]
    level = fitted.emulator.select([column]).warp.level(level)
    if (plateau := plateau_at(y, level)) is None:
        return []
    return [side for side in (1.0, -1.0) if ((side * (y - level) > 0) & (y != plateau)).any()]


def rarer_side(fitted: FittedCampaign, column: int, level: float) -> float:
    """Returns the side of a level that is less likely, unless it is one that a plateau bars."""
    if len(sides := sides_left(fitted, column, level)) == 1:
        return sides[0]
    above = Event.of(fitted, column, level, 1.0).scores(box_sample(fitted.space, 128), Effort.ROUGH)
    return -1.0 if above.median() > 0 else 1.0


@torch.no_grad()
def crossings(fitted: FittedCampaign, column: int, level: float, X: Tensor) -> list[np.ndarray]:
    """Returns scores at `... x d` points that are 0 where a column crosses a level.

    They are in standard deviations. A plateau at the level has an array for each of its edges.
    """
    sides = sides_left(fitted, column, level) or [1.0]
    return [Event.of(fitted, column, level, side).scores(X).numpy() for side in sides]


def _normal_scores(inputs: Inputs, X: Tensor) -> Tensor:
    return ndtri(inputs.fractions(X).clamp(1e-9, 1 - 1e-9))


@dataclass(frozen=True)
class Event:
    """The event that the simulator works and an output is strictly beyond a level.

    Its tensors are on the CPU.

    Attributes:
        emulator, level: The event's `Threshold`.
        side: 1 for above the level, and -1 for below.
        fitted: The campaign. The probability is conditional on its feasibility.
        outputs: The outputs that a run must give.
    """

    emulator: Emulator
    level: float
    side: float
    fitted: FittedCampaign
    outputs: Sequence[str]

    @classmethod
    def of(cls, fitted: FittedCampaign, column: int, level: float, side: float) -> Event:
        """Returns the event that a column is on one side of a level, in the user's units."""
        threshold = fitted.threshold([column], level, side)
        return cls(*threshold, side, fitted, [fitted.output_of(column)])

    @property
    def tells_only_sides(self) -> bool:
        """Whether a run may show no more than which side it is on, as at a jump or a plateau."""
        return self.emulator.has_jump or self.emulator.has_plateau

    def chances(self, X: Tensor) -> Tensor:
        """Returns the probability that the output is beyond the level."""
        return ndtr(self.scores(X))

    def failing(self, X: Tensor) -> Tensor:
        """Marks the points at which a run probably fails, or is missing the output."""
        return self.fitted.failing(X, self.outputs)

    def scores(self, X: Tensor, effort: Effort = Effort.FULL) -> Tensor:
        """Returns the probit of the probability that the output is beyond the level."""

        def standardised(emulator: Emulator, points: Tensor, effort: Effort) -> Tensor:
            on_device = points.to(emulator.width.device)
            return self.side * emulator.score(on_device, self.level, effort).cpu()

        z = standardised(self.emulator.thinned(), X, Effort.ROUGH)
        if effort is Effort.FULL:
            near = z.abs() < CERTAIN
            z[near] = standardised(self.emulator, X[near], effort)
        return z.clamp(-1e6, 1e6)

    def proposal(
        self,
        inputs: Inputs,
        log_chance: Callable[[Tensor], Tensor],
        size: int,
        generator: Generator,
    ) -> Mixture:
        """Returns an importance proposal over the inputs' normal scores.

        It is adapted to the region where `log_chance`, a function of the `scores`, is high.
        """

        def at(Z: Tensor) -> Tensor:
            X = inputs.quantiles(ndtr(Z))
            may_work = self.fitted.prob_failure(X, self.outputs) < 1 - EDGE_MARGIN
            is_counted = self.fitted.feasible(X) & may_work
            return log_chance(self.scores(X, Effort.ROUGH)).where(is_counted, -torch.inf)

        runs = self.emulator.train_X.cpu()
        known = runs[log_chance(self.scores(runs, Effort.ROUGH)) > -3]
        return adapted(at, _normal_scores(inputs, known), size, generator)

    def probability(self, inputs: Inputs, generator: Generator, length: int = LENGTH) -> Exceedance:
        """Estimates the event's probability. A shorter `length` is quicker, but less precise."""
        sample, feasible_share = self._plain_sample(inputs, generator, length)
        failing = self.failing(sample.X)
        n = len(failing)
        chances = ndtr(self.scores(sample.X[:2048], Effort.ROUGH)) * ~failing[:2048]
        unknown, share = failing.double().mean().item(), chances.mean().item()
        unknown_error = (unknown * (1 - unknown) / n) ** 0.5
        if unknown < RARE and (found := self._rare_unknown(inputs, feasible_share, length)):
            unknown, unknown_error = found
        if min(share, 1 - unknown - share) > RARE:
            for size in (max(n // 8, 2048), n) if n > 2048 else (n,):
                mean, draws, error = self._sampled(
                    sample.first(size), generator, is_normalised=True
                )
                error = math.hypot(error, 1.5 / size)  # Three points may always have been missed.
                if error <= SLIGHT * draws.std():
                    break
        elif share <= RARE:
            mean, draws, error = self._rare(inputs, feasible_share, generator, length)
        else:
            other = replace(self, side=-self.side)  # This includes any plateau at the level.
            mean, draws, error = other._rare(inputs, feasible_share, generator, length)
            mean = 1 - unknown - mean
            draws = 1 - unknown + self._edge_shifts(sample.X, sample.weights) - draws
            error = math.hypot(error, unknown_error)
        draws = draws + error * normal(draws, generator, DRAWS)
        return Exceedance(*Estimate.of(mean, draws.numpy()), unknown=unknown)

    def share_of(self, X: Tensor, weights: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Returns each point's probability of the event, and draws of the total weight in it."""
        z = self.scores(X)
        shifts = self._edge_shifts(X, weights * ndtr(z))
        z = z.masked_fill(self.failing(X), -torch.inf)
        return ndtr(z), ndtr(z) @ weights + shifts + self._fluctuations(X, weights, z, generator)

    def _edge_shifts(self, X: Tensor, weights: Tensor) -> Tensor:
        """Returns the weight that each draw gains by its own edge of the region that fails."""
        chances, order = self.fitted.prob_failure(X, self.outputs).sort()
        cuts = X.new_tensor([0.5, *np.linspace(*self.fitted.edges(self.outputs), DRAWS)])
        totals = pad(running_sums(weights[order]), (1, 0))
        totals = totals[torch.searchsorted(chances, cuts, right=True)]
        return totals[1:] - totals[0]

    def _plain_sample(
        self, inputs: Inputs, generator: Generator, length: int
    ) -> tuple[Sample, float]:
        """Returns a Sobol sample of the feasible inputs, and the share that is feasible."""
        for size in (length, 4 * length, 16 * length):
            U = torch.stack([sobol(size, inputs.dim, generator) for _ in range(SEQUENCES)], 1)
            U = U.flatten(0, 1)
            kept = self.fitted.known_feasible(X := inputs.quantiles(U)).nonzero()[:, 0]
            if len(kept) >= 2 * length:
                break
        if len(kept) == 0:
            raise ValueError(
                "`feasible` accepts none of the box. Pass feasible points as `samples`."
            )
        weights = X.new_full((len(kept),), 1 / len(kept))
        return Sample(X[kept], weights, kept % SEQUENCES), len(kept) / len(X)

    def _rare(
        self, inputs: Inputs, feasible_share: float, generator: Generator, length: int
    ) -> Found:
        # Wider error bars bring in the points that are uncertain, too.
        proposal = self.proposal(inputs, lambda z: log_ndtr(z / 1.5), max(length, 1024), generator)
        for size in (length // 8, length, 4 * length) if length >= LENGTH else (length,):
            sample = self._drawn(inputs, proposal, size, feasible_share, generator)
            mean, draws, error = self._sampled(sample, generator, is_normalised=False)
            share = SLIGHT if size < length else 0.5
            if error <= max(share * draws.std().item(), LEAST_ERROR * mean / 4, TAIL / 10):
                break  # More points would not narrow the interval.
        least = 0.0 if self.emulator.has_jump else LEAST_ERROR * mean
        return mean, draws, math.hypot(error, least, TAIL / 10)

    def _rare_unknown(
        self, inputs: Inputs, feasible_share: float, length: int
    ) -> tuple[float, float] | None:
        """Estimates the probability of `failing` by importance sampling, with its standard error.

        It returns `None` if every run gave the output.
        """
        runs = self.fitted.failed_points(self.outputs)
        if len(runs) == 0:
            return None

        def log_chance(Z: Tensor) -> Tensor:
            X = inputs.quantiles(ndtr(Z))
            return (self.fitted.feasible(X) & self.failing(X)).double().log()

        generator = Generator("cpu").manual_seed(0)
        proposal = adapted(log_chance, _normal_scores(inputs, runs), 1024, generator)
        X, weights, _ = self._drawn(inputs, proposal, length // 2, feasible_share, generator)
        terms = weights * self.failing(X)
        return terms.sum().item(), terms.norm().item()

    def _drawn(
        self,
        inputs: Inputs,
        proposal: Mixture,
        size: int,
        feasible_share: float,
        generator: Generator,
    ) -> Sample:
        """Returns an importance sample of the feasible inputs, from sequences of this `size`."""
        parts = [proposal.draw(size, generator) for _ in range(SEQUENCES)]
        Z, log_ratios = map(torch.cat, zip(*parts, strict=True))
        kept = self.fitted.feasible(X := inputs.quantiles(ndtr(Z))).nonzero()[:, 0]
        return Sample(X[kept], log_ratios[kept].exp() / (len(Z) * feasible_share), kept // size)

    def _sampled(self, sample: Sample, generator: Generator, is_normalised: bool) -> Found:
        X, weights, sequence = sample
        chances, draws = self.share_of(X, weights, generator)
        mean = (chances @ weights).item()
        terms = weights * (chances - mean * is_normalised)
        sums = group_sums(terms, sequence, SEQUENCES)
        return mean, draws, 1.2 * sums.std().item() * SEQUENCES**0.5  # 1.2 is for Student's t.

    def _fluctuations(self, X: Tensor, weights: Tensor, z: Tensor, generator: Generator) -> Tensor:
        """Returns draws of the total weight of the points beyond the level, less its mean."""
        doubt = (ndtr(z) * ndtr(-z)).sqrt()
        if len(rows := (doubt * (weights > 0) > 1e-9).nonzero()[:, 0]) == 0:
            return z.new_zeros(DRAWS)
        if len(rows) > (count := min(DOUBTFUL, max(len(z) // 16, 160))):
            rows, times = systematic(doubt * weights, count)
            weights = times * (doubt @ weights) / (count * doubt[rows])
        else:
            weights = weights[rows]
        points = X[rows].to(self.emulator.width.device)
        correlation = self.emulator.correlation(points, points, 3).cpu()
        if self.emulator.has_jump:  # Two sides are less correlated than the Gaussians behind them.
            correlation = (math.pi / 2 * correlation).sin()
        values, vectors = torch.linalg.eigh(correlation)
        root = vectors * values.clamp(min=0.0).sqrt()
        errors = normal(z, generator, DRAWS, len(rows)) @ root.T / root.norm(dim=1)
        # The emulator knows nothing of the bias of its own settings, which shifts all errors alike.
        common = min(X.shape[1] / len(self.emulator.train_X), MOST_COMMON)
        errors = (1 - common) ** 0.5 * errors + common**0.5 * normal(z, generator, DRAWS, 1)
        return ((z[rows] + errors > 0).double() - ndtr(z[rows])) @ weights
