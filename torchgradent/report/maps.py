"""The response and its cliffs, on slices that the reader chooses between."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations, groupby
from typing import Any, NamedTuple

import numpy as np

from torchgradent.analysis.grid import Axis, Grid, Shown
from torchgradent.charts.markup import Markup, tag
from torchgradent.charts.svg import GREY, HEAT, RESPONSE, Chart, Scale, coloured, key, scale_of
from torchgradent.emulators.base import Effort
from torchgradent.posteriors.leave_one_out import Z_95
from torchgradent.report.steepest import slice_through_cliff
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.probability import crossings

# Slices go through each pair of the top `MAX_INPUTS` inputs. Each pair also gets at most
# `MAX_LEVELS` slices at other categories of the choices.
MAX_INPUTS, MAX_LEVELS = 4, 4
# Runs within `NEAR` of a slice are drawn on it, thinned to at most `MAX_DOTS`.
NEAR, MAX_DOTS = 0.2, 200
PIXELS = 160


class View(NamedTuple):
    """The predictions on one slice.

    `failing` marks where each output probably fails or is missing. `fields` holds each one's mean,
    sd, lower bound and upper bound. `cliffs` names the outputs whose cliff the slice goes through.
    """

    grid: Grid
    failing: dict[str, np.ndarray]
    fields: dict[str, np.ndarray]
    cliffs: list[str]


def views_of(fitted: FittedCampaign, ranked: Sequence[str], outputs: Sequence[Shown]) -> list[View]:
    """Returns the predictions on each slice. `ranked` lists the inputs, most important first."""
    slices = list(_slices(fitted, ranked))
    side = (120 if len(slices) == 1 else 40) // (2 if len(fitted.record.runs) > 300 else 1)
    grids = [Grid(fitted.record, pair, held, side) for pair, held in slices]
    steepest = {shown.name: slice_through_cliff(fitted, shown) for shown in outputs}
    cliffs = {name: Grid(fitted.record, *own, side) for name, own in steepest.items() if own}
    grids = list({_title(grid): grid for grid in [*grids, *cliffs.values()]}.values())
    views = []
    for grid in grids:
        # A map's colours cannot show the small difference that the full effort would make.
        predicted = fitted.surrogate.predict(
            grid.points, Effort.FULL if grid.is_line else Effort.ROUGH
        )
        fields = {shown.name: shown.fields(predicted) for shown in outputs}
        own = [name for name, other in cliffs.items() if _title(other) == _title(grid)]
        failing = {name: fitted.failing(grid.points, [name]).numpy() for name in fields}
        views.append(View(grid, failing, fields, own))
    return views


def _title(grid: Grid) -> str:
    return f"{' and '.join(axis.name for axis in grid.shown)}, at {grid.caption}"


def _slices(fitted: FittedCampaign, ranked: Sequence[str]) -> Iterator[tuple[Any, dict]]:
    axes = sorted((Axis(fitted.space, name) for name in ranked), key=lambda axis: bool(axis.codes))
    for pair in combinations(axes[:MAX_INPUTS], min(len(axes), 2)):
        names, others = [axis.name for axis in pair], [a for a in axes if a not in pair]
        for fraction in (0.5, 0.15, 0.85) if others else (0.5,):
            yield names, {axis.name: axis.value_at(fraction) for axis in others}
        levels = [{a.name: level} for a in others if a.codes for level in a.spec.levels[1:]]
        yield from ((names, held) for held in levels[:MAX_LEVELS])


def chooser(fitted: FittedCampaign, views: Sequence[View], shown: Shown) -> Markup:
    """Returns every slice of one output on common scales, with a menu to choose between them.

    Only the first is visible at the start. It goes through the output's cliff, if there is one.
    """
    own = [view for view in views if shown.name in view.cliffs]
    views = [*own, *(view for view in views if not view.cliffs)] or views
    threshold = fitted.campaign.levels.get(shown.name)
    if views[0].grid.is_line:
        return tag("div", _line(views[0], shown, threshold), class_="charts")
    log, fields = shown.name in fitted.record.log_scale, [view.fields[shown.name] for view in views]
    slopes = [_slopes(view.grid, field[0]) for view, field in zip(views, fields, strict=True)]

    def spanning(values: Sequence[np.ndarray], log: bool = False, floor: bool = False) -> Scale:
        kept = np.concatenate(
            [a[~view.failing[shown.name]] for a, view in zip(values, views, strict=True)]
        )
        kept = kept if len(kept) else values[0]
        low, high = (0.0, np.quantile(kept, 0.998)) if floor else (kept.min(), kept.max())
        return Scale("", low, high if high > low else low + (abs(low) or 1.0), log)

    scales = (
        spanning([field[0] for field in fields], log),
        spanning(slopes, floor=True),
        spanning([field[1] for field in fields], floor=True),
    )
    panels = (
        tag("div", _maps(fitted, view, shown, slope, scales), class_="charts slice", hidden=i > 0)
        for i, (view, slope) in enumerate(zip(views, slopes, strict=True))
    )
    pairs = groupby(enumerate(views), lambda each: " and ".join(a.name for a in each[1].grid.shown))
    groups = (
        tag(
            "optgroup",
            (
                tag("option", _title(v.grid) + " (through the cliff)" * bool(v.cliffs), value=i)
                for i, v in own
            ),
            label=pair,
        )
        for pair, own in pairs
    )
    menu = tag("label", "Slice ", tag("select", groups)) if views[0].grid.held else None
    return tag("div", menu, panels, class_="slices")


def _slopes(grid: Grid, mean: np.ndarray) -> np.ndarray:
    """Returns the norm of the gradient within the slice, with the inputs scaled to [0, 1]."""
    squares = np.zeros_like(mean)
    for j, axis in enumerate(grid.shown):
        if not axis.codes:
            squares += np.gradient(mean, axis.unit(np.unique(grid.places[j])), axis=j) ** 2
    return squares**0.5


def _maps(
    fitted: FittedCampaign, view: View, shown: Shown, slope: np.ndarray, scales: Sequence[Scale]
) -> Iterator[Markup]:
    grid, (mean, sd, *_) = view.grid, view.fields[shown.name]
    level, failing = fitted.campaign.levels.get(shown.name), view.failing[shown.name]
    for title, values, scale, ramp, note in (
        (f"Predicted {shown.label}", mean, scales[0], RESPONSE, "Dots are runs near this slice."),
        ("Cliffs", slope, scales[1], HEAT, "The slope within this slice, per side of the box."),
        ("Uncertainty", sd, scales[2], HEAT, "The standard deviation of the prediction."),
    ):
        chart = Chart(title, *map(scale_of, grid.shown))
        colours = coloured(scale.fraction(values), ramp)
        if values is mean and level is not None:
            column = fitted.surrogate.columns[shown.name][shown.position or 0]
            for z in crossings(fitted, column, level, grid.points):
                colours[(abs(z) < Z_95) | _edge(z > 0)] = (230, 40, 40)
            note += f" Red is where it may cross {level:.12g}."
        colours[failing] = GREY
        chart.image(colours[np.ix_(*(_cells(grid, j) for j in range(2)))])
        draw_runs(chart, grid, NEAR)
        grey = " Grey is where the simulator probably fails to give it." * bool(failing.any())
        yield chart.figure(key(scale, ramp), note, grey if values is mean else None)


def _edge(marks: np.ndarray) -> np.ndarray:
    across, up = (np.diff(marks, axis=j, append=marks.take([-1], j)) for j in range(2))
    return across | up


def _cells(grid: Grid, j: int) -> np.ndarray:
    """Returns the grid index that each pixel shows. A count or a choice is drawn in blocks."""
    fractions = scale_of(grid.shown[j]).fraction(np.unique(grid.places[j]))
    if not grid.shown[j].discrete:
        return np.arange(len(fractions))
    return abs((np.arange(PIXELS)[:, None] + 0.5) / PIXELS - fractions).argmin(1)


def draw_runs(chart: Chart, grid: Grid, reach: float) -> None:
    for status, kind in (("ok", "run"), ("failed", "cross")):
        if len(X := np.array([run.x for run in grid.record.runs if run.status == status])):
            X = X[grid.distances(X) <= reach]
            X = X[:: len(X) // MAX_DOTS + 1]
            places = [axis.placed(X[:, axis.column]) for axis in grid.shown]
            chart.dots(places[0], chart.y.low if grid.is_line else places[1], kind)


def _line(view: View, shown: Shown, level: float | None) -> Markup:
    mean, _, lower, upper = view.fields[shown.name]
    record = view.grid.record
    (axis,), (places,) = view.grid.shown, view.grid.places
    y = record.train_Y[:, shown.column].numpy()
    x, y = axis.placed(record.train_X[:, 0].numpy())[~np.isnan(y)], y[~np.isnan(y)]
    scale = Scale.around(shown.label, np.r_[lower, upper, y], shown.name in record.log_scale)
    chart = Chart(f"Predicted {shown.label}", scale_of(axis), scale)
    if axis.discrete:
        chart.segments((places, lower), (places, upper), "line")
    else:
        chart.band(places, lower, upper)
        chart.line(places, mean)
    if level is not None:
        chart.limit(level)
    chart.dots(x[:: len(x) // MAX_DOTS + 1], y[:: len(x) // MAX_DOTS + 1])
    share = view.failing[shown.name].mean()
    guess = f" It is a guess over the {share:.0%} where the simulator probably fails to give it."
    return chart.figure("With its 95% interval, and the runs.", guess if share else None)
