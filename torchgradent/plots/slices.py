"""Drawing on a grid over one or two inputs of a design."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from torchgradent.analysis.grid import At, Axis, Grid, Inputs, Shown, own_points
from torchgradent.posteriors.leave_one_out import Z_95
from torchgradent.space.fields import Choice
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.probability import crossings

MARKERS: dict[str, dict[str, Any]] = {
    "ok": {"marker": "o", "color": "white", "edgecolors": "black", "s": 18},
    "failed": {"marker": "X", "color": "red", "edgecolors": "white", "s": 50},
    "pending": {"marker": "*", "color": "gold", "edgecolors": "black", "s": 90},
}


def literal(text: object) -> str:
    """Escapes text so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def panels(rows: int, columns: int) -> tuple[Figure, list[list[Axes]]]:
    figure = plt.figure(figsize=(5.4 * columns, 4.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).tolist()


def _label(along: Axis, ax: Axes, letter: str) -> None:
    margin = 0.5 if along.discrete else 0.0
    ax.set(**{f"{letter}scale": "log" if along.log else "linear"})
    ax.set(**{f"{letter}label": literal(along.name)})
    ax.set(**{f"{letter}lim": (along.low - margin, along.high + margin)})
    axis = ax.xaxis if letter == "x" else ax.yaxis
    if isinstance(along.spec, Choice):
        axis.set_ticks(range(len(along.codes)), list(map(literal, along.spec.levels)))
    elif along.discrete and not along.log:
        axis.set_major_locator(MaxNLocator(integer=True))
    elif letter == "y" and not along.log:
        axis.set_major_formatter("{x:.8g}")  # A common factor would run into the title.


class Slice(Grid):
    """A grid over a fitted campaign, and the ways to draw on it."""

    def __init__(self, fitted: FittedCampaign, inputs: Inputs, at: At, side: int = 80) -> None:
        super().__init__(fitted.record, inputs, at, side)
        self.fitted = fitted
        self.failing = np.zeros(self.places[0].shape, bool)

    def of(self, shown: Shown) -> Slice:
        """Returns the slice for one output. It hatches where that fails or is missing."""
        own = copy.copy(self)
        own.failing = self.fitted.failing(self.points, [shown.name]).numpy()
        return own

    def figure(self, rows: int, columns: int) -> tuple[Figure, list[list[Axes]]]:
        figure, axes = panels(rows, columns)
        if self.held:
            title = f"Slice at {self.caption}; runs fade with distance"
            figure.suptitle(literal(title), wrap=True)
        for ax in figure.axes:
            for axis, letter in zip(self.shown, "xy", strict=False):
                _label(axis, ax, letter)
        return figure, axes

    def field(self, ax: Axes, values: np.ndarray, title: str, **style: Any) -> None:
        """Draws values on the grid, and hatches where the simulator probably fails.

        The emulator's values mean nothing there.
        """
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
        """Draws a line with its 95% band. `values` are the centre, lower end and upper end."""
        self.field(ax, values[0], f"{title}, with its 95% interval")
        if self.shown[0].discrete:
            ax.vlines(self.places[0], values[1], values[2])
        else:
            ax.fill_between(self.places[0], values[1], values[2], alpha=0.25)

    def curves(self, ax: Axes, shown: Shown) -> None:
        """Draws the runs' curves on their own axis, and the prediction at the slice's middle."""
        ax.clear()
        if not shown.place:
            ax.set_axis_off()
            return
        middle = self.points[tuple(size // 2 for size in self.places[0].shape)]
        found = self.fitted.predict(middle[None])[shown.name]
        for places, values in own_points(self.record, shown.name):
            ax.plot(places, values, color="lightgrey", linewidth=0.7, zorder=0)
        ax.plot(np.asarray(found.axis), found.mean[0])
        ax.fill_between(np.asarray(found.axis), found.lower[0], found.upper[0], alpha=0.25)
        ax.set(xlabel=literal(self.record.outputs.axis_of[shown.name]), ylabel=literal(shown.name))
        ax.set_yscale("log" if shown.name in self.record.log_scale else "linear")
        ax.set_title("At the middle, over some of the runs")

    def contour(self, ax: Axes, shown: Shown) -> None:
        """Draws where an output crosses the campaign's level, if it has one, with a 95% band."""
        if (level := self.fitted.campaign.levels.get(shown.name)) is None:
            return
        column = self.fitted.surrogate.columns[shown.name][shown.position or 0]
        for z in crossings(self.fitted, column, level, self.points):
            if self.is_line:
                ax.axhline(level, color="red", linewidth=1)
                doubt, across = list(abs(z) < Z_95), ax.get_xaxis_transform()
                ax.fill_between(
                    self.places[0], 0, 1, doubt, transform=across, color="red", alpha=0.15
                )
                continue
            for at, style, width in (
                (0, "solid", 1.6),
                (-Z_95, "dashed", 0.8),
                (Z_95, "dashed", 0.8),
            ):
                if z.min() < at < z.max():
                    line: dict[str, Any] = {"colors": "red", "linestyles": style}
                    ax.contour(*self.places, z, [at], linewidths=width, **line)
        ax.set_title(f"{ax.get_title()}\nRed: where it crosses {level:.12g}, with the 95% band")

    def runs(self, ax: Axes, heights: np.ndarray | None = None) -> None:
        """Draws the runs, fading with their distance from the slice.

        With one input, successful runs are drawn at their `heights`, and the others at the bottom.
        """
        runs = self.record.runs
        for status, style in MARKERS.items():
            if len(X := np.array([run.x for run in runs if run.status == status])) == 0:
                continue
            where = [axis.placed(X[:, axis.column]) for axis in self.shown]
            inside = all(
                (abs(a.unit(p) - 0.5) <= 0.501).all()
                for a, p in zip(self.shown, where, strict=True)
            )
            if self.is_line:
                foot = np.full(len(X), ax.get_ylim()[0])
                where.append(heights if heights is not None and status == "ok" else foot)
            opacity: Any = np.maximum(1 - 2.5 * self.distances(X), 0.12)
            ax.scatter(*where, alpha=opacity, zorder=3, clip_on=not inside, **style)
        needs_key = self.failing.any() or any(run.status != "ok" for run in runs)
        if needs_key and not ax.figure.legends:
            handles: list[Any] = [
                ax.scatter([], [], label=s, **style) for s, style in MARKERS.items()
            ]
            if self.failing.any():
                handles.append(Patch(facecolor="white", hatch="xx", label="probably fails"))
            ax.figure.legend(handles=handles, loc="outside lower center", ncols=4)
