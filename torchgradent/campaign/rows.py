"""Converts users' rows to runs, and runs to rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchgradent._values import plain
from torchgradent._warn import warn
from torchgradent.campaign.record import Record, Run
from torchgradent.space.columns import ABSENT, aligned, as_columns, listed
from torchgradent.space.fields import Choice, Constant
from torchgradent.space.space import CPU
from torchgradent.tables.frames import free_name
from torchgradent.tables.names import name_key
from torchgradent.tables.results import Result, ResultReader, per_run, storable


def runs_from_arrays(record: Record, X: Any, Y: Any) -> list[Run]:
    points = record.space.reader.read_rows(X, "X", CPU, least=0).tolist()
    reader = record.result_reader()
    results = per_run(_by_index(Y, X) if len(points) > 1 else Y, len(points), record.outputs)
    lone = len(record.outputs.names) == 1
    return [
        _usable(x, reader.read(float("nan") if result is None and lone else result), i, "Y")
        for i, (x, result) in enumerate(zip(points, results, strict=True))
    ]


def _by_index(Y: Any, X: Any) -> Any:
    """Matches results to their points by index, with a warning if that moves them.

    A series of results that was built in the points' order has a new index, which means nothing.
    """
    if isinstance(Y, Mapping):
        return {name: _by_index(values, X) for name, values in Y.items()}
    if (matched := aligned(Y, X, "Y")) is not Y:
        warn(
            "The indexes of `X` and `Y` differ, so their rows are matched by index. To match them "
            "by position, pass `Y.to_numpy()`."
        )
    return matched


def runs_from_rows(record: Record, rows: Any) -> list[Run]:
    """Converts rows to runs.

    A row holds inputs and outputs, and perhaps the status and the reason that `table_of` gives.
    """
    if isinstance(rows, Mapping) and not any(
        isinstance(plain(rows.get(name)), list) for name in record.space.names
    ):
        rows = [rows]  # This is one run, so any lists in it are curves and not columns.
    rows = listed(rows)
    if isinstance(rows, list | tuple) and not rows:
        return []
    columns = as_columns(rows, "rows")
    if columns is None:
        raise ValueError(
            "Expected `tell(rows)`, with dicts or a data frame that hold inputs and outputs, or "
            f"`tell(X, Y)`, but got only {rows!r:.80}."
        )
    points = record.space.reader.read_columns(columns, "rows").tolist()
    reader = record.result_reader()
    inputs = dict(record.space.inputs)
    results = [
        {k: cells[i] for k, cells in columns.items() if k not in inputs and cells[i] is not ABSENT}
        for i in range(len(points))
    ]
    for keys in {tuple(result) for result in results}:
        reader.note(keys)
    return [
        _run(record, reader, *pair, i) for i, pair in enumerate(zip(points, results, strict=True))
    ]


def carried_over(record: Record, other: Record) -> list[Run]:
    """Returns the `other` campaign's runs for this one, which may use results that it could not."""
    runs = other.runs
    points = record.space.reader.read([other.space.named(run.x) for run in runs], "rows").tolist()
    reader = record.result_reader()
    carried = []
    for i, (x, run) in enumerate(zip(points, runs, strict=True)):
        if run.status == "ok" or run.awaited == "unusable":
            given = {k: v for k, v in run.outputs.items() if v is not None} | dict(run.recorded)
            result = reader.read(given)
            run = Run.finished(x, result) if run.reason else _usable(x, result, i, "rows")
        carried.append(replace(run, x=tuple(x), asked=None))
    return carried


def _run(record: Record, reader: ResultReader, x: list[float], result: dict, row: int) -> Run:
    status_key, reason_key = _bookkeeping(record)
    status = plain(result.get(status_key))
    names = record.outputs.names
    if status not in ("ok", "failed", "pending"):
        return _usable(x, reader.read(result), row, "rows")
    del result[status_key]
    reason = storable(plain(result.pop(reason_key, None)))
    reason = None if reason in (None, "") else str(reason)
    kept = {str(k): v for k, value in result.items() if (v := storable(plain(value))) is not None}
    if status == "failed":
        return Run(tuple(x), "failed", reason=reason or "It was told as failed.", recorded=kept)
    if status == "pending" and kept.keys().isdisjoint(names):
        return Run(tuple(x), reason=reason, recorded=kept)
    run = _usable(x, reader.read(result), row, "rows")
    was_of_a_gap = (reason or "").startswith("The output") and None not in run.outputs.values()
    is_mended = run.status != status or (status == "ok" and was_of_a_gap)
    return run if is_mended else replace(run, reason=reason)


def _usable(x: Sequence[float], result: Result, row: int, argument: str) -> Run:
    """Returns the finished run, or raises `ValueError` if its result has a problem."""
    if result.problem:
        where = f"row {row} of `{argument}`"
        raise ValueError(f"{result.problem.replace('{row}', where)} Nothing was recorded.")
    for caution in result.cautions if row == 0 else ():
        warn(caution)
    return Run.finished(x, result)


def _bookkeeping(record: Record) -> tuple[str, str]:
    """Returns the names of the columns for a run's status and its reason."""
    taken = [*record.space.all_names, *record.outputs.names, *record.outputs.axis_names]
    return free_name("status", taken), free_name("reason", taken)


def table_of(record: Record) -> tuple[list[dict[str, Any]], list[str]]:
    """Returns a row for each run, and the columns' names: inputs, outputs, status, the rest."""
    space = record.space
    status, reason = _bookkeeping(record)
    as_named = [*space.seeds, *record.outputs.names, *record.outputs.axis_names]
    own = [*dict(space.inputs), *as_named, status, reason]
    keys = dict.fromkeys(key for run in record.runs for key in run.recorded)
    names = {
        key: free_name(key, [*own, *keys]) if key in own and key not in as_named else key
        for key in keys
    }
    rows = [
        space.named(run.x)
        | {name: value for name, value in run.outputs.items() if value is not None}
        | {status: run.status, reason: run.reason}
        | {names[key]: value for key, value in run.recorded.items()}
        for run in record.runs
    ]
    return rows, list(dict.fromkeys([*own, *names.values()]))


def csv_widths(record: Record) -> dict[str, int]:
    """Returns the number of columns that each seed, output and axis has in a table of the runs."""
    widths = {name: record.lengths.get(name, 1) for name in record.outputs.names}
    for name, axis in record.outputs.axes:
        sizes = (np.size(run.recorded.get(axis, ())) for run in record.successes)
        widths[name] = widths[axis] = max(2, max(sizes, default=0))
    return dict.fromkeys(record.space.seeds, 1) | widths


def csv_rows(record: Record, output: str | None) -> list[list[Any]]:
    """Returns a header and the runs, as the command line reads them.

    A curve has a column for each value, and so has its axis.
    """
    space, names, widths = record.space, record.outputs.names, csv_widths(record)
    if output is not None and len(names) > 1:
        raise ValueError(f"`output` renames a lone output, but there are {list(names)}.")
    header = list(dict(space.inputs))
    for name, width in widths.items():
        title = (name in names and output) or name
        if title in dict(space.inputs):
            raise ValueError(f"An input is named {title!r}. Pass another name as `output`.")
        header += [title] if width == 1 else [f"{title}[{i}]" for i in range(width)]
    others = list(dict.fromkeys(key for run in record.runs for key in run.recorded))
    others = [key for key in others if key in names or key not in widths]
    for key in ("reason", *others):
        while name_key(key) in map(name_key, [*header, *widths]):
            key += "_"
        header.append(key)

    def cells(run: Run) -> list[Any]:
        inputs = zip(space.inputs, space.named(run.x).values(), strict=True)
        row: list[Any] = [
            str(v) if v is None and isinstance(f, Choice | Constant) else v for (_, f), v in inputs
        ]
        gap = {"ok": "nan", "failed": "failed", "pending": None}[run.status]
        for name, width in widths.items():
            value = (run.outputs if name in names else run.recorded).get(name)
            if isinstance(value, tuple | list):
                row += [*("nan" if x is None else x for x in value), *[None] * width][:width]
            else:
                row += [gap if value is None and name in names else value] * width
        return [*row, run.reason, *map(run.recorded.get, others)]

    return [header, *map(cells, record.runs)]
