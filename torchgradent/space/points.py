"""The one gate for users' points. Models, campaigns and frozen modules all read them here."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchgradent._checks import as_float64, shape_of
from torchgradent._values import lookalike, plain
from torchgradent._warn import warn
from torchgradent.space.columns import ABSENT, Columns, as_columns, has_dicts, listed
from torchgradent.space.fields import Choice, Constant, Field, Real


@dataclass(frozen=True)
class PointReader:
    """A reader that converts a table, named rows or an array to float64 points.

    A choice's value becomes its code.

    Attributes:
        fields: The `d` inputs.
        constants: Inputs that are not columns of a point. Any value given for one must agree.
        named: Whether the names mean anything. Those of a model of bare tensors do not.
    """

    fields: Mapping[str, Field]
    constants: tuple[tuple[str, Constant], ...] = ()
    named: bool = True

    @classmethod
    def unnamed(cls, d: int) -> PointReader:
        return cls({f"x{i}": Real(-math.inf, math.inf) for i in range(d)}, named=False)

    def read(self, points: Any, argument: str, device: torch.device | None = None) -> Tensor:
        """Returns `... x d` points. A tensor keeps its graph, and by default its device."""
        if isinstance(points, Tensor):
            return self._checked(as_float64(points, argument, device), argument)
        points = listed(points)
        columns = as_columns(points, argument)
        if columns is not None and (has_dicts(points) or self._knows_any(columns)):
            return self.read_columns(columns, argument).to(device)
        if columns is not None:
            return self.read(self._by_position(columns, argument), argument, device)
        try:
            X = as_float64(points, argument, device)
        except ValueError:
            return self._read_levels(points, argument).to(device)
        return self._checked(X.view(0, len(self.fields)) if X.shape == (0,) else X, argument)

    def read_rows(
        self, points: Any, argument: str, device: torch.device | None = None, least: int = 1
    ) -> Tensor:
        """Returns `n x d` points, and checks that `n >= least`."""
        X = torch.atleast_2d(self.read(points, argument, device))
        if X.ndim != 2 or len(X) < least:
            raise ValueError(
                f"Expected `{argument}` of shape n x {X.shape[-1]} with n >= {least}, but got "
                f"{shape_of(X)}."
            )
        return X

    def read_columns(self, columns: Columns, argument: str) -> Tensor:
        """Converts columns to `n x d` points. Columns that are not inputs are ignored."""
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
                    _refuse(name, constant.expected(), value, row, argument)
        codes = [list(map(field.code, columns[name])) for name, field in self.fields.items()]
        X = torch.tensor(codes, dtype=torch.float64, device="cpu").t().contiguous()
        for (name, field), column in zip(self.fields.items(), X.t(), strict=True):
            if (bad := _first_refused(field, column)) is not None:
                _refuse(name, field.expected(), columns[name][bad], bad, argument)
        return X

    def restored(self, X: Tensor) -> Tensor:
        """Returns `... x d` points with each choice's code as it was before float32 rounded it."""
        pairs = zip(self.fields.values(), X.split(1, -1), strict=True)
        return torch.cat([f.restored(x) if isinstance(f, Choice) else x for f, x in pairs], -1)

    def _checked(self, X: Tensor, argument: str) -> Tensor:
        """Checks the points' shape and values. With one input, the last dimension may be absent."""
        d = len(self.fields)
        if d == 1 and X.ndim == 1 and len(X) != 1:
            X = X[:, None]
        if X.ndim == 0 or X.shape[-1] != d:
            raise ValueError(f"Expected `{argument}` of shape n x {d}, but got {shape_of(X)}.")
        if self._all_real and X.isfinite().all():
            return X
        X = self.restored(X)
        for (name, field), column in zip(self.fields.items(), X.reshape(-1, d).T, strict=True):
            if (row := _first_refused(field, column)) is not None:
                _refuse(name, field.expected(coded=True), column[row].item(), row, argument)
        return X

    @cached_property
    def _all_real(self) -> bool:
        return all(type(field) is Real and not field.log for field in self.fields.values())

    def _knows_any(self, columns: Columns) -> bool:
        keys = {str(name).strip().casefold() for name in columns}
        return self.named and any(name.strip().casefold() in keys for name in self.fields)

    def _by_position(self, columns: Columns, argument: str) -> Any:
        """Returns the rows of a table that has none of the inputs' names, to be read by position.

        If it does not have exactly one column for each input, the columns are returned instead.
        """
        if len(columns) == len(self.fields) + 1 and next(iter(columns)) == "Index":
            del columns["Index"]  # `itertuples` puts the index first.
        if len(columns) != len(self.fields):
            return columns
        if self.named:
            warn(
                f"No column of `{argument}` is named after an input, so {list(columns)} are "
                f"taken by position, as {list(self.fields)}. Rename them to be sure."
            )
        return list(zip(*columns.values(), strict=True))

    def _read_levels(self, points: Any, argument: str) -> Tensor:
        """Reads rows that are not all numbers, as when a category is given by its name."""
        rows = plain(points)
        d = len(self.fields)
        is_flat = isinstance(rows, list) and not any(isinstance(row, list) for row in rows)
        if is_flat:
            rows = [[value] for value in rows] if d == 1 else [rows]
        if not isinstance(rows, list) or any(type(r) is not list or len(r) != d for r in rows):
            raise ValueError(
                f"Expected `{argument}` to be a frame, a list of dicts, a dict of arrays or an "
                f"n x {d} array of real numbers, but got {points!r:.80}."
            )
        columns: Columns = dict(zip(self.fields, zip(*rows, strict=True), strict=True))
        X = self.read_columns(columns, argument)
        return X[0] if is_flat and len(X) == 1 else X


def _first_refused(field: Field, codes: Tensor) -> int | None:
    allowed = field.allows(codes)
    return None if allowed.all() else allowed.tolist().index(False)


def _refuse(name: str, expected: str, value: Any, row: int, argument: str) -> NoReturn:
    raise ValueError(
        f"Expected the input {name!r} to be {expected}, but got {plain(value)!r:.80} in row {row} "
        f"of `{argument}`. Correct that row, or leave it out."
    )
