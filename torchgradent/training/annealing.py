"""A floor under both nuggets, which falls, so that chains find the coarse shape before fine detail
can trap them."""

from __future__ import annotations

import math
from dataclasses import replace

from torch import Tensor

from torchgradent.inference.hidden import Chains, Problem
from torchgradent.inference.hyperprior import Prior
from torchgradent.inference.layer import NUGGET, VARIANCE
from torchgradent.training.schedule import Schedule


def annealed(problem: Problem, chains: Chains, schedule: Schedule, number: int) -> Problem:
    """At the iteration of this `number`. Its priors have a lower limit for each chain."""
    left = max(0.0, 1 - number / (schedule.cooling * schedule.iterations))

    def raised(prior: Prior, theta: Tensor) -> Prior:
        # The nugget is relative. Left so, it would drown a node of large variance in noise.
        start = math.log(schedule.temperature) - theta[..., VARIANCE].clamp(min=0.0)
        start = start + theta[..., VARIANCE] if prior.absolute else start
        low = prior.low.expand_as(theta).clone()
        low[..., NUGGET] += left * (start - low[..., NUGGET]).clamp(min=0.0)
        return replace(prior, low=low)

    return replace(
        problem,
        hidden_prior=raised(problem.hidden_prior, chains.hidden),
        output_prior=raised(problem.output_prior, chains.output),
    )
