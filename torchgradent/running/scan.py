"""One pass over a program's output, which keeps the last value under each name."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from torchgradent._limits import MAX_OUTPUTS
from torchgradent.running import printed
from torchgradent.running.columns import COMMENT_MARKS, Table, is_numbers, new_table
from torchgradent.running.statements import statements

# So many names are kept, beside those that are wanted.
MAX_LABELS = 2000
# A header is looked for among so many lines of text above a row.
HEADER_LINES = 6
RULE = re.compile(r"[\s#%!]*[-=_+:|,;\s]*")


@dataclass
class Entry:
    """What stands under one name.

    Attributes:
        last: The cells of its last statement, or its cell in the last row.
        every: Its cells in all its statements, or its whole column.
        line: The number of the line that has the `last`.
        explicit: Whether a header, `=` or `:` ties the name to the value.
        twin: Whether its table has two columns of this name.
    """

    last: list[str]
    every: deque[str]
    line: int
    explicit: bool = True
    twin: bool = False


class Scan:
    """Reads a file. Parts of a long one that cannot hold any of the `wanted` names are skipped.

    Attributes:
        stated: By name, what lines such as `Cd = 0.31` give.
        columns: By name, what tables give.
        table: The last table.
        before: The table before that.
        last_line: The last that is not empty, nor in a results file a comment.
        last_number: The number of that line.
        only_numbers: All the lines but comments, if the file is short and has nothing else.
    """

    def __init__(self, path: Path, wanted: Collection[str], has_comments: bool) -> None:
        self.stated: dict[str, Entry] = {}
        self.columns: dict[str, Entry] = {}
        self.table: Table | None = None
        self.before: Table | None = None
        self.last_line, self.last_number = "", 0
        is_short = path.stat().st_size <= printed.MAX_LINE
        self.only_numbers: list[str] | None = [] if has_comments and is_short else None
        self._wanted, self._has_comments = set(wanted), has_comments
        names = "|".join(map(re.escape, wanted)) or "(?!)"
        self._mention = re.compile(rf"(?<!\w)(?:{names})(?!\w)", re.IGNORECASE)
        self._above: deque[str] = deque(maxlen=HEADER_LINES)
        self._count = 0
        self._read(path, is_short)
        self._close_table()

    def _read(self, path: Path, is_short: bool) -> None:
        skipped: deque[str] = deque(maxlen=2)  # The end of the file is always read.
        in_table = True
        for block in printed.blocks(path):
            has_digit = any(digit in block for digit in "0123456789")
            if is_short or (has_digit and (in_table or self._mention.search(block))):
                start = self._count
                self._lines("".join([*skipped, block]))
                skipped.clear()
                table = self.table
                in_table = bool(table and table.names and table.end > start)
            elif block.strip():
                skipped.append(block)
        self._lines("".join(skipped))

    def _lines(self, text: str) -> None:
        for line in text.split("\n"):
            if not RULE.fullmatch(line):
                self._count += 1
                self._line(line)

    def _line(self, line: str) -> None:
        is_comment = line.lstrip().startswith(COMMENT_MARKS) and not is_numbers(line)
        is_plain = not is_comment and is_numbers(line)
        if not (is_comment and self._has_comments):
            self.last_line, self.last_number = line.strip(), self._count
            if not is_plain:
                self.only_numbers = None
            elif self.only_numbers is not None:
                self.only_numbers.append(line)
        has_value = is_plain or re.search(r"(?i)\d|nan|inf|\*\*\*|failed", line)
        if has_value and not is_plain:
            self._note_statements(line)
        if has_value and not is_comment and self._note_row(line):
            self._above.clear()
        else:
            self._above.append(line)

    def _note_statements(self, line: str) -> None:
        for label, cells, explicit in statements(line, self._wanted):
            entry = self.stated.get(label)
            if entry is None and len(self.stated) >= MAX_LABELS and not self._mention.search(label):
                continue
            if entry is None or explicit > entry.explicit:
                entry = Entry([], deque(maxlen=MAX_OUTPUTS + 1), 0, explicit)
                self.stated[label] = entry
            if explicit == entry.explicit:
                entry.last, entry.line = cells, self._count
                entry.every.extend(cells)

    def _note_row(self, line: str) -> bool:
        table = self.table
        row = table.row_of(line) if table else None
        if table and row and not self._above:
            table.add(row, self._count)
            return True
        new = new_table(line, self._above, self._mention)
        if table and row and self._is_interruption(table, row, new):
            table.add(row, self._count)
        elif new:
            self._close_table()
            self.before, self.table, new.end = table, new, self._count
        return bool(new or (table and table.end == self._count))

    def _is_interruption(self, table: Table, row: list[str], new: Table | None) -> bool:
        """Whether the text since the table's last row only interrupts it, as a warning does."""
        if new and new.names and new.names != table.names:
            is_header = new.marked and not self._above[-1].lstrip().startswith(COMMENT_MARKS)
            if is_header or self._mention.search(" ".join(new.names)):
                return False
            return table.keeps_step_with(row)
        if new and new.names:
            return table.goes_on_with(row)
        only_comments = all(line.lstrip().startswith(COMMENT_MARKS) for line in self._above)
        return table.goes_on_with(row) or only_comments

    def _close_table(self) -> None:
        if (table := self.table) is None:
            return
        for j, name in enumerate(table.names):
            if len(self.columns) < MAX_LABELS or name in self.columns or self._mention.search(name):
                cells = deque(row[j] for row in table.rows)
                twin = table.names.count(name) > 1
                self.columns[name] = Entry([cells[-1]], cells, table.end, twin=twin)

    @property
    def closing_table(self) -> Table | None:
        """The table whose last row is the last line, if there is one."""
        return self.table if self.table and self.table.end == self.last_number else None

    def last_values(self) -> dict[str, float]:
        """Each name that has one number, with the last that it had."""
        found = {}
        entries = [*self.stated.items(), *self.columns.items()]
        for label, entry in sorted(entries, key=lambda item: (item[1].explicit, item[1].line)):
            if label and len(entry.last) == 1:
                with suppress(ValueError):
                    found[label] = printed.number_or_gap(entry.last[0], ".")
        return found
