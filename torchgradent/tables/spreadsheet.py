"""Reads and writes tables of runs, however a spreadsheet or a Fortran code laid them out.

This module imports nothing heavy.
"""

from __future__ import annotations

import contextlib
import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, islice, takewhile
from pathlib import Path
from typing import Any, NamedTuple

from torchgradent._limits import MAX_RUNS
from torchgradent._values import Level
from torchgradent.space.fields import Choice, Constant, Field, levels_of
from torchgradent.tables.cells import ALIGNED, COMMENT_MARKS, Layout, layouts
from torchgradent.tables.frames import free_name
from torchgradent.tables.names import name_key, without_units
from torchgradent.tables.numbers import decimal_mark, parse_number

MAX_TITLE_ROWS = 200
FAILURE = re.compile(
    r"[+-]?(nan|inf|infinity)|fail(ed)?|n/?a|<na>|#[^\W\d_].*|#[¡¿].*|err:\d+", re.IGNORECASE
)
SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average)\W*")
RULE = re.compile(r"[-=_+:| ]{3,}")  # This matches a line drawn under a header.


class Table(NamedTuple):
    """The rows of a file, as values by name, with their row numbers in the file.

    An output is NaN where it failed and `None` where its cell is empty. A curve is a list.
    `others` has the text of the named columns that are neither inputs nor outputs, and `mark`
    is the file's decimal mark, if it shows one.
    """

    rows: list[dict[str, Any]]
    numbers: list[int]
    others: dict[str, list[str]]
    mark: str | None = None

    def values_of(self, name: str) -> list[Any]:
        """Returns one of the `others`, as numbers if it holds only numbers, or else as text.

        An empty cell is `None`. A code such as `007` is text.
        """
        cells = self.others[name]
        written = [cell for cell in cells if cell and not FAILURE.fullmatch(cell)]
        mark = "," if self.mark == "," else decimal_mark(written, "")
        with contextlib.suppress(ValueError):
            numbers = {cell: _recorded_number(cell, mark) for cell in written}
            if numbers:
                return [numbers.get(cell) for cell in cells]
        return [cell or None for cell in cells]


def _recorded_number(cell: str, mark: str | None) -> float:
    if re.fullmatch(r"-?(?:0|[1-9]\d*)", cell):
        return int(cell)
    if re.match(r"'?0\d", cell) or (number := parse_number(cell, mark)) is None:
        raise ValueError(f"{cell!r} is no number.")
    return number


@dataclass
class Header:
    """A table's header row: the layout in which it was found, its row number and its names.

    `known` has all the campaign's names. A column with one of them is never taken for another.
    """

    layout: Layout
    number: int
    names: list[str]
    known: Sequence[str]

    @cached_property
    def keys(self) -> list[str]:
        return list(map(name_key, self.names))

    @cached_property
    def known_keys(self) -> Counter[str]:
        return Counter(map(name_key, {*self.known}))


def write_csv(rows: Iterable[Sequence[object]]) -> str:
    """Returns the rows as CSV. Text that a spreadsheet would run gets a leading apostrophe."""

    def defused(cell: object) -> object:
        risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
        return f"'{cell}" if risky else cell

    def line(row: Sequence[object]) -> str:
        text = io.StringIO()
        # A cell is quoted if it holds a character that ends lines, so here both do.
        csv.writer(text, lineterminator="\r\n").writerow(map(defused, row))
        return text.getvalue()[:-2] + "\n"

    return "".join(map(line, rows))


def read_table(
    path: Path,
    inputs: Mapping[str, Field | Constant],
    outputs: Sequence[str],
    limit: int = MAX_RUNS,
    unread: Sequence[str] = (),
) -> Table:
    """Reads a table of runs. Anything ambiguous raises `ValueError`, with its row and column.

    A constant needs no column. A curve has one for each value: `name[0]`, `name[1]` and so on.
    The `unread` names are the campaign's others, whose columns must not pass for any of these.
    """
    varying = [name for name, field in inputs.items() if not isinstance(field, Constant)]
    header = _find_header(layouts(path), [*varying, *outputs], [*inputs, *unread])
    columns = {name: own for name in (*inputs, *outputs) if (own := _columns(header, name))}
    rows = dict(islice(_runs(header, columns, inputs), limit + 1))
    if len(rows) > limit:
        kind = "runs" if outputs else "points"
        raise ValueError(f"The file has more than {limit:,} {kind}, the limit of this method.")
    numeric = [j for name, own in columns.items() if not _is_text(inputs.get(name)) for j in own]
    mark = decimal_mark([row[j] for row in rows.values() for j in numeric], header.layout.delimiter)

    def value(number: int, name: str, column: int) -> Any:
        try:
            cell = rows[number][column]
            return _input(cell, mark, inputs[name]) if name in inputs else _output(cell, mark)
        except ValueError as error:
            raise ValueError(f"Row {number}, column {column + 1} ({name}): {error}") from None

    table = Table([], list(rows), {}, mark)
    used = {j for own in columns.values() for j in own}
    for j, name in enumerate(header.names):
        if name and j not in used:
            table.others[free_name(name, table.others)] = [row[j] for row in rows.values()]
    for number in rows:
        values = {name: [value(number, name, j) for j in own] for name, own in columns.items()}
        lone = {name for name, own in values.items() if len(own) == 1 or set(own) == {None}}
        table.rows.append({name: own[0] if name in lone else own for name, own in values.items()})
    return table


def names_in(path: Path, names: Sequence[str], required: Sequence[str]) -> list[str]:
    """Returns the `names` that are in a table's header, the row that has the `required` names."""
    header = _find_header(layouts(path), required, names)
    return [name for name in names if _columns(header, name)]


def _runs(
    header: Header, columns: Mapping[str, list[int]], inputs: Mapping[str, Field | Constant]
) -> Iterator[tuple[int, list[str]]]:
    """Yields the numbered rows under the header that are runs, padded to the header's width."""
    used = [j for own in columns.values() for j in own]
    keys = header.keys
    width = len(keys)
    numeric = [
        own[0] for name, own in columns.items() if name in inputs and not _is_text(inputs[name])
    ]
    numeric = numeric if inputs else used  # A sheet of measurements may have no inputs.
    aligned = header.layout.delimiter == ALIGNED
    delimiter = header.layout.delimiter
    labels: list[bool] = []
    units_may_follow = True
    for number, row in islice(header.layout.rows(), header.number, None):
        row = [cell.strip() for cell in row]
        if aligned:  # A comment may end a line.
            row = row[:width] if row[width:] and row[width].startswith("#") else row
        cells = row + [""] * (width - len(row))
        own = [cells[j] for j in used]
        if (
            not any(own)
            or list(map(name_key, _names(cells, aligned)[:width])) == keys
            or RULE.fullmatch("".join(row))
        ):
            continue
        if _is_comment(number, cells, used, numeric, columns, inputs):
            continue
        if units_may_follow and _are_units(own, [cells[j] for j in numeric]):
            units_may_follow = False
            continue
        units_may_follow = False
        if any(row[width:]):
            raise ValueError(
                f"Row {number}, column {width + 1}: the row has more cells than the header's "
                f"{width}. Quote any cell that holds {delimiter!r}, or name the column."
            )
        last_input = max((own[0] for name, own in columns.items() if name in inputs), default=-1)
        if aligned and len(row) < width and len(row) != last_input + 1:
            raise ValueError(
                f"Row {number}: it has {len(row)} cells under a header of {width}, and with "
                "columns set apart by spaces there is no telling which is empty. Write `nan` there."
            )
        # Under other labels, a row called "Total" sums up the runs; it is not one of them.
        labels.append(0 not in used and bool(SUMMARY.fullmatch(name_key(row[0]))))
        if labels[-1] and not labels[0]:
            raise ValueError(
                f"Row {number}, column 1: {row[0]!r} looks like a summary of the runs. "
                "Remove the row, or give it another label if it is a run."
            )
        yield number, cells


def _is_comment(
    number: int,
    cells: list[str],
    used: list[int],
    numeric: list[int],
    columns: Mapping[str, list[int]],
    inputs: Mapping[str, Field | Constant],
) -> bool:
    """Returns whether a row is a comment.

    A run's row may start with a comment mark too, in a spreadsheet's error, a category or a label.
    """
    first = cells[0]
    if not first.startswith(tuple(COMMENT_MARKS)):
        return False
    if not all(_is_number(cells[j]) for j in numeric if j):
        return True
    if 0 in used:
        levels = [
            v
            for n, f in inputs.items()
            if isinstance(f, Choice) and columns[n] == [0]
            for v in f.levels
        ]
        return first not in levels and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?])|#{4,}", first)
    if re.fullmatch(r"#\d+", first):
        raise ValueError(
            f"Row {number}, column 1: {first!r} may be the label of a run, or the start of a "
            "comment. Take the # out of the label, or put a space after it for a comment."
        )
    return True


def _are_units(cells: list[str], numeric: list[str]) -> bool:
    """Returns whether a row holds units: words, and no numbers, where numbers belong."""
    words = [cell for cell in cells if cell and not FAILURE.fullmatch(cell)]
    measured = any(_is_number(cell.partition(" ")[0]) for cell in cells)
    return bool(numeric and words) and not measured


def _is_number(cell: str) -> bool:
    try:
        return parse_number(cell, ".") is not None
    except ValueError:
        return True


def _is_text(field: Field | Constant | None) -> bool:
    """Returns whether an input can take a value that is not a number."""
    return any(level is None or isinstance(level, str | bool) for level in levels_of(field))


def _output(cell: str, mark: str | None) -> float | None:
    if not cell or FAILURE.fullmatch(cell):
        return math.nan if cell else None
    if (value := parse_number(cell, mark)) is None:
        raise ValueError(
            f"expected a number, but got {cell[:40]!r}. Leave it empty for a pending run, or write "
            "`failed`."
        )
    return value


def _input(cell: str, mark: str | None, field: Field | Constant) -> Level:
    found = repr(cell[:40]) if cell else "an empty cell"
    if isinstance(field, Choice | Constant):
        levels = levels_of(field)
        spelt = [level for level in levels if str(level) == cell]
        spelt = spelt or [level for level in levels if name_key(str(level)) == name_key(cell)]
        if len(spelt) == 1:
            return spelt[0]
        number = parse_number(cell, mark)
        if isinstance(field, Constant) and (not cell or field.agrees(number)):
            return field.value
        # A spreadsheet turns the category `0012` into the number 12.
        equal = [v for v in levels if number == (int(str(v)) if str(v).isdecimal() else v)]
        if number is not None and len(equal) == 1:
            return equal[0]
        raise ValueError(f"expected {field.expected()}, but got {found}.")
    if (number := parse_number(cell, mark)) is None or not math.isfinite(number):
        raise ValueError(f"expected a number, but got {found}.")
    if field.log and number <= 0:
        raise ValueError(f"{number:g} has no logarithm.")
    if field.value(number) != number:
        raise ValueError(f"expected a whole number, but got {found}.")
    return field.value(number)


def _names(row: list[str], aligned: bool) -> list[str]:
    """Returns the names in a row, less any comment mark before them, as NumPy and Dakota write."""
    names = [cell.strip() for cell in row]
    if names and (bare := names[0].lstrip(COMMENT_MARKS + " '")) != names[0].lstrip("'"):
        names[:1] = [bare] if bare or not aligned else []
    return names


def _columns(header: Header, name: str) -> list[int]:
    """Returns the index of the column with this name, or the indices of a curve's columns."""
    key = name_key(name)
    keys = header.keys
    if header.known_keys[key] > 1:  # Only their case tells such names apart, as with `T` and `t`.
        pairs = zip(header.names, keys, strict=True)
        keys = [own if text.lstrip("' ").startswith(name) else "" for text, own in pairs]
    if key not in keys and key.lstrip(COMMENT_MARKS + " ") == keys[0]:
        return [0]
    twins = [j for j, found in enumerate(keys) if found == key]
    others = ((j, own) for j, own in enumerate(keys) if own not in header.known_keys)
    twins = twins or [j for j, own in others if without_units(own) == key]
    if len(twins) > 1:
        raise ValueError(
            f"Row {header.number}, columns {twins[0] + 1} and {twins[1] + 1}: both are named "
            f"{name!r}. Rename one."
        )
    places = {found: j for j, found in enumerate(keys)}
    curve = [places[k] for k in takewhile(places.__contains__, (f"{key}[{i}]" for i in count()))]
    if not twins and len(curve) != sum(found.startswith(f"{key}[") for found in keys) and curve:
        raise ValueError(f"Row {header.number}: the columns of {name!r} do not count up from 0.")
    return twins or curve


def _has(header: Header, name: str) -> bool:
    """Returns whether a row has this name, even twice, as a row of units may."""
    try:
        return bool(_columns(header, name))
    except ValueError:
        return True


def _find_header(
    layouts: Sequence[Layout], names: Sequence[str], optional: Sequence[str]
) -> Header:
    """Finds the row that holds all the `names`.

    Of several such rows above the numbers, it takes the last that has most of the `optional` names.
    """
    known = [*names, *optional]
    found = list[Header]()
    nearest: list[str] = []
    missing = list(names)
    for layout in layouts:
        header, most = None, 0
        for number, row in _top_rows(layout):
            candidate = Header(layout, number, _names(row, layout.delimiter == ALIGNED), known)
            if not any(candidate.keys):
                continue
            absent = [name for name in names if not _has(candidate, name)]
            commented = row[0].lstrip().startswith(tuple(COMMENT_MARKS))
            if not absent:
                if (held := sum(_has(candidate, name) for name in optional)) >= most:
                    header, most = candidate, held
            elif header is not None and not commented and any(map(_is_number, row)):
                break
            elif (-len(absent), len(row)) > (-len(missing), len(nearest)):
                nearest = row
                missing = absent
        found += [header] if header else []
    if not found:
        hint = f"The nearest row is {nearest!r:.200}." if nearest else "The file is empty."
        raise ValueError(f"Expected a header with the columns {missing}, but found none. {hint}")
    if len(found) > 1 and found[0].layout.sheet is not None:
        sheets = [header.layout.sheet for header in found]
        raise ValueError(f"The sheets {sheets} all have these columns. Keep one in the workbook.")
    # Tabs may each end a cell or only line the columns up, and a space may be within a name.
    return next(filter(_fits_its_rows, found), found[0])


def _top_rows(layout: Layout) -> Iterator[tuple[int, list[str]]]:
    # Quotation marks need not balance under the wrong delimiter.
    with contextlib.suppress(*([] if layout.sheet else [ValueError])):
        yield from islice(layout.rows(), MAX_TITLE_ROWS)


def _fits_its_rows(header: Header) -> bool:
    """Returns whether every value in the first rows, except a row's label, has a name above it."""
    rows = [row for number, row in _top_rows(header.layout) if number > header.number]
    rows = [row for row in rows if row and not row[0].lstrip().startswith(tuple(COMMENT_MARKS))]
    keys = header.keys
    if header.layout.delimiter == ALIGNED:
        return not rows or any(len(row) == len(keys) for row in rows)
    if header.layout.delimiter != "\t":
        return len(keys) > 1 or all(len(row) == 1 and " " not in row[0].strip() for row in rows)
    return all(
        j < len(keys) and (keys[j] or (j == 0 and row[1:2] != [""]))
        for row in rows
        for j, cell in enumerate(row)
        if cell.strip()
    )
