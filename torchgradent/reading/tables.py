"""Tables in a program's output: their rows, and whether a later line is one more of them."""

from __future__ import annotations

import csv
import math
import re
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile

from torchgradent._limits import MAX_OUTPUTS
from torchgradent.reading import words
from torchgradent.reading.printed import INFINITE, MISSING, number

BLANK = " "
COMMENT_MARKS = "#", "%", "!"
NUMBER = re.compile(r"'?[+-]?(?:\d[\d.,' ]*+|[.,]\d+)(?:[ed][+-]?\d+|[+-]\d{3})?", re.IGNORECASE)
NUMERIC = re.compile(rf"{NUMBER.pattern}|{INFINITE}|{MISSING}|-+", re.IGNORECASE)
# Fortran's fields run together at a minus sign or an overflow, and OpenFOAM brackets its vectors.
SEAMS = re.compile(r"(?<=\d)(?=-\d*\.\d)|[()]|(?<=[^*\s])(?=\*{3})|(?<=\*{3})(?=[^*\s])")
OVERFLOW = "***"


def cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == BLANK:
        return SEAMS.sub(" ", line).split()
    line = line.strip().strip("|") if delimiter == "|" else line
    cells = line.split(delimiter)
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """Returns the cells up to the last that is not empty."""
    return cells[: max((j + 1 for j, cell in enumerate(cells) if cell), default=0)]


def is_numbers(line: str) -> bool:
    found = re.findall(r'[^\s,;|"()]+', line)
    return bool(found) and all(map(NUMERIC.fullmatch, found))


def is_value(cell: str) -> bool:
    """Returns whether a cell is a number, or a word that stands for a missing one."""
    return bool(NUMERIC.fullmatch(cell))


def is_mostly_numbers(cells: Sequence[str]) -> bool:
    """Returns whether most cells are values or start like numbers, and not all are missing."""
    numbers = [bool(re.match(r"[+-]?\.?\d", cell)) for cell in cells]
    values = sum(
        is_number or is_value(cell) for is_number, cell in zip(numbers, cells, strict=True)
    )
    return any(numbers) and 2 * values > len(cells)


def row_of(line: str, delimiter: str, width: int) -> list[str] | None:
    """Returns a line's `width` cells, without marks and remarks, or `None` if it does not fit."""
    cells = cells_of(line.partition(" #")[0], delimiter)
    cells = [re.sub(r"(?<=\d) ?(?:\*\*?|[!<])$", "", cell) for cell in cells]
    if len(cells) > width and re.fullmatch(r"\*\*?|[+>]+|[-=]+>", cells[0]):
        del cells[0]
    if len(cells) < width and any(cell.startswith(OVERFLOW) for cell in cells):
        # Neighbouring fields that overflow run together, so no later cell has a known place.
        known = list(takewhile(lambda cell: not cell.startswith(OVERFLOW), cells))
        return known + [OVERFLOW] * (width - len(known))
    remark = trimmed(cells[width:])[:1]
    if remark and (not remark[0] or is_value(remark[0]) or words.UNIT.fullmatch(remark[0])):
        return None
    return cells[:width] if len(cells) >= width else None


@dataclass(eq=False)
class Table:
    """Rows of cells under one header, or under none. Of a very long table, the last rows are kept.

    Attributes:
        names: The names of the columns, or an empty list if there is no header.
        marked: Whether the header is plainly one: a comment, or delimited. Otherwise it may be a
            line of the log that happens to have as many words as the row has numbers.
        delimiter: What separates the cells.
        above: The last line of text before the first row.
        end: The number of the last row's line.
        unclear: The number of a later line that looks like a row, and could not be read as one.
        shapes: The layouts of lines that are known to be rows with nothing else in them.
        stage: A token shared by the pages of one table, each under a repeat of its header.
    """

    names: list[str]
    marked: bool
    delimiter: str
    above: str
    rows: deque[list[str]] = field(default_factory=lambda: deque(maxlen=MAX_OUTPUTS + 1))
    end: int = 0
    unclear: int = 0
    shapes: set[str] = field(default_factory=set)
    stage: object = field(default_factory=object)

    def split(self, line: str) -> list[str]:
        """Splits a line that has one of the `shapes` into its cells."""
        if self.delimiter == BLANK:
            return line.split()
        return [cell.strip() for cell in line.split(self.delimiter)]

    @property
    def width(self) -> int:
        return len(self.rows[-1])

    @property
    def rising(self) -> bool:
        """Whether the first column rises all the way, as a count of iterations does."""
        leads = list(map(lead, self.rows))
        return all(map(float.__lt__, leads, leads[1:]))

    def row_of(self, line: str) -> list[str] | None:
        """Returns the line's cells, if it has numbers where the last row has them."""
        last = self.rows[-1]
        numeric = max((j + 1 for j, cell in enumerate(last) if is_value(cell)), default=0)
        cells = row_of(line, self.delimiter, self.width)
        if cells is None and numeric < self.width:  # A last column of remarks may be empty.
            cells = row_of(line, self.delimiter, numeric)
            cells = cells and cells + [""] * (self.width - numeric)
        if cells is None or not any(map(is_value, cells)) or "=" in cells:
            return None
        if self.width > 1 and last[0].isdigit() and cells[0].startswith(OVERFLOW):
            # Under a counter, a line of nothing but stars is a rule.
            cells = cells if any(map(NUMBER.fullmatch, cells)) else None
        pairs = zip(cells or (), last, strict=False)
        return (
            cells if all(not new or is_value(new) or _is_text(old) for new, old in pairs) else None
        )

    def resembles(self, line: str, is_next: bool) -> bool:
        """Returns whether a line that does not fit looks like a damaged or reformatted row.

        `is_next` says whether it comes directly after the last row.
        """
        cells = trimmed(cells_of(line.partition(" #")[0], self.delimiter))
        if not cells or re.search(r"=|:(?!\d)", cells[0]) or words.has(words.TIMING, line):
            return False
        has_operator = bool(re.search(r"=|:(?!\d)", line))
        values = sum(map(is_value, cells))
        if words.has(words.STATISTIC, cells[0]) or words.has(words.ABOUT, cells[0]):
            return False
        if self.delimiter != BLANK and len(cells) >= self.width and not has_operator:
            return values > 0
        if math.isnan(lead(cells)):  # It may have a label or a mark before it.
            is_row = is_mostly_numbers(cells) or self.keeps_step_with(cells[1:] or cells)
            return is_row and not has_operator and len(cells) >= self.width and values > 1
        if not is_mostly_numbers(cells):  # It may be a message, such as `3 warnings issued`.
            is_wide = len(cells) >= self.width
            if self.keeps_step_with(cells):
                return is_wide or words.has(words.FAILURE, line)
            return is_wide and values > 1 and not has_operator
        is_like = [*map(_layout, cells[:2])] == [*map(_layout, self.rows[-1][:2])]
        return is_next or is_like or self.keeps_step_with(cells) or len(cells) >= self.width > 1

    def keeps_step_with(self, row: Sequence[str]) -> bool:
        """Returns whether the first column rises to this row by about as much as it last did."""
        last = lead(self.rows[-1])
        step = last - lead(self.rows[-2]) if len(self.rows) > 1 else 1.0
        return self.width > 1 and step > 0 and 0.6 < (lead(row) - last) / step < 1.6

    def is_laid_out_like(self, row: Sequence[str]) -> bool:
        """Returns whether the row keeps to the table's fixed formats, if it has any.

        A fixed format has a constant number of decimals, or of significant figures.
        """
        recent = [self.rows[-i] for i in range(1, min(len(self.rows), 5) + 1)]
        verdicts = []
        for j, cell in enumerate(row[1:], 1):
            layouts = {_layout(own[j]) for own in recent}
            is_fixed = len(recent) > 1 and len(layouts) == 1 and min(layouts).count("0") > 3
            if is_fixed and NUMBER.fullmatch(cell):
                figures = [sum(map(str.isdigit, own)) for own in (cell, recent[0][j])]
                is_full = min(figures) > 12  # It has every figure that it needs.
                is_near = abs(figures[0] - figures[1]) <= 1
                verdicts.append(_layout(cell) in layouts or is_full or is_near)
        return any(verdicts) or not verdicts


def _is_text(cell: str) -> bool:
    return bool(cell) and not is_value(cell)


def _layout(cell: str) -> str:
    """Returns a number's format, such as `0.000` for `-12.345`."""
    return re.sub(r"\d", "0", re.sub(r"^\d+", "0", re.sub("[+-]", "", cell)))


def lead(row: Sequence[str]) -> float:
    """Returns the number in a row's first cell, or NaN."""
    try:
        return float(row[0])
    except ValueError:
        with suppress(ValueError):
            return number(row[0], None)
    return math.nan
