"""Random numbers from an explicit generator or seed."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Generator, Tensor


def uniform(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=like.dtype, device=like.device)


def normal(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)


def sobol(count: int, d: int, generator: Generator) -> Tensor:
    """A scrambled Sobol sequence on the CPU, clear of 0 and 1. `count` is a power of two."""
    points = qmc.Sobol(d, rng=stream(new_seed(generator))).random(count)
    return torch.from_numpy(points) + 2.0**-31


def gumbel(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    """Added to log weights, these make the largest a draw in proportion to the weights."""
    return -(-uniform(like, generator, *shape).log()).log()


def new_seed(generator: Generator) -> int:
    """Versions of torch differ in how they draw from a smaller range, and agree on this one."""
    return int(torch.randint(2**62, (), generator=generator, device="cpu")) % 2**31


class _OwnChild(np.random.SeedSequence):
    def spawn(self, n_children: int) -> list[Any]:
        return [np.random.SeedSequence(self.entropy)] * n_children


def stream(seed: int) -> np.random.Generator:
    """For SciPy's `rng=`, which draws from a child of what it is given. This one's child is the
    seed's own stream, so that a seed gives the same points under every version of SciPy."""
    return np.random.default_rng(_OwnChild(seed))


def derived_seed(*keys: int) -> int:
    return int(np.random.SeedSequence(keys).generate_state(1)[0])
