"""The parts of the report that come from the record: the failures, and the table of runs."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any

import numpy as np

from torchgradent._values import extent, written
from torchgradent.analysis.grid import Axis, Grid
from torchgradent.campaign.record import Record, Run
from torchgradent.campaign.summary import written_input
from torchgradent.charts.markup import Markup, table, tag
from torchgradent.charts.svg import Chart, scale_of
from torchgradent.report.maps import draw_runs
from torchgradent.tables.results import numbers_of

MAX_REASONS, MAX_COLUMNS = 20, 40


def failures(record: Record) -> list[Markup]:
    """Returns a map of the failed runs and a table of their reasons.

    Reasons that differ only in their numbers are grouped together.
    """
    kinds, space = defaultdict(list), record.space
    for run in (run for run in record.runs if run.status == "failed"):
        kinds[re.sub(r"(?<!status )(?<!signal )-?\b\d[\d.e+-]*", "#", str(run.reason))].append(run)
    if not kinds:
        return [tag("p", "No run has failed.")]

    def where(runs: list[Run]) -> list[Markup]:
        rows, lines = [space.named(run.x) for run in runs], []
        for name in record.space.names:
            values: list[Any] = list(dict.fromkeys(row[name] for row in rows))
            is_listed = Axis(record.space, name).codes or len(values) == 1
            shown = values if is_listed else [min(values), max(values)]
            texts = (written_input(space, name, value, 4) for value in shown)
            lines.append(f"{name}: {(', ' if is_listed else ' to ').join(texts)}")
        return [tag("div", line) for line in lines]

    commonest = sorted(kinds.values(), key=len, reverse=True)
    rows = [(len(r), where(r), tag("pre", r[0].reason)) for r in commonest[:MAX_REASONS]]
    rest = tag("p", "The table of runs has the rarer reasons.") if commonest[MAX_REASONS:] else None
    reasons = tag(
        "div", table(["Runs", "Where", "An example of the reason"], rows, "reasons"), rest
    )
    return [tag("div", _failure_map(record), reasons, class_="failures")]


def _failure_map(record: Record) -> Markup:
    """Plots the runs on the two inputs along which the failed runs differ most from the rest."""
    X = np.array([r.x for r in record.runs])
    failed = np.array([r.status == "failed" for r in record.runs])

    def contrast(name: str) -> float:
        places = (axis := Axis(record.space, name)).unit(axis.placed(X[:, axis.column]))
        return abs(places[failed].mean() - places.mean())

    grid = Grid(record, sorted(record.space.names, key=contrast, reverse=True)[:2], None, 2)
    x, *y = map(scale_of, grid.shown)
    chart = Chart("Failed runs", x, y[0] if y else type(x)("", 0, 1, names=[""]))
    draw_runs(chart, grid, np.inf)
    return chart.figure("Crosses failed, and circles worked, whatever the other inputs.")


def runs_table(record: Record) -> list[Markup | None]:
    space, outputs = record.space, record.outputs.names[:MAX_COLUMNS]
    others = list(dict.fromkeys(key for run in record.runs for key in run.recorded))
    others = [key for key in others if key not in record.outputs.axis_names][:MAX_COLUMNS]

    def span(values: list[Any]) -> float:
        numbers = [value for value in values if isinstance(value, float)] or [0.0]
        return max(numbers) - min(numbers)

    spans = [span([run.outputs.get(name) for run in record.runs]) for name in outputs]
    spans += [span([run.recorded.get(name) for run in record.runs]) for name in others]

    def cell(value: Any, span: float) -> str:
        if isinstance(value, tuple):
            numbers = numbers_of(value)
            return f"{len(numbers)} values, {extent(min(numbers), max(numbers), 4)}"
        if isinstance(value, float):
            return written(value, span)
        return "" if value is None else str(value)[:200]

    def row(index: int, run: Run) -> list[Any]:
        inputs = space.named(run.x)
        values = [*map(run.outputs.get, outputs), *map(run.recorded.get, others)]
        return [
            index,
            *(written_input(space, k, inputs[k]) for k in record.space.names),
            *map(cell, values, spans),
            run.status,
            run.reason,
        ]

    header = ["Run", *record.space.names, *outputs, *others, "Status", "Reason"]
    cut = (
        tag("p", f"With the first {MAX_COLUMNS} outputs.")
        if outputs != record.outputs.names
        else None
    )
    return [cut, table(header, map(row, range(len(record.runs)), record.runs), "runs")]
