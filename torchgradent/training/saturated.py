"""Redrawing the hidden values that are saturated: where a switch or a hinge is flat.

The runs say only which side of the cliff these are on. So given the rest they are a truncated
normal, whose edges a Hamiltonian trajectory needs many steps to get round. Without this move,
copies of a chain keep the same cliff, and the next run often proves them all wrong at once.
"""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchgradent.inference.classifier import matched_sites
from torchgradent.inference.hidden import Chains, Problem
from torchgradent.maths.random import gumbel, normal
from torchgradent.maths.saturation import PLAIN, SWITCH
from torchgradent.training.floors import Iteration

# Beyond this, a switch or a hinge is flat to 2e-8.
EDGE = 4.0
# A node is redrawn if this fraction of its values is saturated.
LEAST_FRACTION = 0.25
SWEEPS, PROPOSALS = 3, 48


def redraw_move(now: Iteration, chains: Chains, generator: Generator) -> Chains:
    return chains._replace(W=redraw_saturated(now.problem, chains, 1, generator)[0])


def redraw_saturated(
    problem: Problem, chains: Chains, count: int, generator: Generator
) -> list[Tensor]:
    """`count` fresh values of `W`, which are as likely to give the runs as the chains' own.

    Expectation propagation proposes, and importance weights choose. So the draws are exact only
    as the proposals become many, and an exact sampler should follow.
    """
    W, kind = chains.W, chains.switch[..., None]
    side = ((W > EDGE) & (kind == SWITCH)).to(W) - ((W < -EDGE) & (kind != PLAIN)).to(W)
    if not (steep := side.abs().mean(-1) >= LEAST_FRACTION).any():
        return [W] * count
    prior = problem.hidden_prior.layer(problem.X, chains.hidden[steep])
    side, free = side[steep], side[steep].abs()
    # A value is `edge + side * depth`. For one that is not free, the depth counts for nothing.
    edges, precision = W[steep].where(free == 0, side * EDGE), prior.inverse
    precision = precision / prior.variance[..., None]
    pull = -side * (precision @ edges[..., None])[..., 0]
    precision = precision * side[..., None] * side[:, None] + torch.diag_embed(1 - free)
    mean, upper, sites = _approximation(precision, pull, free)

    noise = normal(W, generator, *side.shape, count * PROPOSALS)
    depths = (mean + torch.linalg.solve_triangular(upper, noise, upper=True)).mT * free[:, None]
    odds = ((sites[0, :, None] / 2 * depths - sites[1, :, None]) * depths).sum(-1)
    odds = (odds + gumbel(W, generator, *odds.shape)).where((depths >= 0).all(-1), -torch.inf)
    draws = []
    for options, their_odds in zip(depths.chunk(count, 1), odds.chunk(count, 1), strict=True):
        best, index = their_odds.max(-1, keepdim=True)
        values = edges + side * options.take_along_dim(index[..., None], 1)[:, 0]
        draws.append(W.index_put((steep,), values.where(best.isfinite(), W[steep])))
    return draws


def _approximation(precision: Tensor, pull: Tensor, free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A normal that is near `exp(pull' u - u' precision u / 2)` with `u > 0` where it is `free`.

    Returns its mean, the upper Cholesky factor of its precision, and the precisions and shifts of
    its sites. The mean is NaN where rounding spoiled the factor.
    """
    sites = pull.new_zeros(2, *pull.shape)
    for sweep in range(SWEEPS + 1):
        upper, failed = torch.linalg.cholesky_ex(precision + torch.diag_embed(sites[0]), upper=True)
        upper.diagonal(dim1=1, dim2=2).masked_fill_(failed[:, None] > 0, torch.nan)
        mean = torch.cholesky_solve((pull + sites[1])[..., None], upper, upper=True)
        if sweep < SWEEPS:
            variance = torch.cholesky_inverse(upper, upper=True).diagonal(dim1=1, dim2=2)
            matched = matched_sites(mean[..., 0], variance, sites[0], sites[1], 1.0)
            sites = torch.stack(matched[:2]) * free
    return mean, upper, sites
