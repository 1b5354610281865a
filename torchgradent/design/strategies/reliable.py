"""Find the best setting that is safe enough, under tolerances and uncertain inputs."""

from __future__ import annotations

from collections import Counter

import torch
from torch import Tensor

from torchgradent.campaign.goal import Goal
from torchgradent.design.step import Step
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.cliffs import SeekCliffs
from torchgradent.design.strategies.optimum import MOST_RISK
from torchgradent.design.strategies.probability import IN_DOUBT, most_telling
from torchgradent.maths.distances import is_among
from torchgradent.maths.random import uniform
from torchgradent.maths.resampling import systematic
from torchgradent.surrogate.reliable import Judged, Search
from torchgradent.surrogate.violation import violation_of

SCENARIOS = 8
# A hopeful search takes a scenario to beat its mean by this many standard deviations.
OPTIMISM = 1.0
# Doubt about as much risk as is allowed costs half the objective's scatter about a setting, and at
# least this share of its range.
LEAST_COST = 0.01


class ReliableDesign(Strategy):
    """Finds the setting that may be the best. Of the points where that setting may land, it runs
    the one that tells most about whether it is safe, or about its objectives."""

    candidates = SeekCliffs.candidates

    def __init__(self, goal: Goal) -> None:
        self.goal = goal

    @torch.no_grad()
    def choose(self, step: Step) -> Tensor:
        picks = step.space.rows([])
        # Hopeful runs take turns with those that test what would be the answer.
        for turn, count in Counter((len(step.taken) + i) % 2 for i in range(step.q)).items():
            optimism = 0.0 if turn else OPTIMISM
            search = Search(step.fitted, self.goal, SCENARIOS, step.generator, optimism)
            leaders, spans = self._leaders(step, search)
            judge = search if turn else Search(step.fitted, self.goal, SCENARIOS, step.generator)
            for i in range(count):
                setting = leaders.X[i % len(leaders.X)]
                picks = torch.cat([picks, self._about(step, judge, setting, spans, picks)])
        return picks

    def _leaders(self, step: Step, search: Search) -> tuple[Judged, Tensor]:
        """Returns the best settings, and the range of each objective."""
        runs = step.record.inputs("ok")[-24:].clamp(*step.space.bounds)
        some = step.covering[uniform(runs, step.generator, len(step.covering)).argsort()[:40]]
        X = search.settings_among(torch.cat([some, runs]))
        search.sample(8, 32)
        found = search.judged(X if len(X) else search.scatter.nominal(some))
        gains = found.gains.where(found.gains.isfinite(), torch.nan)
        spans = gains.nanquantile(1.0, 0) - gains.nanquantile(0.0, 0)
        found = search.evolved(found, 3, 16)
        search.sample(16, 128, search.leaders(found).X[:8])
        found = search.evolved(search.judged(found.X[:8]), 1, 8)
        return search.leaders(search.polished(found, 0.03, 10)), spans

    def _about(
        self, step: Step, search: Search, setting: Tensor, spans: Tensor, picks: Tensor
    ) -> Tensor:
        """Returns the `1 x d` point that tells most about a setting."""
        fitted, goal = step.fitted, self.goal
        search.sample(64, 512, setting[None])
        tail, bulk = (
            search.scatter.landings(setting[None], Z)[0] for Z in (search.tail, search.bulk)
        )
        chances = search.prob_safe(tail)
        of_safety = search.log_weights.exp() * chances.minimum(1 - chances).clamp(min=0.0)
        of_objectives = _doubt_of_objectives(search, bulk, spans)
        of_risk = (of_safety.sum() / (1 - goal.reliability)).clamp(max=1.0)
        odds = torch.stack([of_risk, of_objectives.mean()]) + 1e-300
        is_for_safety = odds.multinomial(1, generator=step.generator).item() == 0

        points, doubt = (tail, of_safety) if is_for_safety else (bulk, of_objectives.square())
        rows, times = systematic(doubt + 1e-300, IN_DOUBT // 2)
        in_doubt, pending = points[rows].clamp(*step.space.bounds), step.pending(picks)
        X = self._candidates(step, in_doubt, pending)
        emulator, sides = search.objectives.leading, None
        if is_for_safety:
            emulated = [limit for limit in goal.limits if limit.quantity.outputs]
            event = violation_of(fitted, emulated, goal.names) if emulated else None
            emulator = event.emulator if event else emulator
            if not event or event.tells_only_sides or len(fitted.failed_points(goal.names)):
                sides = search.prob_safe
        return X[most_telling(step, emulator, X, in_doubt, times.double(), pending, 1, sides)]

    def _candidates(self, step: Step, in_doubt: Tensor, pending: Tensor) -> Tensor:
        """Returns the points that may be run, and are not too likely to fail."""
        X = step.covering
        if step.settings.pool is None:
            X = torch.cat([X, step.domain.allowed(in_doubt)])
        X = X[~is_among(X, pending)]
        risk = step.fitted.prob_failure(X, self.goal.names)
        return X[risk <= risk.min().clamp(min=MOST_RISK)]


def _doubt_of_objectives(search: Search, landings: Tensor, spans: Tensor) -> Tensor:
    """Returns the objectives' sd at each landing, over the cost of doubt about the allowed risk."""
    gain, sd, _ = search.objectives.at(landings)
    high, low = (search.objectives.in_user_units(gain + z * sd) for z in (1, -1))
    centre, spread = (high + low) / 2, (high - low) / 2
    doubt = (spread.square().mean(0) + centre.var(0)).sqrt()
    costs = (centre.mean(0).std(0) / 2).maximum(LEAST_COST * spans)
    is_usable = search.fitted.usable(landings, search.goal.names)
    return (doubt / costs).nan_to_num(0.0, 0.0).mean(1) * is_usable
