"""The training of nodes that stand for a true jump. `inference/sides.py` describes them."""

from __future__ import annotations

import torch
from torch import Generator, Tensor
from torch.special import ndtr

from torchgradent.inference.hidden import Chains, Problem, hidden_layer, output_layer
from torchgradent.inference.layer import VARIANCE, Layer
from torchgradent.inference.sides import Cavity, swept
from torchgradent.maths.kernels import exponents
from torchgradent.maths.random import uniform
from torchgradent.maths.saturation import JUMP, SWITCH

# A switch is tried as a jump if it is beyond `FLAT` on both sides, and at this share of the runs.
FLAT, SATURATED = 1.5, 0.5
# At most this many of the old chains, and as many of the new ones, are tried with a jump.
TRIED = 3
# The sweeps of expectation propagation in each iteration. Twice as many let the sites settle.
SWEEPS = 2
# A run's side is drawn with Student's distribution for the last layer's errors, and with at least
# the probability `SURPRISE` for each side. So neither layer can veto the other.
FREEDOM, SURPRISE = 3.0, 0.01


def hardened(problem: Problem, chains: Chains) -> Chains:
    """Returns copies of a few chains that have no jump, with their steepest switch made one."""
    W = chains.W
    is_cliff = (chains.switch == SWITCH) & (W.amax(-1) > FLAT) & (W.amin(-1) < -FLAT)
    saturated, node = ((W.abs() > FLAT).to(W).mean(-1) * is_cliff).max(-1)
    rows = ((saturated > SATURATED) & (chains.switch != JUMP).all(-1)).nonzero()[:TRIED, 0]
    chains = chains.take(rows)
    at = torch.arange(len(rows), device=rows.device), node[rows]
    chains.switch[at] = JUMP
    chains.slack[at] = 1 + chains.W[at].square()
    return propagated(problem, chains, settle=True)


def propagated(problem: Problem, chains: Chains, settle: bool = False) -> Chains:
    """Returns the chains after some sweeps of expectation propagation at their jumps."""
    at = (chains.switch == JUMP).nonzero(as_tuple=True)
    if len(at[0]) == 0:
        return chains
    # Only its sign matters, so a jump is rescaled to the variance that its prior favours.
    prior = problem.hidden_prior
    rescaled = chains.hidden.clone()
    rescaled[..., VARIANCE] = prior.centre[VARIANCE]
    theta = prior.clip(rescaled)[at]
    ratio = (theta - chains.hidden[at])[:, VARIANCE, None].exp()
    W, slack = (chains.W[at] * ratio.sqrt())[:, None], (chains.slack[at] * ratio)[:, None]
    for _ in range(SWEEPS * (1 + settle)):
        W, slack = swept(prior.layer(problem.X, theta[:, None], slack), W, slack)
    return chains._replace(
        W=chains.W.index_put(at, W[:, 0]),
        hidden=chains.hidden.index_put(at, theta),
        slack=chains.slack.index_put(at, slack[:, 0]),
    )


def with_sides_drawn(problem: Problem, chains: Chains, generator: Generator) -> Chains:
    """Draws the side of each run anew, given the other runs. A chain has at most one jump."""
    is_jump = chains.switch == JUMP
    if not is_jump.any():
        return chains
    cavity = Cavity.of(hidden_layer(problem, chains), chains.W, chains.slack)
    other_side = -chains.W.sign()
    prior = ndtr(cavity.score(other_side)).clamp(SURPRISE, 1 - SURPRISE).logit()
    last = output_layer(problem, chains, chains.W)
    flipped = last.Z.clone()
    flipped[..., : problem.width] *= 1 - 2 * is_jump[:, None].to(flipped)
    gain = _left_out(problem, last, flipped) - _left_out(problem, last, last.Z)
    draws = uniform(prior, generator, *prior.shape).logit()
    flips = is_jump[..., None] & (draws < prior + gain[:, None])
    W, slack = cavity.sites(other_side)
    return chains._replace(W=W.where(flips, chains.W), slack=slack.where(flips, chains.slack))


def _left_out(problem: Problem, last: Layer, Z: Tensor) -> Tensor:
    """Returns each run's log likelihood given the others, if its inputs were its row of `Z`."""
    k = exponents(Z, last.Z).exp()
    k.diagonal(dim1=1, dim2=2).zero_()
    precision = last.inverse.diagonal(dim1=1, dim2=2)
    white = torch.linalg.solve_triangular(last.cholesky, k.mT, upper=False)
    own = (k * last.inverse).sum(-1)
    weights = last.inverse @ problem.Y
    mean = k @ weights - (own / precision)[..., None] * weights
    variance = (1 - white.square().sum(1) + own.square() / precision).clamp(min=0.0)
    variance = last.variance * (variance + last.diagonal)
    misfit = (problem.Y - mean).square().sum(-1) / variance
    count = problem.effective_outputs
    return -(count * variance.log() + (FREEDOM + count) * (misfit / FREEDOM).log1p()) / 2
