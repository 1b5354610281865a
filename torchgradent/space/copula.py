"""Correlations between inputs, as a Gaussian copula: they are those of the normal scores."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchgradent._values import as_number

# Each entry has the names of two inputs, and their correlation.
Correlations = tuple[tuple[str, str, float], ...]
# A correlation matrix must have no eigenvalue below this.
LEAST_EIGENVALUE = 1e-9


class Copula(NamedTuple):
    """The `columns` of the correlated inputs, and the Cholesky factor of their correlations."""

    columns: list[int]
    cholesky: Tensor

    @classmethod
    def of(cls, correlations: Correlations, names: Sequence[str]) -> Copula:
        """Returns the copula of the inputs `names`. Correlations with any others are left out."""
        pairs = [own for own in correlations if own[0] in names and own[1] in names]
        linked = [name for name in names if any(name in own[:2] for own in pairs)]
        return cls([*map(names.index, linked)], torch.linalg.cholesky(_matrix(pairs, linked)))

    def joined(self, U: Tensor) -> Tensor:
        """Maps `... x d` independent uniform numbers to correlated ones.

        Each depends only on those before it, so fixing the first few conditions the rest on them.
        """
        return self._through(self.cholesky, U)

    def separated(self, U: Tensor) -> Tensor:
        """Undoes `joined`."""
        return self._through(self.cholesky.inverse(), U)

    def _through(self, factor: Tensor, U: Tensor) -> Tensor:
        if not self.columns:
            return U
        U = U.clone()
        U[..., self.columns] = ndtr(ndtri(U[..., self.columns].clamp(1e-15, 1 - 1e-15)) @ factor.T)
        return U


def read_correlations(given: Any, uncertain: Collection[str]) -> Correlations:
    """Checks a user's `correlations`, which must be between the `uncertain` inputs."""
    if not isinstance(given, Mapping) or not all(
        isinstance(pair, tuple) and len(pair) == 2 and -1 < as_number(value) < 1
        for pair, value in given.items()
    ):
        raise ValueError(
            "Expected `correlations` as {(input, input): a number strictly between -1 and 1}, but "
            f"got {given!r:.200}."
        )
    for first, second in given:
        if wrong := [name for name in (first, second) if name not in uncertain]:
            raise ValueError(
                f"Expected `correlations` between inputs that have distributions, {[*uncertain]}, "
                f"but got {wrong[0]!r}. For a uniform input, use scipy.stats.uniform."
            )
        if first == second:
            raise ValueError(f"`correlations` pairs {first!r} with itself. Leave that out.")
        if as_number(given.get((second, first), given[first, second])) != as_number(
            given[first, second]
        ):
            raise ValueError(f"`correlations` has two values for {first!r} and {second!r}.")
    distinct = {frozenset((a, b)): (a, b, as_number(value)) for (a, b), value in given.items()}
    pairs = tuple(own for own in distinct.values() if own[2])
    if not _is_definite(pairs, names := list(uncertain)):
        for name in uncertain:  # The message names as few inputs as contradict each other.
            others = [own for own in names if own != name]
            names = names if _is_definite(pairs, others) else others
        raise ValueError(
            f"The correlations between {', '.join(map(repr, names))} contradict each other: their "
            "matrix is not positive definite. A pair that is not given has a correlation of 0."
        )
    return pairs


def _matrix(pairs: Sequence[tuple[str, str, float]], names: list[str]) -> Tensor:
    matrix = torch.eye(len(names), dtype=torch.float64, device="cpu")
    for first, second, value in pairs:
        if first in names and second in names:
            i, j = names.index(first), names.index(second)
            matrix[i, j] = matrix[j, i] = value
    return matrix


def _is_definite(pairs: Correlations, names: list[str]) -> bool:
    return bool((torch.linalg.eigvalsh(_matrix(pairs, names)) > LEAST_EIGENVALUE).all())
