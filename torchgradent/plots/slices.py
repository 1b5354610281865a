"""A grid over one or two inputs of a design, and drawing on it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from torchgradent._fields import Choice, Integer

if TYPE_CHECKING:
    from torchgradent.design.sequential import SequentialDesign

Inputs = Sequence[str | int] | None
At = Mapping[Any, Any] | None
MARKERS: dict[str, dict[str, Any]] = {
    "ok": {"marker": "o", "color": "white", "edgecolors": "black", "s": 18},
    "failed": {"marker": "X", "color": "red", "edgecolors": "white", "s": 50},
    "pending": {"marker": "*", "color": "gold", "edgecolors": "black", "s": 90},
}


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def panels(rows: int, columns: int) -> tuple[Figure, list[list[Axes]]]:
    figure = plt.figure(figsize=(5.4 * columns, 4.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).tolist()


class Axis:
    """One input. A point's place along it is its value, or for a choice the level's position."""

    def __init__(self, design: SequentialDesign, name: str) -> None:
        self.name, self.spec, self.log = name, design.inputs[name], name in design.log_scale
        self.column = design.names.index(name)
        self.codes = list(self.spec.codes.values()) if isinstance(self.spec, Choice) else []
        self.discrete = isinstance(self.spec, Choice | Integer)
        ends = design.bounds[:, self.column].tolist()
        self.low: float = 0 if self.codes else ends[0]
        self.high: float = len(self.codes) - 1 if self.codes else ends[1]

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

    def middle(self) -> Any:
        if isinstance(self.spec, Choice):
            return self.spec.levels[0]
        centre = (self.low * self.high) ** 0.5 if self.log else (self.low + self.high) / 2
        return round(centre) if self.discrete else centre

    def label(self, ax: Axes, letter: str) -> None:
        margin = 0.5 if self.discrete else 0.0
        ax.set(**{f"{letter}scale": "log" if self.log else "linear"})
        ax.set(**{f"{letter}label": literal(self.name)})
        ax.set(**{f"{letter}lim": (self.low - margin, self.high + margin)})
        axis = ax.xaxis if letter == "x" else ax.yaxis
        if isinstance(self.spec, Choice):
            axis.set_ticks(range(len(self.codes)), list(map(literal, self.spec.levels)))
        elif self.discrete and not self.log:
            axis.set_major_locator(MaxNLocator(integer=True))
        elif letter == "y" and not self.log:
            axis.set_major_formatter("{x:.8g}")  # A common factor would run into the title.


class Slice:
    """Points `X`, `... x d`, over the inputs shown, with the others held fixed."""

    def __init__(self, design: SequentialDesign, inputs: Inputs, at: At, side: int = 80) -> None:
        self.design, self.all = design, [Axis(design, name) for name in design.names]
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
        self.held = {a: held.get(a, a.middle()) for a in self.all if a not in self.shown}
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
        self.failing = design.prob_failure(self.X) > 0.5

    def _axis(self, key: str | int) -> Axis:
        for axis in self.all:
            if key in (axis.name, axis.column):
                return axis
        raise ValueError(f"Expected one of the inputs {list(self.design.names)}, but got {key!r}.")

    def figure(self, rows: int, columns: int) -> tuple[Figure, list[list[Axes]]]:
        figure, axes = panels(rows, columns)
        if self.held:
            held = (
                f"{a.name} = {v if a.codes else format(v, '.4g')}" for a, v in self.held.items()
            )
            title = f"Slice at {', '.join(held)}; runs fade with distance"
            figure.suptitle(literal(title), wrap=True)
        for ax in figure.axes:
            for axis, letter in zip(self.shown, "xy", strict=False):
                axis.label(ax, letter)
        return figure, axes

    def field(self, ax: Axes, values: np.ndarray, title: str, **style: Any) -> None:
        """Where the simulator probably fails, the values mean nothing, so that is hatched."""
        ax.set_title(literal(title))
        if self.is_line:
            ax.plot(*self.places, values, "o" if self.shown[0].discrete else "-")
        else:
            shading: Any = "nearest" if any(axis.discrete for axis in self.shown) else "gouraud"
            ax.figure.colorbar(ax.pcolormesh(*self.places, values, shading=shading, **style), ax=ax)
        if self.failing.any() and self.is_line:
            across, style = ax.get_xaxis_transform(), {"facecolor": "none", "edgecolor": "grey"}
            ax.fill_between(
                self.places[0], 0, 1, list(self.failing), transform=across, hatch="xx", **style
            )
        elif self.failing.any():
            ax.contourf(
                *self.places, self.failing, [0.5, 1.5], colors=[(1, 1, 1, 0.6)], hatches=["xx"]
            )

    def band(self, ax: Axes, values: Sequence[np.ndarray], title: str) -> None:
        """`values` are the centre, the lower end and the upper end."""
        self.field(ax, values[0], f"{title}, with its 95% interval")
        if self.shown[0].discrete:
            ax.vlines(self.places[0], values[1], values[2])
        else:
            ax.fill_between(self.places[0], values[1], values[2], alpha=0.25)

    def runs(self, ax: Axes, heights: np.ndarray | None = None) -> None:
        """On a line, the successful runs are drawn at their `heights`, and others at the foot."""
        runs, corner = self.design.runs, self.X.reshape(-1, len(self.all))[:1]
        for status, style in MARKERS.items():
            if len(X := np.array([run.x for run in runs if run.status == status])) == 0:
                continue
            gaps = np.zeros(len(X))
            for axis in self.held:
                here, there = (axis.unit(axis.placed(P[:, axis.column])) for P in (X, corner))
                gaps = np.maximum(gaps, here != there if axis.codes else abs(here - there))
            where = [axis.placed(X[:, axis.column]) for axis in self.shown]
            inside = all(
                (abs(a.unit(p) - 0.5) <= 0.501).all()
                for a, p in zip(self.shown, where, strict=True)
            )
            if self.is_line:
                foot = np.full(len(X), ax.get_ylim()[0])
                where.append(heights if heights is not None and status == "ok" else foot)
            opacity: Any = np.maximum(1 - 2.5 * gaps, 0.12)
            ax.scatter(*where, alpha=opacity, zorder=3, clip_on=not inside, **style)
        if any(run.status != "ok" for run in runs) and not ax.figure.legends:
            handles: list[Any] = [
                ax.scatter([], [], label=s, **style) for s, style in MARKERS.items()
            ]
            if self.failing.any():
                handles.append(Patch(facecolor="white", hatch="xx", label="probably fails"))
            ax.figure.legend(handles=handles, loc="outside lower center", ncols=4)
