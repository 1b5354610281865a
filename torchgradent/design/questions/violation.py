"""How likely is any constraint to be broken? This is the reliability analysis of a system."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from scipy.stats import norm
from torch import Generator

from torchgradent import analysis
from torchgradent._warn import FailingRegionWarning
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.summary import written_input
from torchgradent.charts.markup import Markup, table, tag
from torchgradent.charts.svg import Chart, Scale
from torchgradent.design.questions.base import (
    Focus,
    Question,
    Section,
    about_ranges,
    as_odds,
    verdict_on,
    with_interval,
    written_value,
)
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.probability import NarrowViolation
from torchgradent.posteriors.estimates import Violation
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.forecast import band_of
from torchgradent.surrogate.violation import violation_of

# The chart of each constraint's probability spans at most this many decades.
DECADES = 4


class EstimateViolation(Question):
    """Spends the runs on the limits that the inputs' distributions make likely to be broken."""

    @staticmethod
    def is_asked(campaign: Campaign) -> bool:
        return campaign.goal is not None and not campaign.goal.objectives

    def __init__(self, campaign: Campaign) -> None:
        assert campaign.goal is not None
        self.goal = campaign.goal
        self.outputs = self.required = self.goal.names

    def strategy(self, fitted: FittedCampaign) -> Strategy:
        """Returns the strategy. Until some limit is crossed, only every other step seeks one."""
        goal, record = self.goal, fitted.record
        if not {*goal.names} <= record.lengths.keys() or not any(map(record.varies, goal.names)):
            return super().strategy(fitted)
        is_crossed = len(goal.met(record.requiring(goal.names)).unique()) > 1
        is_due = is_crossed or len(record.runs) % 2 == 0
        return NarrowViolation(goal) if is_due else super().strategy(fitted)

    @torch.no_grad()
    def progress(self, fitted: FittedCampaign) -> str:
        earlier, goal = fitted.as_last_fitted(), self.goal
        if not earlier or not fitted.knows_feasible or {*goal.names} - {*earlier.record.lengths}:
            return super().progress(fitted)
        event = violation_of(earlier, goal.limits, goal.names)
        found = event.probability(fitted.space, Generator("cpu").manual_seed(0), 256)
        return f"P(violation) = {with_interval(found)}"

    def summary(self, fitted: FittedCampaign, has_model: bool) -> Iterator[str]:
        yield f"Constraints: {' and '.join(map(str, self.goal.limits))}"
        if has_model:
            yield from violation_lines(fitted, None)

    def focus(self, fitted: FittedCampaign) -> Focus | None:
        point = analysis.violation(fitted).point
        return None if point is None else Focus("the likeliest violation", point)

    def verdict(self, fitted: FittedCampaign) -> str:
        is_met = self.goal.met(fitted.record.requiring(self.goal.names))
        return verdict_on(analysis.violation(fitted), len(is_met.unique()) > 1)

    def sections(self, fitted: FittedCampaign) -> Iterator[Section]:
        yield "The chance of a violation", partial(violation_section, fitted, None)


def violation_lines(fitted: FittedCampaign, at: dict | None) -> Iterator[str]:
    """Yields the summary's lines on the probability of a violation, with its warnings."""
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as said:
        try:
            risk = analysis.violation(fitted, at)
        except (ValueError, RuntimeError) as error:
            yield f"P(violation) is not known. {error}"
            return
    unknown = f", and {risk.unknown:.2g} where it fails" * (risk.unknown > 0)
    yield f"P(violation) = {with_interval(risk)}{unknown}. Reliability index: {_index(risk)}"
    if len(risk.each) > 1:
        yield from (f"  {text}: {with_interval(own)}" for text, own in risk.each.items())
    if risk.point is not None:
        yield f"Likeliest violation: {', '.join(map('='.join, _point(fitted, risk)))}"
    yield from (str(own.message) for own in said if own.category is not FailingRegionWarning)


def violation_section(fitted: FittedCampaign, at: dict | None) -> Iterator[Markup]:
    risk = analysis.violation(fitted, at)
    subject = "Its chance of breaking a constraint" if at else "The chance of breaking a constraint"
    yield tag("h2", f"{subject} is {as_odds(risk.mean)}")
    yield tag(
        "p",
        f"With its 95% interval, it is {with_interval(risk)}, and the reliability index is "
        f"{_index(risk)}. That allows for the emulator's own error and for the sampling, but not "
        "for a way of failing that no run has come near.",
        None if at else about_ranges(fitted),
    )
    rows = enumerate(risk.each.items(), 1)
    yield table(
        ["", "Constraint", "Chance of breaking it"],
        ([i, k, with_interval(v)] for i, (k, v) in rows),
    )
    if len(risk.each) > 1:
        yield tag("div", _shares(risk), class_="charts")
    if risk.point is not None:
        X, goal = fitted.space.reader.read([risk.point], "points"), fitted.campaign.goal
        outcomes = (
            (str(own), written_value(fitted, own, band_of(fitted, own, X)[0, 0], 4))
            for own, *_ in (goal.limits if goal else ())
        )
        yield table(
            ["The likeliest violation", "Value"], [*_point(fitted, risk), *dict(outcomes).items()]
        )


def _index(risk: Violation) -> str:
    """Writes the reliability index, and what it falls to if the solver's failures count too."""
    least = norm.isf(min(risk.mean + risk.unknown, 1.0))
    caveat = f", or {least:.3g} if a failed run counts as a violation"
    return f"{risk.beta:.3g}{caveat * bool(least < risk.beta - 0.01)}"


def _point(fitted: FittedCampaign, risk: Violation) -> list[tuple[str, str]]:
    point = risk.point or {}
    return [(k, written_input(fitted.space, k, point[k], 4)) for k in fitted.space.names]


def _shares(risk: Violation) -> Markup:
    """Charts the probability of breaking any constraint, and each."""
    names, estimates = zip(("Any", risk), *enumerate(risk.each.values(), 1), strict=True)
    top = max(1e-12, *(own.upper for own in estimates))
    ends = np.array([[own.lower, own.mean, own.upper] for own in estimates]).T
    lower, mean, upper = ends.clip(min=top / 10**DECADES)
    places = np.arange(len(estimates))
    x = Scale("Constraint", -0.5, len(places) - 0.5, names=[*map(str, names)])
    y = Scale("Probability", min(lower.min() / 2, top / 10), min(2 * top, 1.0), True)
    chart = Chart("The chance of breaking each constraint", x, y)
    chart.segments((places, lower), (places, upper), "interval")
    chart.dots(places, mean)
    foot = f" One that is over {DECADES} decades less than the greatest is drawn at that level."
    return chart.figure("With 95% intervals.", foot * bool((ends[1] < mean).any()))
