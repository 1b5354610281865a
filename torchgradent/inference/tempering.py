"""Tempered sequential Monte Carlo, for a posterior that may be thin and have many peaks."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Generator, Tensor
from torch.special import ndtri

from torchgradent.maths.random import normal, sobol, uniform
from torchgradent.maths.resampling import systematic, tempering_power

# Each stage raises the likelihood's power until the particles are worth this share of themselves.
KEPT = 0.5
# They are then moved until each has taken so many steps on average, or for so many sweeps.
STEPS, MAX_SWEEPS = 1.5, 12
# The first stage has so many times more particles, to meet every peak.
SURVEY = 4


def tempered(
    log_likelihood: Callable[[Tensor], Tensor], d: int, count: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Equally weighted draws under a standard normal prior: `count x d`, and their log likelihoods.

    Raises `ValueError` if the likelihood is zero wherever it is tried.
    """
    Z = ndtri(sobol(SURVEY * count, d, generator))
    fit, power = log_likelihood(Z), 0.0
    if not fit.isfinite().any():
        raise ValueError("No setting of the unknown inputs is feasible at every observation.")
    while power < 1:
        step = tempering_power((1 - power) * fit, KEPT * min(count, int(fit.isfinite().sum())))
        rows, times = systematic((step * (1 - power) * fit).softmax(0), count)
        Z, fit = (t[rows.repeat_interleave(times)] for t in (Z, fit))
        power, taken = 1.0 if step == 1 else power + step * (1 - power), 0.0
        for _ in range(MAX_SWEEPS):
            proposed = Z + _jumps(Z, generator)
            proposed_fit = log_likelihood(proposed)
            ratio = power * (proposed_fit - fit) - (proposed.square() - Z.square()).sum(-1) / 2
            accepted = uniform(Z, generator, count).log() < ratio
            Z, fit = proposed.where(accepted[:, None], Z), proposed_fit.where(accepted, fit)
            if (taken := taken + accepted.double().mean().item()) > STEPS:
                break
    order = torch.randperm(count, generator=generator, device=Z.device)
    return Z[order], fit[order]


def _jumps(Z: Tensor, generator: Generator) -> Tensor:
    """Differential evolution's, which are symmetric. The whole difference of two particles leaps
    between peaks, and a small part of it follows a thin ridge."""
    first, second = (torch.randperm(len(Z), generator=generator, device=Z.device) for _ in range(2))
    size = (10 ** (0.4 - 2.2 * uniform(Z, generator, len(Z), 1))).clamp(max=1.0)
    return size * (Z[first] - Z[second] + 1e-3 * Z.std(0) * normal(Z, generator, *Z.shape))
