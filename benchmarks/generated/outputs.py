"""The closed-form outputs: a shape across a curved front, a smooth trend, and units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

# Parameters are drawn for this many inputs, and a problem uses the first few.
MAX_INPUTS = 8
# Each shape is a function of the signed distance from the front, and of a trend within [-1, 1].
SHAPES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "jump": lambda distance, trend: (distance > 0) + 0.5 * trend,
    "kink": lambda distance, trend: 3 * np.abs(distance) + 0.5 * trend,
    "plateau": lambda distance, trend: np.maximum(0, distance) * (3 + trend),
    "valley": lambda distance, trend: 0.5 * trend - np.exp(-((distance / 0.12) ** 2)),
    "smooth": lambda distance, trend: np.sin(3 * distance) + 0.5 * trend,
}


@dataclass(frozen=True)
class Wave:
    """A smooth function of the coordinates, within [-1, 1], in which the inputs interact."""

    frequencies: np.ndarray
    phases: np.ndarray

    @classmethod
    def draw(cls, rng: Generator) -> Wave:
        return cls(rng.uniform(1, 4, MAX_INPUTS), rng.uniform(0, 2 * np.pi, MAX_INPUTS))

    def __call__(self, Z: np.ndarray) -> np.ndarray:
        d = Z.shape[1]
        waves = np.sin(self.frequencies[:d] * Z + self.phases[:d])
        return 0.7 * waves.mean(1) + 0.3 * waves[:, 0] * waves[:, -1]


@dataclass(frozen=True)
class Front:
    """A curved surface that passes near the middle of the box."""

    normal: np.ndarray
    offset: float
    bend: Wave

    @classmethod
    def draw(cls, rng: Generator) -> Front:
        normal = rng.choice([-1, 1], MAX_INPUTS) * rng.uniform(0.2, 1, MAX_INPUTS)
        return cls(normal, rng.uniform(-0.12, 0.12), Wave.draw(rng))

    def distance(self, Z: np.ndarray) -> np.ndarray:
        """Returns the approximate signed distance of `n x d` coordinates from the surface."""
        normal = self.normal[: Z.shape[1]]
        return (Z - 0.5) @ normal / np.linalg.norm(normal) - self.offset + 0.15 * self.bend(Z)


@dataclass(frozen=True)
class Output:
    """One output of a simulator: a number, or a curve along which the front moves.

    Its *standard* values are of order 1. They are linear in the output, or on a log scale in its
    logarithm.

    Attributes:
        length: The number of values, which is 1 unless it is a curve.
        growth: On a log scale, the change in the logarithm for a unit of the standard values.
            Otherwise it is 0.
    """

    shape: str
    front: Front
    trend: Wave
    offset: float
    scale: float
    length: int = 1
    growth: float = 0.0

    @classmethod
    def draw(cls, shape: str, front: Front, rng: Generator) -> Output:
        scale = rng.choice([-1, 1]) * 10 ** rng.uniform(-6, 6)
        offset = scale * rng.choice([0, 3, -100, 1e5])
        return cls(shape, front, Wave.draw(rng), float(offset), float(scale))

    @property
    def log(self) -> bool:
        return self.growth > 0

    def standard(self, Z: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """Returns the `n x length` standard values at `n x d` coordinates.

        The front is moved by `shift`.
        """
        along = 0.06 * (np.arange(self.length) - self.length // 2)
        distance = self.front.distance(Z)[:, None] - along - shift
        values = SHAPES[self.shape](distance, self.trend(Z)[:, None])
        # An exponential of the values themselves could have no variance.
        return np.arcsinh(values) if self.log else values

    def in_units(self, standard: np.ndarray) -> np.ndarray:
        if self.log:
            return abs(self.scale) * np.exp(self.growth * standard)
        return self.offset + self.scale * standard

    def without_units(self, values: np.ndarray) -> np.ndarray:
        """Converts values in the user's units to standard values."""
        if self.log:
            return np.log(values / abs(self.scale)) / self.growth
        return (values - self.offset) / self.scale
