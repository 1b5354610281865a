"""The kinds of input. Values are in the user's units, and a category stands as its index."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


class Input(ABC):
    """One input of a simulator, with its distribution."""

    log = False

    @abstractmethod
    def quantile(self, fractions: np.ndarray) -> np.ndarray:
        """Maps uniform numbers to values that follow the input's distribution."""

    @abstractmethod
    def fraction(self, values: np.ndarray) -> np.ndarray:
        """Returns the cumulative distribution at these values, at the middle of any step in it."""

    def coordinate(self, values: np.ndarray) -> np.ndarray:
        """Returns the values without their units, as the simulator's formula takes them.

        Nearly all of the distribution lies between 0 and 1.
        """
        return self.fraction(values)

    def encode(self, value: Any) -> float:
        """Converts a value that the simulator is called with to a number."""
        return value

    def decode(self, number: float) -> Any:
        """Converts a number to the value that the simulator is called with."""
        return float(number)


@dataclass(frozen=True)
class Range(Input):
    """A uniform input."""

    lower: float
    upper: float

    def quantile(self, fractions: np.ndarray) -> np.ndarray:
        return self.lower + (self.upper - self.lower) * fractions

    def fraction(self, values: np.ndarray) -> np.ndarray:
        return (values - self.lower) / (self.upper - self.lower)


@dataclass(frozen=True)
class LogRange(Input):
    """An input that is uniform in its logarithm."""

    lower: float
    upper: float
    log = True

    def quantile(self, fractions: np.ndarray) -> np.ndarray:
        return self.lower * (self.upper / self.lower) ** fractions

    def fraction(self, values: np.ndarray) -> np.ndarray:
        return np.log(values / self.lower) / np.log(self.upper / self.lower)


@dataclass(frozen=True)
class Count(Input):
    """One of `size` consecutive whole numbers, which are equally likely."""

    lower: int
    size: int

    def quantile(self, fractions: np.ndarray) -> np.ndarray:
        return self.lower + np.minimum(np.floor(self.size * fractions), self.size - 1)

    def fraction(self, values: np.ndarray) -> np.ndarray:
        return (values - self.lower + 0.5) / self.size

    def decode(self, number: float) -> int:
        return int(number)


@dataclass(frozen=True)
class Choice(Input):
    """One of some equally likely categories, whose `coordinates` are in no order."""

    categories: tuple[str, ...]
    coordinates: tuple[float, ...]

    def quantile(self, fractions: np.ndarray) -> np.ndarray:
        return Count(0, len(self.categories)).quantile(fractions)

    def fraction(self, values: np.ndarray) -> np.ndarray:
        return Count(0, len(self.categories)).fraction(values)

    def coordinate(self, values: np.ndarray) -> np.ndarray:
        return np.take(self.coordinates, np.asarray(values, int))

    def encode(self, value: str) -> float:
        return self.categories.index(value)

    def decode(self, number: float) -> str:
        return self.categories[int(number)]


@dataclass(frozen=True)
class Uncertain(Input):
    """An input with a frozen SciPy distribution.

    The simulator is linear in it. If it is `heavy`, that holds in its bulk, and the simulator is
    logarithmic in its tails, so that the outputs have a variance.
    """

    distribution: Any
    heavy: bool = False

    def quantile(self, fractions: np.ndarray) -> np.ndarray:
        return self.distribution.ppf(fractions)

    def fraction(self, values: np.ndarray) -> np.ndarray:
        return self.distribution.cdf(values)

    @cached_property
    def _landmarks(self) -> np.ndarray:
        return self.distribution.ppf([0.005, 0.25, 0.5, 0.75, 0.995])

    def _warp(self, values: np.ndarray) -> np.ndarray:
        _, first_quartile, median, third_quartile, _ = self._landmarks
        standard = (values - median) / (third_quartile - first_quartile)
        return np.arcsinh(standard) if self.heavy else standard

    @cached_property
    def _bulk(self) -> Range:
        return Range(*self._warp(self._landmarks[[0, -1]]))

    def coordinate(self, values: np.ndarray) -> np.ndarray:
        return self._bulk.fraction(self._warp(values))
