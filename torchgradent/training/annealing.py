"""Annealing: a falling floor under both nuggets.

It lets the chains find the coarse shape before fine detail can trap them.
"""

from __future__ import annotations

import math
from dataclasses import replace

from torch import Tensor

from torchgradent.inference.hidden import Chains, Problem
from torchgradent.inference.hyperprior import Prior
from torchgradent.inference.layer import NUGGET, VARIANCE
from torchgradent.training.schedule import Schedule


def annealed(problem: Problem, chains: Chains, schedule: Schedule, number: int) -> Problem:
    """Returns the problem at iteration `number`, with a floor on the nuggets of each chain."""
    left = max(0.0, 1 - number / (schedule.cooling * schedule.iterations))

    def raised(prior: Prior, theta: Tensor) -> Prior:
        # The nugget is relative to the variance. So the floor is divided by a large variance, or it
        # would drown that node in noise.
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
