"""The choices that define a campaign, as they are stored."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torchgradent._checks import check_choice, check_count, check_level, check_probability
from torchgradent._limits import MAX_CANDIDATES, MAX_RELIABILITY, MAX_RUNS, starting_runs
from torchgradent._values import as_number
from torchgradent.space.fields import Choice
from torchgradent.space.space import Point, Space
from torchgradent.tables.results import Outputs

STRATEGIES = ("default", "paper", "alm", "mice", "vigf", "alc", "custom")
MODELS = ("deep", "stationary")


@dataclass(frozen=True)
class Settings:
    """A campaign's settings, which `SequentialDesign` describes.

    A function can't be stored, so only its presence is: as the strategy `"custom"`, or as
    `constrained`. `asinh` says whether an output may be modelled through one, and `varied_noise`
    whether noise may vary over the box. No user sets those: they are true of each new campaign, and
    false of one from an earlier format. `observed` holds the arguments of `observe`.
    """

    seed: int = 0
    strategy: str = "default"
    model: str = "deep"
    threshold: float | dict[str, float] | None = None
    delta: float = 0.75
    num_initial: int | None = None
    num_candidates: int | None = None
    constrained: bool = False
    pool: tuple[Point, ...] | None = None
    noisy: bool = False
    level: float | dict[str, float] | None = None
    objective: str | None = None
    outcome_constraints: tuple[str, ...] = ()
    tolerances: dict[str, float] | None = None
    asinh: bool = False
    reliability: float | None = None
    varied_noise: bool = False
    observed: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        check_choice(self.strategy, "strategy", STRATEGIES)
        check_choice(self.model, "model", MODELS)
        # NumPy's numbers are accepted, and JSON does not know them.
        for name, least, most in (
            ("seed", 0, math.inf),
            ("num_initial", 1, MAX_RUNS),
            ("num_candidates", 2, MAX_CANDIDATES),
        ):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_count(value, name, least, most))
        for name, read in (("threshold", _slope), ("level", check_level)):
            if isinstance(value := getattr(self, name), Mapping):
                object.__setattr__(self, name, {k: read(v) for k, v in value.items()})
            elif value is not None:
                object.__setattr__(self, name, read(value))
        if self.objective is not None:
            object.__setattr__(self, "objective", _read_objective(self.objective) or None)
        object.__setattr__(self, "outcome_constraints", read_constraints(self.outcome_constraints))
        if self.tolerances is not None:
            object.__setattr__(self, "tolerances", _read_tolerances(self.tolerances) or None)
        if self.reliability is not None:
            object.__setattr__(self, "reliability", _read_reliability(self.reliability))
        self._check_one_goal()
        if self.noisy not in (True, False):
            raise ValueError(f"Expected `noisy` to be True or False, but got {self.noisy!r}.")
        object.__setattr__(self, "noisy", bool(self.noisy))
        object.__setattr__(self, "delta", check_probability(self.delta, "delta"))

    def _check_one_goal(self) -> None:
        if self.has_level and self.objective:
            raise ValueError(
                "A campaign has one goal, but this one has both a `level` and an `objective`. To "
                "keep an output within a limit, use `outcome_constraints`."
            )
        if self.has_level and self.outcome_constraints:
            raise ValueError(
                "A campaign has one goal, but this one has both a `level` and "
                "`outcome_constraints`. For the chance of breaking any, make the level one of them."
            )
        if self.observed and (self.has_level or self.objective or self.outcome_constraints):
            raise ValueError(
                "A campaign has one goal, but this one has measurements to observe, and a `level`, "
                "an `objective` or constraints. `analysis.calibrate` uses any campaign's runs. To "
                "steer them, first drop the goal, with `level={}` or `objective=''`."
            )
        for goal, is_set, none in (
            ("A `level`", self.has_level, "level={}"),
            ("An `objective`", self.objective, "objective=''"),
            ("A constraint", self.outcome_constraints, "outcome_constraints=[]"),
            ("`observe`", self.observed, "design.observe([])"),
        ):
            if is_set and self.strategy != "default":
                raise ValueError(
                    f"{goal} needs the default strategy, but this one is {self.strategy!r}. Leave "
                    f"one of them out, or pass `{none}` to drop a stored one."
                )
        if (self.tolerances or self.reliability) and not self.objective:
            raise ValueError(
                "`tolerances` and `reliability` need an `objective`, since they say which setting "
                "is the best. Give one, or leave them out."
            )

    def with_given(self, given: dict[str, Any]) -> Settings:
        """Applies the `given` settings. A new goal replaces a stored one of another kind."""
        has_goal = given.get("objective") or given.get("outcome_constraints")
        dropped: dict[str, Any] = {"level": None} if has_goal else {}
        if has_goal or given.get("level") not in (None, {}):
            dropped["observed"] = None
        if given.get("level") not in (None, {}) or given.get("objective") == "":
            dropped |= dict.fromkeys(["objective", "tolerances", "reliability"])
            dropped["outcome_constraints"] = ()
        return replace(self, **dropped | given)

    @property
    def has_level(self) -> bool:
        return self.level not in (None, {})

    @property
    def widening(self) -> float:
        """How much wider than the inputs' distributions the runs are spread. A limit may lie far
        out in their tails."""
        return 2.5 if self.has_level or self.outcome_constraints else 1.4

    @property
    def maps_noise(self) -> bool:
        return self.noisy and self.varied_noise and (self.model, self.preset) == ("deep", "default")

    @property
    def preset(self) -> str:
        return "paper" if self.strategy == "paper" else "default"

    def initial(self, space: Space) -> int:
        """Returns the size of the starting design, which is that of the lowest fidelity.

        By default, it is large enough to have each category of a choice at least twice.
        """
        space = space.at(space.fidelities.high)
        levels = [len(field.levels) for field in space.fields if isinstance(field, Choice)]
        usual = starting_runs(space.dim, self.objective)
        return self.num_initial or max(usual, 2 * max(levels, default=0))

    def threshold_of(self, output: str) -> float | None:
        return self.threshold.get(output) if isinstance(self.threshold, dict) else self.threshold

    def levels(self, outputs: Sequence[str]) -> dict[str, float]:
        if isinstance(self.level, dict):
            return dict(self.level)
        return {} if self.level is None else {outputs[0]: self.level}

    def check_against(self, outputs: Outputs) -> None:
        names = list(outputs.names)
        for name, kind in (("threshold", "slope"), ("level", "level")):
            given = getattr(self, name)
            wrong = given.keys() - names if isinstance(given, dict) else len(names) > 1
            if given is not None and wrong:
                raise ValueError(
                    f"Expected `{name}` as {{name: {kind}}} for some of the outputs {names}, but "
                    f"got {given}."
                )
        for name, level in self.levels(names).items():
            if name in outputs.log and level <= 0:
                raise ValueError(f"Expected a positive `level` for {name!r}, on a log scale.")


def _read_objective(objective: Any) -> str:
    given = [objective] if isinstance(objective, str) else objective
    if not isinstance(given, list | tuple) or not all(isinstance(text, str) for text in given):
        raise ValueError(
            "Expected `objective` to be an output's name or a formula, as 'lift', or as '-drag' to "
            f"minimise it, but got {objective!r:.80}."
        )
    return ", ".join(given)


def read_constraints(constraints: Any) -> tuple[str, ...]:
    given = [constraints] if isinstance(constraints, str) else constraints
    if not isinstance(given, list | tuple) or not all(isinstance(text, str) for text in given):
        raise ValueError(
            "Expected `outcome_constraints` as a list, such as ['drag <= 0.02'], but got "
            f"{constraints!r:.80}."
        )
    return tuple(given)


def _read_tolerances(tolerances: Any) -> dict[str, float]:
    if not isinstance(tolerances, Mapping) or not all(
        0 < as_number(sd) < math.inf for sd in tolerances.values()
    ):
        raise ValueError(
            "Expected `tolerances` as {input: a positive standard deviation}, but got "
            f"{tolerances!r:.80}."
        )
    return {name: as_number(sd) for name, sd in tolerances.items()}


def _read_reliability(value: object) -> float:
    if not 0.5 <= as_number(value) <= MAX_RELIABILITY + 1e-12:
        raise ValueError(
            f"Expected `reliability` from 0.5 to {MAX_RELIABILITY}, the probability that all the "
            f"constraints hold, but got {value!r:.80}."
        )
    return as_number(value)


def _slope(value: object) -> float:
    if not 0 < as_number(value) < math.inf:
        raise ValueError(f"Expected a positive `threshold`, but got {value}.")
    return as_number(value)
