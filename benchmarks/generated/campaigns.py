"""Puts a problem to the package, as a user would."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numpy.random import Generator

import torchgradent as tg
from benchmarks.generated.inputs import Choice, Count, Input, Uncertain
from benchmarks.generated.problem import AXIS, COSTS, FIDELITY, NOWHERE, SEED, Problem, stream
from benchmarks.generated.questions import (
    MIX,
    Experiment,
    Goal,
    draw_experiment,
    draw_goal,
    draw_limits,
    draw_threshold,
    has_distributions,
    subject,
)


def _declared(own: Input) -> Any:
    match own:
        case Count():
            return tg.Integer(own.lower, own.lower + own.size - 1)
        case Choice():
            return tg.Choice(list(own.categories))
        case Uncertain():
            return own.distribution
    return own.lower, own.upper


def _feasible(problem: Problem) -> Callable[..., bool] | None:
    if problem.infeasible is NOWHERE:
        return None
    return lambda **row: bool(problem.is_feasible(problem.point(row)))


def new_design(problem: Problem, **purpose: Any) -> tg.SequentialDesign:
    """Returns a design of the problem with no runs. The keywords go to the design."""
    inputs = {name: _declared(own) for name, own in problem.inputs.items()}
    if problem.low_fidelity:
        inputs[FIDELITY] = tg.Fidelity(COSTS)
    if problem.quietness < 1:
        inputs[SEED] = tg.Seed()
    return tg.SequentialDesign(
        inputs,
        problem.seed,
        outputs=list(problem.outputs),
        log_scale=[name for name, own in {**problem.inputs, **problem.outputs}.items() if own.log],
        axes={"y": AXIS} if problem.gap_rate else None,
        noisy=problem.noise > 0,
        feasible=_feasible(problem),
        correlations={("a", "b"): problem.correlation} if problem.correlation else None,
        **purpose,
    )


def _standard(problem: Problem, name: str, index: str = "") -> str:
    """Writes the formula for an output without its units."""
    own = problem.outputs[name]
    if own.log:
        return f"(log({name}{index} / {abs(float(own.scale))!r}) / {float(own.growth)!r})"
    return f"(({name}{index} - {own.offset!r}) / {own.scale!r})"


def _objective(problem: Problem) -> str:
    if not problem.has_formulas:
        return subject(problem)
    y = _standard(problem, "y")
    y = y if problem.outputs["y"].length == 1 else f"mean{y}"
    return f"({y} + {MIX} * {_standard(problem, 'g', subject(problem)[1:])})"


def _constrained(problem: Problem) -> str:
    if not problem.has_formulas:
        return "g"
    return f"{_standard(problem, 'g')} + {MIX} * abs({_standard(problem, 'y')} - 0.5)"


def goal_keywords(problem: Problem, goal: Goal, is_front: bool = False) -> dict[str, Any]:
    """Returns the keywords that give a design this goal. A front also minimises `g`."""
    second = f", -{subject(problem, 'g')}" if is_front else ""
    keywords: dict[str, Any] = {
        "objective": f"{'-' * (goal.sign < 0)}{_objective(problem)}{second}"
    }
    if goal.bound is not None:
        relation = "<=" if goal.side > 0 else ">="
        keywords["outcome_constraints"] = [f"{_constrained(problem)} {relation} {goal.bound!r}"]
    if goal.tolerances:
        keywords["tolerances"] = goal.tolerances
    if has_distributions(problem):
        keywords["reliability"] = goal.reliability
    return keywords


def limit_keywords(problem: Problem) -> dict[str, Any]:
    """Returns the keywords that make a design narrow the chance of breaking either limit."""
    pairs = zip((subject(problem), _constrained(problem)), draw_limits(problem), strict=True)
    limits = [f"{text} {'>=' if own.below else '<='} {own.level!r}" for text, own in pairs]
    return {"outcome_constraints": limits}


def measurements(problem: Problem, experiment: Experiment) -> dict[str, Any]:
    """Returns the keywords that give a calibration this experiment."""
    known = [name for j, name in enumerate(problem.inputs) if j not in experiment.unknown]
    axis = {AXIS: list(range(experiment.Y.shape[1]))} if problem.gap_rate else {}
    rows = [
        {name: problem.named(x)[name] for name in known} | axis | {"y": y.squeeze().tolist()}
        for x, y in zip(experiment.X, experiment.Y, strict=True)
    ]
    sd = None if experiment.is_learned else experiment.sd
    return {"observations": rows, "sd": sd, "discrepancy": experiment.discrepancy or None}


def reloaded(problem: Problem, design: tg.SequentialDesign) -> tg.SequentialDesign:
    """Returns the design as it is read from its file, if the problem has that feature."""
    if not problem.is_reloaded:
        return design
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "campaign.json")
        design.save(path)
        return tg.SequentialDesign.load(path, feasible=_feasible(problem))


def _spent(problem: Problem, design: tg.SequentialDesign) -> float:
    """Returns the cost of the runs so far, in high-fidelity runs."""
    if not problem.low_fidelity or not design.runs:
        return len(design.runs)
    return design.to_frame()[FIDELITY].map(COSTS).astype(float).sum() / COSTS["fine"]


def _run(problem: Problem, design: tg.SequentialDesign, budget: int, rng: Generator) -> None:
    """Spends the budget. A batch is asked for by hand, and told in reverse."""
    if problem.batch == 1:
        design.run(lambda **row: problem.run(row, rng), budget, progress=False)
        return
    while _spent(problem, design) < budget:
        rows = design.suggest(problem.batch)
        design.tell([row | problem.run(row, rng) for row in reversed(rows)])


def _campaign(problem: Problem, runs: int, **purpose: Any) -> tg.SequentialDesign:
    """Runs a campaign. With a cheap solver, its budget is the cost of half as many runs."""
    budget = runs // 2 if problem.low_fidelity else runs
    rng = stream(problem.seed, "runs")
    design = new_design(problem, **purpose)
    for stage in (3 * budget // 4, budget):
        _run(problem, design, stage, rng)
        if problem.has_sheet and not any(purpose.values()):
            design.observe(**measurements(problem, draw_experiment(problem, "strong")))
        design = reloaded(problem, design)
    return design


def emulation(problem: Problem) -> tg.SequentialDesign:
    """Runs a campaign for the whole box, or for the threshold if the problem seeks it."""
    level = {"y": draw_threshold(problem).level} if problem.seeks_level else None
    return _campaign(problem, 5 * problem.dim + 20, level=level)


def optimisation(problem: Problem) -> tg.SequentialDesign:
    """Runs a campaign for the best setting."""
    return _campaign(problem, 2 * problem.dim + 18, **goal_keywords(problem, draw_goal(problem)))


def trade_off(problem: Problem) -> tg.SequentialDesign:
    """Runs a campaign for the front."""
    keywords = goal_keywords(problem, draw_goal(problem), is_front=True)
    return _campaign(problem, 2 * problem.dim + 18, **keywords)


def reliability(problem: Problem) -> tg.SequentialDesign:
    """Runs a campaign for the chance of a violation."""
    return _campaign(problem, 5 * problem.dim + 20, **limit_keywords(problem))
