"""The parts of the report that come from the record: the failures, and the table of runs."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any

import numpy as np

from torchgradent.analysis.grid import Axis, Grid
from torchgradent.campaign.record import Run
from torchgradent.design.sequential_design import SequentialDesign
from torchgradent.design.views import space_of
from torchgradent.report.charts import Chart
from torchgradent.report.maps import draw_runs, scale_of
from torchgradent.report.markup import Markup, number, table, tag
from torchgradent.space.space import box_sample

MAX_REASONS, MAX_COLUMNS = 20, 40


def failing_fraction(design: SequentialDesign) -> float:
    return float((design.prob_failure(box_sample(space_of(design), 2048)) > 0.5).mean())


def failures(design: SequentialDesign) -> list[Markup]:
    """Reasons that differ only in their numbers are one kind."""
    kinds, space = defaultdict(list), space_of(design)
    for run in (run for run in design.runs if run.status == "failed"):
        kinds[re.sub(r"(?<!status )(?<!signal )-?\b\d[\d.e+-]*", "#", str(run.reason))].append(run)
    if not kinds:
        return [tag("p", "No run has failed.")]

    def where(runs: list[Run]) -> list[Markup]:
        rows, lines = [space.named(run.x) for run in runs], []
        for name in design.names:
            values: list[Any] = list(dict.fromkeys(row[name] for row in rows))
            if Axis(design, name).codes or len(values) == 1:
                lines.append(f"{name}: {', '.join(number(value, 4) for value in values)}")
            else:
                lines.append(f"{name}: {number(min(values), 4)} to {number(max(values), 4)}")
        return [tag("div", line) for line in lines]

    commonest = sorted(kinds.values(), key=len, reverse=True)
    rows = [(len(r), where(r), tag("pre", r[0].reason)) for r in commonest[:MAX_REASONS]]
    rest = tag("p", "The table of runs has the rarer reasons.") if commonest[MAX_REASONS:] else None
    reasons = tag(
        "div", table(["Runs", "Where", "An example of the reason"], rows, "reasons"), rest
    )
    return [tag("div", _failure_map(design), reasons, class_="failures")]


def _failure_map(design: SequentialDesign) -> Markup:
    """On the two inputs along which the failed runs differ most from the others."""
    X, failed = (
        np.array([r.x for r in design.runs]),
        np.array([r.status == "failed" for r in design.runs]),
    )

    def contrast(name: str) -> float:
        places = (axis := Axis(design, name)).unit(axis.placed(X[:, axis.column]))
        return abs(places[failed].mean() - places.mean())

    grid = Grid(design, sorted(design.names, key=contrast, reverse=True)[:2], None, 2)
    x, *y = map(scale_of, grid.shown)
    chart = Chart("Failed runs", x, y[0] if y else type(x)("", 0, 1, names=[""]))
    draw_runs(chart, grid, np.inf)
    return chart.figure("Crosses failed, and circles worked, whatever the other inputs.")


def runs_table(design: SequentialDesign) -> list[Markup | None]:
    space, outputs = space_of(design), design.outputs[:MAX_COLUMNS]
    others = list(dict.fromkeys(key for run in design.runs for key in run.recorded))[:MAX_COLUMNS]

    def cell(value: Any) -> str:
        if isinstance(value, tuple):
            return f"{len(value)} values, {min(value):.4g} to {max(value):.4g}"
        return "" if value is None else number(value)[:200]

    def row(index: int, run: Run) -> list[Any]:
        inputs = space.named(run.x)
        values = [*map(run.outputs.get, outputs), *map(run.recorded.get, others)]
        return [
            index,
            *(number(inputs[k]) for k in design.names),
            *map(cell, values),
            run.status,
            run.reason,
        ]

    header = ["Run", *design.names, *outputs, *others, "Status", "Reason"]
    cut = tag("p", f"With the first {MAX_COLUMNS} outputs.") if outputs != design.outputs else None
    return [cut, table(header, map(row, range(len(design.runs)), design.runs), "runs")]
