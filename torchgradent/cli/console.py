"""Results go to standard output, and messages to standard error."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from torchgradent.cli.flags import Inputs
from torchgradent.space.fields import Real
from torchgradent.storage.files import is_stream
from torchgradent.tables.spreadsheet import Table, write_csv

if TYPE_CHECKING:
    from torchgradent.design.sequential_design import SequentialDesign


def say(message: str) -> None:
    print(message, file=sys.stderr)


def say_written(path: Path) -> None:
    """Reports that a file was written, unless it is a stream, which standard error may share."""
    if not is_stream(path):
        say(f"Wrote {path}")


def show(text: str) -> None:
    """Writes to standard output in UTF-8, whatever the locale."""
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode(errors="replace"))
    sys.stdout.buffer.flush()


def show_table(rows: Iterable[Sequence[object]]) -> None:
    show(write_csv(rows))


def finish(design: SequentialDesign, path: Path) -> None:
    """Shows how a campaign stands, and saves its model so that other commands need not fit it."""
    summary = design.summary()
    design.save(path)
    show(summary + "\n")


def warn_of_ranges(table: Table, inputs: Inputs, rows: str, consequence: str) -> None:
    for name, field in inputs.items():
        if isinstance(field, Real):
            values = {n: row[name] for n, row in zip(table.numbers, table.rows, strict=True)}
            if outside := [n for n, x in values.items() if not field.lower <= x <= field.upper]:
                say(
                    f"Warning: {len(outside)} of the {rows} have {name} outside {field.lower:.12g}:"
                    f"{field.upper:.12g}, such as {values[outside[0]]:.12g} in row {outside[0]}. "
                    f"{consequence}"
                )
