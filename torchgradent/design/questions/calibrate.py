"""Which values of the unknown inputs explain some measurements?"""

from __future__ import annotations

import hashlib
import json
import math
import warnings
from collections.abc import Iterator
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchgradent import analysis
from torchgradent._values import Level
from torchgradent._warn import UnusedColumnsWarning, warn
from torchgradent.analysis.calibration import summarised
from torchgradent.analysis.grid import Axis
from torchgradent.analysis.observations import Observations
from torchgradent.analysis.posterior import Posterior
from torchgradent.campaign.campaign import Campaign
from torchgradent.charts.markup import Markup, table, tag
from torchgradent.charts.svg import Chart, Scale, scale_of
from torchgradent.design.questions.base import Focus, Question, Section, with_interval
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.posterior import NarrowPosterior
from torchgradent.posteriors.estimates import Calibration, Estimate
from torchgradent.posteriors.leave_one_out import Z_95
from torchgradent.surrogate.fitted import FittedCampaign

MAX_CHARTS, MAX_DOTS = 6, 400
BINS = 40
# Where no discrepancy is stated, the answer is also shown under this one.
WHAT_IF = 0.05


class Calibrate(Question):
    """Gives the posterior under the `measurements` that the command line has stored."""

    @staticmethod
    def is_asked(campaign: Campaign) -> bool:
        return campaign.measurements is not None

    def __init__(self, campaign: Campaign) -> None:
        self.measurements = campaign.measurements or {}

    def _posterior(self, fitted: FittedCampaign) -> dict[str, Any]:
        """Returns the stored posterior, unless the runs have changed."""
        arguments, basis = dict(self.measurements), _basis(fitted)
        if (stored := arguments.pop("posterior", None)) and stored["basis"] == basis:
            return stored
        key = "posterior", basis, json.dumps(arguments)
        if key not in fitted.kept:
            with warnings.catch_warnings(action="ignore", category=UnusedColumnsWarning):
                fitted.kept[key] = posterior_of(fitted, arguments)
        return fitted.kept[key]

    def answer(self, fitted: FittedCampaign) -> Calibration:
        return recalled(fitted, self._posterior(fitted))

    def summary(self, fitted: FittedCampaign, has_model: bool) -> Iterator[str]:
        if not has_model:
            yield "Calibration: there is no emulator yet."
            return
        try:
            posterior = self._posterior(fitted)
        except (ValueError, RuntimeError) as error:
            yield f"Calibration: {error}"
        else:
            if (aimed := fitted.campaign.settings.observed) and aimed is not self.measurements:
                yield "From the sheet of the last `calibrate`, which does not steer the runs:"
            yield from describe_calibration(fitted, self.measurements, posterior)

    def sections(self, fitted: FittedCampaign) -> Iterator[Section]:
        yield "Calibration", partial(self._section, fitted)

    def focus(self, fitted: FittedCampaign) -> Focus:
        """Returns the draw that is most crowded by the others, at the middle setting measured."""
        points = _at_draws(fitted, self.measurements, self.answer(fitted), 512)[1]
        X = points[:, points.shape[1] // 2].clamp(*fitted.space.bounds)
        U = fitted.space.to_unit(X)
        U = (U - U.mean(0)) / U.std(0).clamp(min=1e-12)
        mode = X[torch.cdist(U, U).kthvalue(len(U) // 10).values.argmin()]
        return Focus("the posterior's mode", fitted.space.named(mode.tolist()))

    def verdict(self, fitted: FittedCampaign) -> str:
        fit = self.answer(fitted)
        posterior, points = _at_draws(fitted, self.measurements, fit, 64)
        seen, (mean, variance, *_) = posterior.seen, posterior.likelihood.moments(points)
        errors = mean.new_tensor([fit.sd[k].mean if k in fit.sd else 1.0 for k in seen.outputs])
        shares = mean.new_tensor(seen.discrepancy)[seen.values.output]
        others = (seen.values.sd * errors[seen.values.output]).square() + (shares * mean).square()
        share = (variance / (variance + others)).mean().item()
        advice = "No." if share < 0.1 else "Yes."
        aim = (
            "" if share < 0.1 or fitted.campaign.settings.observed else " Aim them with --observe."
        )
        part = f"{share:.0%}" if share >= 0.01 else "under 1%"
        return f"{advice} The emulator's error is {part} of the variance in the fit.{aim}"

    def _section(self, fitted: FittedCampaign) -> Iterator[Markup]:
        fit, wider = self.answer(fitted), _if_wrong(fitted, self._posterior(fitted))
        yield tag("h2", f"The inputs behind {_rows_used(fitted, self.measurements)} observations")
        header = [
            "Input",
            "Posterior mean, and 95% interval",
            f"If the solver is {WHAT_IF:.0%} wrong",
        ]
        rows = ([k, *(_marginal(own.inputs[k]) for own in (fit, wider) if own)] for k in fit.inputs)
        yield table(header[: 2 + bool(wider)], rows)
        yield tag("p", " ".join(_assumptions(self.measurements, fit)))
        shown = [*fit.samples.items()][:MAX_CHARTS]
        histograms = (_histogram(Axis(fitted.space, k), v) for k, v in shown)
        yield tag("div", _fits(fitted, self.measurements, fit), histograms, class_="charts")


class Observe(Calibrate):
    """Spends the runs where the posterior lies, under the measurements that were `observed`."""

    @staticmethod
    def is_asked(campaign: Campaign) -> bool:
        return campaign.settings.observed is not None

    def __init__(self, campaign: Campaign) -> None:
        self.measurements = campaign.settings.observed or {}
        keys = {key for row in self.measurements["observations"] for key in row}
        keys |= {key.rpartition("[")[0] for key in keys}
        self.outputs = [name for name in campaign.record.outputs.names if name in keys]

    def strategy(self, fitted: FittedCampaign) -> Strategy:
        if all(map(fitted.record.varies, self.outputs)):
            return NarrowPosterior(self.measurements)
        return super().strategy(fitted)

    def progress(self, fitted: FittedCampaign) -> str:
        return ""


def posterior_of(fitted: FittedCampaign, arguments: dict[str, Any]) -> dict[str, Any]:
    """Calibrates, and returns the draws and the warnings in a form that a campaign's file holds."""
    with warnings.catch_warnings(record=True, action="always") as said:
        fit = analysis.calibrate(fitted, **arguments)
    for unused in (w for w in said if w.category is UnusedColumnsWarning):
        warn(str(unused.message), UnusedColumnsWarning)  # This one is not worth repeating.

    def codes(fit: Calibration) -> dict[str, list[float]]:
        return {name: [*map(fitted.fields[name].code, own)] for name, own in fit.samples.items()}

    posterior = {
        "basis": _basis(fitted),
        "codes": codes(fit),
        "sd": {name: astuple(own) for name, own in fit.sd.items()},
        "warnings": [str(w.message) for w in said if w.category is not UnusedColumnsWarning],
    }
    if arguments.get("discrepancy") is None:
        with warnings.catch_warnings(action="ignore"):
            others = {name: value for name, value in arguments.items() if name != "discrepancy"}
            wider = analysis.calibrate(fitted, **others, discrepancy=WHAT_IF)
        posterior["if_wrong"] = codes(wider)
    return posterior


def recalled(fitted: FittedCampaign, posterior: dict[str, Any]) -> Calibration:
    """Returns the result that `posterior_of` stored, and gives its warnings."""
    for message in posterior["warnings"]:
        warn(message)
    sd = {name: Estimate(*own) for name, own in posterior.get("sd", {}).items()}
    return summarised(fitted.space, {k: np.array(v) for k, v in posterior["codes"].items()}, sd)


def _if_wrong(fitted: FittedCampaign, posterior: dict[str, Any]) -> Calibration | None:
    codes = posterior.get("if_wrong")
    return codes and summarised(fitted.space, {k: np.array(v) for k, v in codes.items()}, {})


def _basis(fitted: FittedCampaign) -> str:
    """Returns a digest of the finished runs and the settings, on which a posterior depends."""
    record = fitted.whole.record
    runs = [(run.x, run.y, *record.axes_of(run).values()) for run in record.finished]
    basis = runs, vars(fitted.whole.settings), fitted.space.correlations
    return hashlib.sha256(json.dumps(basis).encode()).hexdigest()


def describe_calibration(
    fitted: FittedCampaign, measurements: dict[str, Any], posterior: dict[str, Any]
) -> Iterator[str]:
    fit = recalled(fitted, posterior)
    yield f"Calibrated to {_rows_used(fitted, measurements)} observations, with 95% intervals:"
    yield from (f"  {name} = {_marginal(own)}" for name, own in fit.inputs.items())
    yield from _assumptions(measurements, fit)
    if wider := _if_wrong(fitted, posterior):
        yield f"If it may be wrong by {WHAT_IF:.0%} (--discrepancy {WHAT_IF}), the answer is:"
        yield from (f"  {name}: {_marginal(own)}" for name, own in wider.inputs.items())


def _rows_used(fitted: FittedCampaign, measurements: dict[str, Any]) -> int:
    """Returns how many of the sheet's rows have a measured value."""
    with warnings.catch_warnings(action="ignore"):
        return Observations.parse(fitted.record, measurements["observations"], None, None).rows


def _assumptions(measurements: dict[str, Any], fit: Calibration) -> Iterator[str]:
    for name, own in fit.sd.items():
        yield f"The error of the measurements of {name} is learned, as sd {with_interval(own)}."
    shares = [
        f"{100 * v:.3g}% in {k}" for k, v in (measurements.get("discrepancy") or {}).items() if v
    ]
    yield (
        f"The solver may be wrong by {', '.join(shares)}."
        if shares
        else "The solver is taken to be right."
    )


def _at_draws(
    fitted: FittedCampaign, measurements: dict[str, Any], fit: Calibration, count: int
) -> tuple[Posterior, Tensor]:
    """Returns the posterior, and `count x r x d` points: its draws, at each setting measured."""
    arguments = map(measurements.get, ("observations", "sd", "discrepancy"))
    with warnings.catch_warnings(action="ignore"):
        given = Observations.parse(fitted.record, *arguments)
        posterior = Posterior(fitted, given, None, Generator("cpu").manual_seed(0))
    points = posterior.settings.points(given.X.new_full((count, len(fit.samples)), 0.5))
    for name, own in fit.samples.items():
        codes = points.new_tensor([*map(fitted.fields[name].code, own[:count])])
        points[..., fitted.space.index(name)] = codes[:, None]
    return posterior, points


def _fits(
    fitted: FittedCampaign, measurements: dict[str, Any], fit: Calibration
) -> Iterator[Markup]:
    """Charts each output's measurements against the solver under the posterior, and what is
    left."""
    posterior, points = _at_draws(fitted, measurements, fit, 64)
    seen = posterior.seen
    means, variance, between, _ = posterior.likelihood.moments(points)
    mean = means.mean(0)
    margin = Z_95 * (means.var(0) + (variance + between).mean(0)).sqrt()
    places = torch.cat([seen.values.place[:, None], seen.X[seen.values.setting]], 1)
    for j, name in enumerate(seen.outputs[: MAX_CHARTS // 2]):
        rows = (seen.values.output == j).nonzero()[:, 0]
        rows = rows[:: len(rows) // MAX_DOTS + 1]
        along = int(np.argmax([len(own.unique()) for own in places[rows].T]))
        label = (fitted.record.outputs.axis_of.get(name, "Index"), *seen.known)[along]
        x, y, centre, half = (
            t[rows].numpy() for t in (places[:, along], seen.values.y, mean, margin)
        )
        across = Scale.around(label, x, label in fitted.record.log_scale)
        chart = Chart(
            f"The fit to {name}", across, Scale.around(name, np.r_[y, centre - half, centre + half])
        )
        chart.segments((x, centre - half), (x, centre + half), "interval")
        chart.dots(x, y, "cross")
        chart.dots(x, centre)
        yield chart.figure(
            "Crosses are measured. Dots are the solver under the posterior, with 95% intervals."
        )
        chart = Chart(
            f"The residuals of {name}",
            across,
            Scale.around("Measured less fitted", np.r_[y - centre, centre - y]),
        )
        chart.line([across.low, across.high], [0, 0], "guide")
        chart.dots(x, y - centre)
        yield chart.figure(
            "A pattern shows that the solver is wrong in a way that no setting mends."
        )


def _marginal(marginal: Estimate | dict[Level, float]) -> str:
    """Describes a calibrated input, with figures enough to tell its interval's ends apart."""
    if isinstance(marginal, dict):
        return ", ".join(f"{category} {share:.0%}" for category, share in marginal.items())
    width = marginal.upper - marginal.lower
    figures = 3 + round(math.log10(max(abs(marginal.mean) / width, 1.0))) if width else 6
    return with_interval(marginal, figures)


def _histogram(axis: Axis, samples: np.ndarray) -> Markup:
    if axis.discrete:
        codes = axis.placed(np.array([*map(axis.spec.code, samples)])) if axis.codes else samples
        edges, x = np.arange(codes.min() - 0.5, codes.max() + 1), scale_of(axis)
    else:
        codes, x = samples, Scale.around(axis.name, samples, axis.log)
        edges = (np.geomspace if axis.log else np.linspace)(x.low, x.high, BINS + 1)
    shares = np.histogram(codes, edges)[0] / len(codes)
    chart = Chart(
        f"The posterior of {axis.name}", x, Scale("", 0, 1.1 * shares.max(), percent=True)
    )
    places, heights = edges.repeat(2), np.r_[0, shares.repeat(2), 0]
    chart.band(places, 0 * heights, heights)
    chart.line(places, heights)
    return chart.figure("The share of the draws in each bin.")
