"""The answers that users hold."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchgradent._values import Level


@dataclass(frozen=True)
class Estimate:
    """A number, with its 95% interval."""

    mean: float
    lower: float
    upper: float

    @staticmethod
    def of(mean: float, draws: np.ndarray) -> tuple[float, float, float]:
        """Of a share."""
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


@dataclass(frozen=True, eq=False)
class Outcome:
    """An output at one setting: floats, or for a curve arrays. The interval is of 95%."""

    mean: Any
    sd: Any
    lower: Any
    upper: Any

    @classmethod
    def of(cls, *fields: np.ndarray) -> Outcome:
        return cls(*(field if field.ndim else float(field) for field in fields))


@dataclass(frozen=True, eq=False)
class Best:
    """The best setting that a campaign has found.

    Attributes:
        inputs: The setting, as `suggest` gives one.
        outputs: By name. Under tolerances, their spread includes what the errors add.
        prob_feasible: That the constraints are met there, and the solver works.
    """

    inputs: dict[str, Level]
    outputs: dict[str, Outcome]
    prob_feasible: float


@dataclass(frozen=True, eq=False)
class Calibration:
    """The posterior of the unknown inputs, by name.

    Attributes:
        samples: Equally weighted joint draws, in the user's units, with a choice as its levels.
        inputs: Each one's `mean`, and its central 95% interval. For a choice, each level's
            probability.
    """

    samples: dict[str, np.ndarray]
    inputs: dict[str, Any]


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
