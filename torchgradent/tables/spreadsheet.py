"""Runs as CSV, however a spreadsheet or a Fortran code wrote it. Imports nothing heavy."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from torchgradent._limits import MAX_RUNS
from torchgradent.tables.numbers import decimal_mark, parse_number

MAX_BYTES = 32 * 2**20
MAX_TITLE_ROWS = 200
DELIMITERS = ",;\t|"
FAILURE = re.compile(
    r"[+-]?(nan|inf|infinity)|fail(ed)?|#[^\W\d_].*|#[¡¿].*|err:\d+", re.IGNORECASE
)
SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average)\W*")


class Table(NamedTuple):
    """The runs in a file. A failed run's output is NaN, and a pending run's is `None`."""

    inputs: list[list[float]]
    outputs: list[float | None]
    rows: list[int]


def write_csv(rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def defused(cell: object) -> object:
        risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
        return f"'{cell}" if risky else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(defused, row) for row in rows)
    return text.getvalue()


def name_key(name: str) -> str:
    """What is left of a name without its case, stray spaces or defusing apostrophe."""
    visible = "".join(c for c in name if unicodedata.category(c) != "Cf")
    return " ".join(unicodedata.normalize("NFKC", visible).casefold().split()).lstrip("' ")


def read_runs(path: Path, inputs: Sequence[str], output: str) -> Table:
    """Raises `ValueError`, with the row and the column, at anything ambiguous."""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ValueError(f"The file is over 32 MiB; the limit is {MAX_RUNS:,} runs.")
    names, text = [*inputs, output], _decode(content)
    delimiter, header_row, header = _find_header(text, names)
    columns = [header.index(name_key(name)) for name in names]

    runs: dict[int, list[str]] = {}
    labels: list[bool] = []
    for number, row in islice(_rows(text, delimiter), header_row, None):
        cells = [row[column].strip() if column < len(row) else "" for column in columns]
        if not any(cells) or list(map(name_key, cells)) == list(map(name_key, names)):
            continue
        if any(cell.strip() for cell in row[len(header) :]):
            raise ValueError(
                f"Row {number}, column {len(header) + 1}: the row has more cells than the header's "
                f"{len(header)}. Quote any cell that holds {delimiter!r}, or name the column."
            )
        # Under other labels, a row called "Total" sums up the runs; it is not one of them.
        labels.append(bool(SUMMARY.fullmatch(name_key(row[0]))))
        if labels[-1] and not labels[0]:
            raise ValueError(
                f"Row {number}, column 1: {row[0].strip()!r} looks like a summary of the runs. "
                "Remove the row, or give it another label if it is a run."
            )
        runs[number] = cells
        if len(runs) > MAX_RUNS:
            raise ValueError(f"The file has more than {MAX_RUNS:,} runs, the limit of this method.")

    mark = decimal_mark([cell for cells in runs.values() for cell in cells], delimiter)
    table = Table([], [], list(runs))
    for number, cells in runs.items():
        values = []
        for name, column, cell in zip(names, columns, cells, strict=True):
            try:
                values.append(_value(cell, mark, is_output=column == columns[-1]))
            except ValueError as error:
                raise ValueError(f"Row {number}, column {column + 1} ({name}): {error}") from None
        table.outputs.append(values.pop())
        table.inputs.append([value for value in values if value is not None])
    return table


def _value(cell: str, mark: str | None, is_output: bool) -> float | None:
    if is_output and (not cell or FAILURE.fullmatch(cell)):
        return math.nan if cell else None
    if (value := parse_number(cell, mark)) is not None and (is_output or math.isfinite(value)):
        return value
    advice = " Leave it empty for a pending run, or write `failed`." if is_output else ""
    found = repr(cell[:40]) if cell else "an empty cell"
    raise ValueError(f"expected a number, but got {found}.{advice}")


def _decode(content: bytes) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("This is a workbook, not text. Save it as CSV.")
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise ValueError(f"The file starts as {encoding.upper()} but is damaged.") from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.replace("\0", "").rstrip("\x1a")


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Rows with the numbers that a spreadsheet gives them."""
    lines = io.StringIO(text.replace("\r\r\n", "\n") + "\n\0", newline=None)
    number = 0
    try:
        for number, row in enumerate(
            csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
        ):
            if row == ["\0"]:
                return
            # The end marker has landed in a cell, and any later rows with it.
            if row and row[-1].endswith("\0"):
                raise ValueError(
                    f"Row {number}, column {len(row)}: a quotation mark is never closed."
                )
            yield number, row
    except csv.Error as error:
        raise ValueError(f"Row {number + 1}: {error}.") from None


def _top_rows(text: str) -> Iterator[tuple[str, int, list[str]]]:
    """The rows that could be the header, under each delimiter in turn."""
    for delimiter in DELIMITERS:
        # Quotation marks need not balance under the wrong delimiter.
        with contextlib.suppress(ValueError):
            for number, row in islice(_rows(text, delimiter), MAX_TITLE_ROWS):
                yield delimiter, number, row


def _find_header(text: str, names: Sequence[str]) -> tuple[str, int, list[str]]:
    """The delimiter, number and keys of the first row that holds every name."""
    wanted = {name_key(name): name for name in names}
    nearest: list[str] = []
    missing = list(names)
    for delimiter, number, row in _top_rows(text):
        keys = [name_key(cell) for cell in row]
        if keys and keys[0] not in wanted:
            keys[0] = keys[0].lstrip("# ")  # As NumPy's savetxt writes a header.
        absent = [name for key, name in wanted.items() if key not in keys]
        if not absent:
            for key, name in wanted.items():
                if len(twins := [i + 1 for i, found in enumerate(keys) if found == key]) > 1:
                    raise ValueError(
                        f"Row {number}, columns {twins[0]} and {twins[1]}: both are named "
                        f"{name!r}. Rename one."
                    )
            return delimiter, number, keys
        if (-len(absent), len(row)) > (-len(missing), len(nearest)):
            nearest, missing = row, absent
    hint = f"The nearest row is {nearest!r:.200}." if text.strip() else "The file is empty."
    raise ValueError(f"Expected a header with the columns {missing}, but found none. {hint}")
