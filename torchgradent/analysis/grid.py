"""A grid over one or two inputs of a design, for plots and reports."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchgradent._values import written
from torchgradent.campaign.record import Record
from torchgradent.posteriors.prediction import Prediction
from torchgradent.space.fields import Choice, Count, as_given
from torchgradent.space.space import CPU, Space
from torchgradent.tables.names import with_unit

Inputs = Sequence[str | int] | None
At = Mapping[Any, Any] | None


class Shown(NamedTuple):
    """One output, or the middle value of a curve."""

    name: str
    column: int  # The column of `train_Y`.
    position: int | None  # The index along the curve, or `None` for a scalar output.
    place: str = ""  # Where that is on the curve's own axis, in words.

    @property
    def title(self) -> str:
        return f"{self.name} at {self.place}" if self.place else self.label

    @property
    def label(self) -> str:
        return self.name if self.position is None else f"{self.name}[{self.position}]"

    def fields(self, predictions: Mapping[str, Prediction]) -> np.ndarray:
        """Returns this output's predicted mean, sd, lower bound, upper bound and noise."""
        own = predictions[self.name]
        values = np.stack([own.mean, own.sd, own.lower, own.upper, own.noise])
        return values if self.position is None else values[..., self.position]


def shown_outputs(record: Record) -> list[Shown]:
    found = []
    for name, own in record.columns(record.outputs.names).items():
        middle, place = len(own) // 2, ""
        if grid := record.grids.get(name):
            value = written(grid.places[middle], grid.places[-1] - grid.places[0], 4)
            place = with_unit(record.outputs.axis_of[name], value)
        found.append(Shown(name, own[middle], middle or None, place))
    return found


def own_points(record: Record, name: str, most: int = 40) -> list[tuple[np.ndarray, np.ndarray]]:
    """Returns the places and values of a curve in some of the runs, with NaN at any gap."""
    runs = [run for run in record.successes if run.outputs[name] is not None]
    curves = []
    for run in runs[:: len(runs) // most + 1]:
        values = np.array(run.outputs[name], float)
        places = (
            run.recorded[record.outputs.axis_of[name]]
            if name in record.grids
            else range(len(values))
        )
        step = len(values) // 300 + 1
        curves.append((np.array(places, float)[::step], values[::step]))
    return curves


class Axis:
    """One input as an axis. A "place" on it is a value, or for a choice a category's index."""

    def __init__(self, space: Space, name: str) -> None:
        field = space.reader.fields[name]
        self.name = name
        self.spec = as_given(field)
        self.log = field.log
        self.column = space.index(name)
        self.codes = list(field.codes.values()) if isinstance(field, Choice) else []
        self.discrete = isinstance(field, Choice | Count)
        self.low: float = 0 if self.codes else float(field.lower)
        self.high: float = len(self.codes) - 1 if self.codes else float(field.upper)

    def places(self, count: int) -> np.ndarray:
        places = (np.geomspace if self.log else np.linspace)(self.low, self.high, count)
        return np.unique(places.round()) if self.discrete else places

    def coded(self, places: np.ndarray) -> np.ndarray:
        return np.array(self.codes)[places.astype(int)] if self.codes else places

    def placed(self, codes: np.ndarray) -> np.ndarray:
        return (codes[:, None] == self.codes).argmax(1) if self.codes else codes

    def unit(self, places: np.ndarray) -> np.ndarray:
        warp = np.log if self.log else np.asarray
        return (warp(places) - warp(self.low)) / (warp(self.high) - warp(self.low))

    def value_at(self, fraction: float = 0.5) -> Any:
        """Returns the value at a fraction of the range, or that quantile of the distribution.

        For a choice, it returns the first category.
        """
        if isinstance(self.spec, Choice):
            return self.spec.levels[0]
        if hasattr(self.spec, "ppf"):
            return (round if self.discrete else float)(self.spec.ppf(fraction))
        low, high = self.low, self.high
        value = low * (high / low) ** fraction if self.log else low + (high - low) * fraction
        return round(value) if self.discrete else value


class Grid:
    """Points `X`, `... x d`, over the inputs shown, with the others held fixed."""

    def __init__(self, record: Record, inputs: Inputs, at: At, side: int = 80) -> None:
        self.record = record
        self.all = [Axis(record.space, name) for name in record.space.names]
        held = {self._axis(key): value for key, value in (at or {}).items()}
        if inputs is None:
            self.shown = sorted(self.all, key=lambda axis: (bool(axis.codes), axis.discrete))[:2]
        else:
            self.shown = [
                self._axis(key) for key in ([inputs] if isinstance(inputs, str) else inputs)
            ]
        if not len(set(self.shown) - held.keys()) == len(self.shown) in (1, 2):
            raise ValueError(
                f"Expected one or two different `inputs` that are not in `at`, but got {inputs}."
            )
        self.is_line = len(self.shown) == 1
        self.held = {a: held.get(a, a.value_at()) for a in self.all if a not in self.shown}
        lines = (axis.places(400 if self.is_line else side) for axis in self.shown)
        self.places = np.meshgrid(*lines, indexing="ij")
        self.X = np.empty((*self.places[0].shape, len(self.all)))
        for axis, places in zip(self.shown, self.places, strict=True):
            self.X[..., axis.column] = axis.coded(places)
        for axis, value in self.held.items():
            code = axis.spec.code(value) if isinstance(axis.spec, Choice) else float(value)
            if np.isnan(code):
                raise ValueError(f"Expected one of the values of {axis.name!r}, but got {value!r}.")
            self.X[..., axis.column] = code

    def _axis(self, key: str | int) -> Axis:
        for axis in self.all:
            if key in (axis.name, axis.column):
                return axis
        names = list(self.record.space.names)
        raise ValueError(f"Expected one of the inputs {names}, but got {key!r}.")

    @cached_property
    def points(self) -> Tensor:
        """`X` as a tensor, checked as a user's points are."""
        return self.record.space.reader.read(self.X, "points", CPU)

    @property
    def caption(self) -> str:
        """The inputs that are held fixed and their values, as text."""
        return ", ".join(
            with_unit(a.name, str(v) if a.codes else written(v, a.high - a.low, 4))
            for a, v in self.held.items()
        )

    def distances(self, X: np.ndarray) -> np.ndarray:
        """Returns the distances of `n x d` points from the slice, from 0 to 1.

        Each is measured along the fixed input in which the point differs most from the slice.
        """
        gaps, corner = np.zeros(len(X)), self.X.reshape(-1, len(self.all))[:1]
        for axis in self.held:
            here, there = (axis.unit(axis.placed(P[:, axis.column])) for P in (X, corner))
            gaps = np.maximum(gaps, here != there if axis.codes else abs(here - there))
        return gaps
