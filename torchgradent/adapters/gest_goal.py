"""The goal that a VOCS states, as arguments of `SequentialDesign`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from gest_api.vocs import (
    VOCS,
    BoundsConstraint,
    GreaterThanConstraint,
    LessThanConstraint,
    MaximizeObjective,
    MinimizeObjective,
)

from torchgradent._limits import MAX_OBJECTIVES
from torchgradent._warn import warn
from torchgradent.campaign.file import loads
from torchgradent.campaign.goal import Goal
from torchgradent.campaign.settings import Settings, read_constraints
from torchgradent.design.access import ledger_of
from torchgradent.design.sequential_design import SequentialDesign


def goal_arguments(
    vocs: VOCS, inputs: dict[str, Any], options: dict[str, Any], stored: Settings
) -> dict[str, Any]:
    """Returns the objective and the constraints to add to the user's `options`.

    It writes nothing, so a goal that is refused leaves a checkpoint as it was.
    """
    objective = _objective(vocs, options, stored)
    if not objective:
        if vocs.constraints:
            raise ValueError(
                f"The constraints {list(vocs.constraints)} need an objective to optimise, but "
                "this generator would only emulate. Give it one, or make them objectives, and pass "
                "`level=` to map their limits."
            )
        return {"objective": objective}

    def parsed(constraints: list[str]) -> Goal:
        design = SequentialDesign(
            inputs, outputs=options["outputs"], objective=objective, outcome_constraints=constraints
        )
        goal = ledger_of(design).campaign.goal
        assert goal is not None
        return goal

    constraints = [text for pair in vocs.constraints.items() for text in _inequalities(*pair)]
    goal = parsed(constraints)
    if problem := contradiction(vocs, goal):
        raise ValueError(f"{problem} Leave `objective=` out, or make the two agree.")
    bounds = {limit.quantity: limit.bound for limit in goal.limits}
    given = options.get("outcome_constraints")
    others = [*(stored.outcome_constraints if given is None else read_constraints(given))]
    for text, limit in zip(others, parsed(others).limits, strict=True):
        if given is None and (leaf := limit.quantity.plain) and leaf.name in vocs.constraints:
            continue  # The VOCS takes the place of what a checkpoint holds for this output.
        if limit.quantity not in bounds:
            constraints.append(text)
        elif limit.bound != bounds[limit.quantity]:
            raise ValueError(
                f"`outcome_constraints` has {text!r}, but the VOCS puts that limit at "
                f"{bounds[limit.quantity]}. Leave one of them out."
            )
    return {"objective": objective, "outcome_constraints": constraints}


def contradiction(vocs: VOCS, goal: Goal) -> str | None:
    """Says how a campaign's objective goes against the directions in the VOCS, if it does."""
    signs = _signs(vocs)
    verbs = {1: "maximise", -1: "minimise"}
    for own in goal.objectives if signs else ():
        if own.plain is None or signs.get(own.plain.name) != own.sign:
            wanted = " and ".join(f"{verbs[sign]} {name!r}" for name, sign in signs.items())
            return (
                f"The VOCS says to {wanted}, but the campaign's objective is to "
                f"{verbs[int(own.sign)]} {str(own)!r}."
            )
    return None


def _signs(vocs: VOCS) -> dict[str, int]:
    """Returns 1 for each objective to maximise, and -1 for each to minimise."""
    return {
        name: 1 if isinstance(aim, MaximizeObjective) else -1
        for name, aim in vocs.objectives.items()
        if isinstance(aim, MaximizeObjective | MinimizeObjective)
    }


def _objective(vocs: VOCS, options: dict[str, Any], stored: Settings) -> str | None:
    """Returns the objective. An empty string drops a checkpoint's, and `None` changes nothing."""
    if options.get("objective") is not None:
        return options["objective"]
    signs = _signs(vocs)
    level = stored.level if options.get("level") is None else options["level"]
    if level not in (None, {}):
        return None
    if signs and (options.get("strategy") is not None or stored.strategy != "default"):
        return ""
    if len(signs) > MAX_OBJECTIVES and not stored.objective:
        warn(
            f"GradEntGenerator emulates {list(signs)}, and optimises at most {MAX_OBJECTIVES} "
            "objectives. Pass `objective=` to choose some, or `objective=''` to emulate them "
            "without this warning."
        )
    # Of several objectives, a checkpoint keeps those that `objective=` once chose.
    if not 0 < len(signs) <= MAX_OBJECTIVES or (len(signs) > 1 and stored.objective):
        return stored.objective
    return ", ".join(name if sign > 0 else f"-{name}" for name, sign in signs.items())


def _inequalities(name: str, constraint: Any) -> list[str]:
    """Writes a constraint as `outcome_constraints` takes it. An open end needs no inequality."""
    if isinstance(constraint, BoundsConstraint):
        lower, upper = constraint.range
    elif isinstance(constraint, LessThanConstraint):
        lower, upper = -math.inf, constraint.value
    elif isinstance(constraint, GreaterThanConstraint):
        lower, upper = constraint.value, math.inf
    else:
        raise ValueError(
            f"Expected the constraint {name!r} to be LESS_THAN, GREATER_THAN or BOUNDS, but got "
            f"{constraint!r}."
        )
    ends = [(">=", lower, -math.inf), ("<=", upper, math.inf)]
    return [f"{name} {relation} {bound}" for relation, bound, open_ in ends if bound != open_]


def stored_settings(checkpoint: Any) -> Settings:
    """Returns the settings of the campaign that is to be resumed, or the defaults."""
    if checkpoint is None or not Path(checkpoint).is_file():
        return Settings()
    return loads(Path(checkpoint).read_bytes(), Path(checkpoint)).settings
