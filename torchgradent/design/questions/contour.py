"""Where do some outputs cross their thresholds?"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from torchgradent import analysis
from torchgradent.analysis.grid import Shown, shown_outputs
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.cautions import about_levels
from torchgradent.charts.markup import Markup, tag
from torchgradent.design.questions.base import Question
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.levels import FindLevels, plateau_edges
from torchgradent.design.strategies.probability import NarrowProbability
from torchgradent.posteriors.leave_one_out import Z_95
from torchgradent.surrogate.fitted import SAMPLE, FittedCampaign
from torchgradent.surrogate.probability import crossings, sides_left
from torchgradent.tables.names import with_unit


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

    def verdict(self, fitted: FittedCampaign) -> str | None:
        X, record = fitted.domain_sample(SAMPLE), fitted.record
        if not all(record.crosses(*pair) for pair in self.thresholds.items()):
            return "Yes. No run has passed the limit, so it is not known where the output does."
        in_doubt = np.zeros(len(X), bool)
        for shown in (own for own in shown_outputs(record) if own.name in self.thresholds):
            for z in crossings(fitted, shown.column, self.thresholds[shown.name], X):
                in_doubt |= (abs(z) < Z_95) & ~fitted.failing(X, [shown.name]).numpy()
        advice = "Yes." if in_doubt.mean() > 0.02 else "Only if you need the contour closer."
        return f"{advice} The side of the limit is in doubt over {in_doubt.mean():.1%} of the box."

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
            with_unit(shown.title, f"{threshold:.12g}", "is below" if below else "is above"),
            " over ",
            tag("b", f"{share.mean:.1%}"),
            f" of the box (95% interval: {share.lower:.1%} to {share.upper:.1%}).",
            unknown if share.unknown >= 0.005 else None,
        )
