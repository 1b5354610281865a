"""What are the best trade-offs between several objectives? This is their Pareto front."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np
from botorch.utils.multi_objective import is_non_dominated
from torch import Tensor

from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.goal import Quantity
from torchgradent.charts.markup import Markup, table, tag
from torchgradent.charts.svg import Chart, Scale
from torchgradent.design.questions.base import Section, written_value
from torchgradent.design.questions.optimise import (
    Optimise,
    described,
    is_a_run,
    setting_of,
)
from torchgradent.posteriors.estimates import Best
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.optimum import as_safety


class FindFront(Optimise):
    """Spends the runs on the safe settings that no other beats in every objective."""

    @staticmethod
    def is_asked(campaign: Campaign) -> bool:
        return campaign.goal is not None and len(campaign.goal.objectives) > 1

    def _progress(self, fitted: FittedCampaign, gains: Tensor) -> str:
        return f"runs on the front: {int(is_non_dominated(gains).sum())}"

    def _lines(self, fitted: FittedCampaign, found: list[Best]) -> Iterator[str]:
        yield f"Front: {_counted(fitted, self, found)}"
        yield from (f"  {described(fitted, self.goal, best)}" for best in found)

    def sections(self, fitted: FittedCampaign) -> Iterator[Section]:
        yield "The Pareto front", partial(self._section, fitted)

    def _section(self, fitted: FittedCampaign) -> Iterator[Markup]:
        found, goal = self.answer(fitted), self.goal
        yield tag("h2", f"The Pareto front has {_counted(fitted, self, found)}")
        yield tag(
            "p", f"The goal is {goal}. On the front, no objective improves unless another suffers."
        )
        charts = (self._chart(fitted, found, *pair) for pair in combinations(goal.objectives, 2))
        yield tag("div", charts, class_="charts")
        chance = [] if is_a_run(fitted, goal) else ["Safe"]
        rows = (
            [written_value(fitted, own, best.objectives[str(own)], 5) for own in goal.objectives]
            + [text for _, text in setting_of(fitted, best)]
            + [as_safety(best.prob_feasible)] * len(chance)
            for best in found
        )
        names = [name for name, _ in setting_of(fitted, found[0])]
        yield table([*map(str, goal.objectives), *names, *chance], rows)

    def _chart(self, fitted: FittedCampaign, found: list[Best], *pair: Quantity) -> Markup:
        """Charts the front in two objectives, with the runs unless they have uncertain inputs."""
        front = np.array([[best.objectives[str(own)] for best in found] for own in pair])
        runs = np.array([own.at_runs(fitted.record)[:, 0].numpy() for own in pair])
        is_shown = ~np.isnan(runs).any(0) & (not self.goal.uncertain)
        is_safe = fitted.safe_runs(self.goal).numpy()
        logs = [own.plain is not None and own.plain.name in fitted.record.log_scale for own in pair]
        values = np.hstack([front, runs[:, is_shown]])
        x, y = (Scale.around(str(k), v, log) for k, v, log in zip(pair, values, logs, strict=True))
        chart = Chart(f"{pair[1]} against {pair[0]}", x, y)
        for marks, kind in ((is_shown & is_safe, "faint"), (is_shown & ~is_safe, "cross")):
            chart.dots(runs[0, marks], runs[1, marks], kind)
        if len(self.goal.objectives) == 2:
            chart.line(*front)
        chart.dots(*front)
        others = " Faint dots are other runs." * bool(is_shown.any())
        crosses = " Crosses are runs that are not safe." * bool((is_shown & ~is_safe).any())
        return chart.figure("The solid dots are the front.", others, crosses)


def _counted(fitted: FittedCampaign, question: Optimise, found: list[Best]) -> str:
    noun = "run" if is_a_run(fitted, question.goal) else "setting"
    return f"{len(found)} {noun}{'s' * (len(found) > 1)}"
