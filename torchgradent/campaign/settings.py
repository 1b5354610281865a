"""The choices that define a campaign, as they are stored."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torchgradent._checks import check_choice, check_count, check_level, check_probability
from torchgradent._limits import MAX_CANDIDATES, MAX_RUNS, starting_runs
from torchgradent._values import as_number
from torchgradent.campaign.goal import read_constraints, read_objective, read_tolerances
from torchgradent.space.fields import Choice
from torchgradent.space.space import Point, Space
from torchgradent.tables.results import Outputs

STRATEGIES = ("default", "paper", "alm", "mice", "vigf", "alc", "custom")
MODELS = ("deep", "stationary")


@dataclass(frozen=True)
class Settings:
    """A campaign's settings, which `SequentialDesign` describes.

    A function can't be stored, so only its presence is: as the strategy `"custom"`, or as
    `constrained`. `asinh` says whether an output may be modelled through one. No user sets it: it
    is true of each new campaign, and false of one from an earlier format.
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
            object.__setattr__(self, "objective", read_objective(self.objective) or None)
        object.__setattr__(self, "outcome_constraints", read_constraints(self.outcome_constraints))
        if self.tolerances is not None:
            object.__setattr__(self, "tolerances", read_tolerances(self.tolerances) or None)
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
        goals = {"A `level`": self.has_level, "An `objective`": self.objective}
        for (goal, is_set), none in zip(goals.items(), ("level={}", "objective=''"), strict=True):
            if is_set and self.strategy != "default":
                raise ValueError(
                    f"{goal} needs the default strategy, but this one is {self.strategy!r}. Leave "
                    f"one of them out, or pass `{none}` to drop a stored one."
                )
        for name in ("outcome_constraints", "tolerances"):
            if getattr(self, name) and not self.objective:
                raise ValueError(
                    f"`{name}` need an `objective`. Give one, or to find where an output crosses "
                    "a limit, use `level`."
                )

    def with_given(self, given: dict[str, Any]) -> Settings:
        """Applies the `given` settings. A level replaces a stored objective, and vice versa."""
        dropped: dict[str, Any] = {"level": None} if given.get("objective") else {}
        if given.get("level") not in (None, {}) or given.get("objective") == "":
            dropped = {"objective": None, "outcome_constraints": (), "tolerances": None}
        return replace(self, **dropped | given)

    @property
    def has_level(self) -> bool:
        return self.level not in (None, {})

    @property
    def widening(self) -> float:
        """How much wider than the inputs' distributions the runs are spread. A level may lie far
        out in their tails."""
        return 2.5 if self.has_level else 1.4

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


def _slope(value: object) -> float:
    if not 0 < as_number(value) < math.inf:
        raise ValueError(f"Expected a positive `threshold`, but got {value}.")
    return as_number(value)
