"""Pictures of a campaign, in the user's units. They need matplotlib, the `plot` extra.

Each function takes a `SequentialDesign` and returns a figure. The maps also take:

    inputs: The one or two inputs to plot, by name or index. By default, the first two.
    at: Values of the other inputs, `{name: value}`. By default, the middle of their ranges.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.collections import EllipseCollection
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("Plots need matplotlib. Install it with `pip install matplotlib`.") from error

from torchgradent.design.sharp_region import unit_gradient
from torchgradent.posteriors.leave_one_out import Z_95

if TYPE_CHECKING:
    from torchgradent.design.sequential import SequentialDesign

__all__ = ["emulator", "gradients", "leave_one_out", "progress", "sharp_region"]

Inputs = Sequence[str | int] | None
At = Mapping[Any, float] | None
MARKERS: dict[str, dict[str, Any]] = {
    "ok": {"marker": "o", "color": "white", "edgecolors": "black", "s": 18},
    "failed": {"marker": "X", "color": "red", "edgecolors": "white", "s": 50},
    "pending": {"marker": "*", "color": "gold", "edgecolors": "black", "s": 90},
}


class _Slice:
    """A grid over one or two inputs, with the others held fixed."""

    def __init__(self, design: SequentialDesign, inputs: Inputs, at: At, side: int = 80) -> None:
        self.record = design._campaign.record
        space = self.space = self.record.space
        chosen = range(min(space.dim, 2)) if inputs is None else inputs
        self.shown = [space.index(i) for i in ([chosen] if isinstance(chosen, str) else chosen)]
        fixed = {space.index(name): float(value) for name, value in (at or {}).items()}
        if not len(set(self.shown) - fixed.keys()) == len(self.shown) in (1, 2):
            raise ValueError(
                f"Expected one or two different `inputs` that are not in `at`, but got {inputs}."
            )
        self.is_line = len(self.shown) == 1
        line = torch.linspace(
            0, 1, 400 if self.is_line else side, dtype=torch.float64, device="cpu"
        )
        grid = torch.stack(torch.meshgrid([line] * len(self.shown), indexing="ij"), -1)
        U = grid.new_full((*grid.shape[:-1], space.dim), 0.5)
        U[..., self.shown] = grid
        self.X = space.from_unit(U)
        for index, value in fixed.items():
            self.X[..., index] = value
        self.coordinates = self.X[..., self.shown].movedim(-1, 0).numpy()

    def figure(self, panels: int) -> tuple[Figure, list[Axes]]:
        figure, axes = _figure(panels)
        space, corner = self.space, self.X.flatten()
        held = [f"{n} = {corner[i]:.4g}" for i, n in enumerate(space.names) if i not in self.shown]
        if held:
            figure.suptitle(f"Slice at {', '.join(held)}; runs fade with distance", wrap=True)
        for ax in axes:
            for letter, i in zip("xy", self.shown, strict=False):
                ax.set(**{f"{letter}scale": "log" if space.log[i] else "linear"})
                ax.set(**{f"{letter}label": space.names[i].replace("$", r"\$")})
                ax.set(**{f"{letter}lim": (space.lower[i], space.upper[i])})
            if not self.is_line and not space.log[self.shown[1]]:
                ax.yaxis.set_major_formatter("{x:.8g}")  # A common factor would run into the title.
        return figure, axes

    def field(self, ax: Axes, values: Tensor, title: str, **style: Any) -> None:
        ax.set_title(title)
        if self.is_line:
            ax.plot(*self.coordinates, _array(values))
        else:
            mesh = ax.pcolormesh(*self.coordinates, _array(values), shading="gouraud", **style)
            ax.figure.colorbar(mesh, ax=ax)

    def band(self, ax: Axes, mean: Tensor, variance: Tensor, title: str) -> None:
        self.field(ax, mean, f"{title}, with its 95% interval")
        centre, margin = _array(mean), Z_95 * _array(variance.sqrt())
        ax.fill_between(self.coordinates[0], centre - margin, centre + margin, alpha=0.25)

    def runs(self, ax: Axes, at_their_outputs: bool = False) -> None:
        space = self.space
        for status, style in MARKERS.items():
            X = self.record.inputs(status)
            if len(X) == 0:
                continue
            gaps = space.to_unit(X) - space.to_unit(self.X.reshape(-1, space.dim)[0])
            gaps[:, self.shown] = 0.0
            opacity: Any = (1 - 2.5 * gaps.abs().amax(-1)).clamp(min=0.12).numpy()
            where = list(X[:, self.shown].T)
            if self.is_line:
                height = self.record.outputs[:, 0] if at_their_outputs and status == "ok" else None
                where.append(
                    torch.full_like(where[0], ax.get_ylim()[0]) if height is None else height
                )
            inside = ((space.to_unit(X) - 0.5).abs() <= 0.501).all()
            ax.scatter(*map(_array, where), alpha=opacity, zorder=3, clip_on=not inside, **style)
        if len(self.record.outputs) < len(self.record.runs) and not ax.figure.legends:
            handles = [ax.scatter([], [], label=status, **MARKERS[status]) for status in MARKERS]
            ax.figure.legend(handles=handles, loc="outside lower center", ncols=3)


def _predict(design: SequentialDesign, X: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance at `... x d` points. The model moves them to its own device."""
    posterior = design.model.posterior(X)
    return posterior.mean[..., 0], posterior.variance[..., 0]


def _array(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()


def _figure(panels: int) -> tuple[Figure, list[Axes]]:
    figure = plt.figure(figsize=(5.4 * panels, 4.4), layout="constrained")
    return figure, [figure.add_subplot(1, panels, i + 1) for i in range(panels)]


@torch.no_grad()
def emulator(design: SequentialDesign, inputs: Inputs = None, at: At = None) -> Figure:
    """The emulator's mean and its standard deviation."""
    view = _Slice(design, inputs, at)
    mean, variance = _predict(design, view.X)
    figure, axes = view.figure(1 if view.is_line else 2)
    if view.is_line:
        view.band(axes[0], mean, variance, "Emulator")
    else:
        view.field(axes[0], mean, "Emulator")
        view.field(axes[1], variance.sqrt(), "Standard deviation", cmap="magma_r")
    view.runs(axes[0], at_their_outputs=True)
    return figure


@torch.no_grad()
def sharp_region(
    design: SequentialDesign, inputs: Inputs = None, at: At = None, threshold: float | None = None
) -> Figure:
    """The emulator with the runs on top, beside the probability of the sharp region.

    The `threshold` is in Y per side of the unit cube, and by default is `design.threshold`.
    """
    view, level = _Slice(design, inputs, at), design.threshold if threshold is None else threshold
    figure, (left, right) = view.figure(2)
    mean, _ = _predict(design, view.X)
    view.field(left, mean, "Emulator")
    title = f"Probability that the slope exceeds {float(f'{level:.3g}'):g}"
    view.field(right, design.prob_sharp(view.X, level), title, cmap="Reds", vmin=0, vmax=1)
    view.runs(left, at_their_outputs=True)
    view.runs(right)
    return figure


@torch.no_grad()
def gradients(design: SequentialDesign, inputs: Inputs = None, at: At = None) -> Figure:
    """The gradient in the unit cube as arrows, each with its 95% ellipse about the tip.

    Slopes span orders of magnitude, so each arrow and its ellipse are scaled together, to the
    root of their size; the colour gives the true slope.
    """
    view = _Slice(design, inputs, at, side=15)
    gradient = unit_gradient(design.model, view.space, view.X)
    mean = gradient.mean[..., view.shown].cpu()
    covariance = gradient.covariance[..., view.shown, :][..., view.shown].cpu()
    figure, (ax,) = view.figure(1)
    if view.is_line:
        view.band(ax, mean[:, 0], covariance[:, 0, 0], "Slope per side of the unit cube")
        return figure
    fine = _Slice(design, inputs, at, side=60)
    slope = unit_gradient(design.model, view.space, fine.X).mean[..., view.shown].norm(dim=-1)
    fine.field(ax, slope, "Gradient, per side of the unit cube", cmap="Oranges")

    mean, covariance = mean[1:-1, 1:-1].flatten(0, 1), covariance[1:-1, 1:-1].flatten(0, 1)
    variances, directions = torch.linalg.eigh(covariance)
    radii = (5.991 * variances.clamp(min=0.0)).sqrt()  # The 95% point of chi-squared(2).
    size = (mean.norm(dim=-1) + radii[:, 1]).clamp(min=1e-300)
    shrink = 0.09 / (size.sqrt() * size.max().sqrt())[:, None]
    tails = view.space.to_unit(view.X[1:-1, 1:-1].flatten(0, 1))[:, view.shown]
    # Drawn on a transparent unit square, so that angles are true on any axes.
    square = ax.inset_axes((0, 0, 1, 1), xlim=(0, 1), ylim=(0, 1))
    square.set_axis_off()
    ax.set_box_aspect(1)
    arrows = _array(torch.cat([tails, shrink * mean], -1))
    square.quiver(*arrows.T, angles="xy", scale_units="xy", scale=1, width=0.004)
    minor, major = _array(2 * shrink * radii).T
    angles = torch.atan2(directions[:, 1, 1], directions[:, 0, 1]).rad2deg()
    ellipses = EllipseCollection(
        major,
        minor,
        _array(angles),
        units="xy",
        offsets=(tails + shrink * mean).numpy(),
        offset_transform=square.transData,
        facecolors="none",
        edgecolors="tab:blue",
    )
    square.add_collection(ellipses, autolim=False)
    return figure


def leave_one_out(design: SequentialDesign) -> Figure:
    """Each run against its prediction from the others, and the errors in standard deviations."""
    check = design.leave_one_out()
    y, mean, sd = map(_array, (check.observed, check.mean, check.variance.sqrt()))
    figure, (left, right) = _figure(2)
    left.errorbar(y, mean, Z_95 * sd, fmt="o", markersize=3, linewidth=0.8)
    left.plot([y.min(), y.max()], [y.min(), y.max()], color="grey", linewidth=0.8)
    left.set(xlabel="Simulator", ylabel="Predicted from the other runs, with 95% interval")
    left.set_title(f"Error: {check.error:.2%} of the range")
    right.axhspan(-Z_95, Z_95, color="grey", alpha=0.15)
    right.scatter(y, (y - mean) / sd, s=12)
    right.set(xlabel="Simulator", ylabel="Error, in standard deviations")
    right.set_title(f"Inside their 95% intervals: {check.coverage:.0%}")
    return figure


def progress(design: SequentialDesign) -> Figure:
    """The outputs in the order that they came, and the leave-one-out error at each proposal."""
    campaign = design._campaign
    figure, (left, right) = _figure(2)
    runs = list(enumerate(campaign.record.finished))
    left.plot(
        [i for i, run in runs if run.y is not None], _array(design.train_Y), "o", markersize=4
    )
    for index in (i for i, run in runs if run.status == "failed"):
        left.axvline(index, color="red", alpha=0.4)
    left.set(xlabel="Run", ylabel="Output", title="Outputs, with failed runs in red")
    errors = dict(campaign.errors)
    if campaign.record.informative:
        errors[len(design.train_Y)] = design.leave_one_out().error
        right.semilogy(*zip(*sorted(errors.items()), strict=True), ".-")
    right.set(xlabel="Successful runs", ylabel="Share of the range")
    right.set_title("Leave-one-out error (optimistic)")
    return figure
