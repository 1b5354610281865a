"""A run's outputs, from what its program wrote: by name wherever they are named."""

from __future__ import annotations

import math
import re
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from torchgradent._limits import MAX_OUTPUTS
from torchgradent._values import Row
from torchgradent.running import printed
from torchgradent.running.columns import Table
from torchgradent.running.scan import Entry, Scan
from torchgradent.tables.names import name_key, without_units
from torchgradent.tables.numbers import decimal_mark

USE_EXTRACT = "say where it is with `extract=` (--extract NAME=REGEX)"
DECLARE_CURVE = "declare it in `curves=` (--output NAME:curve)"
# So many of the values that a program named are kept with a result that is in doubt.
MAX_KEPT = 50


class Ambiguous(ValueError):
    """There is a result, but more than one way to read it. The message ends with the remedy."""


@dataclass(frozen=True)
class Wanted:
    """What a campaign asks of a run, and what its earlier runs have shown.

    Attributes:
        outputs: Their names. A program that is called directly is asked for none.
        lengths: The number of values in each output that some run has had.
        labels: The name under which each output has been found, so that no other stands in for it.
        inputs: The names of the inputs, which a program may well print too.
    """

    outputs: tuple[str, ...] = ()
    lengths: Mapping[str, int] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()


@dataclass
class Reading:
    """What was made of a run.

    Attributes:
        value: The result, as a function would return it. With a `problem`, whatever was found.
        labels: The name under which each output was found.
        cautions: What the user should be warned of.
        problem: Why the result is in doubt, and the remedy.
        folder: The run's.
    """

    value: Any = None
    labels: dict[str, str] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    problem: str | None = None
    folder: str | None = None


class Reader:
    """Reads stdout or a results file once. It raises `ValueError` if there is no result."""

    def __init__(
        self,
        path: Path,
        is_stdout: bool,
        wanted: Wanted,
        extract: Mapping[str, re.Pattern[str]],
        curves: Collection[str],
    ) -> None:
        self.path, self.is_stdout, self.wanted, self.extract = path, is_stdout, wanted, extract
        self.curves = {*curves, *(name for name, size in wanted.lengths.items() if size > 1)}
        self.names = [name for name in wanted.outputs or curves if name not in extract]
        self.scan = Scan(path, self.names, has_comments=not is_stdout)
        self.reading = Reading()

    def read(self) -> Reading:
        try:
            self.reading.value = self._result()
        except Ambiguous as error:
            self.reading.problem = str(error)
            self.reading.value = dict(list(self.scan.last_values().items())[-MAX_KEPT:])
            self.reading.value["last line"] = self.scan.last_line[-1000:]
        return self.reading

    def _result(self) -> Any:
        found = self._extracted()
        if not self.extract or self.names:
            try:
                rest = self._rest()
            except ValueError as error:
                if isinstance(error, Ambiguous) or not found:
                    raise
                rest = {}
            if not self.extract and not isinstance(rest, _Named):
                return rest
            found |= rest if isinstance(rest, dict) else self._in_order(rest)
        if not found:
            patterns = [pattern.pattern for pattern in self.extract.values()]
            raise ValueError(f"nothing matches {' or '.join(patterns)}")
        for name in self.wanted.outputs:
            if name not in found and name not in self.wanted.lengths:
                raise Ambiguous(self._absence([name]))
        return dict.fromkeys(self.wanted.outputs) | found

    def _in_order(self, values: Any) -> dict[str, Any]:
        if len(self.names) == 1:
            return {self.names[0]: values}
        if not isinstance(values, list) or len(values) != len(self.names):
            raise Ambiguous(self._absence(self.names))
        return dict(zip(self.names, values, strict=True))

    def _absence(self, names: Sequence[str]) -> str:
        if names[0] in self.extract:
            return (
                f"Nothing matches {self.extract[names[0]].pattern}, the pattern for {names[0]!r}. "
                "Correct it, or run again if the output is only lacking at this point."
            )
        seen = [*self.scan.columns, *self.scan.stated]
        return (
            f"It names {f'{seen!r:.300}' if seen else 'nothing'}, and not {list(names)}. Give each "
            f"output the program's own name, or {USE_EXTRACT}."
        )

    # By the user's patterns.

    def _extracted(self) -> dict[str, Any]:
        found = {}
        for name, pattern in self.extract.items():
            size = MAX_OUTPUTS + 1 if name in self.curves else 1
            texts = (match[match.lastindex or 0] for match in printed.matches(pattern, self.path))
            if cells := [text.strip().rstrip(",;") for text in deque(texts, maxlen=size)]:
                found[name] = self._numbers(name, cells)
        return found

    def _numbers(self, name: str, cells: Sequence[str], others: Sequence[str] = ()) -> Any:
        """A curve or a number. The `others` of its table show which decimal mark is in use."""
        try:
            mark = decimal_mark([*cells, *others], "")
            values = [printed.number_or_gap(cell, mark or ".") for cell in cells]
        except ValueError as error:
            raise Ambiguous(
                f"For {name!r}, {str(error).rstrip('.')}. Print a plain number, or {USE_EXTRACT}."
            ) from None
        return values if len(values) > 1 or name in self.curves else values[0]

    # By the program's own names, or else by position.

    def _rest(self) -> Any:
        scan = self.scan
        if (result := self._json()) is not None:
            return result
        if not self.wanted.outputs and not self.names:
            return self._unprompted()
        entries = {name: found for name in self.names if (found := self._find(name))}
        table = scan.closing_table or (scan.table if scan.table and scan.table.marked else None)
        if table and not self.wanted.labels and self._goes_by_position(table, entries):
            return self._by_position(table)
        if entries:
            self._check_last_row(entries)
            return self._by_name(entries)
        if self._names_values() and not self.wanted.lengths:
            raise Ambiguous(self._absence(self.names))
        if self.wanted.labels:
            raise ValueError(f"it does not name {list(self.wanted.labels.values())}")
        return self._last_line()

    def _json(self) -> Any:
        """The whole of a file, or the last line."""
        if not self.is_stdout and self.path.stat().st_size <= printed.MAX_LINE:
            text = "".join(printed.blocks(self.path)).strip()
            with suppress(ValueError):
                return printed.parse_json(text) if text.startswith(("{", "[")) else None
        line = self.scan.last_line
        with suppress(ValueError):
            result = printed.parse_json(line) if line.startswith(("{", "[")) else None
            # Dakota's results may end with a gradient in brackets.
            return None if isinstance(result, list) and any(map(self._find, self.names)) else result
        return None

    def _last_line(self) -> Any:
        if not (line := self.scan.last_line):
            raise ValueError("it is empty")
        if line.startswith(("{", "[")):
            return printed.parse_json(line)
        numbers = printed.numbers(line)
        return numbers[0] if len(numbers) == 1 else numbers

    def _unprompted(self) -> Any:
        """For a caller that has named no outputs."""
        table, lines = self.scan.closing_table, self.scan.only_numbers
        if table and table.names and table.width > 1:
            with suppress(Ambiguous):
                return Row(self._numbers("the last row", table.rows[-1]), table.names)
        elif lines and len(lines) > 1:
            return [number for line in lines for number in printed.numbers(line)]
        is_named = self._names_values() and not (table and table.width == 1)
        return self.scan.last_values() if is_named else self._last_line()

    def _names_values(self) -> bool:
        """Whether the program names what may be results, as opposed to counts or its inputs."""
        entries = [*self.scan.stated.items(), *self.scan.columns.items()]
        is_bare = self.scan.closing_table and not self.scan.closing_table.names
        return not is_bare and any(
            label not in self.wanted.inputs and (entry.explicit or "." in entry.last[0])
            for label, entry in entries
        )

    def _find(self, name: str) -> tuple[str, Entry] | None:
        """The label that is this name, or else the only one that is nearly so, and its entry."""
        scan, others = self.scan, {*self.wanted.outputs, *self.wanted.inputs} - {name}
        if parts := list(takewhile(scan.columns.__contains__, (f"{name}[{i}]" for i in count()))):
            cells = [scan.columns[part].last[0] for part in parts]
            self.curves.add(name)
            return name, Entry(cells, deque(cells), scan.columns[parts[0]].line)
        label = self.wanted.labels.get(name, name)
        if label not in scan.columns and label not in scan.stated:
            if name in self.wanted.labels:
                return None
            label = self._nearest_label(name, {*scan.columns, *scan.stated} - others)
        column, stated = scan.columns.get(label), scan.stated.get(label)
        if column and stated and name not in self.curves:
            return label, stated if stated.explicit and stated.line > column.line else column
        return (label, entry) if (entry := column or stated) else None

    def _nearest_label(self, name: str, labels: set[str]) -> str:
        def key(label: str) -> str:  # One letter in another case is another thing, as `t` and `T`.
            return label if len(name) == 1 else name_key(label)

        explicit = {label for label, entry in self.scan.stated.items() if entry.explicit}
        for nearly in (
            [label for label in labels if key(label) == key(name)],
            [label for label in labels if key(without_units(label)) == key(name)],
            [k for k in labels & explicit if key(without_units(k)).endswith(f" {key(name)}")],
        ):
            if len(nearly) > 1:
                raise Ambiguous(
                    f"The output {name!r} could be any of {sorted(nearly)}. Give it one of those "
                    f"names, or {USE_EXTRACT}."
                )
            if nearly:
                return nearly[0]
        return name

    def _by_name(self, entries: Mapping[str, tuple[str, Entry]]) -> _Named:
        found, table = _Named(), self.scan.table
        for name, (label, entry) in entries.items():
            if entry.twin:
                raise Ambiguous(f"Two columns are named {label!r}. Rename one, or {USE_EXTRACT}.")
            if len(entry.last) > 1 and name not in self.curves:
                raise Ambiguous(
                    f"{label!r} has {len(entry.last)} values. If it is a curve, {DECLARE_CURVE}. "
                    f"To take one of them, {USE_EXTRACT}."
                )
            cells = (
                list(entry.every) if name in self.curves and len(entry.last) == 1 else entry.last
            )
            row = table.rows[-1] if table and table.end == entry.line else []
            found[name] = self._numbers(name, cells, [*row, *list(entry.every)[-20:]])
            self.reading.labels[name] = label
            if name_key(name) not in (name_key(label), name_key(without_units(label))):
                self.reading.cautions.append(f"The output {name!r} is read from {label!r}.")
        return found

    def _check_last_row(self, entries: Mapping[str, tuple[str, Entry]]) -> None:
        """A row of another length right under a table would leave an earlier one as its last."""
        table, before = self.scan.table, self.scan.before
        ends = {entry.line for _, entry in entries.values()}
        if table and before and before.end in ends and not table.names and not table.above:
            raise Ambiguous(
                f"The last row has {table.width} values, under {before.width} names. If the run "
                f"was cut short, catch that with `fail_on=`. Otherwise {USE_EXTRACT}."
            )

    def _goes_by_position(self, table: Table, entries: Mapping[str, tuple[str, Entry]]) -> bool:
        """Names come first, but for a last line that is just the outputs, with no header."""
        if not entries:
            return True
        own = {name: label for name, (label, entry) in entries.items() if entry.line == table.end}
        if own:  # A header that names only some of the outputs must have those in their places.
            places = dict(zip(self.names, table.names, strict=False))
            is_history = len(table.rows) > 1 and table.rising and table.names[0] not in own.values()
            fits = table.width == len(self.names) > len(entries) and not is_history
            return fits and all(places[name] == label for name, label in own.items())
        last = _numbers_in(self.scan.last_line)
        if table.marked or not (self.is_stdout or len(entries) < len(self.names) or table.above):
            return False
        if len(last) != len(self.names):
            return len(self.names) == 1 and len(last) == self.wanted.lengths.get(self.names[0])
        named = {k: _numbers_in(entry.last[0]) for k, (_, entry) in entries.items()}
        stated = {name: values[0] for name, values in named.items() if len(values) == 1}
        if all(_close(value, last[self.names.index(name)]) for name, value in stated.items()):
            return True
        if len(stated) == len(last) and all(map(_close, sorted(stated.values()), sorted(last))):
            return False  # They are the same values, in another order.
        self.reading.cautions.append(
            f"The last line is taken as the outputs {self.names}, though the program gives other "
            f"values by those names before it. To take those, {USE_EXTRACT}."
        )
        return True

    def _by_position(self, table: Table) -> Any:
        names, lines = self.names, self.scan.only_numbers
        self._check_order(table)
        if table.marked and table.width > 1:
            rows = [self._numbers("a row", row, table.rows[-1]) for row in table.rows]
        elif lines:
            rows = [printed.numbers(line) for line in lines]
        elif table is self.scan.closing_table:
            last = printed.numbers(self.scan.last_line)
            earlier = [_numbers_in(" ".join(row)) for row in list(table.rows)[:-1]]
            rows = [*(row for row in earlier if len(row) == len(last)), last]
        else:
            rows = [[self._numbers(names[0], row)] for row in table.rows]
        flat = [number for row in rows for number in row]
        is_regular = len({len(row) for row in rows}) == 1
        if len(names) == 1:
            return self._lone_output(table, rows, flat, is_regular)
        sizes = [self.wanted.lengths.get(name, 1) for name in names]
        if is_regular and len(rows[-1]) == len(names):
            self._caution_of_names(table)
            columns = zip(names, zip(*rows, strict=True), strict=True)
            return [list(own) if name in self.curves else own[-1] for name, own in columns]
        if lines and len(flat) == sum(sizes):
            return flat
        if len(rows[-1]) == sum(sizes):
            return rows[-1]
        raise Ambiguous(
            f"The last row has {len(rows[-1])} values{_headed(table)}, for the {len(names)} "
            f"outputs {names}. Give each output the name of its column, or {USE_EXTRACT}."
        )

    def _lone_output(
        self, table: Table, rows: list[list[float]], flat: list[float], is_regular: bool
    ) -> Any:
        (name,), width = self.names, len(rows[-1])
        known, is_curve = self.wanted.lengths.get(name), name in self.curves
        is_whole = bool(self.scan.only_numbers) or (is_curve and width == 1)
        values = flat if is_whole and not (known == width == 1 and is_regular) else rows[-1]
        if len(values) == 1:
            self._caution_of_names(table)
            return values[0]
        is_history = len(rows) > 1 and is_regular and table.rising and flat != sorted(flat)
        is_headed = table.names and (table.marked or not self.is_stdout) and not is_curve
        if len(values) != known and width > 1 and (is_history or is_headed):
            raise Ambiguous(
                f"There are {width} columns{_headed(table)}, for the one output {name!r}. Give it "
                f"the name of its column, or {USE_EXTRACT}."
            )
        if is_curve and table.names and not self.is_stdout:
            self._caution_of_names(table)
        if not is_curve and ((is_whole and len(rows) > 1) or table.names):
            self.reading.cautions.append(
                f"The output {name!r} is taken to be a curve of {len(values)} values. If it is "
                f"one, {DECLARE_CURVE}. If only one of them is the result, {USE_EXTRACT}."
            )
        return values

    def _caution_of_names(self, table: Table) -> None:
        is_a_name = (table.marked or not self.is_stdout) and self.names != ["y"]
        if table.names and (table.width > 1 or is_a_name):
            self.reading.cautions.append(
                f"The columns {table.names} are taken by position, as the outputs {self.names}. "
                "Give each output the name of its column to be sure."
            )

    def _check_order(self, table: Table) -> None:
        """The line above may name the outputs, though not as a header that can be read."""
        words = re.findall(r"\w+", name_key(table.above))
        places = [words.index(key) for key in map(name_key, self.names) if key in words]
        if places != sorted(places):
            raise Ambiguous(
                f"The line {table.above.strip()!r:.200} has the outputs in another order than "
                f"{self.names}, but is no header of the numbers under it. Reorder the outputs, or "
                f"{USE_EXTRACT}."
            )


class _Named(dict[str, Any]):
    """Outputs that were found by name, as opposed to a program's own JSON."""


def _headed(table: Table) -> str:
    return f", named {table.names!r:.300}" if table.names else " and no header"


def _numbers_in(line: str) -> list[float]:
    try:
        return printed.numbers(line)
    except ValueError:
        return []


def _close(a: float, b: float) -> bool:
    """As an iterate is to the final value."""
    return math.isclose(a, b, rel_tol=0.05)
