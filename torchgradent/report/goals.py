"""The answers to the user's own questions, which head the report."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from torchgradent import analysis
from torchgradent.analysis.grid import Axis, Grid, Shown, shown_outputs
from torchgradent.campaign.goal import Goal, Quantity
from torchgradent.campaign.summary import written_input, written_output
from torchgradent.design.answers import describe_marginal, with_interval
from torchgradent.design.sequential_design import SequentialDesign
from torchgradent.design.views import goal_of, measurements_of, record_of, space_of
from torchgradent.posteriors.estimates import Best
from torchgradent.report.charts import Chart, Scale
from torchgradent.report.maps import scale_of
from torchgradent.report.markup import Markup, table, tag
from torchgradent.space.space import box_sample

MAX_CHARTS, BINS = 6, 40


def sections(design: SequentialDesign) -> Iterator[Markup]:
    if (goal := goal_of(design)) is not None:
        yield _section("The best setting", partial(_optimum, design, goal))
    for shown in shown_outputs(design) if space_of(design).distributions else ():
        if shown.name in design.level:
            yield _section("The chance of failure", partial(_probability, design, shown))
    if (measurements := measurements_of(design)) is not None:
        yield _section("Calibration", partial(_calibration, design, measurements))


def _section(title: str, content: Callable[[], Iterator[Markup]]) -> Markup:
    """With its warnings, or with the reason that there is no answer."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            parts = list(content())
        except (ValueError, RuntimeError) as error:
            parts = [tag("h2", title), tag("p", str(error))]
    notes = dict.fromkeys(
        str(each.message) for each in caught if issubclass(each.category, UserWarning)
    )
    return tag(
        "section", parts, (tag("p", tag("b", "Warning: "), n) for n in notes), class_="answer"
    )


def _optimum(design: SequentialDesign, goal: Goal) -> Iterator[Markup]:
    best, objective = design.best(), goal.objective
    outcome = best.outputs[objective.name]
    value = outcome.mean if objective.position is None else outcome.mean[objective.position]
    record = record_of(design)
    gain = written_output(record, objective.name, value, 5)
    yield tag("h2", f"The best setting gives {objective} = {gain}")
    chance = f" It is safe {best.prob_feasible:.1%} of the time." * bool(np.any(outcome.sd))
    yield tag("p", f"The goal is {goal}.{chance}")
    setting = ([k, written_input(record.space, k, best.inputs[k])] for k in design.names)
    yield table(["Input", "Setting"], setting)
    quantities = dict.fromkeys([objective, *(limit.quantity for limit in goal.limits)])
    names = sorted(design.names, key=lambda name: name not in goal.tolerances)
    charts = [_through(design, best, goal, q, name) for name in names for q in quantities]
    yield tag("div", charts[:MAX_CHARTS], class_="charts")


def _through(
    design: SequentialDesign, best: Best, goal: Goal, quantity: Quantity, name: str
) -> Markup:
    """An output along one input, with the others at the best setting. A curve shows its worst."""
    grid = Grid(design, [name], {k: best.inputs[k] for k in design.names if k != name})
    (axis,), (places,) = grid.shown, grid.places
    prediction, rows = design.predict(grid.X)[quantity.name], np.arange(len(places))
    fields = np.stack([prediction.mean, prediction.lower, prediction.upper]).reshape(
        3, len(rows), -1
    )
    worst = (
        (quantity.sign * fields[0]).argmin(-1) if quantity.position is None else quantity.position
    )
    mean, lower, upper = fields[:, rows, worst]
    works = design.prob_failure(grid.X) <= 0.5
    works = works if works.any() else ~works
    bounds = [limit.bound for limit in goal.limits if limit.quantity == quantity]
    values, log = np.r_[lower[works], upper[works], bounds], quantity.name in design.log_scale
    chart = Chart(
        f"{quantity} along {name}", scale_of(axis), Scale.around(str(quantity), values, log)
    )
    for part in np.split(rows, np.flatnonzero(np.diff(works)) + 1):
        if works[part[0]] and axis.discrete:
            chart.segments((places[part], lower[part]), (places[part], upper[part]), "line")
        elif works[part[0]]:
            chart.band(places[part], lower[part], upper[part])
            chart.line(places[part], mean[part])
    for bound in bounds:
        chart.line([chart.x.low, chart.x.high], [bound, bound], "limit")
    here = axis.placed(np.array([space_of(design).reader.fields[name].code(best.inputs[name])]))
    chart.segments((here, chart.y.low), (here, chart.y.high), "guide")
    gap = " The curve stops where the simulator probably fails." * (not works.all())
    return chart.figure("With its 95% interval. The upright line is the best setting.", gap)


def _probability(design: SequentialDesign, shown: Shown) -> Iterator[Markup]:
    level, space = design.level[shown.name], space_of(design)
    fields = shown.fields(design.predict(box_sample(space, 4096)))
    below = bool(np.median(fields[0]) > level)
    found = analysis.exceedance(design, level, output=shown.label, below=below)
    event = f"{shown.label} is {'below' if below else 'above'} {level:.12g}"
    yield tag("h2", f"The chance that {event} is {found.mean:.3g}")
    yield tag(
        "p",
        f"With its 95% interval, it is {with_interval(found)}. That allows for the emulator's own "
        "error and for the sampling, but not for a region of failure that no run has come near.",
    )
    values = np.sort(fields[0])[:: 1 if below else -1]
    chances = (np.arange(len(values)) + 0.5) / len(values)
    rows = np.unique(np.geomspace(4, len(values) - 1, 80).astype(int))
    least = max(min(found.lower or found.mean, chances[4]), 1e-12)
    x = Scale.around(shown.label, np.r_[values[rows], level], shown.name in design.log_scale)
    chart = Chart(f"The tail of {shown.label}", x, Scale("Probability", least / 3, 1.0, True))
    chart.line(values[rows], chances[rows])
    chart.line([level, level], [chart.y.low, 1.0], "limit")
    chart.segments((level, found.lower), (level, found.upper), "interval")
    chart.dots(level, found.mean)
    caption = (
        f"The chance of being {'below' if below else 'above'} each value. The dot is the limit's."
    )
    yield tag("div", chart.figure(caption), _scores(design, shown, below), class_="charts")


def _scores(design: SequentialDesign, shown: Shown, below: bool) -> Markup:
    """The runs, by how far out in the inputs' distribution they are."""
    y, level = design.train_Y[:, shown.column].numpy(), design.level[shown.name]
    fractions = space_of(design).fractions(design.train_X).numpy().clip(1e-9, 1 - 1e-9)
    reach, y = np.linalg.norm(ndtri(fractions), axis=1)[~np.isnan(y)], y[~np.isnan(y)]
    scale = Scale.around(shown.label, np.r_[y, level], shown.name in design.log_scale)
    chart = Chart(
        "The runs", Scale.around("Standard deviations from the median", np.r_[0, reach]), scale
    )
    chart.line([chart.x.low, chart.x.high], [level, level], "limit")
    is_beyond = (y < level) == below
    chart.dots(reach[~is_beyond], y[~is_beyond])
    chart.dots(reach[is_beyond], y[is_beyond], "cross")
    return chart.figure("Crosses are beyond the limit. The nearest of them decide the chance.")


def _calibration(design: SequentialDesign, measurements: dict[str, Any]) -> Iterator[Markup]:
    fit = analysis.calibrate(design, **measurements)
    yield tag("h2", f"The inputs behind {len(measurements['observations'])} observations")
    rows = ([name, describe_marginal(own)] for name, own in fit.inputs.items())
    yield table(["Input", "Posterior mean, and 95% interval"], rows)
    charts = (
        _histogram(Axis(design, name), own) for name, own in [*fit.samples.items()][:MAX_CHARTS]
    )
    yield tag("div", charts, class_="charts")


def _histogram(axis: Axis, samples: np.ndarray) -> Markup:
    if axis.discrete:
        codes = axis.placed(np.array([*map(axis.spec.code, samples)])) if axis.codes else samples
        edges, x = np.arange(codes.min() - 0.5, codes.max() + 1), scale_of(axis)
    else:
        codes, x = samples, Scale.around(axis.name, samples, axis.log)
        edges = (np.geomspace if axis.log else np.linspace)(x.low, x.high, BINS + 1)
    shares = np.histogram(codes, edges)[0] / len(codes)
    chart = Chart(
        f"The posterior of {axis.name}", x, Scale("", 0, 1.1 * shares.max(), percent=True)
    )
    places, heights = edges.repeat(2), np.r_[0, shares.repeat(2), 0]
    chart.band(places, 0 * heights, heights)
    chart.line(places, heights)
    return chart.figure("The share of the draws in each bin.")
