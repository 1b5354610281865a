"""The points at which a network is trained and checked."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Generator, Tensor

from torchgradent.maths.random import normal, sobol, uniform
from torchgradent.space.fields import Choice, Field, Real
from torchgradent.space.space import Space


class Sampler:
    """A source of `count x d` points in the box of some inputs, in the user's units."""

    def __init__(self, fields: Mapping[str, Field], generator: Generator) -> None:
        self.space = Space(tuple(fields.items()))
        self.generator = generator

    def typical(self, count: int) -> Tensor:
        """Draws from the inputs' distributions."""
        U = sobol(count, self.space.dim, self.generator)
        return self.space.quantiles(U).clamp(*self.space.bounds)

    def anywhere(self, count: int) -> Tensor:
        """Draws half from the distributions, and half evenly, between whole numbers too."""
        even = Space(tuple((name, _even(f)) for name, f in self.space.reader.fields.items()))
        U = sobol(count // 2, even.dim, self.generator)
        return torch.cat([self.typical(count // 2), even.spread(U, widening=3.0)])

    def near(self, X: Tensor, odds: Tensor, count: int) -> Tensor:
        """Scatters points by 0.1% to 10% of the box about rows of `X`, picked with these odds."""
        rows = (odds + 1e-300).multinomial(count, True, generator=self.generator)
        U = self.space.to_unit(X[rows])
        reach = 0.1 * 0.01 ** uniform(U, self.generator, count, 1)
        U = (U + reach * normal(U, self.generator, *U.shape)).nan_to_num(0.0)
        return self.space.from_unit(U)


def _even(field: Field) -> Field:
    """Drops an input's distribution, unless it has a long tail, which would get every point."""
    is_kept = isinstance(field, Choice) or field.asinh
    return field if is_kept else Real(field.lower, field.upper, field.log)
