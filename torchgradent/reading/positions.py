"""Outputs that a program does not name: the numbers of its last row or table, in order."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from torchgradent._limits import MAX_OUTPUTS
from torchgradent.reading import printed
from torchgradent.reading.following import NOT_A_ROW
from torchgradent.reading.result import Origin, Place, Reading, Wanted
from torchgradent.reading.scan import Scan
from torchgradent.reading.sightings import BARE, USE_EXTRACT, Ambiguous, unclear
from torchgradent.reading.tables import Table
from torchgradent.reading.taking import numbers_in, taken
from torchgradent.tables.names import name_key

DECLARE_CURVE = "declare it in `curves=` (--output NAME:curve)"


@dataclass
class Positions:
    """Reads the outputs `names` from a `table` by their order, and adds to the `reading`."""

    scan: Scan
    table: Table
    names: list[str]
    curves: Collection[str]
    wanted: Wanted
    reading: Reading
    is_stdout: bool

    def read(self) -> Any:
        """Returns a number or a curve for one output, or a list in the order of several."""
        names, table = self.names, self.table
        self._check()
        rows = self._rows()
        rules = {self.wanted.take.get(name, "last") for name in names}
        if len(rows) <= len(table.rows) == table.rows.maxlen and rules != {"last"}:
            raise Ambiguous(
                f"There are over {MAX_OUTPUTS:,} rows, the limit for anything but the last of a "
                f"column that has no name. Give each of {names} the name of its column."
            )
        flat = [number for row in rows for number in row]
        is_regular = len({len(row) for row in rows}) == 1
        headed = table.names if table.marked and table.width == len(names) else [""] * len(names)
        for name, label in zip(names, headed, strict=True):
            self.reading.places[name] = Place(BARE, label)
            self.reading.origins[name] = Origin(table.end, len(rows))
        if len(names) == 1:
            return self._lone_output(rows, flat, is_regular)
        if is_regular and len(rows[-1]) == len(names):
            self._caution_of_names()
            return [*map(self._from_column, names, zip(*rows, strict=True))]
        if ruled := [name for name in names if name in self.wanted.take]:
            raise Ambiguous(
                f"`take` has {ruled[0]!r}, but there is no column for each of {names}. Give each "
                f"output the name of its column, or {USE_EXTRACT}."
            )
        size = sum(self.wanted.lengths.get(name, 1) for name in names)
        if self.scan.only_numbers and len(flat) == size:
            return flat
        if len(rows[-1]) == size:
            return rows[-1]
        raise Ambiguous(
            f"The last row has {len(rows[-1])} values{_headed(table)}, for the {len(names)} "
            f"outputs {names}. Give each output the name of its column, or {USE_EXTRACT}."
        )

    def _rows(self) -> list[list[float]]:
        table = self.table
        if table.marked and table.width > 1:
            return [numbers_in("a row", row, table.rows[-1]) for row in table.rows]
        if self.scan.only_numbers:
            return [printed.numbers(line) for line in self.scan.only_numbers]
        if table is self.scan.closing_table:
            last = printed.numbers(self.scan.last_line)
            earlier = [numbers_or_none(" ".join(row)) for row in list(table.rows)[:-1]]
            return [*(row for row in earlier if len(row) == len(last)), last]
        return [numbers_in(self.names[0], row) for row in table.rows]

    def _from_column(self, name: str, column: Sequence[float]) -> Any:
        if name in self.curves:
            return list(column)
        return taken(self.wanted.take.get(name, "last"), column)

    def _lone_output(self, rows: list[list[float]], flat: list[float], is_regular: bool) -> Any:
        name, table, width = self.names[0], self.table, len(rows[-1])
        known, is_curve = self.wanted.lengths.get(name), name in self.curves
        is_one_list = (is_regular and width == 1) or (len(rows) == 1 and not table.names)
        if name in self.wanted.take and is_one_list:
            return taken(self.wanted.take[name], flat)
        is_whole = bool(self.scan.only_numbers) or (is_curve and width == 1)
        values = flat if is_whole and not (known == width == 1 and is_regular) else rows[-1]
        if len(values) == 1 and name not in self.wanted.take:
            self._caution_of_names()
            return values[0]
        is_history = len(rows) > 1 and is_regular and table.rising and flat != sorted(flat)
        is_headed = table.names and (table.marked or not self.is_stdout) and not is_curve
        is_named = self.scan.last_named and not is_curve and not known
        if name in self.wanted.take or (
            len(values) != known and width > 1 and (is_history or is_headed or is_named)
        ):
            raise Ambiguous(
                f"There are {width} columns{_headed(table)}, for the one output {name!r}. Give it "
                f"the name of its column, or {USE_EXTRACT}."
            )
        if is_curve and table.names and not self.is_stdout:
            self._caution_of_names()
        if not is_curve and ((is_whole and len(rows) > 1) or table.names):
            self.reading.cautions.append(
                f"The output {name!r} is taken to be a curve of {len(values)} values. If it is "
                f"one, {DECLARE_CURVE}. If only one of them is the result, {USE_EXTRACT}."
            )
        return values

    def _caution_of_names(self) -> None:
        table = self.table
        is_a_name = (table.marked or not self.is_stdout) and self.names != ["y"]
        if table.names and (table.width > 1 or is_a_name):
            self.reading.cautions.append(
                f"The columns {table.names} are taken by position, as the outputs {self.names}. "
                "Give each output the name of its column to be sure."
            )

    def _check(self) -> None:
        """Raises `Ambiguous` if the table may not hold the outputs, or not in their order."""
        scan, table = self.scan, self.table
        if scan.scaled:
            raise unclear(self.names[0], scan.scaled, "it is a factor for the numbers under it")
        if table.unclear:
            raise unclear(self.names[0], table.unclear, NOT_A_ROW)
        before = scan.tables.before
        is_of_another_block = before and 0 < scan.last_named < before.end and table.width > 1
        if is_of_another_block and not self.is_stdout:
            why = "it names an output, but the last numbers are in another block"
            raise unclear(self.names[0], scan.last_named, why)
        above = re.findall(r"\w+", name_key(table.above))
        places = [above.index(key) for key in map(name_key, self.names) if key in above]
        if places != sorted(places):
            raise Ambiguous(
                f"The line {table.above.strip()!r:.200} has the outputs in another order than "
                f"{self.names}, but is no header of the numbers under it. Reorder the outputs, or "
                f"{USE_EXTRACT}."
            )


def _headed(table: Table) -> str:
    return f", named {table.names!r:.300}" if table.names else " and no header"


def numbers_or_none(line: str) -> list[float]:
    """Returns the numbers on a line, or an empty list if it has anything else on it."""
    try:
        return printed.numbers(line)
    except ValueError:
        return []
