"""Screening of many inputs: a stationary GP finds the few that matter, and the priors follow it."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchgradent.inference.hidden import Problem
from torchgradent.inference.hyperprior import FLAT, Prior, StepLimit, maximise
from torchgradent.inference.layer import LENGTHSCALES, NUGGET, Layer
from torchgradent.training.priors import LogNormal, NodePriors, fixed, length

# Up to this many inputs, each one's own lengthscale is enough.
MAX_UNSCREENED = 20
# An input must raise the log likelihood by this many times the logarithm of the number of inputs.
# That is more than chance would give, since the GP also uses idle inputs to get round a cliff.
COST = 4.5
# Many weak inputs may matter together. They are kept if they raise the log likelihood by this much
# times the number of all inputs, which idle ones seldom do.
CHANCE = 1.5
# The median of an idle input's lengthscale, and the spread of its logarithm. Under a looser prior,
# the many idle inputs together act as noise.
IDLE = 1e4
IDLE_SPREAD = 0.3


def screened(problem: Problem) -> Problem:
    """Returns the problem with its `active` inputs, and priors that expect only those to matter."""
    X = problem.X
    d = problem.X.shape[1]
    # The categories of a choice always stay. One with few runs could never pay the cost.
    categories = (X.eq(X.amin(0)) | X.eq(X.amax(0))).all(0).nonzero()[:, 0]
    if d - len(categories) <= MAX_UNSCREENED:
        return problem
    active = torch.cat([active_inputs(problem), categories]).unique()

    def narrowed(prior: Prior, first: int) -> Prior:
        """Returns `prior` with long lengthscales along the idle inputs.

        The lengthscales along the inputs start at entry `first`. A user's kernel or prior is left
        as it is.
        """
        if prior.family or len(prior.centre) - prior.rough != first + d:
            return prior
        is_ours = prior.spread < FLAT
        is_ours[:first] = is_ours[first + d :] = False
        is_idle = is_ours.index_fill(0, first + active, False)
        # The median was stretched for distances in all the inputs.
        centre = prior.centre + is_ours * math.log(len(active) / d) / 2
        return replace(
            prior,
            centre=centre.masked_fill(is_idle, math.log(IDLE)),
            spread=prior.spread.masked_fill(is_idle, IDLE_SPREAD),
        )

    return replace(
        problem,
        active=active,
        hidden_prior=narrowed(problem.hidden_prior, LENGTHSCALES),
        output_prior=narrowed(problem.output_prior, LENGTHSCALES + problem.width),
    )


def active_inputs(problem: Problem) -> Tensor:
    """Returns the indices of the inputs that matter.

    They are ranked by lengthscale, and as many are kept as pay their cost in log likelihood.
    """
    d = problem.X.shape[1]
    # From long lengthscales alone, the fit would miss an input that has no linear trend.
    everything = torch.arange(d, device=problem.X.device)
    start = _first_lengthscales(problem).log()
    lengthscales, order = _stationary(problem, everything, start, 30)[0].sort()
    sizes = sorted({*range(1, 9), *(round(d / 1.25**i) for i in range(12))})
    found = {k: _stationary(problem, order[:k], lengthscales[:k] - 0.5, 10)[1] for k in sizes}
    few, many = (
        max(sizes, key=lambda k: found[k] - cost * k) for cost in (COST * math.log(d), CHANCE)
    )
    return order[: many if found[many] - found[few] > CHANCE * d else few]


def _first_lengthscales(problem: Problem) -> Tensor:
    """Returns initial lengthscales, which are short along any input in which a quintic alone
    explains much of the outputs."""
    X = problem.X
    Y = problem.Y
    powers = X.T[..., None] ** torch.arange(6, device=X.device)
    explained = (torch.linalg.qr(powers).Q.mT @ Y).square().sum((1, 2)) / Y.square().sum()
    return (0.5 / explained).nan_to_num(10.0).clamp(max=10.0)


def _stationary(
    problem: Problem, inputs: Tensor, start: Tensor, steps: int
) -> tuple[Tensor, float]:
    """Fits a Matern GP on these inputs.

    It returns the log lengthscales, and the log likelihood per effective output.
    """
    X = problem.X[:, inputs]
    Y = problem.Y
    outputs = problem.effective_outputs
    broad = length(30 / math.sqrt(len(inputs) / 2), 3.0)
    nugget = LogNormal(1e-2, 3.0, 1e-6, 100.0)
    priors = NodePriors(LogNormal(1.0, 2.0, 1e-5, 1e5), nugget, broad, roughness=fixed(1.0))
    prior = priors.build(0, len(inputs), False, X)
    theta = prior.centre.clone()
    theta[NUGGET] = -2.0
    theta[LENGTHSCALES:-1] = start
    for _ in range(steps):
        theta = maximise(Layer(X, theta, True, None, outputs), Y, theta, prior, StepLimit(1.0, 2.0))
    likelihood = Layer(X, theta, True, None, outputs).log_density(Y).item()
    return theta[LENGTHSCALES:-1], likelihood / outputs
