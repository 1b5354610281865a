"""Pictures of a campaign, in the user's units. They need matplotlib, the `plot` extra."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchgradent.models.base import emulator_of
from torchgradent.surrogate.door import as_fitted
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.sharp_region import map_threshold, prob_sharp, unit_gradient

try:
    from matplotlib.axes import Axes
    from matplotlib.collections import EllipseCollection
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("Plots need matplotlib. Install it with `pip install matplotlib`.") from error

from torchgradent import analysis
from torchgradent.analysis.grid import At, Inputs, Shown, shown_outputs
from torchgradent.plots.slices import Slice, literal, panels
from torchgradent.posteriors.estimates import Sensitivity
from torchgradent.posteriors.leave_one_out import Z_95

if TYPE_CHECKING:
    from torchgradent.design.sequential_design import SequentialDesign

__all__ = ["emulator", "gradients", "leave_one_out", "progress", "sensitivity", "sharp_region"]

MAX_ROWS = 8


def _shown(fitted: FittedCampaign, output: str | None) -> list[Shown]:
    names = fitted.record.outputs.names
    if output not in (None, *names) or (output is None and len(names) > MAX_ROWS):
        raise ValueError(f"Expected `output=` to name one of the outputs {list(names)!r:.400}.")
    return [shown for shown in shown_outputs(fitted.record) if output in (None, shown.name)]


def _title(label: str, text: str) -> str:
    return text if label == "y" else f"{label}: {text[0].lower()}{text[1:]}"


def emulator(
    design: SequentialDesign, inputs: Inputs = None, at: At = None, *, output: str | None = None
) -> Figure:
    """Plots the emulator's mean and standard deviation, and its contour at the design's level.

    Args:
        design: The campaign.
        inputs: The one or two inputs to plot, by name or index; by default the first two real ones.
        at: Values of the others, by name. By default, a range's middle or the first category.
        output: A name. By default, each output gets a row. A curve shows its middle value. One
            with its own axis is also drawn whole, at the middle of the slice.

    Returns:
        The figure.

    Example:
        >>> design = tg.SequentialDesign({"a": (0, 1), "b": (0, 1)})
        >>> design = design.run(lambda a, b: a + b, budget=10, progress=False)
        >>> tg.plots.emulator(design).savefig("emulator.png")
    """
    fitted = as_fitted(design)
    view, outputs = Slice(fitted, inputs, at), _shown(fitted, output)
    predictions = fitted.predict(view.points)
    has_axis = any(shown.place for shown in outputs)
    figure, axes = view.figure(len(outputs), (1 if view.is_line else 2) + has_axis)
    for shown, row in zip(outputs, axes, strict=True):
        view = view.of(shown)
        mean, sd, *ends, _ = shown.fields(predictions)
        if view.is_line:
            view.band(row[0], [mean, *ends], _title(shown.title, "Emulator"))
        else:
            view.field(row[0], mean, _title(shown.title, "Emulator"))
            view.field(row[1], sd, "Standard deviation", cmap="magma_r")
        view.contour(row[0], shown)
        view.runs(row[0], fitted.record.train_Y[:, shown.column].numpy())
        if has_axis:
            view.curves(row[-1], shown)
    return figure


@torch.no_grad()
def sharp_region(
    design: SequentialDesign,
    inputs: Inputs = None,
    at: At = None,
    threshold: float | None = None,
    *,
    output: str | None = None,
) -> Figure:
    """Plots the emulator with the runs on top, beside the probability of the sharp region.

    Args:
        design: The campaign.
        inputs: The one or two inputs to plot, by name or index; by default the first two real ones.
        at: Values of the others, by name. By default, a range's middle or the first category.
        threshold: A slope, in Y per side of the unit cube. By default, `design.threshold`.
        output: A name. By default, each output gets a row. A curve shows its middle value.

    Returns:
        The figure.
    """
    fitted = as_fitted(design)
    view, outputs = Slice(fitted, inputs, at), _shown(fitted, output)
    if threshold is not None and len(outputs) > 1:
        raise ValueError("A `threshold` is in the units of one output. Name it with `output=`.")
    predictions = fitted.predict(view.points)
    figure, axes = view.figure(len(outputs), 2)
    for shown, (left, right) in zip(outputs, axes, strict=True):
        slope = map_threshold(fitted, shown.name) if threshold is None else threshold
        view = view.of(shown)
        view.field(left, shown.fields(predictions)[0], _title(shown.title, "Emulator"))
        view.contour(left, shown)
        chance = prob_sharp(fitted.surrogate, shown.name, view.points, slope).cpu().numpy()
        which = "the" if shown.position is None else "some value's"
        title = f"Probability that {which} slope exceeds {float(f'{slope:.3g}'):g}"
        view.field(right, chance, title, cmap="Reds", vmin=0, vmax=1)
        view.runs(left, fitted.record.train_Y[:, shown.column].numpy())
        view.runs(right)
    return figure


@torch.no_grad()
def gradients(
    design: SequentialDesign, inputs: Inputs = None, at: At = None, *, output: str | None = None
) -> Figure:
    """Plots the gradient in the unit cube as arrows, each with its 95% ellipse about the tip.

    Slopes span orders of magnitude, so each arrow and its ellipse are scaled together, to the
    square root of their size. The colour gives the true slope.

    Args:
        design: The campaign.
        inputs: The one or two inputs to plot, by name or index; by default the first two real ones.
        at: Values of the others, by name. By default, a range's middle or the first category.
        output: A name. By default, each output gets a row. A curve shows its middle value.

    Returns:
        The figure.
    """
    fitted = as_fitted(design)
    view, fine = Slice(fitted, inputs, at, side=15), Slice(fitted, inputs, at, side=60)
    if choices := [axis.name for axis in view.shown if axis.codes]:
        raise ValueError(f"{choices[0]!r} is a choice, which has no slope. Name other `inputs`.")
    outputs = _shown(fitted, output)
    figure, axes = view.figure(len(outputs), 1)
    for shown, (ax,) in zip(outputs, axes, strict=True):
        mean, covariance = _unit_gradient(view, shown)
        if view.is_line:
            centre, margin = mean[:, 0], Z_95 * covariance[:, 0, 0].clip(0) ** 0.5
            title = _title(shown.title, "Slope per side of the unit cube")
            view.of(shown).band(ax, [centre, centre - margin, centre + margin], title)
        else:
            slope = np.linalg.norm(_unit_gradient(fine, shown)[0], axis=-1)
            title = _title(shown.title, "Gradient, per side of the unit cube")
            fine.of(shown).field(ax, slope, title, cmap="Oranges")
            _arrows(ax, view, mean, covariance)
    return figure


def _unit_gradient(view: Slice, shown: Shown) -> tuple[np.ndarray, np.ndarray]:
    emulator, columns = emulator_of(view.fitted.model, shown.column), [a.column for a in view.shown]
    gradient = unit_gradient(view.fitted.space, emulator, view.points)
    covariance = gradient.covariance[..., columns, :][..., columns]
    return gradient.mean[..., columns].cpu().numpy(), covariance.cpu().numpy()


def _arrows(ax: Axes, view: Slice, mean: np.ndarray, covariance: np.ndarray) -> None:
    tails = np.stack([a.unit(p) for a, p in zip(view.shown, view.places, strict=True)], -1)
    inner = tuple(slice(None) if axis.discrete else slice(1, -1) for axis in view.shown)
    tails, mean, covariance = (
        t[inner].reshape(-1, *t.shape[2:]) for t in (tails, mean, covariance)
    )
    variances, directions = np.linalg.eigh(covariance)
    radii = (5.991 * variances.clip(0)) ** 0.5  # The 95% point of chi-squared(2).
    size = (np.linalg.norm(mean, axis=-1) + radii[:, 1]).clip(1e-300)
    shrink = 0.09 / (size**0.5 * size.max() ** 0.5)[:, None]
    # Drawn on a transparent unit square, so that angles are true on any axes.
    xlim, ylim = (
        a.unit(np.array(ends))
        for a, ends in zip(view.shown, (ax.get_xlim(), ax.get_ylim()), strict=True)
    )
    square = ax.inset_axes((0, 0, 1, 1), xlim=xlim, ylim=ylim)
    square.set_axis_off()
    ax.set_box_aspect(1)
    square.quiver(*tails.T, *(shrink * mean).T, angles="xy", scale_units="xy", scale=1, width=0.004)
    minor, major = (2 * shrink * radii).T
    ellipses = EllipseCollection(
        major,
        minor,
        np.degrees(np.arctan2(directions[:, 1, 1], directions[:, 0, 1])),
        units="xy",
        offsets=tails + shrink * mean,
        offset_transform=square.transData,
        facecolors="none",
        edgecolors="tab:blue",
    )
    square.add_collection(ellipses, autolim=False)


def leave_one_out(design: SequentialDesign, *, output: str | None = None) -> Figure:
    """Plots each run against its leave-one-out prediction, and the standardised errors.

    Args:
        design: The campaign.
        output: A name. By default, each output gets a row. A curve shows its middle value.

    Returns:
        The figure.
    """
    fitted = as_fitted(design)
    outputs = _shown(fitted, output)
    figure, axes = panels(len(outputs), 2)
    for shown, (left, right) in zip(outputs, axes, strict=True):
        check = fitted.surrogate.leave_one_out([shown.name])
        fields = check.observed, check.mean, check.variance.sqrt()
        given = (t[~check.observed.isnan()] for t in fields)
        y, mean, sd = (t[:: len(t) // 3000 * 2 + 1].cpu().numpy() for t in given)
        left.errorbar(y, mean, Z_95 * sd, fmt="o", markersize=3, linewidth=0.8)
        left.plot([y.min(), y.max()], [y.min(), y.max()], color="grey", linewidth=0.8)
        left.set(xlabel="Simulator", ylabel="Predicted from the other runs, with 95% interval")
        left.set_title(literal(_title(shown.name, f"Error of {check.error:.2%} of the range")))
        right.axhspan(-Z_95, Z_95, color="grey", alpha=0.15)
        right.scatter(y, (y - mean) / sd.clip(1e-300), s=12)
        right.set(xlabel="Simulator", ylabel="Error, in standard deviations")
        right.set_title(f"Inside their 95% intervals: {check.coverage:.0%}")
    return figure


def progress(design: SequentialDesign, *, output: str | None = None) -> Figure:
    """Plots the outputs in the order of the runs, and the estimated error as runs were added.

    Args:
        design: The campaign.
        output: A name. By default, each output gets a row. A curve shows its middle value.

    Returns:
        The figure.
    """
    fitted = as_fitted(design)
    outputs, Y = _shown(fitted, output), fitted.record.train_Y
    figure, axes = panels(len(outputs), 2)
    statuses: Any = np.array([run.status for run in fitted.record.runs])
    for shown, (left, right) in zip(outputs, axes, strict=True):
        left.plot(np.flatnonzero(statuses == "ok"), Y[:, shown.column].numpy(), "o", markersize=4)
        for index in np.flatnonzero(statuses == "failed"):
            left.axvline(float(index), color="red", alpha=0.4)
        label = literal("Output" if shown.label == "y" else shown.title)
        left.set(xlabel="Run", ylabel=label, title="Outputs, with failed runs in red")
        errors, values = fitted.campaign.history[shown.name], Y[:, shown.column]
        if len(Y) >= 3 and len(values[~values.isnan()].unique()) > 1:
            errors[len(Y)] = fitted.error_of(shown.name)
            right.semilogy(*zip(*sorted(errors.items()), strict=True), ".-")
        right.set(xlabel="Successful runs", ylabel="Share of the range", title="Estimated error")
    return figure


def sensitivity(design: SequentialDesign | Sensitivity, *, output: str | None = None) -> Figure:
    """Plots Sobol indices, with their 95% intervals.

    Args:
        design: The campaign, or what `analysis.sensitivity` made of it.
        output: A name. By default, each output gets a row. A curve shows its middle value.

    Returns:
        The figure.
    """
    if isinstance(design, Sensitivity):
        if output is not None:
            raise ValueError("These indices are of one output already. Leave `output=` out.")
        results = {"y": design}
    else:
        fitted = as_fitted(design)
        results = {
            shown.title: analysis.sensitivity(fitted, output=shown.label)
            for shown in _shown(fitted, output)
        }
    figure, axes = panels(len(results), 1)
    for (caption, result), (ax,) in zip(results.items(), axes, strict=True):
        rows = np.arange(len(result.first))
        for shift, label, indices in ((-0.2, "Alone", result.first), (0.2, "In all", result.total)):
            mean, lower, upper = np.array([(e.mean, e.lower, e.upper) for e in indices.values()]).T
            ax.barh(rows + shift, mean, 0.38, xerr=[mean - lower, upper - mean], label=label)
        ax.set_yticks(rows, list(map(literal, result.first)))
        ax.set(xlabel="Share of the variance", xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5))
        gap = f", with {result.unknown:.0%} of the box guessed" if result.unknown else ""
        ax.set_title(literal(_title(caption, f"Sensitivity{gap}")))
        ax.legend()
    return figure
