"""`torchgradent suggest`: the next runs, from a table of those so far."""

from __future__ import annotations

import argparse
import math
import warnings
from importlib.util import find_spec
from typing import Any

import torchgradent as tg
from torchgradent._fields import Constant
from torchgradent._limits import check_runs
from torchgradent.cli.console import say, show_table, warn_of_ranges
from torchgradent.cli.flags import Inputs, design_arguments, outputs_of
from torchgradent.tables.frames import free_name
from torchgradent.tables.sentinels import sentinels
from torchgradent.tables.spreadsheet import Table, read_table


def suggest(args: argparse.Namespace) -> None:
    inputs: Inputs = dict(args.input)
    outputs = outputs_of(args)
    _check_flags(args)
    try:
        table = read_table(args.file, inputs, list(outputs))
    except ValueError as error:
        raise ValueError(f"{args.file}: {error}") from None
    d = sum(not isinstance(field, Constant) for field in inputs.values())
    count = args.count or max(1, 5 * d - len(table.rows))
    check_runs(len(table.rows) + count)
    warn_of_ranges(table, inputs, "runs", "They are used. Check them.")
    for name, log in outputs.items():
        _check_outputs(table, name, log)
    pending = [all(row[name] is None for name in outputs) for row in table.rows]
    if any(pending):
        say(
            f"{sum(pending)} of the runs have an empty output, and were taken as pending, such as "
            f"row {table.numbers[pending.index(True)]}. If they failed, write `failed` there."
        )

    design = tg.SequentialDesign(**design_arguments(args, inputs, outputs))
    status = free_name("status", [*inputs, *outputs])
    marks: Any = ({status: "pending"} if waits else {} for waits in pending)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They were given above, with the file's own row numbers.
        design.tell([row | mark for row, mark in zip(table.rows, marks, strict=True)])
    summary, rows = design.summary(), design.suggest(count)
    show_table([list(inputs), *(list(row.values()) for row in rows)])
    say(summary)
    if args.plot is not None:
        if len(design.train_Y.nan_to_num().unique(dim=0)) < 2:
            say("No map was saved: it needs finished runs with different outputs.")
            return
        tg.plots.sharp_region(design).savefig(args.plot, dpi=150)


def _check_flags(args: argparse.Namespace) -> None:
    if (args.seed or 0) < 0 or (args.count is not None and args.count < 1):
        raise ValueError(
            f"Expected --count >= 1 and --seed >= 0, but got {args.count} and {args.seed}."
        )
    if args.plot is not None:
        if args.plot.exists() and args.file.exists() and args.plot.samefile(args.file):
            raise ValueError("--plot would overwrite the file of runs. Give it another name.")
        if args.plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
            raise ValueError(f"Expected --plot as .png, .pdf, .svg or .jpg, but got {args.plot}.")
        if not args.plot.parent.is_dir():
            raise ValueError(f"The folder {args.plot.parent} for --plot does not exist.")
        if find_spec("matplotlib") is None:
            raise ValueError("--plot needs matplotlib. Install it with `pip install matplotlib`.")


def _check_outputs(table: Table, name: str, log: bool) -> None:
    values = {}
    for number, row in zip(table.numbers, table.rows, strict=True):
        cells = row[name] if isinstance(row[name], list) else [row[name]]
        if numbers := [cell for cell in cells if cell is not None and math.isfinite(cell)]:
            values[number] = max(numbers, key=abs)
            if log and min(numbers) <= 0:
                raise ValueError(f"Row {number}, column {name}: {min(numbers):g} has no logarithm.")
    suspects = sentinels(list(values.values()))
    for number in [number for number, value in values.items() if value in suspects][:5]:
        say(
            f"Warning: row {number} has the output {values[number]:g} for {name}, which will swamp "
            "the model. If it stands for a failure, write `failed` instead."
        )
