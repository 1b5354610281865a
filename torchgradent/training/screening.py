"""Many inputs, of which few matter: a stationary GP finds those, and the priors follow it."""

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
# Many weak inputs may matter together. They are kept if they raise it by this much for each input
# that there is, which idle ones seldom do.
CHANCE = 1.5
# The median of an idle input's lengthscale, and the spread of its logarithm. Under a looser prior,
# the many idle inputs together act as noise.
IDLE, IDLE_SPREAD = 1e4, 0.3


def screened(problem: Problem) -> Problem:
    """With its `active` inputs, and priors that expect only those to matter."""
    X, d = problem.X, problem.X.shape[1]
    # The levels of a choice always stay. One with few runs could never pay the cost.
    levels = (X.eq(X.amin(0)) | X.eq(X.amax(0))).all(0).nonzero()[:, 0]
    if d - len(levels) <= MAX_UNSCREENED:
        return problem
    active = torch.cat([active_inputs(problem), levels]).unique()

    def narrowed(prior: Prior, first: int) -> Prior:
        """Its lengthscales along the inputs start at `first`. A user's kernel or prior stays."""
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
    """Their indices: the best by lengthscale, as many as pay their cost."""
    d = problem.X.shape[1]
    # From long lengthscales alone, the fit would miss an input that has no linear trend.
    everything, start = torch.arange(d, device=problem.X.device), _first_lengthscales(problem).log()
    lengthscales, order = _stationary(problem, everything, start, 30)[0].sort()
    sizes = sorted({*range(1, 9), *(round(d / 1.25**i) for i in range(12))})
    found = {k: _stationary(problem, order[:k], lengthscales[:k] - 0.5, 10)[1] for k in sizes}
    few, many = (
        max(sizes, key=lambda k: found[k] - cost * k) for cost in (COST * math.log(d), CHANCE)
    )
    return order[: many if found[many] - found[few] > CHANCE * d else few]


def _first_lengthscales(problem: Problem) -> Tensor:
    """Short along an input if a quintic in it alone explains much of the outputs."""
    X, Y = problem.X, problem.Y
    powers = X.T[..., None] ** torch.arange(6, device=X.device)
    explained = (torch.linalg.qr(powers).Q.mT @ Y).square().sum((1, 2)) / Y.square().sum()
    return (0.5 / explained).nan_to_num(10.0).clamp(max=10.0)


def _stationary(
    problem: Problem, inputs: Tensor, start: Tensor, steps: int
) -> tuple[Tensor, float]:
    """A Matern GP on these inputs: its log lengthscales, and its log likelihood for each output."""
    X, Y, outputs = problem.X[:, inputs], problem.Y, problem.effective_outputs
    broad = length(30 / math.sqrt(len(inputs) / 2), 3.0)
    nugget = LogNormal(1e-2, 3.0, 1e-6, 100.0)
    priors = NodePriors(LogNormal(1.0, 2.0, 1e-5, 1e5), nugget, broad, roughness=fixed(1.0))
    theta = (prior := priors.build(0, len(inputs), False, X)).centre.clone()
    theta[NUGGET], theta[LENGTHSCALES:-1] = -2.0, start
    for _ in range(steps):
        theta = maximise(Layer(X, theta, True, None, outputs), Y, theta, prior, StepLimit(1.0, 2.0))
    likelihood = Layer(X, theta, True, None, outputs).log_density(Y).item()
    return theta[LENGTHSCALES:-1], likelihood / outputs
