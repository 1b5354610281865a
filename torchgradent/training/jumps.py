"""The training of nodes that stand for a true jump. `inference/sides.py` describes them."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.special import ndtr

from torchgradent.inference.hidden import Chains, Problem
from torchgradent.inference.layer import VARIANCE, Layer
from torchgradent.inference.sides import Cavity, swept
from torchgradent.maths.kernels import correlation, exponents
from torchgradent.maths.saturation import JUMP, SWITCH, side

# A jump is believed if the output is this many times steeper across it than beside it. The evidence
# alone would also put one at a kink or a ridge, since two smooth pieces fit those well.
CONTRAST = 3.0
# Each side of a jump needs this many runs.
FEWEST = 3
# Runs that are this near each other are repeats, with no slope between them.
SAME_POINT = 1e-6
# At most this many of the old chains, and as many of the new ones, are tried with a jump.
TRIED = 3
# The sweeps of expectation propagation in each iteration. Twice as many let the sites settle.
SWEEPS = 2
# A run's side is judged with Student's distribution for the output's errors, and with at least
# the probability `SURPRISE` for each side. So neither its place nor its output has a veto.
FREEDOM, SURPRISE = 3.0, 0.01
# The nugget of the GP that judges the sides, which lets it pass over a steep flank.
JUDGE_NUGGET = 1e-3


def contrast(problem: Problem, W: Tensor) -> Tensor:
    """Returns how much steeper the output is across the zero of each node than beside it: `s x p`.

    On each side, it takes the eighth of all the runs that are nearest the other side. Their slopes
    to the nearest run there are compared with those to the nearest on their own side, and the lower
    of the two sides' ratios is returned. It is 0 if a side has too few runs to have a slope.
    """
    X, Y = problem.active_X, problem.Y
    distances = torch.cdist(X, X)
    distances = distances.where(distances > SAME_POINT, torch.inf)

    def ratio(own: Tensor) -> Tensor:
        if min(own.sum(), (~own).sum()) < FEWEST:
            return X.new_zeros(())
        across, beside = (distances[own].where(runs, torch.inf).min(1) for runs in (~own, own))
        rows = across.values.argsort()[: max(len(X) // 8, FEWEST)]
        steep, gentle = (
            (Y[own][rows] - Y[nearest[rows]]).norm(dim=-1).sum() / distance[rows].sum()
            for distance, nearest in (across, beside)
        )
        return (steep / gentle).nan_to_num(0.0)

    ratios = [ratio(above).minimum(ratio(~above)) for above in (W > 0).flatten(0, 1)]
    return torch.stack(ratios).view(W.shape[:2])


def has_false_jump(problem: Problem, chains: Chains) -> Tensor:
    """Marks the chains with a jump that the runs do not show."""
    is_jump = chains.switch == JUMP
    if is_jump.any():
        is_jump &= contrast(problem, chains.W) < CONTRAST
    return is_jump.any(-1)


def with_cut(problem: Problem, chains: Chains) -> Chains:
    """Adds a copy of the first chain, with a switch that cuts the outputs at their steepest step.

    No smooth guess can tell apart the sides of runs that a campaign has put on a jump.
    """
    X, y = problem.active_X, problem.y
    distances = torch.cdist(X, X)
    steps = (y[:, None] - y).square() / distances.where(distances > SAME_POINT, torch.inf)
    middles = (y[:, None] + y) / 2
    cut = middles.flatten()[steps.flatten().topk(len(y) // 4 + 1).indices].median()
    copy = Chains(*(field[:1].clone() for field in chains))
    copy.switch[:, 0] = SWITCH
    copy.W[:, 0] = side(y - cut) * (copy.hidden[:, 0, VARIANCE, None] / 2).exp()
    return Chains.join(chains, copy)


def hardened(problem: Problem, chains: Chains) -> Chains:
    """Returns copies of the chains in which a switch best shows a jump, with it made one."""
    is_free = (chains.switch == SWITCH) & (chains.switch != JUMP).all(-1, keepdim=True)
    best, node = (contrast(problem, chains.W) * is_free).max(-1)
    rows = best.argsort(descending=True, stable=True)[:TRIED]
    rows = rows[best[rows] > CONTRAST]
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
    layer = prior.layer(problem.X, theta[:, None], slack)
    for sweep in range(SWEEPS * (1 + settle)):
        if sweep:
            layer.set_noise(theta[:, None], slack)
        W, slack = swept(layer, W, slack)
    return chains._replace(
        W=chains.W.index_put(at, W[:, 0]),
        hidden=chains.hidden.index_put(at, theta),
        slack=chains.slack.index_put(at, slack[:, 0]),
    )


def with_likelier_sides(problem: Problem, chains: Chains) -> Chains:
    """Puts each run on its likelier side, given the other runs. A chain has at most one jump."""
    at = (chains.switch == JUMP).nonzero(as_tuple=True)
    if len(at[0]) == 0:
        return chains
    W, slack, theta = (field[at][:, None] for field in (chains.W, chains.slack, chains.hidden))
    cavity = Cavity.of(problem.hidden_prior.layer(problem.X, theta, slack), W, slack)
    prior = ndtr(cavity.score(-W.sign())).clamp(SURPRISE, 1 - SURPRISE).logit()
    flips = prior + _gain_from_flips(problem, W[:, 0].sign())[:, None] > 0
    flipped_W, flipped_slack = cavity.sites(-W.sign())
    return chains._replace(
        W=chains.W.index_put(at, flipped_W.where(flips, W)[:, 0]),
        slack=chains.slack.index_put(at, flipped_slack.where(flips, slack)[:, 0]),
    )


def _gain_from_flips(problem: Problem, sides: Tensor) -> Tensor:
    """Returns what each run's log likelihood would gain on the other of its `s x n` sides.

    The judge is a fixed Matern GP of the other runs, with the side as one more input. The last
    layer would be a worse one, since another node can cover for a wrong side.
    """
    X, Y = problem.active_X, problem.Y
    scaled = X / math.sqrt(X.shape[1] / 2)
    U = torch.cat([sides[..., None], scaled.expand(len(sides), -1, -1)], -1)
    layer = Layer(U, X.new_tensor([1.0, JUDGE_NUGGET, 1.0, 1.0]).log(), rough=True)
    precision = layer.inverse.diagonal(dim1=1, dim2=2)
    weights = layer.inverse @ Y
    scale = (weights.square().sum(-1) / precision).quantile(0.5, -1, True, interpolation="lower")

    def log_likelihood(misfit: Tensor, variance: Tensor) -> Tensor:
        squares = misfit.square().sum(-1) / (variance * scale)
        return -(variance.log() + (FREEDOM + 1) * (squares / FREEDOM).log1p()) / 2

    flipped = torch.cat([-U[..., :1], U[..., 1:]], -1)
    k = correlation(exponents(flipped, U), layer.roughness)
    solved = k @ layer.inverse
    own = solved.diagonal(dim1=1, dim2=2)  # Each run's own part is taken out again.
    mean = k @ weights - (own / precision)[..., None] * weights
    variance = 1 + JUDGE_NUGGET - (solved * k).sum(-1) + own.square() / precision
    staying = log_likelihood(weights / precision[..., None], 1 / precision)
    return log_likelihood(Y - mean, variance) - staying
