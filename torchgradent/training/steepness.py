"""A move that no gradient suggests, since a switch is flat on each side."""

from __future__ import annotations

from torch import Generator, Tensor

from torchgradent.inference.hidden import Chains, output_layer
from torchgradent.inference.layer import LENGTHSCALES, VARIANCE
from torchgradent.maths.random import normal, uniform
from torchgradent.maths.saturation import HINGE, PLAIN
from torchgradent.training.floors import Iteration

# The standard deviation of the logarithm of the factor that is proposed.
STEP = 0.6


def steepness_move(now: Iteration, chains: Chains, generator: Generator) -> Chains:
    """A Metropolis step that scales each switch and hinge, and its variance with it.

    The cliff or the kink stays where it is, and the hidden layer is as likely as it was. So if no
    run lies on the slope, the chains come to differ in its steepness, as the prior allows.
    """
    (s, p, _), problem, hidden, output = chains.W.shape, now.problem, now.hidden, now.output

    def log_density(state: Chains) -> Tensor:
        allowed = (hidden.clip(state.hidden) - state.hidden).abs().amax((1, 2)) < 1e-9
        likelihood = output_layer(problem, state, state.W).log_density(problem.Y)
        density = likelihood + hidden.log_density(state.hidden).sum(-1) + allowed.log()
        # A hinge's lengthscale goes with it. Only a user's prior has a say in that.
        return density if output.own is None else density + output.own(state.output)

    current = log_density(chains)
    for node in range(p):
        kind, moved = chains.switch[:, node], Chains(*(field.clone() for field in chains))
        step = STEP * normal(current, generator, s) * (kind != PLAIN)
        moved.W[:, node] *= step.exp()[:, None]
        moved.hidden[:, node, VARIANCE] += 2 * step
        moved.output[:, LENGTHSCALES:][:, node : node + 1] += (step * (kind == HINGE))[:, None]
        proposed = log_density(moved := moved._replace(output=output.clip(moved.output)))
        accepted = uniform(current, generator, s).log() < proposed - current
        chains, current = moved.where(accepted, chains), proposed.where(accepted, current)
    return chains
