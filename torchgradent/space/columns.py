"""Converts frames, dicts, named tuples and records to columns by name, without using torch."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as narwhals
import numpy as np

from torchgradent._values import Row, plain

Columns = dict[Any, Sequence[Any]]


# This stands for the value of a key that is missing from one dict and present in another.
ABSENT = type("Absent", (), {"__repr__": lambda _: "nothing"})()


def is_frame(value: Any) -> bool:
    return narwhals.dependencies.is_into_dataframe(value) or hasattr(value, "to_pydict")


def is_indexed(value: Any) -> bool:
    """Returns whether a value is a series or a frame whose rows have labels, as in pandas."""
    return hasattr(value, "loc") and hasattr(value, "index")


def aligned(values: Any, table: Any, argument: str) -> Any:
    """Puts the rows of a pandas series or frame in the order of a table's, by their indexes.

    The table may be a dict of series. The values keep their order if either has no index, or if
    their labels are unrelated. If the labels match only in part, it raises `ValueError`.
    """
    if isinstance(table, Mapping):
        table = next(filter(is_indexed, table.values()), None)
    if not (is_indexed(values) and is_indexed(table)) or values.index.equals(table.index):
        return values
    own, wanted = values.index, table.index
    shared = wanted.isin([*own])
    if shared.all() and own.is_unique and (wanted.is_unique or len(own) != len(wanted)):
        return values.loc[wanted]
    if not shared.any() or any([*index] == [*range(len(index))] for index in (own, wanted)):
        return values
    raise ValueError(
        f"The index of `{argument}` has repeats, or lacks some rows' labels, so its values can't "
        "be matched to the rows. To match them by position, pass its `.to_numpy()`."
    )


def as_row(value: Any) -> Row | None:
    """Converts a named tuple, series or record to a `Row`, and a dict or other value to `None`."""
    if isinstance(value, Row) or type(value) in (list, float, dict):
        return value if isinstance(value, Row) else None
    if type(value) is tuple:  # Each item of a frame's `iterrows` is its label, and then the row.
        return as_row(value[1]) if len(value) == 2 and hasattr(value[1], "keys") else None
    if isinstance(value, tuple):
        return Row(value, value._fields) if hasattr(value, "_fields") else None
    if isinstance(value, np.void | np.ndarray):
        names = value.dtype.names if value.ndim == 0 else None
        return Row((value[name] for name in names), names) if names else None
    if isinstance(value, Mapping) or is_frame(value) or not callable(getattr(value, "keys", None)):
        return None
    names = list(value.keys())  # A series that is labelled with anything but text is a column.
    is_row = names and all(isinstance(name, str) for name in names)
    return Row((value[name] for name in names), names) if is_row else None


def as_columns(table: Any, argument: str) -> Columns | None:
    """Returns a table's columns by name, or `None` if it has no names."""
    if hasattr(table, "to_pydict"):  # Arrow's tables and batches have this method.
        return table.to_pydict()
    if is_frame(table):
        return {c.name: c.to_list() for c in narwhals.from_native(table).iter_columns()}
    if as_row(table) is not None:
        table = [table]
    if isinstance(table, np.ndarray) and table.dtype.names:
        table = {name: table[name] for name in table.dtype.names}
    if isinstance(table, Mapping):
        first = next(filter(is_indexed, table.values()), None)
        columns = {
            name: plain(aligned(values, first, f"{argument}[{name!r}]"))
            for name, values in table.items()
        }
        lengths = {name: len(v) for name, v in columns.items() if isinstance(v, list)}
        if len(set(lengths.values())) > 1:
            raise ValueError(
                f"Expected the columns of `{argument}` to have one length, but got {lengths}."
            )
        n = max(lengths.values(), default=1)
        return {name: v if name in lengths else [v] * n for name, v in columns.items()}
    if not isinstance(table, list | tuple) or not table or _as_dict(table[0]) is None:
        return None
    rows = [row for row in map(_as_dict, table) if row is not None]
    if len(rows) < len(table):
        raise ValueError(f"Expected names in every row of `{argument}`, as its first row has.")
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name, ABSENT) for row in rows] for name in names}


def in_order_of(table: Any, names: Sequence[Any]) -> Any:
    """Puts a frame's columns in the order of `names`, if they are the same, and returns rows."""
    columns = as_columns(table, "table") if is_frame(table) else None
    if columns is None or {*columns} != {*names}:
        return table
    return [*zip(*(columns[name] for name in names), strict=True)]


def _as_dict(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, Mapping):
        return value
    return None if (row := as_row(value)) is None else dict(zip(row.names, row, strict=True))


def listed(rows: Any) -> Any:
    """Converts an iterator, such as `itertuples()`, to a list, and leaves anything else alone."""
    return list(rows) if isinstance(rows, Iterator) else rows


def has_dicts(table: Any) -> bool:
    """Returns whether a table is made of dicts, whose keys have no order to fall back on."""
    rows = table[:1] if isinstance(table, list | tuple) else [table]
    return any(isinstance(row, Mapping) for row in rows)
