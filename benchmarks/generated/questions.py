"""Draws what is asked of a problem: a threshold, a goal, and measurements to calibrate to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from benchmarks.generated.inputs import Range, Uncertain
from benchmarks.generated.problem import Problem, stream

# The standard deviation of a measurement, as a share of the output's, for each strength of data.
MEASUREMENT_ERRORS = {"strong": 0.05, "weak": 3.0}
MEASURED_ROWS = 4
# In a formula, the other output has this weight.
MIX = 0.3


def subject(problem: Problem, name: str = "y") -> str:
    """Returns the name of the number that questions are about: an output, or its middle value."""
    length = problem.outputs[name].length
    return name if length == 1 else f"{name}[{length // 2}]"


def middle(values: np.ndarray) -> np.ndarray:
    """Picks the `subject` from `... x length` values of `y`."""
    return values[..., values.shape[-1] // 2]


def is_uncertain(problem: Problem) -> np.ndarray:
    """Marks the inputs that have distributions."""
    return np.array([isinstance(own, Uncertain) for own in problem.inputs.values()])


def has_distributions(problem: Problem) -> bool:
    return bool(is_uncertain(problem).any())


def objective(problem: Problem, X: np.ndarray) -> np.ndarray:
    """Returns the `n` values of the objective: the `subject`, or a formula in both outputs."""
    if not problem.has_formulas:
        return middle(problem.values("y", X))
    return problem.standard("y", X).mean(1) + MIX * middle(problem.standard("g", X))


def constrained(problem: Problem, X: np.ndarray) -> np.ndarray:
    """Returns the `n x length` values that a constraint is on: `g`, or a formula in both."""
    if not problem.has_formulas:
        return problem.values("g", X)
    return problem.standard("g", X) + MIX * np.abs(problem.standard("y", X) - 0.5)


def usable_points(problem: Problem, count: int, purpose: str) -> np.ndarray:
    """Returns those of `count` sampled points that are feasible, and give every output."""
    X = problem.sample(count, stream(problem.seed, purpose))
    is_given = np.all([problem.gives(name, X) for name in problem.outputs], 0)
    return X[problem.is_feasible(X) & is_given]


def _quantile(problem: Problem, values: np.ndarray, share: float) -> float:
    """Returns one of the values, which may be exactly that of a plateau.

    Noisy runs cannot show that a plateau is exactly at a limit, so there it counts as one value.
    """
    values = np.unique(values) if problem.noise else values
    return float(np.quantile(values, share, method="nearest"))


@dataclass(frozen=True)
class Threshold:
    """The event that the `subject` is strictly above a level, or strictly below it."""

    level: float
    below: bool

    def is_passed(self, values: np.ndarray) -> np.ndarray:
        return values < self.level if self.below else values > self.level


def draw_threshold(problem: Problem) -> Threshold:
    """Draws an event, which may be rare if the campaign is spent on it."""
    rng = stream(problem.seed, "threshold")
    rarest = -3.5 if has_distributions(problem) else -2.5
    share = 0.6 * 10 ** rng.uniform(rarest if problem.seeks_level else -1.3, 0)
    values = middle(problem.values("y", usable_points(problem, 2**15, "levels")))
    below = bool(rng.random() < 0.5)
    threshold = Threshold(_quantile(problem, values, share if below else 1 - share), below)
    # Nothing lies beyond a plateau, so the question is then about its other side.
    return threshold if threshold.is_passed(values).any() else Threshold(threshold.level, not below)


@dataclass(frozen=True)
class Goal:
    """What makes a setting the best.

    Attributes:
        sign: 1 to maximise the `subject`, and -1 to minimise it.
        side, bound: The constraint is that `side * constrained <= side * bound`, all along a curve.
            With no constraint, `bound` is `None`.
        tolerances: By name, the standard deviation of the error in setting an input.
        reliability: How often the setting must be safe.
    """

    sign: int
    side: int
    bound: float | None
    tolerances: dict[str, float]
    reliability: float = 0.95


def draw_goal(problem: Problem) -> Goal:
    """Draws a goal whose constraint, if it has one, a third to two thirds of the settings meet."""
    rng = stream(problem.seed, "goal")
    sign, side = rng.choice([-1, 1], 2).tolist()
    bound, reliability = None, 0.95
    X = usable_points(problem, 1024, "bounds")
    if has_distributions(problem):
        reliability = float(stream(problem.seed, "reliability").choice([0.9, 0.99, 0.999]))
        draws = problem.sample(4096, stream(problem.seed, "scatter"))
        X = np.where(is_uncertain(problem), draws, X[:16, None])
    if problem.is_constrained:
        worst = (side * constrained(problem, X.reshape(-1, problem.dim))).max(1)
        worst = np.quantile(worst.reshape(len(X), -1), reliability, 1, method="higher")
        bound = side * _quantile(problem, worst, rng.uniform(0.33, 0.67))
    tolerances = {
        name: problem.tolerance * (own.upper - own.lower)
        for name, own in problem.inputs.items()
        if problem.tolerance and isinstance(own, Range)
    }
    return Goal(sign, side, bound, tolerances, reliability)


def draw_limits(problem: Problem) -> tuple[Threshold, Threshold]:
    """Draws two ways to fail: for the `subject`, and for any of the `constrained` values."""
    rng = stream(problem.seed, "limits")
    X, thresholds = usable_points(problem, 2**14, "levels"), []
    for values in (middle(problem.values("y", X))[:, None], constrained(problem, X)):
        side = rng.choice([-1, 1])
        worst = (side * values).max(1)
        # Nothing lies beyond a plateau, so the limit is then on its other side.
        if np.mean(worst == worst.max()) > 0.001:
            side, worst = -side, (-side * values).max(1)
        level = side * _quantile(problem, worst, 1 - 10 ** rng.uniform(-3, -1))
        thresholds.append(Threshold(float(level), bool(side < 0)))
    return thresholds[0], thresholds[1]


@dataclass(frozen=True)
class Experiment:
    """Measurements of `y`, made at true values of the unknown inputs that came from their prior.

    Attributes:
        unknown: The indices of the inputs to calibrate.
        X: The `r x d` true points, which share their unknown inputs.
        Y: The `r x length` measurements.
        sd: The standard deviation of their errors.
        is_learned: Whether that is withheld.
        discrepancy: How wrong the solver is, as a share of its value. If it is not 0, the rows all
            have one setting, so that this error varies only along a curve.
    """

    unknown: list[int]
    X: np.ndarray
    Y: np.ndarray
    sd: float
    is_learned: bool = False
    discrepancy: float = 0.0


def along_a_curve(length: int) -> np.ndarray:
    """Returns the correlation of a discrepancy along a curve: Matérn's, over a quarter of its
    length."""
    places = np.linspace(0, 1, length)
    r = 5**0.5 * abs(places[:, None] - places) / 0.25
    return (1 + r + r**2 / 3) * np.exp(-r)


def completed(rows: np.ndarray, unknown: list[int], draws: np.ndarray) -> np.ndarray:
    """Returns `n x r x d` points: the `r` rows, with the unknown inputs of each of `n` draws."""
    points = np.repeat(rows[None], len(draws), 0)
    points[:, :, unknown] = draws[:, None, unknown]
    return points


def draw_experiment(problem: Problem, strength: str) -> Experiment:
    """Draws an experiment. The prior is conditional on every row's being feasible."""
    rng = stream(problem.seed, f"{strength} experiment")
    count = rng.integers(1, min(problem.dim - 1, 2) + 1)
    unknown = sorted(rng.choice(problem.dim, count, replace=False).tolist())
    usable = usable_points(problem, 1024, "rows")
    # The rows share the unknown inputs of one point, so some setting is feasible at them all.
    rows = completed(usable, unknown, usable[:1])[0]
    is_learned, is_wrong = (problem.has_sheet and strength == own for own in ("strong", "weak"))
    rows = rng.choice(rows[problem.is_feasible(rows)], MEASURED_ROWS * (3 if is_learned else 1))
    rows = rows[[0] * len(rows)] if is_wrong else rows
    points = completed(rows, unknown, problem.quantiles(rng.random((1024, problem.dim))))
    X = points[problem.is_feasible(points).all(1)][0]
    sd = MEASUREMENT_ERRORS[strength] * float(problem.values("y", usable).std())
    world, share = problem.values("y", X), 0.0
    if is_wrong:  # The solver's error is about as large as the measurements'.
        share = min(sd / float(abs(problem.values("y", usable)).mean()), 0.2)
        errors = np.linalg.cholesky(along_a_curve(world.shape[1])) @ rng.normal(size=world.shape[1])
        world = world * (1 + share * errors)
    return Experiment(unknown, X, rng.normal(world, sd), sd, is_learned, share)
