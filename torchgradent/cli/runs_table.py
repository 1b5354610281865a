"""A user's table of runs, as rows to tell a design, with warnings that name the file's own rows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchgradent.cli.console import say, warn_of_ranges
from torchgradent.cli.flags import Inputs, Output
from torchgradent.tables.frames import free_name
from torchgradent.tables.sentinels import sentinels
from torchgradent.tables.spreadsheet import Table, read_table


def read_runs(path: Path, inputs: Inputs, outputs: Mapping[str, Output]) -> list[dict[str, Any]]:
    """A row whose outputs are all empty is pending. Other columns come along as text."""
    try:
        table = read_table(path, inputs, list(outputs))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    warn_of_ranges(table, inputs, "runs", "They are used. Check them.")
    for name, output in outputs.items():
        _check_outputs(table, name, output)
    pending = [all(row[name] is None for name in outputs) for row in table.rows]
    if any(pending):
        say(
            f"{sum(pending)} of the runs have an empty output, and were taken as pending, such as "
            f"row {table.numbers[pending.index(True)]}. If they failed, write `failed` there."
        )
    status, rows = free_name("status", [*inputs, *outputs]), []
    for i, (row, waits) in enumerate(zip(table.rows, pending, strict=True)):
        others = {name: cells[i] for name, cells in table.others.items() if cells[i]}
        if others.get(status, "").lower() in ("ok", "failed", "pending"):
            others[status] = others[status].lower()
        elif waits and status in others:
            others[free_name(status, others)] = others.pop(status)
        rows.append(({status: "pending"} if waits else {}) | others | row)
    return rows


def _check_outputs(table: Table, name: str, output: Output) -> None:
    values = {}
    for number, row in zip(table.numbers, table.rows, strict=True):
        if output.curve and isinstance(row[name], float):
            raise ValueError(f"A curve needs a column for each value: {name}[0], {name}[1], ...")
        cells = row[name] if isinstance(row[name], list) else [row[name]]
        if numbers := [cell for cell in cells if cell is not None and math.isfinite(cell)]:
            values[number] = max(numbers, key=abs)
            if output.log and min(numbers) <= 0:
                raise ValueError(f"Row {number}, column {name}: {min(numbers):g} has no logarithm.")
    suspects = sentinels(list(values.values()))
    for number in [number for number, value in values.items() if value in suspects][:5]:
        say(
            f"Warning: row {number} has the output {values[number]:g} for {name}, which will swamp "
            "the model. If it stands for a failure, write `failed` instead."
        )
