"""The one gate for users' points: a frame, a list of dicts, a dict of arrays, or an array.

Models and campaigns both pass their points through it. It does not import torch.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Any, NoReturn, TypeVar

import narwhals.stable.v2 as narwhals
import numpy as np

from torchgradent._fields import Choice, Constant, Field, Real, Row, plain
from torchgradent._warn import warn

Columns = dict[Any, Sequence[Any]]
Array = TypeVar("Array")
# Stands for a key that one dict lacks and another has.
ABSENT = type("Absent", (), {"__repr__": lambda _: "nothing"})()


def as_array(value: Any) -> np.ndarray:
    """A float64 copy, with NaN for whatever is masked or missing."""
    if isinstance(value, np.ma.MaskedArray) or hasattr(value, "detach"):
        value = plain(value)
    elif isinstance(value, list | tuple) and not all(type(item) is float for item in value):
        value = [plain(item) for item in value]
    elif not isinstance(value, list | tuple):
        value = np.asarray(value)
        value = plain(value) if value.dtype == object else value
    if np.iscomplexobj(value) or getattr(getattr(value, "dtype", None), "kind", "f") in "Mm":
        raise TypeError("not real numbers")
    return np.array(value, dtype=np.float64)


def is_frame(value: Any) -> bool:
    return narwhals.dependencies.is_into_dataframe(value) or hasattr(value, "to_pydict")


def as_row(value: Any) -> Row | None:
    """One row, if it carries names and is no dict: a named tuple, a series, a record."""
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
    """The columns, by name, of whatever has names, and `None` for anything else."""
    if hasattr(table, "to_pydict"):  # Arrow's tables and batches.
        return table.to_pydict()
    if is_frame(table):
        return {c.name: c.to_list() for c in narwhals.from_native(table).iter_columns()}
    if as_row(table) is not None:
        table = [table]
    if isinstance(table, np.ndarray) and table.dtype.names:
        table = {name: table[name] for name in table.dtype.names}
    if isinstance(table, Mapping):
        columns = {name: plain(values) for name, values in table.items()}
        lengths = {name: len(v) for name, v in columns.items() if isinstance(v, list)}
        if len(set(lengths.values())) > 1:
            raise ValueError(
                f"Expected the columns of `{argument}` to have one length, but got {lengths}."
            )
        n = max(lengths.values(), default=1)
        return {name: v if name in lengths else [v] * n for name, v in columns.items()}
    if not isinstance(table, list | tuple) or not table or _as_dict(table[0]) is None:
        return None
    if len(rows := [row for row in map(_as_dict, table) if row is not None]) < len(table):
        raise ValueError(f"Expected names in every row of `{argument}`, as its first row has.")
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name, ABSENT) for row in rows] for name in names}


def _as_dict(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, Mapping):
        return value
    return None if (row := as_row(value)) is None else dict(zip(row.names, row, strict=True))


def listed(rows: Any) -> Any:
    """An iterator, such as a frame's `itertuples`, as a list. Anything else stays as it is."""
    return list(rows) if isinstance(rows, Iterator) else rows


def has_dicts(table: Any) -> bool:
    """Whether its names are keys that the user wrote, so that it has no order to fall back on."""
    rows = table[:1] if isinstance(table, list | tuple) else [table]
    return any(isinstance(row, Mapping) for row in rows)


def lookalike(name: str, others: Iterable[Any]) -> str | None:
    """The one of `others` that may be `name` misspelt."""
    keys = {other.strip().casefold(): other for other in others if isinstance(other, str)}
    close = get_close_matches(name.strip().casefold(), keys, 1, 0.75)
    return keys[close[0]] if close else None


@dataclass(frozen=True)
class Gate:
    """Turns points into `... x d` numbers, with a choice as its code.

    Attributes:
        fields: The `d` inputs.
        constants: Inputs that are no columns of a point. If they are given, they must agree.
        named: Whether the names mean anything. Those of a model of bare tensors do not.
    """

    fields: Mapping[str, Field]
    constants: tuple[tuple[str, Constant], ...] = ()
    named: bool = True

    @classmethod
    def unnamed(cls, d: int) -> Gate:
        return cls({f"x{i}": Real(-math.inf, math.inf) for i in range(d)}, named=False)

    def read(self, points: Any, argument: str) -> np.ndarray:
        columns = as_columns(points := listed(points), argument)
        if columns is not None and not has_dicts(points) and not self._knows_any(columns):
            if len(columns) == len(self.fields) + 1 and next(iter(columns)) == "Index":
                del columns["Index"]  # Which `itertuples` puts first.
            if self.named and len(columns) == len(self.fields):
                warn(
                    f"No column of `{argument}` is named after an input, so {list(columns)} are "
                    f"taken by position, as {list(self.fields)}. Rename them to be sure."
                )
            if len(columns) == len(self.fields):
                points, columns = list(zip(*columns.values(), strict=True)), None
        if columns is not None:
            return self.read_columns(columns, argument)
        try:
            X = as_array(points)
        except (TypeError, ValueError):
            return self._read_levels(points, argument)
        return self.checked(X.reshape(0, len(self.fields)) if X.shape == (0,) else X, argument)

    def read_columns(self, columns: Columns, argument: str) -> np.ndarray:
        """`n x d` numbers. Columns that are no inputs are passed over."""
        for name in self.fields:
            if name not in columns:
                other = lookalike(name, columns.keys() - self.fields.keys())
                raise ValueError(
                    f"Expected the input {name!r} in every row of `{argument}`, but row 0 has "
                    f"only {list(columns)!r:.200}. "
                    + (f"Rename {other!r}, if that is it." if other else "Add it.")
                )
        for name, constant in self.constants:
            for row, value in enumerate(columns.get(name, ())):
                if value is not ABSENT and not constant.agrees(value):
                    _refuse(name, constant, value, row, argument)
        numbers = np.empty((len(columns[next(iter(self.fields))]), len(self.fields)))
        for j, (name, field) in enumerate(self.fields.items()):
            numbers[:, j] = [field.code(value) for value in columns[name]]
            for row in np.flatnonzero(~field.allows(numbers[:, j]))[:1]:
                _refuse(name, field, columns[name][row], row, argument)
        return numbers

    def checked(self, X: Array, argument: str) -> Array:
        """Numbers, in an array or a tensor, as `... x d` points. One input needs no dimension."""
        points: Any = X
        d = len(self.fields)
        if d == 1 and points.ndim == 1 and len(points) != 1:
            points = points[:, None]
        if points.ndim == 0 or points.shape[-1] != d:
            found = " x ".join(map(str, points.shape)) or "a scalar"
            raise ValueError(f"Expected `{argument}` of shape n x {d}, but got {found}.")
        if self._all_real and (abs(points) < math.inf).all():
            return points
        points = self.restored(points)
        rows = points.reshape(-1, d)
        for j, (name, field) in enumerate(self.fields.items()):
            if not (allowed := field.allows(rows[:, j])).all():
                row = allowed.tolist().index(False)
                _refuse(name, field, rows[row, j].item(), row, argument, coded=True)
        return points

    def restored(self, X: Array) -> Array:
        """`... x d` numbers, with each choice's code as it was before float32 rounded it."""
        points: Any = X
        for j, field in enumerate(self.fields.values()):
            if isinstance(field, Choice) and field.aliases:
                points = points + 0.0  # A copy, of an array or a tensor.
                points[..., j] = field.restored(points[..., j])
        return points

    @cached_property
    def _all_real(self) -> bool:
        return all(type(field) is Real and not field.log for field in self.fields.values())

    def _knows_any(self, columns: Columns) -> bool:
        keys = {str(name).strip().casefold() for name in columns}
        return self.named and any(name.strip().casefold() in keys for name in self.fields)

    def _read_levels(self, points: Any, argument: str) -> np.ndarray:
        """Rows that are not all numbers, as they are when a choice is spelt out."""
        rows = plain(points)
        single = isinstance(rows, list) and not any(isinstance(row, list) for row in rows)
        if single:
            rows = [[value] for value in rows] if len(self.fields) == 1 else [rows]
        d = len(self.fields)
        if not isinstance(rows, list) or any(type(r) is not list or len(r) != d for r in rows):
            raise ValueError(
                f"Expected `{argument}` to be a frame, a list of dicts, a dict of arrays or an "
                f"n x {d} array of real numbers, but got {points!r:.80}."
            )
        columns: Columns = dict(zip(self.fields, zip(*rows, strict=True), strict=True))
        X = self.read_columns(columns, argument)
        return X[0] if single and len(X) == 1 else X


def _refuse(
    name: str, field: Field | Constant, value: Any, row: int, argument: str, coded: bool = False
) -> NoReturn:
    raise ValueError(
        f"Expected the input {name!r} to be {field.expected(coded)}, but got {plain(value)!r:.80} "
        f"in row {row} of `{argument}`. Correct that row, or leave it out."
    )
