"""Draws a problem from a seed: a plain simulator, and then any mix of features.

Each feature has random numbers of its own, so a new one changes only the problems that have it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import stats

from benchmarks.generated.inputs import Choice, Count, Input, LogRange, Range, Uncertain
from benchmarks.generated.outputs import SHAPES, Front, Output
from benchmarks.generated.problem import LowFidelity, Problem, Region, stream

Feature = Callable[[Problem, Generator], Problem]
# Each feature, with the share of problems that have it. They are applied in this order.
FEATURES: dict[str, tuple[Feature, float]] = {}


def feature(name: str, share: float = 0.25) -> Callable[[Feature], Feature]:
    """Returns a decorator that enters a feature in `FEATURES`."""

    def enter(add: Feature) -> Feature:
        FEATURES[name] = add, share
        return add

    return enter


def draw_problem(seed: int) -> Problem:
    """Returns the problem of this seed. Consecutive seeds take the shapes in turn."""
    problem = _plain_problem(seed)
    for name, (add, share) in FEATURES.items():
        rng = stream(seed, name)
        if rng.random() < share:
            problem = replace(add(problem, rng), features=(*problem.features, name))
    return problem


def _plain_problem(seed: int) -> Problem:
    rng = stream(seed, "simulator")
    shape = list(SHAPES)[seed % len(SHAPES)]
    output = Output.draw(shape, Front.draw(rng), rng)
    inputs = {}
    for name in "abc"[: rng.integers(2, 4)]:
        offset, width = _draw_units(rng)
        inputs[name] = Range(offset, offset + width)
    return Problem(seed, (shape,), inputs, {"y": output})


def _draw_units(rng: Generator) -> tuple[float, float]:
    """Draws an input's offset and its scale. The offset may dwarf the scale."""
    scale = 10 ** rng.uniform(-6, 6)
    return float(scale * rng.choice([0, -0.5, 3, -100, 1e5])), scale


def _with_input(problem: Problem, name: str, own: Input) -> Problem:
    return replace(problem, inputs={**problem.inputs, name: own})


def _with_second_output(problem: Problem) -> Problem:
    """Adds `g`, which shares the shape, the front and the length of `y`."""
    y = problem.outputs["y"]
    g = Output.draw(y.shape, y.front, stream(problem.seed, "second output"))
    return replace(problem, outputs={"y": y, "g": replace(g, length=y.length)})


def _draw_region(problem: Problem, rng: Generator) -> Region:
    """Draws a region that holds a tenth to a quarter of the inputs' distribution."""
    angle = rng.uniform(0, 2 * np.pi)
    direction = float(np.cos(angle)), float(np.sin(angle))
    heights = problem.coordinates(problem.sample(256, rng))[:, :2] @ direction
    return Region(direction, float(np.quantile(heights, rng.uniform(0.75, 0.9))))


# The inputs.


@feature("counts")
def counts(problem: Problem, rng: Generator) -> Problem:
    lower = int(rng.choice([-3, 0, 1, 1000]))
    return _with_input(problem, "n", Count(lower, int(rng.choice([2, 4, 9, 50]))))


@feature("choices")
def choices(problem: Problem, rng: Generator) -> Problem:
    categories = ("steel", "brass", "tin")[: rng.integers(2, 4)]
    coordinates = rng.permutation(np.linspace(0.2, 0.8, len(categories)))
    return _with_input(problem, "metal", Choice(categories, tuple(coordinates)))


@feature("log scales")
def log_scales(problem: Problem, rng: Generator) -> Problem:
    lower = 10 ** rng.uniform(-8, 4)
    problem = _with_input(problem, "b", LogRange(lower, lower * 10 ** rng.uniform(1, 5)))
    return replace(problem, outputs={"y": replace(problem.outputs["y"], growth=rng.uniform(1, 4))})


@feature("light tails", 0.2)
def light_tails(problem: Problem, rng: Generator) -> Problem:
    families = [(stats.norm,), (stats.gumbel_r,), (stats.weibull_min, 2), (stats.triang, 0.3)]
    for name, own in problem.inputs.items():
        if isinstance(own, Range):
            family, *shapes = families[rng.integers(len(families))]
            problem = _with_input(problem, name, Uncertain(family(*shapes, *_draw_units(rng))))
    return problem


@feature("heavy tails", 0.2)
def heavy_tails(problem: Problem, rng: Generator) -> Problem:
    families = [(stats.lognorm, 1), (stats.pareto, 2), (stats.fisk, 3), (stats.t, 3)]
    family, shape = families[rng.integers(len(families))]
    return _with_input(problem, "a", Uncertain(family(shape, *_draw_units(rng)), heavy=True))


@feature("correlations", 0.15)
def correlations(problem: Problem, rng: Generator) -> Problem:
    for name in "ab":
        if not isinstance(problem.inputs[name], Uncertain):
            problem = _with_input(problem, name, Uncertain(stats.norm(*_draw_units(rng))))
    return replace(problem, correlation=float(rng.choice([-1, 1]) * rng.uniform(0.3, 0.8)))


# The outputs.


@feature("curves", 0.2)
def curves(problem: Problem, rng: Generator) -> Problem:
    curve = replace(problem.outputs["y"], length=int(rng.integers(3, 8)))
    return replace(problem, outputs={"y": curve})


@feature("noise", 0.3)
def noise(problem: Problem, rng: Generator) -> Problem:
    return replace(problem, noise=10 ** rng.uniform(-2, -1))


@feature("seeds and varying noise", 0.08)
def varying_noise(problem: Problem, rng: Generator) -> Problem:
    return replace(noise(problem, rng), quietness=10 ** rng.uniform(-2, -0.5))


@feature("own axes", 0.07)
def own_axes(problem: Problem, rng: Generator) -> Problem:
    return replace(curves(problem, rng), gap_rate=rng.uniform(0.1, 0.25))


@feature("fidelities", 0.2)
def fidelities(problem: Problem, rng: Generator) -> Problem:
    cheap = LowFidelity(
        shift=rng.uniform(-0.08, 0.08),
        gain=rng.uniform(0.7, 1.2),
        bias=rng.uniform(-0.3, 0.3),
        ignored=(int(rng.integers(problem.dim)),) if rng.random() < 0.3 else (),
    )
    return replace(problem, low_fidelity=cheap)


# Where there is no result.


@feature("failed regions", 0.2)
def failed_regions(problem: Problem, rng: Generator) -> Problem:
    return replace(problem, failing=_draw_region(problem, rng))


@feature("scattered failures", 0.2)
def scattered_failures(problem: Problem, rng: Generator) -> Problem:
    return replace(problem, failure_rate=rng.uniform(0.03, 0.1))


@feature("missing outputs", 0.2)
def missing_outputs(problem: Problem, rng: Generator) -> Problem:
    name = str(rng.choice(["y", "g"]))
    return replace(_with_second_output(problem), missing={name: _draw_region(problem, rng)})


@feature("feasible=", 0.2)
def feasible(problem: Problem, rng: Generator) -> Problem:
    return replace(problem, infeasible=_draw_region(problem, rng))


# The campaigns.


@feature("batches")
def batches(problem: Problem, rng: Generator) -> Problem:
    return replace(problem, batch=int(rng.integers(2, 7)))


@feature("saving and loading")
def saving_and_loading(problem: Problem, rng: Generator) -> Problem:
    return replace(problem, is_reloaded=True)


@feature("level=", 0.4)
def level(problem: Problem, rng: Generator) -> Problem:
    return replace(problem, seeks_level=True)


@feature("sheets", 0.08)
def sheets(problem: Problem, rng: Generator) -> Problem:
    return replace(problem, has_sheet=True)


@feature("constraints", 0.4)
def constraints(problem: Problem, rng: Generator) -> Problem:
    return replace(_with_second_output(problem), is_constrained=True)


@feature("tolerances", 0.4)
def tolerances(problem: Problem, rng: Generator) -> Problem:
    return replace(problem, tolerance=rng.uniform(0.01, 0.04))


@feature("formulas")
def formulas(problem: Problem, rng: Generator) -> Problem:
    return replace(_with_second_output(problem), is_constrained=True, has_formulas=True)


@feature("fronts", 0.15)
def fronts(problem: Problem, rng: Generator) -> Problem:
    return replace(_with_second_output(problem), has_front=True)
