"""The commands that add to a campaign's record, show it or correct it: `tell`, `runs`, `remove`."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torchgradent as tg
from torchgradent.cli.console import finish, say, show_table
from torchgradent.cli.problem import load_campaign, open_design, problem_of
from torchgradent.cli.runs_table import INDEX, read_runs
from torchgradent.storage.files import turn_at
from torchgradent.tables.frames import free_name
from torchgradent.tables.spreadsheet import write_csv

if TYPE_CHECKING:
    from torchgradent.campaign.merging import Merger
    from torchgradent.campaign.record import Record, Run


def tell(args: argparse.Namespace) -> None:
    with turn_at(args.file):
        _tell(args)


def _tell(args: argparse.Namespace) -> None:
    from torchgradent.campaign.merging import Twice
    from torchgradent.design.access import ledger_of

    problem = problem_of(args)
    outputs = problem.outputs
    rows, numbers = read_runs(args.table, problem, args.as_failed or ())
    for number, row in zip(numbers, rows, strict=True) if args.replace else ():
        if partial := [k for k in outputs if isinstance(row[k], list) and None in row[k]]:
            raise ValueError(
                f"Row {number} has only some values of the curve {partial[0]!r}. To replace it, "
                "give them all. To keep it, leave them all empty. Nothing was recorded."
            )
    # A new file is made only once its runs are known to be valid.
    checkpoint = args.file if args.file.exists() else None
    design = open_design(args, problem, checkpoint)
    before = ledger_of(design).record
    blanks = [[name for name in outputs if row[name] is None] for row in rows]
    try:
        merger, told = ledger_of(design).tell_new(rows, blanks, args.replace)
    except Twice as error:
        raise Twice(*(numbers[row] for row in error.rows)) from None
    if merger.conflicts:
        raise ValueError(_conflicts(args, before, merger, told, numbers))
    if checkpoint is None:
        design.save(args.file)
    for told_at, index in list(merger.neighbours.items())[:5]:
        say(
            f"Warning: row {numbers[told_at]} is added as a new run, though it may be run {index} "
            "rounded, with other outputs. If it is, take that one out with `torchgradent remove`."
        )
    if merger.strangers and before.pending and (left := len(ledger_of(design).record.pending)):
        say(
            f"Warning: {len(merger.strangers):,} of the new runs, such as row "
            f"{numbers[merger.strangers[0]]}, match none of the {left:,} that are pending. If an "
            "input is mistyped, `remove` that run and tell it again."
        )
    added = len(merger.fresh)
    replaced = len(merger.replaced)
    message = f"Added {added:,} of the {len(rows):,} runs in {args.table} to {args.file}."
    if replaced:
        message += f" Replaced {replaced:,}."
    if merger.completed:
        message += f" Filled in missing outputs of {merger.completed:,}."
    if others := len(rows) - added - replaced - merger.completed:
        message += f" The other {others:,} were there already."
    say(message)
    finish(design, args.file)


def _conflicts(
    args: argparse.Namespace,
    record: Record,
    merger: Merger,
    told: Sequence[Run],
    numbers: Sequence[int],
) -> str:
    from torchgradent.campaign.summary import describe_inputs

    def result(run: Run) -> str:
        values = (f"{k}={'missing' if v is None else v}"[:80] for k, v in run.outputs.items())
        return ", ".join(values) or "failed"

    lines = [
        f"  row {numbers[row]} has {result(told[row])}, but run {index}, at "
        f"{describe_inputs(record.space, record.runs[index].x)}, has {result(record.runs[index])}"
        for row, index in merger.conflicts.items()
    ]
    return "\n".join(
        [
            f"{args.table} contradicts {len(lines):,} of the runs in {args.file}:",
            *lines,
            "Nothing was recorded. If the table is right, pass --replace. If runs at one point "
            "differ, pass --noisy.",
        ]
    )


def runs(args: argparse.Namespace) -> None:
    from torchgradent.campaign.rows import csv_rows, csv_widths
    from torchgradent.design.access import ledger_of

    record = ledger_of(load_campaign(args)).record
    header, *rows = csv_rows(record, None)
    width = len(record.space.inputs) + sum(csv_widths(record).values())
    status = free_name("status", header[:width])
    others = [free_name(k, [*header, status, INDEX]) if k in (status, INDEX) else k for k in header]
    first = free_name(INDEX, header[:width])
    table = [[first, *header[:width], status, *others[width:]]]
    for index, (run, row) in enumerate(zip(record.runs, rows, strict=True)):
        table.append([index, *row[:width], run.status, *row[width:]])
    show_table(table)


def remove(args: argparse.Namespace) -> None:
    with turn_at(args.file):
        _remove(args)


def _remove(args: argparse.Namespace) -> None:
    from torchgradent.campaign.rows import csv_rows
    from torchgradent.design.access import ledger_of

    design = tg.SequentialDesign(load_campaign(args).inputs, checkpoint=args.file)
    before = ledger_of(design).record
    design.remove(args.indices)
    header, *rows = csv_rows(before, None)
    removed = write_csv([header, *(rows[index] for index in sorted({*args.indices}))])
    say(f"Removed these runs. To undo that, save them as a table and tell it.\n{removed}".rstrip())
    if min(args.indices) < len(design.runs):
        say("The runs after those have new indices, which `torchgradent runs` shows.")
    finish(design, args.file)
