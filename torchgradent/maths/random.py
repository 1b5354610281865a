"""Random numbers from an explicit generator or seed."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Generator, Tensor


class Share(Generator):
    """A copy of a generator, for work on some `rows` of a batch of `count`.

    `uniform` and `normal` draw for the whole batch and keep those rows. So the numbers are the same
    however the batch is divided.
    """

    rows: slice
    count: int

    @classmethod
    def of(cls, generator: Generator, rows: slice, count: int) -> Share:
        share = cls(generator.device)
        share.set_state(generator.get_state())
        share.rows, share.count = rows, count
        return share


def _draw(kind: Any, like: Tensor, generator: Generator, shape: tuple[int, ...]) -> Tensor:
    options = {"generator": generator, "dtype": like.dtype, "device": like.device}
    if type(generator) is Share:
        return kind((generator.count, *shape[1:]), **options)[generator.rows]
    return kind(shape, **options)


def uniform(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    return _draw(torch.rand, like, generator, shape)


def normal(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    return _draw(torch.randn, like, generator, shape)


def sobol(count: int, d: int, generator: Generator) -> Tensor:
    """Returns a scrambled Sobol sequence on the CPU, clear of 0 and 1. `count` is a power of 2."""
    points = qmc.Sobol(d, rng=stream(new_seed(generator))).random(count)
    return torch.from_numpy(points) + 2.0**-31


def gumbel(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    """Draws Gumbel noise. The argmax of log weights plus this noise is a draw by those weights."""
    return -(-uniform(like, generator, *shape).log()).log()


def new_seed(generator: Generator) -> int:
    """Draws a seed below 2^31.

    It is drawn from a larger range, on which all versions of torch agree. They differ in how they
    draw from a smaller one.
    """
    return int(torch.randint(2**62, (), generator=generator, device="cpu")) % 2**31


class _OwnChild(np.random.SeedSequence):
    """A seed sequence whose children repeat its own stream."""

    def spawn(self, n_children: int) -> list[Any]:
        return [np.random.SeedSequence(self.entropy)] * n_children


def stream(seed: int) -> np.random.Generator:
    """Returns a generator for SciPy's `rng=`, which draws from a child of what it is given.

    The child is the seed's own stream, so that a seed gives the same points under every version of
    SciPy.
    """
    return np.random.default_rng(_OwnChild(seed))


def derived_seed(*keys: int) -> int:
    """Hashes several integers into one seed."""
    return int(np.random.SeedSequence(keys).generate_state(1)[0])
