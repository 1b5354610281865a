"""A simulator over a box, and its cached runs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import qmc

CACHE = Path(__file__).parents[1] / ".cache"
LOG = "log"


@dataclass(frozen=True)
class Simulator:
    """`run` takes physical inputs. A range is `(lower, upper)` or `(lower, upper, LOG)`."""

    run: Callable[..., Any]
    ranges: tuple[tuple[Any, ...], ...]

    @property
    def name(self) -> str:
        return self.run.__name__

    @property
    def dim(self) -> int:
        return len(self.ranges)

    @property
    def fixed_size(self) -> int:
        """The runs of a fixed design."""
        return min(40 * self.dim, 200)

    @property
    def budget(self) -> int:
        """The runs of a campaign."""
        return 60 if self.dim <= 3 else 90 if self.dim <= 5 else 120

    def __call__(self, U: Any, **settings: Any) -> np.ndarray:
        U = np.asarray(U, float)
        columns = [
            low * (high / low) ** u if log else low + (high - low) * u
            for u, (low, high, *log) in zip(np.atleast_2d(U).T, self.ranges, strict=True)
        ]
        Y = np.array([self.run(*x, **settings) for x in zip(*columns, strict=True)], float)
        return Y if U.ndim == 2 else Y[0]

    @cached_property
    def test_set(self) -> tuple[np.ndarray, np.ndarray]:
        """2,048 Sobol points, and the outputs there."""
        U = qmc.Sobol(self.dim, seed=2048).random(2048)
        return U, cached(self.name, lambda: self(U))

    @cached_property
    def slopes(self) -> np.ndarray:
        """At the test points. They are secants over 0.02, so that a jump has one."""

        def secant(step: np.ndarray) -> np.ndarray:
            above, below = ((self.test_set[0] + s).clip(0, 1) for s in (step, -step))
            return (self(above) - self(below)) / (above - below).sum(-1)

        steps = 0.01 * np.eye(self.dim)
        return cached(f"{self.name}-slopes", lambda: np.hypot.reduce([*map(secant, steps)]))

    @property
    def level(self) -> float:
        """A limit that the output crosses: halfway between its 5th and 95th percentiles."""
        return float(np.quantile(self.test_set[1], [0.05, 0.95]).mean())


def cached(name: str, make: Callable[[], np.ndarray]) -> np.ndarray:
    if not (path := CACHE / f"{name}.npy").exists():
        CACHE.mkdir(exist_ok=True)
        np.save(path, make())
    return np.load(path)


def latin_hypercube(n: int, d: int, seed: int) -> np.ndarray:
    return qmc.LatinHypercube(d, seed=seed).random(n)


def over(*ranges: tuple[Any, ...]) -> Callable[[Callable[..., Any]], Simulator]:
    return lambda run: Simulator(run, ranges)
