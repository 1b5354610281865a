"""A few points that stand for many."""

from __future__ import annotations

import torch
from torch import Tensor


def systematic(weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Evenly spaced draws in proportion to the `weights`: the indices, and how often each came."""
    total = weights.cumsum(0)
    marks = (torch.arange(count, dtype=total.dtype, device=total.device) + 0.5) / count
    return torch.searchsorted(total[:-1], marks * total[-1]).unique(return_counts=True)
