"""The command line. Torch is imported only once the arguments and the file have been read."""

from __future__ import annotations

import argparse
import math
import sys
import warnings
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torchgradent._fields import Choice, Constant, Count, Field, Real, as_given
from torchgradent._limits import MAX_INPUTS, check_runs
from torchgradent.tables.sentinels import sentinels
from torchgradent.tables.spreadsheet import Table, name_key, read_table, write_csv

Inputs = Mapping[str, Field | Constant]
FORMS = "NAME=LOWER:UPPER[:int][:log], NAME=LEVEL,LEVEL,... or NAME=CONSTANT"


def _input(text: str) -> tuple[str, Field | Constant]:
    name, _, spec = text.rpartition("=")
    try:
        if not name_key(name) or not spec.strip():
            raise ValueError(f"expected {FORMS}")
        return name.strip(), _field(spec)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{str(error).rstrip('.')}, in {text!r}") from None


def _field(spec: str) -> Field | Constant:
    if ":" not in spec or not _starts_as_a_number(spec):
        words = [word.strip() for word in spec.split(",")]
        levels = list(map(_level, words))
        if not all(words) or (
            len(words) == 1 and isinstance(levels[0], str) and _starts_as_a_number(spec)
        ):
            raise ValueError(f"expected {FORMS}")
        return Choice(levels) if len(levels) > 1 else Constant(levels[0])
    lower, upper, *flags = spec.split(":")
    try:
        limits, log = (float(lower), float(upper)), "log" in flags
    except ValueError:
        raise ValueError(f"expected {FORMS}") from None
    if sorted(flags) not in ([], ["int"], ["log"], ["int", "log"]):
        raise ValueError(f"expected {FORMS}")
    if not (0 if log else -math.inf) < limits[0] < limits[1] < math.inf:
        raise ValueError(f"expected {'0 < LOWER < UPPER' if log else 'finite LOWER < UPPER'}")
    if "int" in flags and not all(limit.is_integer() for limit in limits):
        raise ValueError("expected whole numbers for LOWER and UPPER")
    return (Count if "int" in flags else Real)(*limits, log)


def _starts_as_a_number(spec: str) -> bool:
    """A range that is mistyped, as `290-340` is, must not pass for a constant or a choice."""
    return spec.lstrip(" +-.").lower().startswith((*"0123456789:", "inf:", "nan:"))


def _level(word: str) -> int | float | str:
    for kind in (int, float):
        try:
            if math.isfinite(value := kind(word)) and "_" not in word:
                return value
        except ValueError:
            continue
    return word


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchgradent", description="Choose the next runs of a simulator that has a cliff."
    )
    suggest = parser.add_subparsers(dest="command", required=True).add_parser(
        "suggest",
        help="print the next runs, given a table of the runs so far",
        description="Print the next runs as CSV. The file of runs is never changed.",
        epilog="A row whose output cells are empty is a pending run. nan, NA, failed or a "
        "spreadsheet error is a failed output. A file with only a header gives a starting design.",
    )
    add = suggest.add_argument
    add("file", type=Path, help="the runs so far, one to a row, under a header: text or .xlsx")
    add(
        "--input",
        type=_input,
        action="append",
        required=True,
        metavar="NAME=LOWER:UPPER[:log]",
        help=f"an input's column and range, as {FORMS}; give one for each input",
    )
    add(
        "--output",
        action="append",
        required=True,
        metavar="NAME[:log]",
        help="an output's column, or a curve's columns NAME[0], NAME[1], ...; give one for each",
    )
    add("--noisy", action="store_true", help="runs at the same point differ")
    add(
        "--count", type=int, help="runs to suggest (default: the rest of the starting design, or 1)"
    )
    add("--seed", type=int, default=0, help="keep it the same through a campaign (default: 0)")
    add("--plot", type=Path, metavar="FILE", help="save the map of the sharp region")
    return parser


def _check(args: argparse.Namespace, outputs: Sequence[str]) -> None:
    keys = [name_key(name) for name in (*(name for name, _ in args.input), *outputs)]
    if len(set(keys)) < len(keys):
        raise ValueError(f"Expected a different name for each input and output, but got {keys}.")
    if not 1 <= (d := sum(not isinstance(f, Constant) for _, f in args.input)) <= MAX_INPUTS:
        raise ValueError(
            f"Expected at least 1 and at most {MAX_INPUTS} inputs that vary, but got {d}."
        )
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


def _check_ranges(table: Table, inputs: Inputs) -> None:
    for name, field in inputs.items():
        if isinstance(field, Real):
            values = {n: row[name] for n, row in zip(table.numbers, table.rows, strict=True)}
            if outside := [n for n, x in values.items() if not field.lower <= x <= field.upper]:
                _say(
                    f"Warning: {len(outside)} of the runs have {name} outside {field.lower:g}:"
                    f"{field.upper:g}, such as {values[outside[0]]:g} in row {outside[0]}. They "
                    "are used. Check them."
                )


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
        _say(
            f"Warning: row {number} has the output {values[number]:g} for {name}, which will swamp "
            "the model. If it stands for a failure, write `failed` instead."
        )


def _say(message: str) -> None:
    print(message, file=sys.stderr)


def _suggest(args: argparse.Namespace) -> None:
    outputs = {name.removesuffix(":log"): name.endswith(":log") for name in args.output}
    _check(args, [name.removesuffix(":log") for name in args.output])
    inputs: Inputs = dict(args.input)
    try:
        table = read_table(args.file, inputs, list(outputs))
    except ValueError as error:
        raise ValueError(f"{args.file}: {error}") from None
    varying = {name: field for name, field in inputs.items() if not isinstance(field, Constant)}
    count = args.count or max(1, 5 * len(varying) - len(table.rows))
    check_runs(len(table.rows) + count)
    _check_ranges(table, inputs)
    for name, log in outputs.items():
        _check_outputs(table, name, log)
    status = "status"
    while status in inputs or status in outputs:
        status += "_"
    pending = [all(row[name] is None for name in outputs) for row in table.rows]
    if any(pending):
        _say(
            f"{sum(pending)} of the runs have an empty output, and were taken as pending, such as "
            f"row {table.numbers[pending.index(True)]}. If they failed, write `failed` there."
        )

    import torchgradent as tg

    logs = [*(n for n, field in varying.items() if field.log), *filter(outputs.get, outputs)]
    design = tg.SequentialDesign(
        {name: as_given(field) for name, field in inputs.items()},
        args.seed,
        outputs=list(outputs),
        log_scale=logs,
        noisy=args.noisy,
    )
    marks: Any = ({status: "pending"} if waits else {} for waits in pending)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They were given above, with the file's own row numbers.
        design.tell([row | mark for row, mark in zip(table.rows, marks, strict=True)])
    summary, rows = design.summary(), design.suggest(count)
    sys.stdout.flush()
    sys.stdout.buffer.write(
        write_csv([list(inputs), *(list(row.values()) for row in rows)]).encode()
    )
    sys.stdout.buffer.flush()
    _say(summary)
    if args.plot is not None:
        if len(design.train_Y.nan_to_num().unique(dim=0)) < 2:
            _say("No map was saved: it needs finished runs with different outputs.")
            return
        tg.plots.sharp_region(design).savefig(args.plot, dpi=150)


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
