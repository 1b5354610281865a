"""Tables in a program's output: rows of numbers, under a header that names them or under none."""

from __future__ import annotations

import csv
import math
import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from torchgradent._limits import MAX_OUTPUTS
from torchgradent.running.printed import INFINITE, MISSING, number
from torchgradent.tables.names import aligned_names

BLANK = " "
DELIMITERS = ";", ",", "\t", "|", BLANK
COMMENT_MARKS = "#", "%", "!"
NUMERIC = re.compile(
    rf"'?[+-]?(?:\d[\d.,' ]*|[.,]\d+)(?:[ed][+-]?\d+|[+-]\d{{3}})?|{INFINITE}|{MISSING}",
    re.IGNORECASE,
)
# A comment mark, or a word that introduces the names, as Tecplot's `VARIABLES =` does.
LEAD_IN = re.compile(r"\s*(?:[#%!$]+|//)?\s*(?:[A-Za-z ]+[=:]\s)?")


def cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == BLANK:
        # Fortran's fields may run together at a minus sign, and OpenFOAM brackets its vectors.
        return re.sub(r"(?<=\d)(?=-\d*\.\d)|[()]", " ", line).split()
    line = line.strip().strip("|") if delimiter == "|" else line
    cells = line.split(delimiter)
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells


def is_numbers(line: str) -> bool:
    words = re.findall(r'[^\s,;|"()]+', line)
    return bool(words) and all(map(NUMERIC.fullmatch, words))


@dataclass
class Table:
    """Rows of cells. Only the last of very many are kept.

    Attributes:
        names: Those of the columns, or none.
        marked: Whether the header is plainly one: a comment, or delimited. Otherwise it may be a
            line of the log that happens to have as many words as the row has numbers.
        above: The last line of text before the first row.
        end: The number of the last row's line.
        rising: Whether the first column rises all the way, as a count of iterations does.
    """

    names: list[str]
    marked: bool
    delimiter: str
    above: str
    rows: deque[list[str]] = field(default_factory=lambda: deque(maxlen=MAX_OUTPUTS + 1))
    end: int = 0
    rising: bool = True

    @property
    def width(self) -> int:
        return len(self.rows[-1])

    def row_of(self, line: str) -> list[str] | None:
        """The line's cells, if it has numbers where the last row has."""
        cells = cells_of(line, self.delimiter)
        if len(cells) < self.width or any(cells[self.width :]):
            return None
        pairs = list(zip(cells, self.rows[-1], strict=False))
        if all(not new or NUMERIC.fullmatch(new) or not _is_value(old) for new, old in pairs):
            return cells[: self.width] if any(map(NUMERIC.fullmatch, cells)) else None
        return None

    def goes_on_with(self, row: list[str]) -> bool:
        return self.rising and _lead(row) > _lead(self.rows[-1])

    def keeps_step_with(self, row: list[str]) -> bool:
        """Whether the first column rises to this row by about as much as it last did."""
        if not self.goes_on_with(row):
            return False
        last = _lead(self.rows[-1])
        step = last - _lead(self.rows[-2]) if len(self.rows) > 1 else 1.0
        return 0.6 < (_lead(row) - last) / step < 1.6

    def add(self, row: list[str], line_number: int) -> None:
        self.rising = not self.rows or self.goes_on_with(row)
        self.rows.append(row)
        self.end = line_number


def _is_value(cell: str) -> bool:
    return bool(NUMERIC.fullmatch(cell))


def _lead(row: list[str]) -> float:
    try:
        return float(row[0])
    except ValueError:
        with suppress(ValueError):
            return number(row[0], None)
    return math.nan


def new_table(line: str, above: Sequence[str], wanted: re.Pattern[str]) -> Table | None:
    """The table that starts with this line, if it is a row.

    Its header is the nearest of the lines `above` that has a name for each cell. One that has a
    `wanted` name is preferred, since a row of units may stand between the two.
    """
    is_row, found = is_numbers(line), []
    for distance, text in enumerate(reversed(above)):
        is_comment = text.lstrip().startswith(COMMENT_MARKS)
        for delimiter, names, cells in _pairings(text, line):
            marked = is_comment or (delimiter != BLANK and delimiter in text)
            numeric = sum(map(_is_value, cells))
            if is_row or 2 * numeric > len(cells) or (marked and numeric):
                if distance == 0 or (wanted.search(text) and (distance == 1 or marked)):
                    found.append(Table(names, marked, delimiter, above[-1]))
                    found[-1].rows.append(cells)
                break
    if found:
        return next((t for t in found if wanted.search(" ".join(t.names))), found[0])
    if not is_row:
        return None
    delimiter = next((d for d in ";|" if d in line), "," if "," in line else BLANK)
    table = Table([], False, delimiter, above[-1] if above else "")
    table.rows.append(_trimmed(cells_of(line, delimiter)))
    return table


def _pairings(header: str, line: str) -> Iterator[tuple[str, list[str], list[str]]]:
    """Each delimiter of the row under which it has a cell for each name, with both."""
    if len(header) > 2**20:
        return
    bare = header[match.end() :] if (match := LEAD_IN.match(header)) else header
    delimited = {d: _trimmed(cells_of(bare, d)) for d in DELIMITERS[:-1] if d in bare}
    options = [(d, names) for d, names in delimited.items() if d in line]
    every = [*delimited.values(), *aligned_names(bare)]
    for delimiter in (d for d in (";", BLANK, ",", "|") if d in line or d == BLANK):
        options += [(delimiter, names) for names in every]
    for delimiter, names in options:
        cells = cells_of(line, delimiter)
        if len(cells) < len(names) or any(cells[len(names) :]) or not any(names):
            continue
        mixed = delimiter == BLANK and any(re.search(r"[=;]|,$|\..*,|,.*\.", c) for c in cells)
        if not mixed and not any(NUMERIC.fullmatch(name) or "=" in name for name in names):
            yield delimiter, [re.sub(r"^\d+:", "", name) for name in names], cells[: len(names)]
