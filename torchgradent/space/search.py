"""The moves of differential evolution, which searches a space without gradients.

A cliff gives no gradient to follow, and counts, choices and `feasible` give none either.
"""

from __future__ import annotations

from torch import Generator, Tensor

from torchgradent.maths.random import normal, uniform
from torchgradent.space.space import Space

# This many of the best points are the parents of each generation.
PARENTS = 12
# The scale of a child's random step, in the unit cube, is between these powers of ten.
FINEST, COARSEST = -4.0, -0.7


def children(space: Space, parents: Tensor, count: int, generator: Generator) -> Tensor:
    """Draws `count` points near the `parents`, on every scale, favouring the first parents."""
    U = space.to_unit(parents)
    own, first, second = (uniform(U, generator, 3, count) ** U.new_tensor([[2], [1], [1]])).unbind()
    own, first, second = (U[(len(U) * u).long()] for u in (own, first, second))
    # The differences between good points run along the edge that they are pressed against.
    along = uniform(U, generator, count, 1).sub(0.3).clamp(min=0.0) * 1.5 * (first - second)
    size = 10 ** (FINEST + (COARSEST - FINEST) * uniform(U, generator, count, 1).sqrt())
    moved = own + along + size * normal(U, generator, *own.shape)
    # Now and then an input is drawn anew, which is how a choice or a count changes.
    is_redrawn = uniform(U, generator, *own.shape) < 0.2 / U.shape[1]
    anew = 1.2 * uniform(U, generator, *own.shape) - 0.1
    return space.from_unit(anew.where(is_redrawn, moved))
