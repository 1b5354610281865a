"""Lower limits on hyperparameters, which keep chains out of modes that predict badly."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from torchgradent.inference.hidden import Chains, Problem
from torchgradent.inference.hyperprior import FLAT, Prior
from torchgradent.inference.layer import LENGTHSCALES, NUGGET, VARIANCE
from torchgradent.maths.saturation import HINGE, SWITCH, activate
from torchgradent.training.schedule import Schedule

# With few runs to each input, many explanations fit them exactly, and none should be taken at its
# word. So up to five runs for each, an exact simulator's nugget is at least this.
YOUNG_NUGGET = 3e-3
# A switch has runs at -1 and 1 and may have none between. With a shorter lengthscale than
# this along it, the last layer would fall back to its prior mean halfway up the cliff. A
# longer one suits kinks, but leaves the last layer too stiff to shape a curved front.
MIN_SWITCH_LENGTHSCALE = 1.5
# With few runs on its slope there is no front to shape, and any doubt there draws a false cliff.
MIN_BARE_LENGTHSCALE, FEW_RUNS = 3.0, 6
# A hinge's values spread over at most so many lengthscales. Over hundreds, its sloping side is
# white noise, which outlasts every sound chain when a run surprises them.
MAX_HINGE_SPREAD = 2.0


@dataclass(frozen=True)
class Iteration:
    """One round of imputation and maximisation. Its priors have lower limits for each chain."""

    problem: Problem
    schedule: Schedule
    number: int
    hidden: Prior
    output: Prior


def annealing(now: Iteration, chains: Chains) -> None:
    """A floor under both nuggets, which falls, so that chains find the coarse shape before fine
    detail can trap them."""
    schedule = now.schedule
    left = max(0.0, 1 - now.number / (schedule.cooling * schedule.iterations))
    for prior, theta in ((now.hidden, chains.hidden), (now.output, chains.output)):
        # The nugget is relative. Left so, it would drown a node of large variance in noise.
        start = math.log(schedule.temperature) - theta[..., VARIANCE].clamp(min=0.0)
        start = start + theta[..., VARIANCE] if prior.absolute else start
        prior.low[..., NUGGET] += left * (start - prior.low[..., NUGGET]).clamp(min=0.0)


def nugget_floor(now: Iteration, chains: Chains) -> None:
    """`YOUNG_NUGGET`, fading as the runs grow, unless the new ones were predicted better."""
    n, d = now.problem.X.shape
    floor = YOUNG_NUGGET * math.exp(-((max(n / d - 5, 0) / 3) ** 2))
    floor, prior = min(floor, now.schedule.surprise), now.output
    if floor and now.problem.exact and not prior.absolute:
        least = math.log(floor) - chains.output[:, VARIANCE].clamp(min=0.0)
        prior.low[:, NUGGET].clamp_(min=least.minimum(prior.high[..., NUGGET]))


def switch_lengthscale(now: Iteration, chains: Chains) -> None:
    _hold(now.output, chains.W.new_tensor(MIN_SWITCH_LENGTHSCALE), chains.switch == SWITCH)


def bare_switch_lengthscale(now: Iteration, chains: Chains) -> None:
    is_bare = (chains.W.abs() < 1).sum(-1) < FEW_RUNS
    _hold(
        now.output, chains.W.new_tensor(MIN_BARE_LENGTHSCALE), is_bare & (chains.switch == SWITCH)
    )


def hinge_lengthscale(now: Iteration, chains: Chains) -> None:
    spread = activate(chains.W, chains.switch).std(-1, correction=0)
    _hold(now.output, spread / MAX_HINGE_SPREAD, chains.switch == HINGE)


def _hold(prior: Prior, least: Tensor, marks: Tensor) -> None:
    """The last layer's lengthscales along the `s x p` marked nodes. A user's rule comes first."""
    along = slice(LENGTHSCALES, LENGTHSCALES + marks.shape[1])
    low = prior.low[:, along]
    least, marks = (t[:, : low.shape[1]] for t in (least.log().expand(marks.shape), marks))
    allowed = (prior.high[..., along] > least) & (prior.spread[along] < FLAT)
    low.copy_(low.maximum(least).where(marks & allowed, low))
