"""Elliptical slice sampling (Murray, Adams and MacKay, 2010): the published sampler."""

from __future__ import annotations

import math

import torch
from torch import Generator, Tensor

from torchgradent.inference.hidden import HiddenPosterior
from torchgradent.inference.random import normal, uniform

SWEEPS = 10
# The bracket has shrunk to rounding error well before this, and the chain then stays put.
MAX_SHRINKS = 60


def elliptical(
    target: HiddenPosterior, W: Tensor, step_size: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Ten slice updates of every chain. There is no step size to tune: it comes back as it was."""
    likelihood = target.log_likelihood(W)
    for _ in range(SWEEPS):
        W, likelihood = _sweep(target, W, likelihood, generator)
    return W, step_size


def _sweep(
    target: HiddenPosterior, W: Tensor, likelihood: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    prior, start = target.prior, W
    ellipse = (prior.root @ normal(W, generator, *W.shape, 1))[..., 0] * prior.variance.sqrt()
    level = likelihood + uniform(W, generator, len(W)).log()
    angle = 2 * math.pi * uniform(W, generator, len(W))
    low, high = angle - 2 * math.pi, angle
    searching = torch.ones_like(level, dtype=torch.bool)
    for _ in range(MAX_SHRINKS):
        proposal = start * angle.cos()[:, None, None] + ellipse * angle.sin()[:, None, None]
        proposed = target.log_likelihood(proposal)
        found = searching & (proposed > level)
        W = torch.where(found[:, None, None], proposal, W)
        likelihood = torch.where(found, proposed, likelihood)
        searching = searching & ~found
        if not searching.any():
            break
        low, high = torch.where(angle < 0, angle, low), torch.where(angle < 0, high, angle)
        angle = low.lerp(high, uniform(W, generator, len(W)))
    return W, likelihood
