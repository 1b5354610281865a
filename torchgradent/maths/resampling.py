"""Resampling and tempering of weighted points."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchgradent.maths.moments import running_sums


def systematic(weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Draws `count` indices in proportion to the `weights`, by systematic resampling.

    It returns the distinct indices, in rising order, and how often each was drawn.

    The points are shuffled first, always in the same way. Even steps through a Sobol sequence or
    a grid would otherwise fall in step with its pattern, and draw from one part of the box alone.
    """
    order = torch.from_numpy(np.random.default_rng(0).permutation(len(weights))).to(weights.device)
    total = running_sums(weights[order])
    marks = (torch.arange(count, dtype=total.dtype, device=total.device) + 0.5) / count
    return order[torch.searchsorted(total[:-1], marks * total[-1])].unique(return_counts=True)


def effective_size(weights: Tensor) -> float:
    """Returns the effective sample size: how many equally weighted points these are worth."""
    return float(weights.sum().square() / weights.square().sum())


def tempering_power(log_weights: Tensor, size: float) -> float:
    """Returns the highest power, up to 1, at which the weights keep this effective size."""
    if effective_size(log_weights.softmax(0)) >= size:
        return 1.0
    low, high = -100.0, 0.0  # These bracket the power's logarithm, to base 2.
    for _ in range(16):
        middle = (low + high) / 2
        is_enough = effective_size((2**middle * log_weights).softmax(0)) >= size
        low, high = (middle, high) if is_enough else (low, middle)
    return 2**low
