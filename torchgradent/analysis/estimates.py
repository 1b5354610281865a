"""The answers that users hold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Estimate:
    """A share, with its 95% interval."""

    mean: float
    lower: float
    upper: float

    @staticmethod
    def of(mean: float, draws: np.ndarray) -> tuple[float, float, float]:
        lower, upper = np.quantile(draws, [0.025, 0.975])
        mean, lower, upper = np.clip([mean, min(lower, mean), max(upper, mean)], 0, 1).tolist()
        return mean, lower, upper


@dataclass(frozen=True)
class Exceedance(Estimate):
    """The share of the feasible points at which the simulator works and is above the level.

    Attributes:
        unknown: The share at which it probably fails. If those were above too, add this.
        population: Whether the interval allows for the error of sampling. If not, it is for the
            share of the very points that were given.
    """

    unknown: float
    population: bool = True


@dataclass(frozen=True)
class Sensitivity:
    """Sobol indices, as shares of the output's variance, by the name of the input.

    Attributes:
        first: What each input explains alone.
        total: That, and all its interactions.
        unknown: The share of the box at which the simulator probably fails. The emulator's guess
            is used there, and the intervals do not allow for that.
    """

    first: dict[str, Estimate]
    total: dict[str, Estimate]
    unknown: float
