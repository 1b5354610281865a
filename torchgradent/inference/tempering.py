"""Tempered sequential Monte Carlo, for a posterior that may be thin and have many peaks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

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

LogLikelihood = Callable[[Tensor], Tensor]


def tempered(
    log_likelihood: LogLikelihood,
    d: int,
    count: int,
    generator: Generator,
    leading: Sequence[LogLikelihood] = (),
) -> tuple[Tensor, Tensor]:
    """Samples the posterior under a standard normal prior.

    The particles first pass through the posterior of each `leading` likelihood, which is wider and
    cheaper. It returns `count x d` equally weighted draws, and their log likelihoods.

    Raises `ValueError` if the likelihood is zero wherever it is tried.
    """
    Z = ndtri(sobol(SURVEY * count, d, generator))
    for start, end in pairwise([lambda Z: Z.new_zeros(len(Z)), *leading, log_likelihood]):
        Z, fit = _bridged(Z, start, end, count, generator)
    order = torch.randperm(count, generator=generator, device=Z.device)
    return Z[order], fit[order]


def _bridged(
    Z: Tensor, start: LogLikelihood, end: LogLikelihood, count: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Carries particles from the posterior under one likelihood to that under another."""

    def fits_at(Z: Tensor) -> Tensor:
        return torch.cat([torch.stack([start(tile), end(tile)], 1) for tile in Z.split(count)])

    fits, power = fits_at(Z), 0.0
    if not fits[:, 1].isfinite().any():
        raise ValueError("No setting of the unknown inputs is feasible at every observation.")
    while power < 1:
        rest = (1 - power) * (fits[:, 1] - fits[:, 0])
        step = tempering_power(rest, KEPT * min(count, int(rest.isfinite().sum())))
        rows, times = systematic((step * rest).softmax(0), count)
        Z, fits = (t[rows.repeat_interleave(times)] for t in (Z, fits))
        power = 1.0 if step == 1 else power + step * (1 - power)
        taken = 0.0
        for _ in range(MAX_SWEEPS):
            proposed = Z + _jumps(Z, generator)
            proposed_fits = fits_at(proposed)
            gain = (proposed_fits - fits) @ Z.new_tensor([1 - power, power])
            ratio = gain - (proposed.square() - Z.square()).sum(-1) / 2
            accepted = uniform(Z, generator, count).log() < ratio
            Z = proposed.where(accepted[:, None], Z)
            fits = proposed_fits.where(accepted[:, None], fits)
            taken = taken + accepted.double().mean().item()
            if taken > STEPS:
                break
    return Z, fits[:, 1]


def _jumps(Z: Tensor, generator: Generator) -> Tensor:
    """Proposes a symmetric jump for each particle, by differential evolution.

    The whole difference of two particles leaps between peaks, and a small part of it follows a thin
    ridge.
    """
    first, second = (torch.randperm(len(Z), generator=generator, device=Z.device) for _ in range(2))
    size = (10 ** (0.4 - 2.2 * uniform(Z, generator, len(Z), 1))).clamp(max=1.0)
    return size * (Z[first] - Z[second] + 1e-3 * Z.std(0) * normal(Z, generator, *Z.shape))
