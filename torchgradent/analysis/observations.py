"""Measurements to calibrate to: which inputs they have, their values, and their errors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgradent._values import lookalike, plain
from torchgradent._warn import UnusedColumnsWarning, warn
from torchgradent.maths.moments import group_sums
from torchgradent.space.columns import (
    ABSENT,
    Columns,
    aligned,
    as_columns,
    is_frame,
    is_indexed,
    listed,
)
from torchgradent.space.points import PointReader
from torchgradent.space.space import Space


@dataclass(frozen=True)
class Observations:
    """`r` rows of `m` measured values, each of which is a column of the model's outputs.

    Attributes:
        known: The names of the inputs that the rows have.
        X: `r x k` values of those.
        columns: The model's output columns that were measured.
        Y: `r x m` measured values, with NaN where one is missing.
        sd: `r x m` standard deviations of the measurements' errors.
    """

    known: tuple[str, ...]
    X: Tensor
    columns: list[int]
    Y: Tensor
    sd: Tensor

    @classmethod
    def parse(cls, table: Any, sd: Any, space: Space, columns: Mapping[str, range]) -> Observations:
        """Reads a table of measurements. `columns` gives each output's columns in the model."""
        cells = as_columns(
            [table] if _is_one_row(table, columns) else listed(table), "observations"
        )
        if not cells or not len(next(iter(cells.values()))):
            raise ValueError(
                "Expected `observations` as rows with names, such as a list of dicts or a data "
                f"frame, but got {table!r:.80}."
            )
        count, measured = len(next(iter(cells.values()))), _measured(cells, columns)
        _check_names(cells, measured, space, columns)
        fields = {name: field for name, field in space.reader.fields.items() if name in cells}
        X = PointReader(fields, space.reader.constants).read_columns(cells, "observations")
        blocks = {k: _values(k, cells[k], len(own)) for k, own in measured.items()}
        errors = _errors(_by_output(sd, blocks), blocks, table)
        Y = torch.from_numpy(np.hstack([*blocks.values()]))
        if empty := Y.isnan().all(-1).nonzero()[:, 0].tolist():
            raise ValueError(f"Row {empty[0]} of `observations` has no measured output.")
        used = [column for own in measured.values() for column in own]
        return cls(tuple(fields), X.reshape(count, len(fields)), used, Y, torch.from_numpy(errors))

    def take(self, rows: Tensor) -> Observations:
        return replace(self, X=self.X[rows], Y=self.Y[rows], sd=self.sd[rows])

    def pooled(self) -> tuple[Observations, float]:
        """Replaces the rows that repeat a setting with their mean, weighted by precision.

        That leaves the posterior as it was. It also returns the chi-squared of the repeats about
        their means.
        """
        padded = torch.nn.functional.pad(self.X, (1, 0))  # `X` may have no columns.
        distinct, rows = padded.unique(dim=0, return_inverse=True)

        def total(values: Tensor) -> Tensor:
            return group_sums(values.where(~self.Y.isnan(), 0.0), rows, len(distinct))

        precision = total(self.sd**-2)
        mean = total(self.Y / self.sd**2) / precision
        scatter = ((self.Y - mean[rows]) / self.sd).square().nansum().item()
        return replace(self, X=distinct[:, 1:], Y=mean, sd=precision.rsqrt()), scatter


def _is_one_row(table: Any, columns: Mapping[str, range]) -> bool:
    """Returns whether `table` is a single row: a dict in which a curve is a flat list."""
    curves = [name for name, own in columns.items() if len(own) > 1]
    return isinstance(table, Mapping) and any(np.ndim(plain(table.get(k))) == 1 for k in curves)


def _measured(cells: Columns, columns: Mapping[str, range]) -> dict[str, range]:
    """Returns the model's columns for each output, or single value of a curve, in the table."""
    values = {f"{k}[{i}]": own[i : i + 1] for k, own in columns.items() for i in range(len(own))}
    return {k: own for k, own in (values | dict(columns)).items() if k in cells}


def _check_names(
    cells: Columns, measured: Mapping[str, range], space: Space, outputs: Mapping[str, range]
) -> None:
    """Checks the column names, since a misspelt input would be taken for an unknown one."""
    inputs = dict(space.inputs)
    if others := [name for name in cells if name not in inputs and name not in measured]:
        absent = [name for name in (*inputs, *outputs) if name not in cells]
        for name in others:
            if close := lookalike(str(name), absent):
                raise ValueError(
                    f"`observations` has {name!r}, which is no input or output. Rename it "
                    f"{close!r}, or leave it out."
                )
        message = f"{others!r:.200} in `observations` are no inputs or outputs, and are not used."
        warn(message, UnusedColumnsWarning)
    if not measured:
        raise ValueError(f"Expected some of the outputs {list(outputs)!r:.400} in `observations`.")
    if all(name in cells for name in space.names):
        raise ValueError(
            "`observations` has every input, so none is unknown. Leave out those to calibrate."
        )


def _values(name: str, cells: Any, length: int) -> np.ndarray:
    values = np.full((len(cells), length), math.nan)
    for row, cell in enumerate(cells):
        if cell is ABSENT or (cell := plain(cell)) is None or cell != cell:
            continue
        try:
            given = np.array(cell, float).reshape(length)
        except (TypeError, ValueError):
            given = np.full(1, math.inf)
        if np.isinf(given).any():
            kind = f"a curve of {length} finite values" if length > 1 else "a finite number"
            raise ValueError(
                f"Expected {name!r} to be {kind}, but got {cell!r:.80} in row {row} of "
                "`observations`. Write NaN for what was not measured."
            )
        values[row] = given
    return values


def _by_output(sd: Any, blocks: Mapping[str, np.ndarray]) -> Any:
    """Converts a frame or a series that is labelled with outputs to a dict of the measured ones."""
    if not (is_frame(sd) or is_indexed(sd)):
        return sd
    labelled = dict(sd.items()) if is_indexed(sd) else as_columns(sd, "sd") or {}
    names = {*blocks, *(name.rpartition("[")[0] for name in blocks)}
    return {name: own for name, own in labelled.items() if name in names} or sd


def _errors(sd: Any, blocks: Mapping[str, np.ndarray], table: Any) -> np.ndarray:
    """Returns the standard deviation of each measurement, as an `r x m` array.

    A single value of a curve takes the curve's `sd`, unless it is given its own. A series is
    matched to the rows of the `table` by index, unless it runs along a curve.
    """
    owners = {
        k: k if not isinstance(sd, Mapping) or k in sd else k.rpartition("[")[0] for k in blocks
    }
    if not isinstance(sd, Mapping) and len({k.partition("[")[0] for k in blocks}) == 1:
        sd = dict.fromkeys(blocks, sd)
    if not isinstance(sd, Mapping) or {*sd} != {*owners.values()}:
        raise ValueError(
            f"Expected `sd` as {{output: standard deviation}} for just the measured outputs, "
            f"{list(blocks)!r:.200}, but got {sd!r:.200}."
        )
    errors = []
    for name, block in blocks.items():
        own = sd[owners[name]]
        if is_indexed(own) and (block.shape[1] == 1 or own.ndim == 2 or own.dtype == object):
            own = aligned(own, table, "sd")
        try:
            given = np.array(plain(own), float)
            given = given[:, None] if given.ndim == 1 and block.shape[1] == 1 else given
            errors.append(np.broadcast_to(given, block.shape))
        except (TypeError, ValueError):
            errors.append(np.full(block.shape, math.nan))
        if not ((errors[-1] > 0) & (errors[-1] < math.inf) | np.isnan(block)).all():
            raise ValueError(
                f"Expected the `sd` of {name!r} to be positive: one number, or one for each "
                f"{'value of the curve' if block.shape[1] > 1 else 'row'}. It is "
                f"{sd[owners[name]]!r:.80}."
            )
    return np.hstack(errors)
