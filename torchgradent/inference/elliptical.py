"""Elliptical slice sampling (Murray, Adams and MacKay, 2010): the published sampler."""

from __future__ import annotations

import math

import torch
from torch import Generator, Tensor

from torchgradent.inference.hidden import HiddenPosterior
from torchgradent.maths.random import normal, uniform

SWEEPS = 10
# The bracket has shrunk to rounding error well before this, and the chain then stays put.
MAX_SHRINKS = 60


def elliptical(
    target: HiddenPosterior, W: Tensor, step_size: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Makes ten slice updates of every chain. It needs no step size, and returns that unchanged."""
    likelihood = target.log_likelihood(W)
    for _ in range(SWEEPS):
        W, likelihood = _sweep(target, W, likelihood, generator)
    return W, step_size


def _sweep(
    target: HiddenPosterior, W: Tensor, likelihood: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    prior = target.prior
    start = W
    ellipse = (prior.cholesky @ normal(W, generator, *W.shape, 1))[..., 0] * prior.variance.sqrt()
    height = likelihood + uniform(W, generator, len(W)).log()
    angle = 2 * math.pi * uniform(W, generator, len(W))
    low, high = angle - 2 * math.pi, angle
    searching = torch.ones_like(height, dtype=torch.bool)
    chain = torch.arange(len(W), device=W.device)
    # The angle that follows a rejection is known in advance, so small problems try many at once.
    count = min(max(2**16 // (len(W) * W.shape[-1] ** 2), 1), 12)
    for _ in range(0, MAX_SHRINKS, count):
        tries = []
        for fraction in uniform(W, generator, count, len(W)):
            tries.append(angle)
            below = angle < 0
            low, high = angle.where(below, low), high.where(below, angle)
            angle = low.lerp(high, fraction)
        angles = torch.stack(tries)[..., None, None]
        proposals = (start * angles.cos() + ellipse * angles.sin()).where(target.is_free, start)
        proposed = target.log_likelihood(proposals)
        found, first = (searching & (proposed > height)).max(0)
        W = proposals[first, chain].where(found[:, None, None], W)
        likelihood = proposed[first, chain].where(found, likelihood)
        searching = searching & ~found
        if not searching.any():
            break
    return W, likelihood
