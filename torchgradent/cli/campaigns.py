"""The commands on a campaign file: `run`, `status`, `predict`, `report` and `export`."""

from __future__ import annotations

import argparse
import math
import warnings
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from datetime import date
from typing import TYPE_CHECKING, Any

import torchgradent as tg
from torchgradent._limits import check_runs
from torchgradent._values import as_number, lookalike, spelt
from torchgradent._warn import FailingRegionWarning
from torchgradent.cli.console import finish, say, say_written, show, show_table, warn_of_ranges
from torchgradent.cli.flags import Output, by_name
from torchgradent.cli.problem import check_target, load_campaign, open_design, problem_of
from torchgradent.space.fields import as_given
from torchgradent.storage.files import write_atomically
from torchgradent.tables.frames import free_name
from torchgradent.tables.spreadsheet import Table, names_in, read_table

if TYPE_CHECKING:
    from torchgradent.campaign.campaign import Campaign
    from torchgradent.running.commands import Command

MAX_POINTS = 1_000_000


def run(args: argparse.Namespace) -> None:
    from torchgradent.cli.dry_run import dry_run
    from torchgradent.design.access import ledger_of
    from torchgradent.design.driver import check_command
    from torchgradent.running.commands import program_of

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
    problem = problem_of(args)
    command = _command(args, problem.outputs)
    # `design.run` would check all this too, but only after the campaign file had been made.
    stored = ledger_of(load_campaign(args)).campaign if args.file.exists() else None
    with warnings.catch_warnings(action=None if args.dry_run else "ignore"):
        trial = ledger_of(open_design(args, problem, **_stored_goal(args, stored))).campaign
        check_command(command, trial, here=True)
    if isinstance(budget, float) and not trial.record.space.fidelities.is_a_cost(budget):
        raise ValueError(f"Expected --budget as a whole number of runs, but got {budget}.")
    if args.dry_run:
        trial = replace(trial, precedent=stored.precedent if stored else None)
        return dry_run(program_of(command), trial, problem.lengths, args.timeout)
    design = open_design(args, problem, args.file)
    with ThreadPoolExecutor(args.workers) if args.workers > 1 else nullcontext() as pool:
        options = {"target_error": args.target_error, "timeout": args.timeout}
        design.run(command, budget, executor=pool, **options)
    finish(design, args.file)


def _stored_goal(args: argparse.Namespace, stored: Campaign | None) -> dict[str, Any]:
    """Returns the settings of a campaign file on which those of the flags may depend."""
    if stored is None or args.level:
        return {}
    kept = "objective", "outcome_constraints", "tolerances", "noisy"
    return {name: getattr(stored.settings, name) for name in kept}


def _command(args: argparse.Namespace, outputs: Mapping[str, Output]) -> Command:
    return tg.Command(
        args.program,
        args.directory or args.file.with_name(f"{args.file.stem}-runs"),
        templates=args.template or (),
        results=args.results,
        stdin=args.stdin,
        extract=by_name(args.extract or (), "--extract"),
        curves=[name for name, output in outputs.items() if output.curve],
        fail_on=args.fail_on,
        take=by_name(args.take or (), "--take"),
        retry_on=args.retry_on,
    )


def status(args: argparse.Namespace) -> None:
    from torchgradent.design.questions import side_questions_of
    from torchgradent.surrogate.door import as_fitted

    design = load_campaign(args)
    summary = design.summary()
    reasons = [" ".join(str(run.reason).split()) for run in design.runs if run.status == "failed"]
    lines = [f"  {count} x {why[:300]}" for why, count in [*Counter(reasons).items()][-5:]]
    failures = ["Latest failures:", *lines] if lines else []
    fitted = as_fitted(design)
    answers = [
        line for own in side_questions_of(fitted.campaign) for line in own.summary(fitted, True)
    ]
    show("\n".join([summary, *answers, *failures, ""]))


def predict(args: argparse.Namespace) -> None:
    from torchgradent.design.access import ledger_of

    design = load_campaign(args, fitted=True)
    campaign = ledger_of(design).campaign
    space = campaign.record.space
    name = space.fidelities.name
    inputs = dict(space.inputs)
    outputs = [*campaign.record.outputs.names, *campaign.record.outputs.axis_names]
    required = [k for k in space.names if k != name]
    try:
        # A table with no column for the fidelity is predicted at the high fidelity.
        if name not in names_in(args.at, [*space.names, *outputs], required):
            inputs = dict(space.at(space.fidelities.high).inputs)
        table = read_table(args.at, inputs, [], MAX_POINTS, outputs)
    except ValueError as error:
        raise ValueError(f"{args.at}: {error}") from None
    if other := lookalike(name, table.others):
        raise ValueError(f"{args.at} has a column {other!r}. Rename it, if it is {name!r}.")
    warn_of_ranges(table, inputs, "points", "The emulator extrapolates there.")
    if failing := (design.prob_failure(table.rows) > 0.5).nonzero()[0].tolist():
        say(
            f"Warning: the simulator probably fails at {len(failing)} of the points, such as row "
            f"{table.numbers[failing[0]]}. The emulator cannot speak for them."
        )
    _warn_of_missing(design, table)
    columns = {k: [row.get(k, as_given(f)) for row in table.rows] for k, f in inputs.items()}
    with warnings.catch_warnings(action="ignore", category=FailingRegionWarning):
        warnings.filterwarnings("ignore", ".* of the points are outside the bounds")
        predictions = design.predict(table.rows)  # The warnings above name the table's rows.
    for name, prediction in predictions.items():
        fields = {"": prediction.mean, "_sd": prediction.sd}
        fields |= {"_noise": prediction.noise} if campaign.settings.noisy else {}
        is_curve = prediction.mean.ndim > 1
        for i in range(prediction.mean.shape[1] if is_curve else 1):
            title = f"{name}[{i}]" if is_curve else name
            for ending, values in fields.items():
                key = free_name(title + ending, [*columns, *design.outputs]) if ending else title
                columns[key] = (values[:, i] if is_curve else values).tolist()
    for name, axis in campaign.record.outputs.axes:
        for i, place in enumerate(
            campaign.record.grids[name].places if name in predictions else ()
        ):
            columns[f"{axis}[{i}]"] = [place] * len(table.rows)
    for name, cells in table.others.items():
        columns[free_name(name, columns)] = list(map(_carried, cells))
    rows = zip(*columns.values(), strict=True)
    show_table([list(columns), *(["None" if v is None else v for v in row] for row in rows)])


def _warn_of_missing(design: tg.SequentialDesign, table: Table) -> None:
    """Warns of the points at which a run probably works, but is missing some output."""
    from torchgradent.surrogate.door import as_fitted

    fitted = as_fitted(design)
    X = fitted.whole.record.space.point_reader.read(table.rows, "points", fitted.fitter.device)
    for marks, own, points in fitted.split(X):
        for name in (name for name, gaps in own.record.gaps.items() if gaps):
            rows = marks.nonzero()[own.failing(points, [name]) & ~own.failing(points), 0].tolist()
            if rows:
                say(
                    f"Warning: {name!r} is probably missing at {len(rows)} of the points, such as "
                    f"row {table.numbers[rows[0]]}. The emulator cannot speak for it there."
                )


def _carried(cell: str) -> Any:
    """Prepares a cell that is copied from the user's table to the output.

    A signed number is passed on as a number, so that it is not escaped like a spreadsheet formula.
    """
    number = as_number(cell)
    return spelt(number, cell) if math.isfinite(number) and cell.startswith(("-", "+")) else cell


def report(args: argparse.Namespace) -> None:
    check_target(args)
    design = load_campaign(args)
    from torchgradent.report.page import page

    changed = date.fromtimestamp(args.file.stat().st_mtime)
    text = page(design, args.title or args.file.name, changed, args.sliders)
    write_atomically(args.to, text.encode(errors="replace"))
    say_written(args.to)


def export(args: argparse.Namespace) -> None:
    check_target(args)
    tg.export(load_campaign(args, fitted=True), args.to)
    say_written(args.to)
