"""Quadrature rules."""

from __future__ import annotations

from functools import cache

import numpy as np
import torch
from torch import Tensor


@cache
def _legendre_table(count: int) -> list[list[float]]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return [((nodes + 1) / 2).tolist(), (weights / 2).tolist()]


def gauss_legendre(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights on [0, 1], with the dtype and device of `like`."""
    table = torch.tensor(_legendre_table(count), dtype=like.dtype, device=like.device)
    return table[0], table[1]
