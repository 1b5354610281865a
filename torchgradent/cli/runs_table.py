"""A user's table of runs, as rows to tell a design, with warnings that name the file's own rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchgradent.cli.console import say, warn_of_ranges
from torchgradent.cli.flags import Output
from torchgradent.cli.problem import Problem
from torchgradent.tables.frames import free_name
from torchgradent.tables.names import name_key
from torchgradent.tables.sentinels import sentinels
from torchgradent.tables.spreadsheet import Table, read_table

# The first column that `torchgradent runs` prints.
INDEX = "index"
STATUSES = "ok", "failed", "pending"


def read_runs(
    path: Path, problem: Problem, codes: Sequence[tuple[str, float]]
) -> tuple[list[dict[str, Any]], list[int]]:
    """Returns the rows and their numbers in the file. A row with only empty outputs is pending.

    `codes` are the values that stand for a failure, each with its output's name, or with an empty
    name if it is any output's.
    """
    inputs, _, outputs, axes, _ = problem
    try:
        table = read_table(path, inputs, [*outputs, *dict.fromkeys(axes.values())])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for row in table.rows:
        _trim(row, axes)
    _mark_failures(table, list(outputs), codes)
    warn_of_ranges(table, inputs, "runs", "They are used. Check them.")
    for name, output in outputs.items():
        _check_outputs(table, name, output._replace(curve=output.curve or name in axes))
    pending = [all(row[name] is None for name in outputs) for row in table.rows]
    if any(pending):
        say(
            f"{sum(pending)} of the runs have an empty output, and were taken as pending, such as "
            f"row {table.numbers[pending.index(True)]}. If they failed, write `failed` there."
        )
    status = free_name("status", [*inputs, *outputs])
    seeds = {name_key(name): name for name in problem.seeds}
    columns = {seeds.get(name_key(name), name): table.values_of(name) for name in table.others}
    index = free_name(INDEX, [*inputs, *outputs])
    if [k for k in columns if k not in problem.seeds][:3] == [
        index,
        status,
        free_name("reason", [*inputs, *outputs]),
    ]:
        del columns[index]  # The table is from `torchgradent runs`.
    rows, overruled = [], []
    for i, (row, waits) in enumerate(zip(table.rows, pending, strict=True)):
        others = {name: cells[i] for name, cells in columns.items() if cells[i] is not None}
        if str(others.get(status)).lower() in STATUSES:
            others[status] = others[status].lower()
        elif waits and status in others:
            others[free_name(status, others)] = others.pop(status)
        if others.get(status) == "failed" and any(_finite(row[name]) for name in outputs):
            overruled.append(table.numbers[i])
        rows.append(({status: "pending"} if waits else {}) | others | row)
    if overruled:
        say(
            f"Warning: {len(overruled)} of the runs have outputs but the {status} `failed`, such "
            f"as row {overruled[0]}, and were taken as failed. If they worked, change that to `ok`."
        )
    return rows, table.numbers


def _trim(row: dict[str, Any], axes: dict[str, str]) -> None:
    """Cuts a row's curves to the length of their axes. An empty cell within that is a gap."""
    for name, axis in axes.items():
        if isinstance(row[name], list) and isinstance(row[axis], list):
            while row[axis][-1] is None:
                row[axis].pop()
            while len(row[name]) > len(row[axis]) and row[name][-1] is None:
                row[name].pop()
            row[name] = [math.nan if value is None else value for value in row[name]]


def _finite(value: Any) -> list[float]:
    """Returns the finite numbers in an output's cells."""
    cells = value if isinstance(value, list) else [value]
    return [cell for cell in cells if cell is not None and math.isfinite(cell)]


def _mark_failures(table: Table, outputs: list[str], codes: Sequence[tuple[str, float]]) -> None:
    for output, code in codes:
        if output and output not in outputs:
            raise ValueError(f"Expected --as-failed to name one of {outputs}, but got {output!r}.")
        cells = [(row, name) for row in table.rows for name in ([output] if output else outputs)]
        cells = [(row, name) for row, name in cells if code in _finite(row[name])]
        for row, name in cells:
            row[name] = [math.nan] * len(row[name]) if isinstance(row[name], list) else math.nan
        say(f"{len(cells):,} of the outputs are {code:.12g}, and were taken as failed.")


def _check_outputs(table: Table, name: str, output: Output) -> None:
    values = {}
    for number, row in zip(table.numbers, table.rows, strict=True):
        if output.curve and isinstance(row[name], float):
            raise ValueError(f"A curve needs a column for each value: {name}[0], {name}[1], ...")
        if numbers := _finite(row[name]):
            values[number] = max(numbers, key=abs)
            if output.log and min(numbers) <= 0:
                raise ValueError(f"Row {number}, column {name}: {min(numbers):g} has no logarithm.")
    for suspect in sorted(sentinels(list(values.values())))[:5]:
        first, *others = (number for number, value in values.items() if value == suspect)
        also = f" So have {len(others):,} more rows." if others else ""
        say(
            f"Warning: row {first} has the output {suspect:g} for {name}, which will swamp the "
            f"model.{also} If it stands for a failure, write `failed` instead, or pass "
            f"--as-failed {suspect:.17g}. To correct runs that have been told, add --replace."
        )
