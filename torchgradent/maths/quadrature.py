"""Quadrature rules."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


def _legendre_table(count: int) -> list[list[float]]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return [((nodes + 1) / 2).tolist(), (weights / 2).tolist()]


# The rules are computed at import, since `torch.export` cannot trace NumPy's routine.
TABLES = {count: _legendre_table(count) for count in (10, 28)}


def gauss_legendre(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Returns Gauss-Legendre nodes and weights on [0, 1], with the dtype and device of `like`."""
    table = torch.tensor(TABLES[count], dtype=like.dtype, device=like.device)
    return table[0], table[1]
