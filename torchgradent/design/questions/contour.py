"""Where do some outputs cross their thresholds?"""

from __future__ import annotations

from collections.abc import Iterator

from torchgradent import analysis
from torchgradent.analysis.grid import Shown
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.cautions import about_levels
from torchgradent.charts.markup import Markup, tag
from torchgradent.design.questions.base import Question
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.levels import FindLevels, plateau_edges
from torchgradent.design.strategies.probability import NarrowProbability
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.probability import sides_left


class FindContour(Question):
    """Spends the runs where each output in `thresholds` crosses its own."""

    # The strategy of the steps that seek a threshold.
    refinement = FindLevels

    @staticmethod
    def is_asked(campaign: Campaign) -> bool:
        return campaign.settings.has_level

    def __init__(self, campaign: Campaign) -> None:
        self.thresholds = campaign.levels
        self.outputs = list(self.thresholds)
        self.required = self.outputs if len(self.outputs) == 1 else ()

    def strategy(self, fitted: FittedCampaign) -> Strategy:
        """Returns the strategy. Until a threshold is crossed, only every other step seeks it."""
        record = fitted.record
        crossed = {name for name, value in self.thresholds.items() if record.crosses(name, value)}
        sought = {
            name: value
            for name, value in self.thresholds.items()
            if record.varies(name) and (len(record.runs) % 2 == 0 or name in crossed)
        }
        if not sought:
            return super().strategy(fitted)
        if any(any(plateau_edges(record, name, value).values()) for name, value in sought.items()):
            return NarrowProbability(sought, record)  # It alone looks for a plateau's edge.
        return self.refinement(sought, record)

    def summary(self, fitted: FittedCampaign, has_model: bool) -> Iterator[str]:
        yield from (f"Level: {name} = {value:.12g}" for name, value in self.thresholds.items())
        yield from about_levels(fitted.record, self.thresholds)

    def remark(self, fitted: FittedCampaign, shown: Shown) -> Markup | None:
        if shown.name not in self.thresholds:
            return None
        threshold = self.thresholds[shown.name]
        below = sides_left(fitted, shown.column, threshold) == [-1.0]
        try:
            share = analysis.exceedance(fitted, threshold, output=shown.label, below=below)
        except ValueError as error:
            return tag("p", str(error))
        unknown = f" Another {share.unknown:.0%} is unknown, because it fails or is missing there."
        return tag(
            "p",
            f"{shown.label} is {'below' if below else 'above'} {threshold:.12g} over ",
            tag("b", f"{share.mean:.1%}"),
            f" of the box (95% interval: {share.lower:.1%} to {share.upper:.1%}).",
            unknown if share.unknown >= 0.005 else None,
        )
