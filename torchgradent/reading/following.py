"""Following the tables of a log from line to line, through messages and restarts."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Mapping
from itertools import count, takewhile
from typing import NamedTuple

from torchgradent.reading import headers, words
from torchgradent.reading.mentions import Label, Names
from torchgradent.reading.sightings import COLUMN, NOTICE, STATED, UNCLEAR, Sightings, Site
from torchgradent.reading.tables import Table, cells_of, is_mostly_numbers, is_value, lead, trimmed

# At most `TEXT_LINES` lines of text above a row are remembered, and `MAX_NAMES` column names.
TEXT_LINES, MAX_NAMES = 6, 2000
NOT_A_ROW = "it looks like a row of the output's table, and can't be read as one"


class Header(NamedTuple):
    """A line that may name the columns of some outputs, and whose rows have yet to come.

    Attributes:
        text, number: The line, and its number.
        heading: Any title that makes its values those of something else, as `Residuals` does.
        labels: The outputs that it names.
        is_statement: Whether it is a statement such as `Cd =`, with its values under it.
    """

    text: str
    number: int
    heading: str
    labels: list[Label]
    is_statement: bool = False


class Follower:
    """Tracks tables line by line, and adds their rows to the `sightings` of the outputs in them.

    Attributes:
        table: The last table.
        before: The table before that.
        names: The names of the columns of all tables, each with its cell in the first row.
        text: The lines of text since the last row.
    """

    def __init__(self, names: Names, sightings: Mapping[str, Sightings]) -> None:
        self.table: Table | None = None
        self.before: Table | None = None
        self.names: dict[str, str] = {}
        self.text: deque[str] = deque(maxlen=TEXT_LINES)
        self._outputs = names
        self._sightings = sightings
        self._header: Header | None = None
        self._lines_under_header: list[str] = []
        # The latest table that has each output, and where the outputs are in those tables.
        self._table_of: dict[str, Table] = {}
        self._columns: dict[Table, list[tuple[slice, Site]]] = {}

    @property
    def is_following(self) -> bool:
        """Whether a later row could affect an output."""
        return bool(self._columns or self._header)

    def expect_rows(self, header: Header) -> None:
        """Notes a line that names some outputs but gives no value, and so may be a header."""
        is_message = headers.is_message(header.text, self._outputs.pattern)
        if is_message and not header.is_statement and self.is_following:
            return
        earlier = self._header
        if earlier and self._is_header(earlier.text) and not self._is_header(header.text):
            return
        self.close_header()
        self._header = header

    def add_text(self, line: str) -> None:
        self.text.append(line)
        if self._header and line is not self._header.text:
            self._lines_under_header = [*self._lines_under_header[:TEXT_LINES], line]
            if not self._is_sure(self._header):
                self.close_header()

    def _is_header(self, text: str) -> bool:
        return headers.is_header(text, self._outputs.pattern)

    def _is_sure(self, header: Header) -> bool:
        """Returns whether a header still applies if other text comes before its rows."""
        return not header.is_statement and not headers.is_message(
            header.text, self._outputs.pattern
        )

    def close_header(self, unclear_line: int = 0) -> None:
        """Drops the header that was waiting for rows, and notes that its outputs got none.

        `unclear_line` is the number of a line of numbers that did not fit the header, or 0.
        """
        header = self._header
        self._header, self._lines_under_header = None, []
        if header is None or not self._is_sure(header):
            return
        is_plain = self._is_header(header.text)
        is_repeat = any(own.names in headers.ways_to_split(header.text) for own in self._columns)
        for label in header.labels if is_plain or is_repeat else ():
            if unclear_line:
                why = f"it does not have a value for each name in {header.text.strip()!r:.200}"
                self._sightings[label.output].append(
                    (unclear_line, (), Site(UNCLEAR, label, why=why))
                )
            else:
                self._sightings[label.output].append((header.number, (), Site(NOTICE, label)))

    def take_row(self, line: str, shape: str, number: int) -> bool:
        """Records a line if it is a table's row, and returns whether it is.

        `shape` is the line with every digit replaced by 0.
        """
        table = self.table
        if table and shape in table.shapes:  # Most rows are laid out as an earlier one was.
            row = table.split(line)
            if not self.text or self._is_plainly_next(table, row):
                self._add(table, row, number)
                return True
        if not self._is_row(line, number):
            return False
        assert self.table is not None
        table, row = self.table, self.table.rows[-1]
        has_twin = any(own is not table and own.width == len(row) for own in self._columns)
        if table.split(line) == row and not has_twin and len(table.shapes) < MAX_NAMES:
            table.shapes.add(shape)
        return True

    def _is_plainly_next(self, table: Table, row: list[str]) -> bool:
        """Returns whether a row clearly continues a table after a message or a repeated header."""
        if self._header and self._header.text == table.above and table in self._columns:
            is_same = self._header.heading == self._columns[table][0][1].heading
            if is_same and len(self.text) == 1 and table.keeps_step_with(row):
                self._header = None
                return True
        is_message = headers.is_message(self.text[-1], self._outputs.pattern)
        return is_message and not self._header and table.keeps_step_with(row)

    def _is_row(self, line: str, number: int) -> bool:
        table = self.table
        if self._header and self._start_under(self._header, line, number):
            return True
        above = self.text[-1] if self.text else ""
        new = headers.table_under(above, line) if above else None
        new = new or headers.table_without_header(above, line)
        if table and not self.text and (row := table.row_of(line)):
            self._watch_displaced(table, row, line, number)
            self._add(table, row, number)
            return True
        for own in dict.fromkeys(filter(None, [table, *reversed(self._columns)])):
            if self._goes_on(own, new, line, number):
                return True
        if new:
            self._begin(new, number)
        return new is not None

    def _goes_on(self, table: Table, new: Table | None, line: str, number: int) -> bool:
        """Returns whether a line continues a table that was interrupted, and if so adds it."""
        pattern = self._outputs.pattern
        if self.text and not table.names and table in self._columns:
            return False  # The values under `Cd =` end at the first line of text.
        if row := table.row_of(line):
            verdict = headers.after_text(table, self.text or [""], row, new, pattern)
            if verdict == "goes on" and (table is self.table or table.keeps_step_with(row)):
                self.table = table
                self._add(table, row, number)
                return True
            is_unclear = verdict != "another table"
        else:
            is_headed = new and new.names and self._is_header(new.above)
            is_next = table is self.table and not self.text
            is_unclear = not is_headed and table.resembles(line, is_next)
        count = len(trimmed(cells_of(line, table.delimiter)))
        if is_unclear and count < table.width:
            self._doubt(
                table, number, f"the last row has {count} values, under {table.width} names"
            )
        elif is_unclear:
            self._doubt(table, number)
        return False

    def _watch_displaced(self, table: Table, row: list[str], line: str, number: int) -> None:
        """Marks an output's table as unclear if a row under another table seems to continue it.

        A table may resume, with no header, directly under another of the same width.
        """
        for own in self._columns:
            is_odd_here = own is not table and not table.keeps_step_with(row)
            if is_odd_here and own.row_of(line) and own.keeps_step_with(row):
                self._doubt(own, number)

    def doubt_last_row(self, why: str) -> None:
        assert self.table is not None
        self._doubt(self.table, self.table.end, why)

    def _doubt(self, table: Table, number: int, why: str = NOT_A_ROW) -> None:
        table.unclear = number
        for _, site in self._columns.get(table, ()):
            unclear = Site(UNCLEAR, site.label, why=why)
            self._sightings[site.label.output].append((number, (), unclear))

    def _start_under(self, header: Header, line: str, number: int) -> bool:
        """Returns whether the line is the waiting header's first row, and if so starts a table."""
        bare = headers.table_without_header(header.text, line)
        if header.is_statement and bare:
            self._header = None
            self._begin(
                bare,
                number,
                [
                    (slice(None), Site(STATED, label, header.heading, table=bare))
                    for label in header.labels
                ],
            )
            return True
        under = self._lines_under_header
        is_anothers = (
            (len(under) > 1 or (under and words.has(words.TIMING, under[0])))
            and self._is_header(under[-1])
            and headers.table_under(under[-1], line)
        )
        table = None if is_anothers else headers.table_under(header.text, line, self._count_outputs)
        columns = self._columns_of(table, header) if table else []
        cells = [cell for place, _ in columns for cell in table.rows[0][place]] if table else []
        if table is None or not cells or not any(map(is_value, cells)):
            if is_anothers or bare or is_mostly_numbers(re.findall(r"[^\s,;|]+", line)):
                self.close_header(0 if is_anothers else number)
            return False
        self._header, self._lines_under_header = None, []
        for own in self._columns:  # A header that is printed again may only start a new page.
            is_one_row = len(own.rows) == 1
            if own.names == table.names and (
                is_one_row or lead(table.rows[0]) > lead(own.rows[-1])
            ):
                table.stage = own.stage
        self._begin(table, number, columns)
        return True

    def _count_outputs(self, names: list[str]) -> int:
        labels = (label for name in names for label in self._outputs.labels(name))
        return sum(not label.before and not label.after for label in labels)

    def _columns_of(self, table: Table, header: Header) -> list[tuple[slice, Site]]:
        """Returns each output's columns in a table. A curve may be `w[0]`, `w[1]` and so on."""
        names, found = table.names, []
        units = self._units(len(names))
        heading = header.heading or headers.title_of(header.text)
        for j, name in enumerate(names):
            for label in self._outputs.labels(name):
                why = f"two columns are named {name!r}" * (names.count(name) > 1)
                site = Site(UNCLEAR if why else COLUMN, label, heading, units[j], table, why)
                found.append((slice(j, j + 1), site))
            if name.endswith("[0]") and (output := name[:-3]) in self._outputs.outputs:
                parts = zip(names[j:], (f"{output}[{i}]" for i in count()), strict=False)
                length = len(list(takewhile(lambda pair: pair[0] == pair[1], parts)))
                site = Site(COLUMN, Label(output, output), heading, units[j], table)
                found.append((slice(j, j + length), site))
        return found

    def _units(self, width: int) -> list[str]:
        """Returns each column's unit, from a row of units directly under the header, if any."""
        for line in self._lines_under_header[:1]:
            for cells in headers.ways_to_split(line):
                units = [cell.strip("()[] ") for cell in cells]
                if len(units) == width and any(map(words.UNIT.fullmatch, units)):
                    return units
            if all(
                words.UNIT.fullmatch(cell.strip("()[],;")) for cell in line.lstrip("#% ").split()
            ):
                return [" ".join(line.lstrip("#% ").split())] * width
        return [""] * width

    def _begin(
        self, table: Table, number: int, columns: list[tuple[slice, Site]] | None = None
    ) -> None:
        self.before, self.table = self.table, table
        if len(self.names) < MAX_NAMES:
            self.names.update(zip(table.names, table.rows[0], strict=False))
        if columns:
            self._columns[table] = columns
            self._table_of.update((site.label.output, table) for _, site in columns)
        followed = {own for own in self._table_of.values() if own.names or own is table}
        self._columns = {own: found for own, found in self._columns.items() if own in followed}
        self._add(table, table.rows.pop(), number)

    def _add(self, table: Table, row: list[str], number: int) -> None:
        table.rows.append(row)
        table.end = number
        table.unclear = 0
        self.text.clear()
        for cells, site in self._columns.get(table, ()):
            self._sightings[site.label.output].append((number, tuple(row[cells]), site))
