"""Random tensors from an explicit generator, on the device of another tensor."""

from __future__ import annotations

import torch
from torch import Generator, Tensor


def uniform(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=like.dtype, device=like.device)


def normal(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)


def gumbel(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    """Added to log weights, these make the largest a draw in proportion to the weights."""
    return -(-uniform(like, generator, *shape).log()).log()
