"""Results go to standard output, and messages to standard error."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence

from torchgradent.cli.flags import Inputs
from torchgradent.space.fields import Real
from torchgradent.tables.spreadsheet import Table, write_csv


def say(message: str) -> None:
    print(message, file=sys.stderr)


def show(text: str) -> None:
    """In UTF-8, whatever the locale."""
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode(errors="replace"))
    sys.stdout.buffer.flush()


def show_table(rows: Iterable[Sequence[object]]) -> None:
    show(write_csv(rows))


def warn_of_ranges(table: Table, inputs: Inputs, rows: str, consequence: str) -> None:
    for name, field in inputs.items():
        if isinstance(field, Real):
            values = {n: row[name] for n, row in zip(table.numbers, table.rows, strict=True)}
            if outside := [n for n, x in values.items() if not field.lower <= x <= field.upper]:
                say(
                    f"Warning: {len(outside)} of the {rows} have {name} outside {field.lower:g}:"
                    f"{field.upper:g}, such as {values[outside[0]]:g} in row {outside[0]}. "
                    f"{consequence}"
                )
