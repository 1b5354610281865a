"""The commands on a campaign file: `run`, `tell`, `status`, `predict`, `report` and `export`."""

from __future__ import annotations

import argparse
import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchgradent as tg
from torchgradent._fields import Choice, Constant, Field, Level, as_number, spelt
from torchgradent._limits import check_runs
from torchgradent.cli.console import say, show, show_table, warn_of_ranges
from torchgradent.cli.flags import Inputs, Output, design_arguments, outputs_of
from torchgradent.cli.runs_table import read_runs
from torchgradent.storage.files import write_atomically
from torchgradent.tables.frames import free_name
from torchgradent.tables.spreadsheet import read_table

if TYPE_CHECKING:
    from torchgradent.design.sequential import SequentialDesign
    from torchgradent.running.command import Command

MAX_POINTS = 1_000_000


def run(args: argparse.Namespace) -> None:
    from torchgradent.cli.dry_run import dry_run
    from torchgradent.running.command import program_of
    from torchgradent.running.preflight import preflight

    if not args.program:
        raise ValueError("Expected the program after `--`, such as: -- ./solver --temp {T}")
    if args.budget is None and not args.dry_run:
        raise ValueError("Expected --budget, the number of runs in all, or --dry-run.")
    budget = 1 if args.budget is None else args.budget
    if budget < 1 or args.workers < 1:
        raise ValueError(
            f"Expected --budget and --workers >= 1, but got {args.budget} and {args.workers}."
        )
    check_runs(budget)
    inputs, outputs, lengths = _problem(args)
    command = _command(args, outputs)
    arguments = design_arguments(args, inputs, outputs)
    # `run` would check it too, but only once the file had been made.
    with warnings.catch_warnings():
        if not args.dry_run:
            warnings.simplefilter("ignore")
        preflight(command, inputs, list(outputs), here=True)
    if args.dry_run:
        return dry_run(program_of(command), inputs, outputs, lengths, args.timeout)
    design = tg.SequentialDesign(**arguments, checkpoint=args.file)
    with ThreadPoolExecutor(args.workers) if args.workers > 1 else nullcontext() as pool:
        options = {"target_error": args.target_error, "timeout": args.timeout}
        design.run(command, budget, executor=pool, **options)
    _finish(design, args.file)


def _command(args: argparse.Namespace, outputs: Mapping[str, Output]) -> Command:
    if len(extract := dict(args.extract or ())) < len(args.extract or ()):
        raise ValueError("Expected at most one --extract for each output.")
    return tg.Command(
        args.program,
        args.directory or args.file.with_name(f"{args.file.stem}-runs"),
        templates=args.template or (),
        results=args.results,
        stdin=args.stdin,
        extract=extract,
        curves=[name for name, output in outputs.items() if output.curve],
        fail_on=args.fail_on,
    )


def tell(args: argparse.Namespace) -> None:
    from torchgradent.design.sequential import tell_new

    inputs, outputs, _ = _problem(args)
    rows = read_runs(args.table, inputs, outputs)
    is_new, arguments = not args.file.exists(), design_arguments(args, inputs, outputs)
    # A new file is made only once its runs are known to be sound.
    design = tg.SequentialDesign(**arguments, checkpoint=None if is_new else args.file)
    count = tell_new(design, rows)
    if is_new:
        design.save(args.file)
    known = f" The other {len(rows) - count:,} were there already." if count < len(rows) else ""
    say(f"Added {count:,} of the {len(rows):,} runs in {args.table} to {args.file}.{known}")
    _finish(design, args.file)


def _finish(design: SequentialDesign, path: Path) -> None:
    summary = design.summary()
    design.save(path)  # With the model of every run, so that other commands need not fit it.
    show(summary + "\n")


def _problem(args: argparse.Namespace) -> tuple[Inputs, dict[str, Output], dict[str, int]]:
    """The inputs and outputs of the flags, or of the file, with which any flags must agree. Then
    the number of values in each output that some run has."""
    inputs, outputs = dict(args.input or ()), outputs_of(args)
    if not args.file.exists():
        if not inputs:
            raise ValueError(f"{args.file} does not exist yet, so give its inputs with --input.")
        return inputs, outputs or {"y": Output()}, {}
    design = _load(args.file)
    stored, lengths = _inputs_of(design), _lengths(design)
    own_inputs = {name: _respelt(field, inputs.get(name)) for name, field in stored.items()}
    own_outputs = {
        name: Output(name in design.log_scale, outputs.get(name, Output()).curve)
        for name in design.outputs
    }
    problems = [
        f"{name} is {stored.get(name, 'absent')} there, and {inputs.get(name, 'absent')} here"
        for name in ({**stored, **inputs} if inputs else ())
        if _as_text(own_inputs.get(name)) != _as_text(inputs.get(name))
    ]
    if outputs and list(outputs.items()) != list(own_outputs.items()):
        there, here = ([k + ":log" * v.log for k, v in o.items()] for o in (own_outputs, outputs))
        problems.append(f"the outputs are {there} there, and {here} here")
    problems += [
        f"{name} is one number there, and a curve here"
        for name, output in outputs.items()
        if output.curve and lengths.get(name) == 1
    ]
    if problems:
        raise ValueError(
            f"{args.file} is for other inputs or outputs: {'; '.join(problems)}. It was left "
            "alone. Leave out --input and --output to go on with it, or name a new file."
        )
    return own_inputs, own_outputs, lengths


def _levels(field: Field | Constant | None) -> Sequence[Level]:
    if isinstance(field, Choice):
        return field.levels
    return [field.value] if isinstance(field, Constant) else []


def _as_text(field: Field | Constant | None) -> Any:
    return [str(level) for level in _levels(field)] or field


def _respelt(stored: Field | Constant, typed: Field | Constant | None) -> Field | Constant:
    """A stored choice or constant, with its numbers as they are typed now."""
    old, new = _levels(stored), _levels(typed)
    if not old or len(old) != len(new):
        return stored
    levels = [
        spelt(level, str(text)) if level == as_number(text) else level
        for level, text in zip(old, new, strict=True)
    ]
    return Choice(levels) if isinstance(stored, Choice) else Constant(levels[0])


def _inputs_of(design: SequentialDesign) -> Inputs:
    from torchgradent.design.views import space_of

    return dict(space_of(design).inputs)


def _lengths(design: SequentialDesign) -> dict[str, int]:
    outputs = (item for run in design.runs for item in run.outputs.items())
    return {k: len(v) if isinstance(v, tuple) else 1 for k, v in outputs if v is not None}


def _load(path: Path, fitted: bool = False) -> SequentialDesign:
    if not path.is_file():
        raise ValueError(
            f"There is no campaign file {path}. `torchgradent run` or `tell` makes one."
        )
    design = tg.SequentialDesign.load(path)
    if fitted and not any(run.status == "ok" for run in design.runs):
        raise ValueError(f"No run in {path} has succeeded yet, so there is no emulator.")
    return design


def status(args: argparse.Namespace) -> None:
    design = _load(args.file)
    reasons = [" ".join(str(run.reason).split()) for run in design.runs if run.status == "failed"]
    lines = [f"  {count} x {why[:300]}" for why, count in [*Counter(reasons).items()][-5:]]
    show("\n".join([design.summary(), *["Latest failures:"][: len(lines)], *lines, ""]))


def predict(args: argparse.Namespace) -> None:
    design = _load(args.file, fitted=True)
    inputs = _inputs_of(design)
    try:
        table = read_table(args.at, inputs, [], MAX_POINTS)
    except ValueError as error:
        raise ValueError(f"{args.at}: {error}") from None
    warn_of_ranges(table, inputs, "points", "The emulator extrapolates there.")
    if failing := (design.prob_failure(table.rows) > 0.5).nonzero()[0].tolist():
        say(
            f"Warning: the simulator probably fails at {len(failing)} of the points, such as row "
            f"{table.numbers[failing[0]]}. The emulator cannot speak for them."
        )
    columns = {k: [row.get(k, given) for row in table.rows] for k, given in design.inputs.items()}
    for name, prediction in design.predict(table.rows).items():
        curve = prediction.mean.ndim > 1
        means, sds = (
            a.T.tolist() if curve else [a.tolist()] for a in (prediction.mean, prediction.sd)
        )
        for i, (mean, sd) in enumerate(zip(means, sds, strict=True)):
            columns[title := f"{name}[{i}]" if curve else name] = mean
            columns[free_name(f"{title}_sd", [*columns, *design.outputs])] = sd
    for name, cells in table.others.items():
        columns[free_name(name, columns)] = list(map(_carried, cells))
    rows = zip(*columns.values(), strict=True)
    show_table([list(columns), *(["None" if v is None else v for v in row] for row in rows)])


def _carried(cell: str) -> Any:
    """A negative number is no formula, and must not be written as if it were text."""
    number = as_number(cell)
    return spelt(number, cell) if math.isfinite(number) and cell.startswith(("-", "+")) else cell


def _check_target(args: argparse.Namespace) -> None:
    if not args.to.parent.is_dir():
        raise ValueError(f"The folder {args.to.parent} for --to does not exist.")
    if args.to.exists() and args.file.exists() and args.to.samefile(args.file):
        raise ValueError("--to would overwrite the campaign file. Give it another name.")


def report(args: argparse.Namespace) -> None:
    _check_target(args)
    design = _load(args.file)
    from torchgradent.report.page import page

    write_atomically(args.to, page(design, args.file.name).encode(errors="replace"))
    say(f"Wrote {args.to}")


def export(args: argparse.Namespace) -> None:
    _check_target(args)
    tg.export(_load(args.file, fitted=True), args.to)
    say(f"Wrote {args.to}")
