"""Which values of the unknown inputs explain some measurements?"""

from __future__ import annotations

import hashlib
import json
import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from torchgradent import analysis
from torchgradent._values import Level
from torchgradent._warn import UnusedColumnsWarning, warn
from torchgradent.analysis.calibration import summarised
from torchgradent.analysis.grid import Axis
from torchgradent.campaign.campaign import Campaign
from torchgradent.charts.markup import Markup, table, tag
from torchgradent.charts.svg import Chart, Scale, scale_of
from torchgradent.design.questions.base import Question, Section, with_interval
from torchgradent.posteriors.estimates import Calibration, Estimate
from torchgradent.surrogate.fitted import FittedCampaign

MAX_CHARTS = 6
BINS = 40


class Calibrate(Question):
    """Gives the posterior under the `measurements` that the command line has stored."""

    @staticmethod
    def is_asked(campaign: Campaign) -> bool:
        return campaign.measurements is not None

    def __init__(self, campaign: Campaign) -> None:
        self.measurements = campaign.measurements or {}

    def answer(self, fitted: FittedCampaign) -> Calibration:
        """Returns the stored posterior and repeats its warnings, unless the runs have changed."""
        posterior = self.measurements.get("posterior")
        if posterior is None or posterior["basis"] != _basis(fitted):
            arguments = {k: v for k, v in self.measurements.items() if k != "posterior"}
            posterior = posterior_of(fitted, arguments)
        return recalled(fitted, posterior)

    def summary(self, fitted: FittedCampaign, has_model: bool) -> Iterator[str]:
        try:
            with warnings.catch_warnings(action="ignore", category=UnusedColumnsWarning):
                fit = self.answer(fitted)
        except (ValueError, RuntimeError) as error:
            yield f"Calibration: {error}"
        else:
            yield from describe_calibration(fit, len(self.measurements["observations"]))

    def sections(self, fitted: FittedCampaign) -> Iterator[Section]:
        yield "Calibration", partial(self._section, fitted)

    def _section(self, fitted: FittedCampaign) -> Iterator[Markup]:
        fit = self.answer(fitted)
        yield tag("h2", f"The inputs behind {len(self.measurements['observations'])} observations")
        rows = ([name, _marginal(own)] for name, own in fit.inputs.items())
        yield table(["Input", "Posterior mean, and 95% interval"], rows)
        shown = [*fit.samples.items()][:MAX_CHARTS]
        yield tag("div", (_histogram(Axis(fitted.space, k), v) for k, v in shown), class_="charts")


def posterior_of(fitted: FittedCampaign, arguments: dict[str, Any]) -> dict[str, Any]:
    """Calibrates, and returns the draws and the warnings in a form that a campaign's file holds."""
    with warnings.catch_warnings(record=True, action="always") as said:
        fit = analysis.calibrate(fitted, **arguments)
    for unused in (w for w in said if w.category is UnusedColumnsWarning):
        warn(str(unused.message), UnusedColumnsWarning)  # This one is not worth repeating.
    fields = fitted.fields
    return {
        "basis": _basis(fitted),
        "codes": {name: [*map(fields[name].code, own)] for name, own in fit.samples.items()},
        "warnings": [str(w.message) for w in said if w.category is not UnusedColumnsWarning],
    }


def recalled(fitted: FittedCampaign, posterior: dict[str, Any]) -> Calibration:
    """Returns the result that `posterior_of` stored, and gives its warnings."""
    for message in posterior["warnings"]:
        warn(message)
    return summarised(fitted.space, {k: np.array(own) for k, own in posterior["codes"].items()})


def _basis(fitted: FittedCampaign) -> str:
    """Returns a digest of the finished runs and the settings, on which a posterior depends."""
    runs = [(run.x, run.y) for run in fitted.whole.record.finished]
    basis = runs, vars(fitted.whole.settings), fitted.space.correlations
    return hashlib.sha256(json.dumps(basis).encode()).hexdigest()


def describe_calibration(fit: Calibration, observations: int) -> Iterator[str]:
    yield f"Calibrated to {observations} observations, with 95% intervals:"
    yield from (f"  {name} = {_marginal(own)}" for name, own in fit.inputs.items())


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
