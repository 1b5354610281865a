"""How likely is an output to be beyond its threshold? This is reliability analysis."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from scipy.special import ndtri
from torch import Generator

from torchgradent import analysis
from torchgradent.analysis.grid import Shown, shown_outputs
from torchgradent.campaign.campaign import Campaign
from torchgradent.charts.markup import Markup, tag
from torchgradent.charts.svg import Chart, Scale
from torchgradent.design.questions.base import (
    Focus,
    Section,
    about_ranges,
    as_odds,
    verdict_on,
    with_interval,
)
from torchgradent.design.questions.contour import FindContour
from torchgradent.design.strategies.probability import NarrowProbability
from torchgradent.posteriors.estimates import Exceedance
from torchgradent.space.space import box_sample
from torchgradent.surrogate.fitted import NO_FEASIBLE, FittedCampaign
from torchgradent.surrogate.probability import LENGTH, Event, rarer_side
from torchgradent.surrogate.violation import likeliest_point
from torchgradent.tables.names import with_unit


class EstimateProbability(FindContour):
    """Spends the runs on the part of each contour that the inputs' distributions make likely."""

    refinement = NarrowProbability

    @staticmethod
    def is_asked(campaign: Campaign) -> bool:
        return campaign.settings.has_level and bool(campaign.record.space.distributions)

    @torch.no_grad()
    def answer(self, fitted: FittedCampaign, length: int = LENGTH) -> dict[str, Exceedance]:
        """Returns the probability of the rarer side of each threshold, by that event's name.
        Sobol sequences of a shorter `length` give a quicker answer, with a wider interval."""
        record, found = fitted.record, {}
        for name, threshold in self.thresholds.items():
            columns = fitted.surrogate.columns.get(name, ())
            if len(columns) == 1 and record.varies(name):
                side = rarer_side(fitted, columns[0], threshold)
                event = Event.of(fitted, columns[0], threshold, side)
                title = f"{name} {'>' if event.side > 0 else '<'} {threshold:.12g}"
                generator = Generator("cpu").manual_seed(0)
                found[title] = event.probability(record.space, generator, length)
        return found

    def _lines(self, fitted: FittedCampaign, length: int) -> Iterator[str]:
        if not fitted.knows_feasible:
            yield f"The probability is not known, because {NO_FEASIBLE}"
            return
        for event, found in self.answer(fitted, length).items():
            unknown = f", and {found.unknown:.2g} where it fails" * (found.unknown > 0)
            yield f"P({event}) = {with_interval(found)}{unknown}"

    def progress(self, fitted: FittedCampaign) -> str:
        earlier = fitted.as_last_fitted()
        return (earlier and next(self._lines(earlier, 256), None)) or super().progress(fitted)

    def summary(self, fitted: FittedCampaign, has_model: bool) -> Iterator[str]:
        yield from super().summary(fitted, has_model)
        if has_model:
            yield from self._lines(fitted, LENGTH)

    def sections(self, fitted: FittedCampaign) -> Iterator[Section]:
        for shown in shown_outputs(fitted.record):
            if shown.name in self.thresholds:
                yield "The chance of failure", partial(_probability, fitted, shown)

    def focus(self, fitted: FittedCampaign) -> Focus | None:
        shown = next(own for own in shown_outputs(fitted.record) if own.name in self.thresholds)
        threshold = self.thresholds[shown.name]
        event = Event.of(
            fitted, shown.column, threshold, rarer_side(fitted, shown.column, threshold)
        )
        point = likeliest_point(event, fitted.space, Generator("cpu").manual_seed(0))
        return (
            None
            if point is None
            else Focus("the likeliest failing point", fitted.space.named(point.tolist()))
        )

    def verdict(self, fitted: FittedCampaign) -> str | None:
        if not (found := self.answer(fitted)):
            return None
        worst = max(found.values(), key=lambda own: (own.upper - own.lower) / (own.mean or 1e-300))
        return verdict_on(
            worst, all(fitted.record.crosses(*own) for own in self.thresholds.items())
        )

    def remark(self, fitted: FittedCampaign, shown: Shown) -> None:
        """Adds nothing, since the probability has a section of its own."""


def _probability(fitted: FittedCampaign, shown: Shown) -> Iterator[Markup]:
    level, space = fitted.campaign.levels[shown.name], fitted.space
    fields = shown.fields(fitted.predict(box_sample(space, 4096)))
    below = rarer_side(fitted, shown.column, level) < 0
    found = analysis.exceedance(fitted, level, output=shown.label, below=below)
    event = with_unit(shown.title, f"{level:.12g}", "is below" if below else "is above")
    yield tag("h2", f"The chance that {event} is {as_odds(found.mean)}")
    yield tag(
        "p",
        f"With its 95% interval, it is {with_interval(found)}. That allows for the emulator's own "
        "error and for the sampling, but not for a region of failure that no run has come near.",
        about_ranges(fitted),
    )
    other = analysis.exceedance(fitted, level, output=shown.label, below=not below)
    yield tag(
        "p",
        "That is the rarer side of the level, which may not be the one that fails. The chance of "
        f"being {'above' if below else 'below'} it is {other.mean:.3g}.",
    )
    values, chances = _tail(fitted, shown, np.sort(fields[0])[:: 1 if below else -1], below, found)
    least = max(min(found.lower or found.mean, chances.min()), 1e-12)
    x = Scale.around(shown.title, np.r_[values, level], shown.name in fitted.record.log_scale)
    chart = Chart(f"The tail of {shown.title}", x, Scale("Probability", least / 3, 1.0, True))
    chart.line(values, chances)
    chart.line([level, level], [chart.y.low, 1.0], "limit")
    chart.segments((level, found.lower), (level, found.upper), "interval")
    chart.dots(level, found.mean)
    caption = (
        f"The chance of being {'below' if below else 'above'} each value. The dot is the limit's."
    )
    yield tag("div", chart.figure(caption), _scores(fitted, shown, below), class_="charts")


@torch.no_grad()
def _tail(
    fitted: FittedCampaign, shown: Shown, sample: np.ndarray, below: bool, found: Exceedance
) -> tuple[np.ndarray, np.ndarray]:
    """Returns values from the bulk to the limit, and the chance of being beyond each.

    The `sample` of predictions, with the most extreme first, gives the bulk. Importance sampling
    gives the rest.
    """
    rows = np.unique(np.geomspace(len(sample) // 100, len(sample) - 1, 60).astype(int))[::-1]
    values, chances = sample[rows], (rows + 0.5) / len(sample)
    level, side = fitted.campaign.levels[shown.name], -1.0 if below else 1.0
    if side * (level - values[-1]) <= 0:
        return values, chances
    further = np.linspace(values[-1], level, 6)[1:]
    events = (Event.of(fitted, shown.column, own, side) for own in further[:-1].tolist())
    rare = [
        own.probability(fitted.space, Generator("cpu").manual_seed(0), 256).mean for own in events
    ]
    return np.r_[values, further], np.r_[chances, rare, found.mean]


def _scores(fitted: FittedCampaign, shown: Shown, below: bool) -> Markup:
    """Charts the runs by how far out in the inputs' distribution they are."""
    y, level = fitted.record.train_Y[:, shown.column].numpy(), fitted.campaign.levels[shown.name]
    fractions = fitted.space.fractions(fitted.record.train_X).numpy().clip(1e-9, 1 - 1e-9)
    reach, y = np.linalg.norm(ndtri(fractions), axis=1)[~np.isnan(y)], y[~np.isnan(y)]
    scale = Scale.around(shown.label, np.r_[y, level], shown.name in fitted.record.log_scale)
    chart = Chart(
        "The runs", Scale.around("Standard deviations from the median", np.r_[0, reach]), scale
    )
    chart.limit(level)
    is_beyond = y < level if below else y > level
    chart.dots(reach[~is_beyond], y[~is_beyond])
    chart.dots(reach[is_beyond], y[is_beyond], "cross")
    return chart.figure("Crosses are beyond the limit. The nearest of them decide the chance.")
