"""Reads what a simulator returned, or a user told, as named outputs and other values."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

from torchgradent._limits import MAX_CURVE, MAX_OUTPUTS
from torchgradent._values import Row, Spelt, lookalike, plain
from torchgradent._warn import warn
from torchgradent.space.columns import ABSENT, as_columns, as_row, has_dicts, is_frame, listed
from torchgradent.tables.curves import Gapped, on_own_axis
from torchgradent.tables.names import name_key, without_units

Value = float | Gapped  # An output's value is a number or a curve.
LONE_OUTPUT = "y"


@dataclass(frozen=True)
class Outputs:
    """The names of the outputs, and of those among them that are on a log scale.

    `axes` pairs each curve that has its own axis with the name of that axis.
    """

    names: tuple[str, ...] = (LONE_OUTPUT,)
    log: tuple[str, ...] = ()
    axes: tuple[tuple[str, str], ...] = ()

    @cached_property
    def axis_of(self) -> dict[str, str]:
        return dict(self.axes)

    @property
    def axis_names(self) -> list[str]:
        return list(dict.fromkeys(self.axis_of.values()))

    @cached_property
    def known(self) -> frozenset[str]:
        return frozenset(self.names)

    def __str__(self) -> str:
        axes = {name: f" against {axis}" for name, axis in self.axes}
        return ", ".join(k + " (log)" * (k in self.log) + axes.get(k, "") for k in self.names)


def numbers_of(value: Value) -> list[float]:
    """Returns an output's one number, or the values of a curve without its gaps."""
    return [x for x in value if x is not None] if isinstance(value, tuple) else [value]


class Result(NamedTuple):
    """One run's result.

    Attributes:
        outputs: Every output, with `None` for those that are missing.
        recorded: The other keys, and the value of any output that cannot be used.
        lack: Why an output is missing, if one was given as NaN or the like.
        problem: What is wrong with the result, and the remedy. `{row}` stands for its place.
        cautions: What the user should be warned of.
    """

    outputs: dict[str, Value | None]
    recorded: dict[str, Any]
    lack: str | None = None
    problem: str | None = None
    cautions: tuple[str, ...] = ()


@dataclass
class ResultReader:
    """A reader of results, which checks each against the shapes of those before it.

    Attributes:
        lengths: The number of values in each output that has been seen.
        companions: Sets of keys that came in one result, and so are not misspellings of each other.
    """

    outputs: Outputs
    lengths: dict[str, int] = field(default_factory=dict)
    companions: set[frozenset[str]] = field(default_factory=set)

    def __post_init__(self) -> None:
        self._total = sum(self.lengths.values())

    def read(self, returned: Any) -> Result:
        """Reads one result: a number, a dict, or a sequence in the order of the outputs."""
        row = as_row(returned)
        if row is not None:
            return self._read_row(row)
        names = self.outputs.names
        value = plain(returned)
        if value is None:
            return Result(dict.fromkeys(names), {}, "The simulator returned None.")
        if isinstance(value, dict):
            return self._read_named({str(k): v for k, v in value.items() if v is not ABSENT})
        if len(names) == 1:
            return self._read_named({names[0]: value})
        if (parts := self._split(_squeezed(value))) is not None:
            return self._read_named(dict(zip(names, parts, strict=True)))
        if isinstance(value, float) and not math.isfinite(value):
            return Result(dict.fromkeys(names), {}, f"The output was {value}.")
        problem = (
            f"Expected the outputs {list(names)} as a dict, or as a sequence in that order, but "
            f"got {_brief(value)} in {{row}}. Give one value for each, with None for any it lacks."
        )
        return Result(dict.fromkeys(names), {"returned": storable(value)}, None, problem)

    def note(self, keys: Collection[str]) -> None:
        """Remembers that these keys came in one result."""
        self.companions.add(frozenset(keys))

    def _read_row(self, row: Row) -> Result:
        """Reads a row that has names, such as a named tuple or a series.

        The values are taken by position if no name matches an output, or if those that match are
        already in the outputs' order. Otherwise they are taken by name.
        """
        names = self.outputs.names
        values = plain(row)
        by_key = {name_key(name): name for name in names}
        labels = [
            label
            if label in self.outputs.known
            else by_key.get(name_key(label)) or by_key.get(name_key(without_units(label)))
            for label in row.names
        ]
        exact = self.outputs.known & {*row.names}
        counts = Counter(labels)
        labels = [
            own if own in exact else None if label in exact or counts[label] > 1 else label
            for own, label in zip(row.names, labels, strict=True)
        ]
        pairs = zip(labels, names, strict=False)
        in_order = len(row) == len(names) and all(label in (None, name) for label, name in pairs)
        if in_order or not any(labels):
            caution = (
                f"The values {row.names!r:.200} are taken by position, as the outputs "
                f"{list(names)!r:.200}. Give them the same names to be sure."
            )
            return self.read(values)._replace(
                cautions=(caution,) * (None in labels and len(row) > 1)
            )
        keys = [label or own for label, own in zip(labels, row.names, strict=True)]
        return self._read_named(dict(zip(keys, values, strict=True)))

    def _split(self, value: Any) -> list[Any] | None:
        """Splits a sequence, or a flat row of `train_Y`, into a value for each output.

        Returns `None` if its length fits neither.
        """
        if not isinstance(value, list):
            return None
        if len(value) == len(self.outputs.names):
            return value
        sizes = [self.lengths.get(name, 1) for name in self.outputs.names]
        starts = [0, *accumulate(sizes[:-1])]
        parts = [value[start : start + size] for start, size in zip(starts, sizes, strict=True)]
        return parts if len(value) == sum(sizes) else None

    def _read_named(self, given: dict[str, Any]) -> Result:
        names = self.outputs.names
        outputs = dict[str, Value | None]()
        recorded = {
            key: storable(value) for key, value in given.items() if key not in self.outputs.known
        }
        recorded = {key: value for key, value in recorded.items() if value is not None}
        lack = None
        problem = self._misnamed(given)
        for name in names:
            outputs[name] = None
            raw = _squeezed(given.get(name))
            try:
                numbers = _numbers(name, raw)
                if name in self.outputs.axis_of and any(map(math.isfinite, numbers)):
                    outputs[name] = self._on_own_axis(name, numbers, given)
                    if outputs[name] is None:
                        lack = lack or f"The output {name!r} had only one point."
                        recorded[name] = storable(given[name])
                elif bad := [number for number in numbers if not math.isfinite(number)]:
                    what = "The output" if len(names) == 1 else f"The output {name!r}"
                    verb = "was" if len(numbers) == 1 else "held"
                    lack = lack or (f"{what} {verb} {bad[0]}." if name in given else None)
                    recorded |= {name: storable(raw)} if len(bad) < len(numbers) else {}
                else:
                    outputs[name] = self._checked(name, numbers)
            except ValueError as error:
                recorded[name] = storable(given[name])
                problem = problem or str(error)
        return Result(outputs, recorded, lack, problem)

    def _misnamed(self, given: Mapping[str, Any]) -> str | None:
        """Returns a message if an output's name seems misspelt, or if no output is named at all."""
        names = self.outputs.names
        spare = [
            k for k in given if k not in self.outputs.known and k not in self.outputs.axis_names
        ]
        for name in (name for name in names if spare and name not in given):
            together = [keys for keys in self.companions if name in keys]
            others = [key for key in spare if not any(key in keys for keys in together)]
            if other := lookalike(name, others):
                return (
                    f"Expected the output {name!r} in {{row}}, but got {other!r}. Rename it, or "
                    f"give {name!r} as None if the run lacks it."
                )
        if not any(name in given for name in names):
            return (
                f"Expected the outputs {list(names)} in {{row}}, but got only {list(given)}. Name "
                "the outputs with `outputs=[...]`, and give them as None if the run failed."
            )
        self.note(given)
        return None

    def _on_own_axis(self, name: str, numbers: list[float], given: dict[str, Any]) -> Value | None:
        axis = self.outputs.axis_of[name]
        if not isinstance(given[name], list):
            raise ValueError(
                f"Expected {name!r} to be a whole curve against {axis!r}, but got one number in "
                "{row}. Give each run one row, with a list in each."
            )
        self._check_sign(name, [*filter(math.isfinite, numbers)])
        return on_own_axis(name, numbers, axis, _squeezed(given.get(axis)))

    def _check_sign(self, name: str, numbers: list[float]) -> None:
        if name in self.outputs.log and min(numbers) <= 0:
            raise ValueError(
                f"Expected the output {name!r} to be positive, being on a log scale, but got "
                f"{min(numbers)!r} in {{row}}. Take it out of `log_scale`, or give None for it."
            )

    def _checked(self, name: str, numbers: list[float]) -> Value:
        """Checks an output's length and sign, notes the length, and returns a number or curve."""

        def describe(length: int) -> str:
            return "one real number" if length == 1 else f"a curve of {length:,} values"

        known = self.lengths.get(name)
        found = len(numbers)
        if known not in (None, found):
            raise ValueError(
                f"Expected the output {name!r} to be {describe(known or 0)}, as in earlier runs, "
                f"but got {describe(found)} in {{row}}. Interpolate each curve onto one grid, or "
                "name its axis in `axes` (--axis CURVE=AXIS), in a new campaign."
            )
        total = self._total + (0 if known else found)
        if found > MAX_CURVE or total > MAX_OUTPUTS:
            raise ValueError(
                f"Expected at most {MAX_CURVE:,} values in a curve, and {MAX_OUTPUTS:,} in all the "
                f"outputs, but got {found:,} for {name!r} in {{row}}. Use a coarser grid."
            )
        self._check_sign(name, numbers)
        self.lengths[name] = found
        self._total = total
        return numbers[0] if found == 1 else tuple(numbers)


def _squeezed(value: Any) -> Any:
    """Returns nested lists without their dimensions of size one."""
    if not isinstance(value, list):
        return value
    return _squeezed(value[0]) if len(value) == 1 else [_squeezed(item) for item in value]


def _numbers(name: str, value: Any) -> list[float]:
    try:
        items = value if isinstance(value, list) and value else [value]
        return [math.nan if item is None else float(item) for item in items]
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"Expected the output {name!r} to be one real number or a flat sequence of real "
            f"numbers, but got {_brief(value)} in {{row}}. Give None or NaN if it failed."
        ) from None


def _brief(value: Any) -> str:
    return f"{value!r:.200}"


def storable(value: Any) -> Any:
    """Converts a plain value to one that a campaign's file can hold, or else to its `repr`."""
    if isinstance(value, float):
        return None if math.isnan(value) else float(value)
    if isinstance(value, dict):
        return {str(key): storable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [storable(item) for item in value]
    if isinstance(value, Spelt):
        return str(value)
    return value if value is None or type(value) in (str, int, bool) else repr(value)


def per_run(Y: Any, count: int, outputs: Outputs) -> Sequence[Any]:
    """Splits any form of table or array into the results of `count` runs."""
    names = outputs.names
    Y = listed(Y)
    if count == 1 and (isinstance(Y, Mapping) or as_row(Y) is not None):
        return [Y]
    columns = as_columns(Y, "Y")
    rows = None
    if isinstance(Y, list | tuple) and columns is not None and as_row(Y) is None:
        rows = list(Y)
    elif columns is not None and (has_dicts(Y) or columns.keys() & names):
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    elif columns is not None and is_frame(Y):
        if len(names) > 1:
            warn(
                f"No column of `Y` is named after an output, so {list(columns)} are taken by "
                f"position, as {list(names)}. Rename them to be sure."
            )
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
    else:
        rows = plain(Y)
        if count == 1:
            return [rows[0] if isinstance(rows, list) and len(rows) == 1 else rows]
    if not isinstance(rows, list) or len(rows) != count:
        found = len(rows) if isinstance(rows, list) else "a scalar"
        raise ValueError(
            f"Expected `Y` of shape {count} x {len(names)}, a result for each point, but got "
            f"{found}."
        )
    return rows
