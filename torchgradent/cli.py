"""The command line. Torch is imported only once the arguments and the file have been read."""

from __future__ import annotations

import argparse
import math
import sys
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from torchgradent._limits import MAX_INPUTS, check_runs
from torchgradent.tables.spreadsheet import Table, name_key, read_runs, write_csv


class Input(NamedTuple):
    name: str
    lower: float
    upper: float
    log: bool


def _input(text: str) -> Input:
    name, _, limits = text.rpartition("=")
    try:
        lower, upper = map(float, limits.removesuffix(":log").split(":"))
    except ValueError:
        name = ""
    if not name_key(name):
        raise argparse.ArgumentTypeError(f"expected NAME=LOWER:UPPER[:log], but got {text!r}")
    log = limits.endswith(":log")
    if not (0 if log else -math.inf) < lower < upper < math.inf:
        wanted = "0 < LOWER < UPPER" if log else "finite LOWER < UPPER"
        raise argparse.ArgumentTypeError(f"expected {wanted}, but got {text!r}")
    return Input(name.strip(), lower, upper, log)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchgradent", description="Choose the next runs of a simulator that has a cliff."
    )
    suggest = parser.add_subparsers(dest="command", required=True).add_parser(
        "suggest",
        help="print the next runs, given a CSV file of the runs so far",
        description="Print the next runs as CSV. The file of runs is never changed.",
        epilog="An empty output cell is a pending run. nan, failed or a spreadsheet error is a "
        "failed one. A file with only a header gives a starting design.",
    )
    add = suggest.add_argument
    add("file", type=Path, help="the runs so far, one to a row, under a header")
    add(
        "--input",
        type=_input,
        action="append",
        required=True,
        metavar="NAME=LOWER:UPPER[:log]",
        help="an input's column and range; give one for each input",
    )
    add("--output", required=True, metavar="NAME", help="the output's column")
    add(
        "--count", type=int, help="runs to suggest (default: the rest of the starting design, or 1)"
    )
    add("--seed", type=int, default=0, help="keep it the same through a campaign (default: 0)")
    add("--plot", type=Path, metavar="FILE", help="save the map of the sharp region")
    return parser


def _check(args: argparse.Namespace) -> None:
    keys = [name_key(name) for name in (*(i.name for i in args.input), args.output)]
    if len(set(keys)) < len(keys):
        raise ValueError(
            f"Expected a different name for each input and the output, but got {keys}."
        )
    if len(args.input) > MAX_INPUTS:
        raise ValueError(f"Expected at most {MAX_INPUTS} inputs, but got {len(args.input)}.")
    if args.seed < 0 or (args.count is not None and args.count < 1):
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


def _check_ranges(table: Table, inputs: Sequence[Input]) -> None:
    for j, (name, lower, upper, log) in enumerate(inputs):
        values = {row: x[j] for row, x in zip(table.rows, table.inputs, strict=True)}
        outside = [row for row, value in values.items() if not lower <= value <= upper]
        for row in outside:
            if log and values[row] <= 0:
                raise ValueError(f"Row {row}, column {name}: {values[row]:g} has no logarithm.")
        if outside:
            _say(
                f"Warning: {len(outside)} of the runs have {name} outside {lower:g}:{upper:g}, "
                f"such as {values[outside[0]]:g} in row {outside[0]}. They are used. Check them."
            )


def _say(message: str) -> None:
    print(message, file=sys.stderr)


def _suggest(args: argparse.Namespace) -> None:
    _check(args)
    names = [i.name for i in args.input]
    try:
        table = read_runs(args.file, names, args.output)
    except ValueError as error:
        raise ValueError(f"{args.file}: {error}") from None
    count = args.count or max(1, 5 * len(names) - len(table.rows))
    check_runs(len(table.rows) + count)
    _check_ranges(table, args.input)

    from torchgradent.design.record import Record, Run
    from torchgradent.design.sequential import SequentialDesign

    bounds = {i.name: (i.lower, i.upper) for i in args.input}
    design = SequentialDesign(bounds, args.seed, log_scale=[i.name for i in args.input if i.log])
    runs = [
        Run(tuple(x)) if y is None else Run.finished(x, y)
        for x, y in zip(table.inputs, table.outputs, strict=True)
    ]
    design._change_record(lambda record: Record.of(record.space, runs))
    rows = [row for row, run in zip(table.rows, runs, strict=True) if run.status != "pending"]
    for index in design._campaign.record.sentinels():
        _say(
            f"Warning: row {rows[index]} has the output {design.runs[index].y:g}, which will swamp "
            "the model. If it stands for a failure, write `failed` instead."
        )
    summary = design.summary()
    points = design.ask(count).tolist()
    sys.stdout.flush()
    sys.stdout.buffer.write(write_csv([names, *points]).encode())
    sys.stdout.buffer.flush()
    _say(summary)
    if args.plot is not None:
        if len(design.train_Y.unique()) < 2:
            _say("No map was saved: it needs finished runs with different outputs.")
            return
        from torchgradent import plots

        plots.sharp_region(design).savefig(args.plot, dpi=150)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
        try:
            _suggest(args)
        except (ValueError, OSError) as error:
            _say(f"torchgradent: error: {error}")
            return 2
        except KeyboardInterrupt:
            return 130
    return 0
