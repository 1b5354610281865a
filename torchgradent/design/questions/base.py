"""The interface of a question. Its defaults ask the plain question: emulate the whole box."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np

from torchgradent._values import written
from torchgradent.analysis.grid import Shown
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.goal import Quantity
from torchgradent.campaign.summary import written_output
from torchgradent.charts.markup import Markup
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.cliffs import AsPublished, SeekCliffs
from torchgradent.design.strategies.criteria import RIVALS, Rival
from torchgradent.posteriors.estimates import Estimate
from torchgradent.running.progress import percent
from torchgradent.surrogate.fitted import FittedCampaign

# A part of the report: its title, and a function that writes it, or raises if there is no answer.
Section = tuple[str, Callable[[], Iterator[Markup]]]


class Focus(NamedTuple):
    """The point that an answer is about, with every input by name, and what to call it."""

    name: str
    point: dict[str, Any]


class Question:
    """Asks what the simulator gives everywhere. Every other question overrides what differs.

    A question takes its settings from a campaign as it is made. Each method is given that
    campaign, fitted, at its high fidelity.

    Attributes:
        outputs: The outputs that it is about. If there are none, it is about them all.
        required: The outputs without which a run is of no use to it.
        is_local: Whether its answer is one point, which often lies at the edge of a region that
            fails. That edge is then mapped sharply, and no runs go to a low fidelity's own cliff.
        most_risk: The greatest probability of failure at which a point may still be run.
    """

    outputs: Sequence[str] = ()
    required: Sequence[str] = ()
    is_local = False
    most_risk = 0.5

    @staticmethod
    def is_asked(campaign: Campaign) -> bool:
        return True

    def __init__(self, campaign: Campaign) -> None:
        pass

    def strategy(self, fitted: FittedCampaign) -> Strategy:
        """Returns the way to choose the next runs."""
        name = fitted.campaign.settings.strategy
        if name in RIVALS:
            return Rival(RIVALS[name])
        return AsPublished() if name == "paper" else SeekCliffs()

    def progress(self, fitted: FittedCampaign) -> str:
        """Returns a few words for a progress bar, without fitting a model."""
        error = fitted.campaign.latest_error
        return "" if error is None else f"error about {percent(error)}"

    def summary(self, fitted: FittedCampaign, has_model: bool) -> Iterator[str]:
        """Yields its lines of the summary."""
        yield from ()

    def sections(self, fitted: FittedCampaign) -> Iterator[Section]:
        """Yields its parts of the report, which come first."""
        yield from ()

    def focus(self, fitted: FittedCampaign) -> Focus | None:
        """Returns the point through which the report's slices go, if the answer has one."""
        return None

    def verdict(self, fitted: FittedCampaign) -> str | None:
        """Says whether more runs would improve the answer. By default, the emulator's error
        does."""
        return None

    def remark(self, fitted: FittedCampaign, shown: Shown) -> Markup | None:
        """Returns what the question adds to the report's section on one output."""
        return None


def runs_of(fitted: FittedCampaign) -> str:
    """Returns what to call the runs that an answer is counted in."""
    return "high-fidelity runs" if fitted.fidelities.low else "runs"


def as_odds(chance: float) -> str:
    """Writes a probability, and a small one as odds too."""
    return f"{chance:.3g}" + (
        f", or 1 in {float(f'{1 / chance:.2g}'):,.0f}" if 1e-9 < chance < 0.1 else ""
    )


def about_ranges(fitted: FittedCampaign) -> str:
    """Says which inputs a probability takes to be uniform, for want of a distribution."""
    names = [name for name in fitted.space.names if name not in fitted.space.distributions]
    return f" It takes {', '.join(names)} to be spread evenly over the box." * bool(names)


def verdict_on(chance: Estimate, is_crossed: bool) -> str:
    """Says whether more runs would improve a probability, given whether any has passed its
    limit."""
    if not is_crossed or not chance.mean:
        return "Yes. No run has passed the limit, so the probability rests on extrapolation."
    if (error := (chance.upper - chance.lower) / (2 * chance.mean)) <= 0.1:
        return (
            f"Only if you need it closer. The probability is known to within {error:.0%} of itself."
        )
    return f"Yes. The probability may be anywhere from {chance.lower:.2g} to {chance.upper:.2g}."


def written_value(fitted: FittedCampaign, own: Quantity, value: float, figures: int = 6) -> str:
    if own.plain:
        return written_output(fitted.record, own.plain.name, value, figures)
    values = own.at_runs(fitted.record).numpy()
    values = values[~np.isnan(values)]
    return written(value, float(np.ptp(values)) if len(values) else 0.0, figures)


def with_interval(estimate: Estimate, figures: int = 3) -> str:
    mean, lower, upper = (f"{x:.{figures}g}" for x in astuple(estimate)[:3])
    return f"{mean} ({lower} to {upper})"
