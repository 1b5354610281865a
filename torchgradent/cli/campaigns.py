"""The commands on a campaign file: `run`, `status`, `predict`, `report` and `export`."""

from __future__ import annotations

import argparse
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchgradent as tg
from torchgradent._fields import Constant
from torchgradent._limits import check_runs
from torchgradent.cli.console import say, show, show_table, warn_of_ranges
from torchgradent.cli.flags import Inputs, design_arguments, outputs_of
from torchgradent.storage.files import write_atomically
from torchgradent.tables.frames import free_name
from torchgradent.tables.spreadsheet import read_table

if TYPE_CHECKING:
    from torchgradent.design.sequential import SequentialDesign

MAX_POINTS = 1_000_000


def run(args: argparse.Namespace) -> None:
    inputs, outputs = dict(args.input or ()), outputs_of(args)
    if not args.program:
        raise ValueError("Expected the program after `--`, such as: -- ./solver --temp {T}")
    if args.budget < 1 or args.workers < 1:
        raise ValueError(
            f"Expected --budget and --workers >= 1, but got {args.budget} and {args.workers}."
        )
    check_runs(args.budget)
    directory = args.directory or args.file.with_name(f"{args.file.stem}-runs")
    program = tg.Command(
        args.program, directory, templates=args.template or (), results=args.results
    )
    if args.file.exists():
        inputs, outputs = _as_stored(args.file, inputs, outputs)
    elif not inputs:
        raise ValueError(f"{args.file} does not exist yet, so give its inputs with --input.")
    # `run` would check it too, but only once the file had been made.
    program.check([name for name, field in inputs.items() if not isinstance(field, Constant)])
    arguments = design_arguments(args, inputs, outputs or {"y": False})
    design = tg.SequentialDesign(**arguments, checkpoint=args.file)
    with ThreadPoolExecutor(args.workers) if args.workers > 1 else nullcontext() as pool:
        options = {"target_error": args.target_error, "timeout": args.timeout}
        design.run(program, args.budget, executor=pool, **options)
    summary = design.summary()
    design.save(args.file)  # With the model of every run, so that other commands need not fit it.
    show(summary + "\n")


def _described(design: SequentialDesign) -> tuple[Inputs, dict[str, bool]]:
    from torchgradent.design.views import space_of

    return dict(space_of(design).inputs), {k: k in design.log_scale for k in design.outputs}


def _as_stored(path: Path, inputs: Inputs, outputs: dict[str, bool]) -> tuple[Any, Any]:
    """The file's inputs and outputs, with which any that were given must agree."""
    own_inputs, own_outputs = _described(_load(path))
    problems = [
        f"{name} is {own_inputs.get(name, 'absent')} there, and {inputs.get(name, 'absent')} here"
        for name in ({**own_inputs, **inputs} if inputs else ())
        if own_inputs.get(name) != inputs.get(name)
    ]
    if outputs and list(outputs.items()) != list(own_outputs.items()):
        there, here = ([k + ":log" * v for k, v in o.items()] for o in (own_outputs, outputs))
        problems.append(f"the outputs are {there} there, and {here} here")
    if problems:
        raise ValueError(
            f"{path} is for other inputs or outputs: {'; '.join(problems)}. It was left alone. "
            "Leave out --input and --output to go on with it, or name a new file."
        )
    return own_inputs, own_outputs


def _load(path: Path, fitted: bool = False) -> SequentialDesign:
    if not path.is_file():
        raise ValueError(f"There is no campaign file {path}. `torchgradent run` makes one.")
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
    inputs = _described(design)[0]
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
    rows = zip(*columns.values(), strict=True)
    show_table([list(columns), *(["None" if v is None else v for v in row] for row in rows)])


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
