"""The charts of one output that need no slice."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchgradent.analysis.grid import Shown, own_points
from torchgradent.charts.markup import Markup, tag
from torchgradent.charts.svg import Chart, Scale
from torchgradent.posteriors.estimates import Sensitivity
from torchgradent.posteriors.leave_one_out import Z_95
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.tables.names import name_and_unit

MAX_POINTS, MAX_BARS = 1000, 10


def learning_curve(errors: Mapping[int, float], kind: str) -> Markup:
    runs, values = list(errors), np.maximum(list(errors.values()), 1e-12)
    x = Scale.around(kind.capitalize(), [min(runs) - 1, max(runs) + 1], whole=True)
    y = Scale.around(
        "Share of the range", [values.min() / 1.3, values.max() * 1.3], True, percent=True
    )
    chart = Chart("Error as runs were added", x, y)
    chart.line(runs, values)
    chart.dots(runs, values)
    return chart.figure("The emulator's own estimate. It rises when a run finds something new.")


def parity(fitted: FittedCampaign, shown: Shown) -> Markup:
    check = fitted.surrogate.leave_one_out([shown.name])
    fields = check.observed, check.mean, Z_95 * check.variance.sqrt()
    given = (t[~check.observed.isnan()] for t in fields)
    y, mean, margin = (t[:: len(t) // MAX_POINTS + 1].cpu().numpy() for t in given)
    both, log = np.r_[y, mean], shown.name in fitted.record.log_scale
    scales = (Scale.around(label, both, log) for label in ("Actual", "Predicted"))
    chart = Chart("Predicted against actual", *scales)
    chart.line([both.min(), both.max()], [both.min(), both.max()], "guide")
    chart.segments((y, mean - margin), (y, mean + margin), "whisker")
    chart.dots(y, mean)
    return chart.figure(
        f"Each run from the others: {check.coverage:.0%} are inside their 95% intervals. The "
        "runs may not be spread evenly, so these errors are not those of the whole box."
    )


def curves(fitted: FittedCampaign, shown: Shown, point: Mapping[str, Any], where: str) -> Markup:
    """Charts the prediction of a whole curve at one point, over some of the runs' own curves."""
    record, name = fitted.record, shown.name
    X = fitted.space.reader.read([point], "points")
    found, runs = fitted.predict(X)[name], own_points(record, name)
    mean, lower, upper = found.mean[0], found.lower[0], found.upper[0]
    places = np.arange(len(mean)) if found.axis is None else found.axis
    values = np.concatenate([lower, upper, *(own[~np.isnan(own)] for _, own in runs)])
    across = Scale.around(record.outputs.axis_of.get(name, "Index"), places)
    chart = Chart(
        f"The whole curve of {name}", across, Scale.around(name, values, name in record.log_scale)
    )
    for x, y in runs:
        chart.line(x[~np.isnan(y)], y[~np.isnan(y)], "trace")
    chart.band(places, lower, upper)
    chart.line(places, mean)
    is_guess = name in record.grids and bool(fitted.unreached(X, name).any())
    guess = " Runs near there do not cover the whole axis, so a part is extrapolated." * is_guess
    return chart.figure(
        f"The prediction at {where}, with its 95% interval. Grey lines are runs.", guess
    )


def importance(result: Sensitivity, shown: Shown) -> Markup:
    names = sorted(result.total, key=lambda name: result.total[name].mean)[-MAX_BARS:]
    y = _AllNamed("", -0.6, len(names) - 0.4, names=[name_and_unit(k)[0] for k in names])
    chart = Chart(
        f"What moves {shown.title}", Scale("Share of the variance", 0, 1, percent=True), y
    )
    for indices, shift, kind in ((result.first, 1, "alone"), (result.total, -1, "all")):
        rows = np.arange(len(names)) + shift * 0.022 * len(names)
        mean, lower, upper = np.array([[*vars(indices[name]).values()] for name in names]).T
        chart.segments((0 * mean, rows), (mean, rows), f"bar {kind}")
        chart.segments((lower, rows), (upper, rows), "interval")
    guessed = f" They rest on a guess over the {result.unknown:.0%} of the box that fails."
    return chart.figure(
        "Sobol indices, with 95% intervals: each input ",
        tag("b", "alone", class_="alone"),
        ", and ",
        tag("b", "with its interactions", class_="all"),
        ".",
        guessed if result.unknown >= 0.005 else None,
    )


class _AllNamed(Scale):
    def ticks(self) -> list[tuple[float, str]]:
        return [*enumerate(self.names)]
