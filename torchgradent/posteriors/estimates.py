"""The answers that users hold."""

from __future__ import annotations

from dataclasses import dataclass, field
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
        """Returns the estimate of a proportion and its 95% interval, from `draws` of it.

        The interval is widened to hold `mean`, and all three are clipped to [0, 1].
        """
        lower, upper = np.quantile(draws, [0.025, 0.975])
        mean, lower, upper = np.clip([mean, min(lower, mean), max(upper, mean)], 0, 1).tolist()
        return mean, lower, upper


@dataclass(frozen=True)
class Exceedance(Estimate):
    """The share of the feasible points at which the simulator gives a value above the threshold.

    Attributes:
        unknown: The share at which it probably fails, or is missing the output. If those were
            above too, add this.
        population: Whether the interval allows for the error of sampling. If not, it is for the
            share of the very points that were given.
    """

    unknown: float
    population: bool = True


@dataclass(frozen=True)
class Violation(Estimate):
    """The probability that the simulator works, and some constraint is broken.

    Attributes:
        unknown: The probability that the simulator fails, or is missing a constrained output.
        beta: The reliability index: the standard normal quantile of `1 - mean`.
        point: The likeliest inputs that break a constraint, by name, or `None` if none was found.
            It is FORM's design point: the nearest to the origin, in independent normal scores.
        each: The probability of breaking each constraint, under its text as it was given.
    """

    unknown: float
    beta: float
    point: dict[str, Level] | None
    each: dict[str, Estimate]


@dataclass(frozen=True, eq=False)
class Outcome:
    """An output at one setting, with its 95% interval. Each is a float, or an array for a curve.

    `axis` has the places of a curve that has its own axis.
    """

    mean: Any
    sd: Any
    lower: Any
    upper: Any
    axis: np.ndarray | None = None

    @classmethod
    def of(cls, *fields: np.ndarray, axis: np.ndarray | None = None) -> Outcome:
        mean, sd, lower, upper = (field if field.ndim else float(field) for field in fields)
        return cls(mean, sd, lower, upper, axis)


@dataclass(frozen=True, eq=False)
class Best:
    """The best setting that a campaign has found, or one point of its Pareto front.

    Attributes:
        inputs: The setting, as `suggest` gives one, without the inputs that have distributions.
        outputs: The outputs by name. Their spread includes what tolerances and distributions add.
        prob_feasible: The probability that it is safe: it is feasible, the solver works and gives
            the goal's outputs, and the constraints are met.
        objectives: The mean of each objective, under its text without any leading minus.
    """

    inputs: dict[str, Level]
    outputs: dict[str, Outcome]
    prob_feasible: float
    objectives: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Calibration:
    """The posterior of the unknown inputs, by name.

    Attributes:
        samples: Equally weighted joint draws, in the user's units, with a choice as its categories.
        inputs: Each input's `mean`, and its central 95% interval. For a choice, the probability of
            each category.
        sd: The standard deviation of the measurements' error, for each output that had none given.
    """

    samples: dict[str, np.ndarray]
    inputs: dict[str, Any]
    sd: dict[str, Estimate] = field(default_factory=dict)


@dataclass(frozen=True)
class Sensitivity:
    """Sobol indices, as shares of the output's variance, by the name of the input.

    Attributes:
        first: The first-order indices: what each input explains alone.
        total: The total indices: what each input explains alone and in all its interactions.
        unknown: The share of the box at which the simulator probably fails. The emulator's guess
            is used there, and the intervals do not allow for that.
    """

    first: dict[str, Estimate]
    total: dict[str, Estimate]
    unknown: float
