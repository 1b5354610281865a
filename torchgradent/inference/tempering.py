"""Tempered sequential Monte Carlo, for a posterior that may be thin and have many peaks."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Generator, Tensor
from torch.special import ndtri

from torchgradent.maths.random import normal, sobol, uniform
from torchgradent.maths.resampling import systematic, tempering_power

# Each stage raises the likelihood's power until the effective sample size falls to this share.
KEPT = 0.5
# The particles then move until each has made `STEPS` accepted moves on average, or for `MAX_SWEEPS`
# sweeps.
STEPS = 1.5
MAX_SWEEPS = 12
# The first stage has this many times more particles, to find every peak.
SURVEY = 4


def tempered(
    log_likelihood: Callable[[Tensor], Tensor], d: int, count: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Samples the posterior under a standard normal prior.

    It returns `count x d` equally weighted draws, and their log likelihoods.

    Raises `ValueError` if the likelihood is zero wherever it is tried.
    """
    Z = ndtri(sobol(SURVEY * count, d, generator))
    fit = log_likelihood(Z)
    power = 0.0
    if not fit.isfinite().any():
        raise ValueError("No setting of the unknown inputs is feasible at every observation.")
    while power < 1:
        step = tempering_power((1 - power) * fit, KEPT * min(count, int(fit.isfinite().sum())))
        rows, times = systematic((step * (1 - power) * fit).softmax(0), count)
        Z, fit = (t[rows.repeat_interleave(times)] for t in (Z, fit))
        power = 1.0 if step == 1 else power + step * (1 - power)
        taken = 0.0
        for _ in range(MAX_SWEEPS):
            proposed = Z + _jumps(Z, generator)
            proposed_fit = log_likelihood(proposed)
            ratio = power * (proposed_fit - fit) - (proposed.square() - Z.square()).sum(-1) / 2
            accepted = uniform(Z, generator, count).log() < ratio
            Z = proposed.where(accepted[:, None], Z)
            fit = proposed_fit.where(accepted, fit)
            taken = taken + accepted.double().mean().item()
            if taken > STEPS:
                break
    order = torch.randperm(count, generator=generator, device=Z.device)
    return Z[order], fit[order]


def _jumps(Z: Tensor, generator: Generator) -> Tensor:
    """Proposes a symmetric jump for each particle, by differential evolution.

    The whole difference of two particles leaps between peaks, and a small part of it follows a thin
    ridge.
    """
    first, second = (torch.randperm(len(Z), generator=generator, device=Z.device) for _ in range(2))
    size = (10 ** (0.4 - 2.2 * uniform(Z, generator, len(Z), 1))).clamp(max=1.0)
    return size * (Z[first] - Z[second] + 1e-3 * Z.std(0) * normal(Z, generator, *Z.shape))
