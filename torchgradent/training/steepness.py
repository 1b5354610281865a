"""A move in a cliff's steepness, which no gradient suggests: a switch is flat on each side."""

from __future__ import annotations

from torch import Generator, Tensor

from torchgradent.inference.hidden import Chains, Problem, output_layer
from torchgradent.inference.hyperprior import Prior
from torchgradent.inference.layer import LENGTHSCALES, VARIANCE
from torchgradent.maths.random import normal, uniform
from torchgradent.maths.saturation import HINGE, SWITCH

# The standard deviation of the logarithm of the factor that is proposed.
STEP = 0.6


def steepness_move(problem: Problem, chains: Chains, generator: Generator) -> Chains:
    """Makes a Metropolis step that scales each switch and hinge, and its variance with it.

    The cliff or the kink stays where it is. So if no run lies on the slope, the chains come to
    differ in its steepness, as the prior allows. A hinge's lengthscale is scaled with it.

    The change in the hidden layer's density cancels the Jacobian. So the acceptance ratio is that
    of the last layer's likelihood times the priors of the hyperparameters.
    """
    s, p, _ = chains.W.shape

    def log_density(state: Chains) -> Tensor:
        likelihood = output_layer(problem, state, state.W).log_density(problem.Y)
        hidden = _log_prior(problem.hidden_prior, state.hidden).sum(-1)
        return likelihood + hidden + _log_prior(problem.output_prior, state.output)

    current = log_density(chains)
    for node in range(p):
        kind = chains.switch[:, node]
        moved = Chains(*(field.clone() for field in chains))
        step = STEP * normal(current, generator, s) * ((kind == SWITCH) | (kind == HINGE))
        moved.W[:, node] *= step.exp()[:, None]
        moved.hidden[:, node, VARIANCE] += 2 * step
        moved.output[:, LENGTHSCALES:][:, node : node + 1] += (step * (kind == HINGE))[:, None]
        proposed = log_density(moved)
        accepted = uniform(current, generator, s).log() < proposed - current
        chains = moved.where(accepted, chains)
        current = proposed.where(accepted, current)
    return chains


def _log_prior(prior: Prior, theta: Tensor) -> Tensor:
    is_allowed = (prior.clip(theta) - theta).abs().amax(-1) < 1e-9
    return prior.log_density(theta) + is_allowed.log()
