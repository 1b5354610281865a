"""The response and its cliffs, on slices that the reader chooses between."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, groupby
from typing import Any, NamedTuple

import numpy as np

from torchgradent.analysis.grid import Axis, Grid, Shown
from torchgradent.charts.markup import Markup, tag
from torchgradent.charts.svg import GREY, HEAT, RESPONSE, Chart, Scale, coloured, key, scale_of
from torchgradent.design.questions.base import Focus
from torchgradent.emulators.base import Effort
from torchgradent.posteriors.leave_one_out import Z_95
from torchgradent.report.cliffs import Bend, abruptness, least_cliff
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.probability import crossings

# Slices go through each pair of the top `MAX_INPUTS` inputs. Each pair also gets at most
# `MAX_LEVELS` slices at other categories of the choices.
MAX_INPUTS, MAX_LEVELS = 4, 4
# Runs within `NEAR` of a slice are drawn on it, thinned to at most `MAX_DOTS`.
NEAR, MAX_DOTS = 0.2, 200
PIXELS = 160
RED = 230, 40, 40


class View(NamedTuple):
    """The predictions on one slice.

    `failing` marks where each output probably fails or is missing, and `broken` where a constraint
    is. `fields` holds each output's mean, sd, lower bound, upper bound and noise. `bends` has the
    outputs whose sharpest bend the slice goes through, and `focus` is the answer, if it goes
    through that.
    """

    grid: Grid
    failing: dict[str, np.ndarray]
    broken: np.ndarray
    fields: dict[str, np.ndarray]
    bends: dict[str, Bend]
    focus: Focus | None

    def label(self, output: str) -> str:
        if self.focus:
            return f"{_title(self.grid)} (through {self.focus.name})"
        if bend := self.bends.get(output):
            through = "the cliff" if bend.is_cliff else "the sharpest bend"
            return f"{_title(self.grid)} (through {through})"
        return _title(self.grid)


def views_of(
    fitted: FittedCampaign,
    ranked: Sequence[str],
    outputs: Sequence[Shown],
    focus: Focus | None,
    bends: Mapping[str, Bend],
) -> list[View]:
    """Returns the predictions on each slice. `ranked` lists the inputs, most important first."""
    slices = list(_slices(fitted, ranked))
    side = (120 if len(slices) == 1 else 40) // (2 if len(fitted.record.runs) > 300 else 1)
    ordered = sorted(ranked, key=lambda name: bool(Axis(fitted.space, name).codes))

    def through(point: Mapping[str, Any], names: Sequence[str]) -> Grid:
        pair = sorted([*dict.fromkeys([*names, *ordered])][:2], key=fitted.space.index)
        return Grid(fitted.record, pair, {k: point[k] for k in ranked if k not in pair}, side)

    at_focus = (
        [through(focus.point, own) for own in combinations(ordered[:3], min(len(ranked), 2))]
        if focus
        else []
    )
    at_bends = {name: through(bend.point, bend.names) for name, bend in bends.items()}
    others = (
        [Grid(fitted.record, pair, held, side) for pair, held in slices]
        if len(ranked) > 2
        else [through({}, ordered)]
    )
    views = []
    for title, grid in {_title(g): g for g in [*at_focus, *at_bends.values(), *others]}.items():
        # A map's colours cannot show the small difference that the full effort would make.
        effort = Effort.FULL if grid.is_line else Effort.ROUGH
        predicted = fitted.surrogate.predict(grid.points, effort, fitted.campaign.settings.noisy)
        fields = {shown.name: shown.fields(predicted) for shown in outputs}
        own = {name: bends[name] for name, other in at_bends.items() if _title(other) == title}
        failing = {name: fitted.failing(grid.points, [name]).numpy() for name in fields}
        broken = np.zeros(grid.points.shape[:-1], bool)
        if (goal := fitted.campaign.goal) and {*goal.names} <= predicted.keys():
            broken = goal.is_broken(fitted.space, grid.points, predicted).numpy()
        answer = focus if title in map(_title, at_focus) else None
        views.append(View(grid, failing, broken, fields, own, answer))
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


def chooser(fitted: FittedCampaign, views: Sequence[View], shown: Shown, has_cliff: bool) -> Markup:
    """Returns every slice of one output on common scales, with a menu to choose between them.

    Only the first is visible at the start. It goes through the answer, or else the sharpest bend.
    """
    views = [v for v in views if v.focus or shown.name in v.bends or not v.bends] or views
    threshold = fitted.campaign.levels.get(shown.name)
    if views[0].grid.is_line:
        return tag("div", _line(views[0], shown, threshold), class_="charts")
    log, fields = shown.name in fitted.record.log_scale, [view.fields[shown.name] for view in views]
    slopes = [
        abruptness(fitted, shown, v.grid, own[0]) for v, own in zip(views, fields, strict=True)
    ]

    def spanning(values: Sequence[np.ndarray], log: bool = False, floor: bool = False) -> Scale:
        kept = np.concatenate(
            [a[~view.failing[shown.name]] for a, view in zip(values, views, strict=True)]
        )
        kept = kept if len(kept) else values[0]
        low, high = (0.0, np.quantile(kept, 0.998)) if floor else (kept.min(), kept.max())
        return Scale("", low, high if high > low else low + (abs(low) or 1.0), log)

    scales = (
        spanning([field[0] for field in fields], log),
        # Gentle bends are pale, even where nothing is sharper.
        Scale("", 0.0, max(spanning(slopes, floor=True).high, least_cliff(fitted, shown))),
        *(spanning([field[j] for field in fields], floor=True) for j in (1, 4)),
    )
    panels = (
        tag(
            "div",
            _maps(fitted, view, shown, slope, scales, has_cliff),
            class_="charts slice",
            hidden=i > 0,
        )
        for i, (view, slope) in enumerate(zip(views, slopes, strict=True))
    )
    pairs = groupby(enumerate(views), lambda each: " and ".join(a.name for a in each[1].grid.shown))
    groups = (
        tag(
            "optgroup",
            (tag("option", v.label(shown.name), value=i) for i, v in own),
            label=pair,
        )
        for pair, own in pairs
    )
    menu = tag("label", "Slice ", tag("select", groups)) if views[0].grid.held else None
    return tag("div", menu, panels, class_="slices")


def _maps(
    fitted: FittedCampaign,
    view: View,
    shown: Shown,
    slope: np.ndarray,
    scales: Sequence[Scale],
    has_cliff: bool,
) -> Iterator[Markup]:
    grid, (mean, sd, *_, noise) = view.grid, view.fields[shown.name]
    level, failing = fitted.campaign.levels.get(shown.name), view.failing[shown.name]
    logarithm = "its logarithm's" if shown.name in fitted.record.log_scale else "its"
    bends = f"How abruptly {logarithm} slope changes within this slice. A cliff is dark."
    panels = (
        (f"Predicted {shown.title}", mean, RESPONSE, "Dots are runs near this slice."),
        ("Cliffs" if has_cliff else "Bends", slope, HEAT, bends),
        ("Uncertainty", sd, HEAT, "The standard deviation of the prediction."),
        ("Noise", noise, HEAT, "The standard deviation of one run about the mean response."),
    )
    for (title, values, ramp, note), scale in zip(
        panels[: 3 + bool(noise.any())], scales, strict=False
    ):
        chart = Chart(title, *map(scale_of, grid.shown))
        colours = coloured(scale.fraction(values), ramp)
        if values is mean and level is not None:
            column = fitted.surrogate.columns[shown.name][shown.position or 0]
            for z in crossings(fitted, column, level, grid.points):
                colours[(abs(z) < Z_95) | _edge(z > 0)] = RED
            note += f" Red is where it may cross {level:.12g}."
        if values is mean and view.broken.any():
            colours[view.broken] = (colours[view.broken] + 2 * 255) / 3
            colours[_edge(view.broken)] = RED
            note += " In the pale part, within the red line, a constraint is predicted to break."
        colours[failing] = GREY
        chart.image(colours[np.ix_(*(_cells(grid, j) for j in range(2)))])
        draw_runs(chart, grid, NEAR)
        if view.focus:
            across, up = (_place(axis, view.focus) for axis in grid.shown)
            chart.dots(across, up, "focus")
            note += f" The diamond is {view.focus.name}." * (values is mean)
        grey = " Grey is where the simulator probably fails to give it." * bool(failing.any())
        yield chart.figure(key(scale, ramp), note, grey if values is mean else None)


def _place(axis: Axis, focus: Focus) -> Any:
    value = focus.point[axis.name]
    return axis.spec.levels.index(value) if axis.codes else value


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
    mean, sd, lower, upper, noise = view.fields[shown.name]
    record = view.grid.record
    (axis,), (places,) = view.grid.shown, view.grid.places
    y = record.train_Y[:, shown.column].numpy()
    x, y = axis.placed(record.train_X[:, 0].numpy())[~np.isnan(y)], y[~np.isnan(y)]
    scale = Scale.around(shown.title, np.r_[lower, upper, y], shown.name in record.log_scale)
    chart = Chart(f"Predicted {shown.title}", scale_of(axis), scale)
    if axis.discrete:
        chart.segments((places, lower), (places, upper), "line")
    else:
        chart.band(places, lower, upper)
        chart.line(places, mean)
        for end in (lower, upper) if noise.any() else ():
            stretch = np.hypot(1, noise / sd)
            own = mean * (end / mean) ** stretch if scale.log else mean + (end - mean) * stretch
            chart.line(places, own, "spread")
    if view.focus:
        chart.segments(
            (_place(axis, view.focus), scale.low), (_place(axis, view.focus), scale.high), "guide"
        )
    if level is not None:
        chart.limit(level)
    chart.dots(x[:: len(x) // MAX_DOTS + 1], y[:: len(x) // MAX_DOTS + 1])
    share = view.failing[shown.name].mean()
    guess = f" It is a guess over the {share:.0%} where the simulator probably fails to give it."
    one_run = " 95% of single runs lie between the dashed lines." * bool(
        noise.any() and not axis.discrete
    )
    answer = f" The upright line is {view.focus.name}." if view.focus else None
    return chart.figure(
        "With its 95% interval, and the runs.", one_run, answer, guess if share else None
    )
