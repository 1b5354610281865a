"""Measurements to calibrate to: which inputs they have, their values, and their errors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgradent._values import as_number, lookalike, plain
from torchgradent._warn import UnusedColumnsWarning, warn
from torchgradent.campaign.record import Record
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
from torchgradent.tables.results import storable


class Measured(NamedTuple):
    """`n` measured values.

    Attributes:
        setting: The index of each one's known inputs.
        output: The index of its output, among those that were measured.
        place: Where it is on its curve's axis, or its index along a curve that has none, or 0.
        y: Its value.
        sd: The standard deviation of its error, or the factor on that if it is learned.
    """

    setting: Tensor
    output: Tensor
    place: Tensor
    y: Tensor
    sd: Tensor

    def take(self, marks: Tensor) -> Measured:
        return Measured(*(field[marks] for field in self))


@dataclass(frozen=True)
class Observations:
    """Measured values at `r` different settings of the `known` inputs, `X`.

    Attributes:
        outputs: The names of the outputs that were measured.
        learned: The indices of those whose error is to be learned.
        discrepancy: For each, how wrong the solver may be, as a share of its value.
        arguments: What they were read from, as plain values that a campaign's file can hold.
        rows: How many rows of the table have a measured value.
    """

    known: tuple[str, ...]
    X: Tensor
    outputs: tuple[str, ...]
    values: Measured
    learned: tuple[int, ...]
    discrepancy: tuple[float, ...]
    arguments: dict[str, Any]
    rows: int

    @classmethod
    def parse(cls, record: Record, observations: Any, sd: Any, discrepancy: Any) -> Observations:
        """Reads a table of measurements. It needs no runs, but checks a curve against any."""
        is_one_row = _is_one_row(observations, record)
        cells = as_columns([observations] if is_one_row else listed(observations), "observations")
        if not cells or not (count := len(next(iter(cells.values())))):
            raise ValueError(
                "Expected `observations` as rows with names, such as a list of dicts or a data "
                f"frame, but got {observations!r:.80}."
            )
        keys, space = _measured(cells, record), record.space
        _check_names(cells, keys, record)
        blocks = {key: _block(key, name, cells, record) for key, name in keys.items()}
        if blank := np.flatnonzero(
            np.isnan(np.hstack([y for y, _ in blocks.values()])).all(1)
        ).tolist():
            if len(blank) == count:
                raise ValueError("No row of `observations` has a measured output.")
            warn(
                f"Rows {blank!r:.200} of `observations` have no measured output, and are not used. "
                "The first row under the header is 0."
            )
        fields = {name: field for name, field in space.reader.fields.items() if name in cells}
        X = PointReader(fields, space.reader.constants).read_columns(cells, "observations")
        # The padding lets the settings have no columns.
        padded = torch.nn.functional.pad(X.reshape(count, len(fields)), (1, 0))
        keys = {key: name for key, name in keys.items() if not np.isnan(blocks[key][0]).all()}
        errors = _errors(sd, keys, {key: y for key, (y, _) in blocks.items()}, observations)
        outputs, parts = tuple(dict.fromkeys(keys.values())), []
        for key, name in keys.items():
            y, places = blocks[key]
            rows, _ = cell = np.nonzero(~np.isnan(y))
            own = _checked_errors(key, errors.get(key, 1.0), y)
            parts.append([rows, 0 * rows + outputs.index(name), places[cell], y[cell], own[cell]])
        homes, *rest = (torch.from_numpy(np.concatenate(own)) for own in zip(*parts, strict=True))
        distinct, settings = padded[homes].unique(dim=0, return_inverse=True)
        learned = {outputs.index(name) for key, name in keys.items() if key not in errors}
        shares = _shares(discrepancy, outputs)
        table = [
            {str(k): storable(plain(own[i])) for k, own in cells.items() if own[i] is not ABSENT}
            for i in range(count)
        ]
        arguments = {"observations": table, "sd": storable(errors) or None}
        arguments["discrepancy"] = (
            None if discrepancy is None else dict(zip(outputs, shares, strict=True))
        )
        read = tuple(fields), distinct[:, 1:], outputs, Measured(settings, *rest)
        return cls(*read, (*sorted(learned),), shares, arguments, count - len(blank))

    def only(self, marks: Tensor) -> Observations:
        """Keeps the marked values, and the settings that they have."""
        values = self.values.take(marks)
        used, settings = values.setting.unique(return_inverse=True)
        return replace(self, X=self.X[used], values=values._replace(setting=settings))

    def pooled(self) -> tuple[Observations, Tensor]:
        """Replaces repeated measurements with their mean, weighted by precision.

        That leaves the posterior as it was. It also returns, for each output, the chi-squared of
        the repeats about their means, and its degrees of freedom: `2 x o`.
        """
        setting, output, place, y, sd = self.values
        keys, homes = torch.stack([setting, output, place], 1).unique(dim=0, return_inverse=True)
        precision = group_sums(sd**-2, homes, len(keys))
        mean = group_sums(y / sd**2, homes, len(keys)) / precision
        terms = torch.stack([((y - mean[homes]) / sd).square(), 1 - 1 / homes.bincount()[homes]], 1)
        values = Measured(keys[:, 0].long(), keys[:, 1].long(), keys[:, 2], mean, precision.rsqrt())
        return replace(self, values=values), group_sums(terms, output, len(self.outputs)).T


def _is_one_row(table: Any, record: Record) -> bool:
    """Returns whether `table` is a single row: a dict in which a curve is a flat list.

    A curve on its own axis may have a row for each place instead. But then an output that is one
    number would be repeated in each of those rows, so that too marks a single row.
    """
    if not isinstance(table, Mapping):
        return False
    curves = [k for k, size in record.lengths.items() if size > 1 and k not in record.grids]
    if any(isinstance(plain(table[k]), int | float) for k in _measured(table, record)):
        curves += record.outputs.axis_of
    return any(np.ndim(plain(table.get(k))) == 1 for k in curves)


def _measured(cells: Mapping[str, Any], record: Record) -> dict[str, str]:
    """Maps each column that is an output, or one value of a curve on one grid, to that output."""
    found = {}
    for key in cells:
        name, _, rest = str(key).rpartition("[")
        is_a_value = name in record.outputs.known and name not in record.outputs.axis_of
        if key in record.outputs.known:
            found[key] = key
        elif is_a_value and rest[:-1].isdecimal() and rest.endswith("]"):
            found |= {key: name} if int(rest[:-1]) < record.lengths.get(name, math.inf) else {}
    return found


def _check_names(cells: Columns, measured: Mapping[str, str], record: Record) -> None:
    """Checks the column names, since a misspelt input would be taken for an unknown one."""
    inputs, outputs = dict(record.space.inputs), record.outputs
    axes = {outputs.axis_of[name]: name for name in measured.values() if name in outputs.axis_of}
    if others := [name for name in cells if name not in (*inputs, *measured, *axes)]:
        absent = [name for name in (*inputs, *outputs.names, *axes) if name not in cells]
        for name in others:
            if close := lookalike(str(name), absent):
                raise ValueError(
                    f"`observations` has {name!r}, which is no input or output. Rename it "
                    f"{close!r}, or leave it out."
                )
        message = f"{others!r:.200} in `observations` are no inputs or outputs, and are not used."
        warn(message, UnusedColumnsWarning)
    if not measured:
        raise ValueError(
            f"Expected some of the outputs {[*outputs.names]!r:.400} in `observations`."
        )
    if lacking := [axis for axis in axes if axis not in cells]:
        raise ValueError(
            f"Expected {lacking[0]!r} in `observations`, for the place at which each value of "
            f"{axes[lacking[0]]!r} was measured."
        )
    if all(name in cells for name in record.space.names):
        raise ValueError(
            "`observations` has every input, so none is unknown. Leave out those to calibrate."
        )


def _block(key: str, name: str, cells: Columns, record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Returns a column's measured values and their places, with a row for each of the table's."""
    if (axis := record.outputs.axis_of.get(name)) is None:
        y = _numbers(key, cells[key], record.lengths.get(name) if key == name else 1)
        first = 0 if key == name else int(key[len(name) + 1 : -1])
        return y, np.zeros_like(y) + first + np.arange(y.shape[1])
    y, places = (_numbers(own, cells[own], None) for own in (name, axis))
    if y.shape != places.shape or (lacking := np.isnan(places) & ~np.isnan(y)).any():
        row = np.flatnonzero(lacking.any(1))[0] if y.shape == places.shape else 0
        raise ValueError(
            f"Expected a place in {axis!r} for each value of {name!r}, but row {row} of "
            "`observations` lacks some."
        )
    return y, places


def _numbers(name: str, cells: Sequence[Any], length: int | None) -> np.ndarray:
    """Returns a row of numbers for each cell, with NaN where there is none."""
    rows = []
    for row, cell in enumerate(cells):
        if cell is ABSENT or (cell := plain(cell)) is None or cell != cell:
            rows.append(np.empty(0))
            continue
        try:
            rows.append(np.array(cell, float).reshape(length or -1))
        except (TypeError, ValueError):
            rows.append(np.full(1, math.inf))
        if np.isinf(rows[-1]).any():
            kind = f"a curve of {length} finite values" if (length or 1) > 1 else "a finite number"
            hint = " A row may have one value only if the curve is in `axes`." * ((length or 1) > 1)
            raise ValueError(
                f"Expected {name!r} to be {kind}, but got {cell!r:.80} in row {row} of "
                f"`observations`. Write NaN for what was not measured.{hint}"
            )
    width = max(1, *map(len, rows))
    return np.array([np.r_[own, [math.nan] * (width - len(own))] for own in rows])


def _errors(
    sd: Any, keys: Mapping[str, str], blocks: Mapping[str, np.ndarray], table: Any
) -> dict[str, Any]:
    """Returns the standard deviations that are given for each column, as plain values.

    A single value of a curve takes the curve's `sd`, unless it is given its own. A series is
    matched to the rows of the `table` by index, unless it runs along a curve.
    """
    names = {*blocks, *keys.values()}
    if is_frame(sd) or is_indexed(sd):
        labelled = dict(sd.items()) if is_indexed(sd) else as_columns(sd, "sd") or {}
        sd = {name: own for name, own in labelled.items() if name in names} or sd
    if sd is not None and not isinstance(sd, Mapping) and len({*keys.values()}) == 1:
        sd = dict.fromkeys(keys, sd)
    if not isinstance(sd, Mapping | None) or {*(sd or ())} - names:
        raise ValueError(
            f"Expected `sd` as {{output: standard deviation}} for just the measured outputs, "
            f"{list(blocks)!r:.200}, but got {sd!r:.200}."
        )
    errors: dict[str, Any] = {}
    for key, name in keys.items():
        own = (sd or {}).get(key, (sd or {}).get(name))
        if is_indexed(own) and (blocks[key].shape[1] == 1 or own.ndim == 2 or own.dtype == object):
            own = aligned(own, table, "sd")
        errors |= {} if own is None else {key: plain(own)}
    if mixed := {keys[key] for key in errors} & {keys[k] for k in keys if k not in errors}:
        raise ValueError(f"Expected an `sd` for every value of {mixed.pop()!r}, or for none.")
    return errors


def _checked_errors(key: str, sd: Any, y: np.ndarray) -> np.ndarray:
    try:
        given = np.array(sd, float)
        errors = np.broadcast_to(
            given[:, None] if given.ndim == y.shape[1] == 1 else given, y.shape
        )
    except (TypeError, ValueError):
        errors = np.full(y.shape, math.nan)
    if not ((errors > 0) & (errors < math.inf) | np.isnan(y)).all():
        raise ValueError(
            f"Expected the `sd` of {key!r} to be positive: one number, or one for each "
            f"{'value of the curve' if y.shape[1] > 1 else 'row'}. It is {sd!r:.80}."
        )
    return errors


def _shares(discrepancy: Any, outputs: Sequence[str]) -> tuple[float, ...]:
    given = discrepancy if isinstance(discrepancy, Mapping) else dict.fromkeys(outputs, discrepancy)
    shares = tuple(as_number(0 if given.get(k) is None else given[k]) for k in outputs)
    if {*given} - {*outputs} or discrepancy is True or not all(0 <= own < 1 for own in shares):
        raise ValueError(
            "Expected `discrepancy` as a share of the solver's value, such as 0.05 for 5%, or as "
            f"{{output: share}} for some of {list(outputs)!r:.200}, but got {discrepancy!r:.80}."
        )
    return shares
