"""Find the best setting, or a Pareto front, by expected improvement of the hypervolume."""

from __future__ import annotations

import math
from functools import partial

import torch
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.safe_math import logmeanexp
from torch import Tensor

from torchgradent.acquisition.criterion import remaining_fraction
from torchgradent.acquisition.hypervolume import Improvement
from torchgradent.campaign.goal import Goal
from torchgradent.design.step import Step
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.cliffs import SeekCliffs
from torchgradent.maths.distances import is_among
from torchgradent.maths.random import uniform
from torchgradent.space.search import PARENTS, children
from torchgradent.surrogate.forecast import Forecast

# An optimum often lies at the edge of a region that fails, so a point is run while its probability
# of failure is up to this.
MOST_RISK = 0.6


class ExpectedImprovement(Strategy):
    """Maximises expected improvement times the probability of being safe, on a log scale.

    The product is averaged over the emulator's scenarios.
    """

    candidates = SeekCliffs.candidates
    # The number of scenarios, of rounds that refine the candidates, and of children in each round.
    scenarios, rounds, offspring = 32, 5, 160

    def __init__(self, goal: Goal) -> None:
        self.goal = goal

    @torch.no_grad()
    def choose(self, step: Step) -> Tensor:
        goal, picks = self.goal, step.space.rows([])
        forecast = Forecast(
            step.fitted, goal.objectives, goal.limits, self.scenarios, step.generator
        )
        runs = step.record.inputs("ok")
        gains, is_safe = self._gains(step, forecast, runs)
        is_safe &= step.fitted.usable_runs(goal.names)
        for _ in range(step.q):
            leaders = runs[self._leaders(step, gains, is_safe)]
            X = torch.cat([step.covering, self._children(step, leaders, 2 * self.offspring)])
            pending, safe = step.pending(picks), gains[is_safe]
            if len(pending) and len(safe) and len(goal.objectives) > 1:
                # Pending runs are believed, so that a batch spreads along the front.
                believed, is_believed = _expected(forecast, pending)
                safe = torch.cat([safe, believed[is_believed]])
            improvement = Improvement.over(safe, gains) if len(safe) else None
            score = partial(self._score, step, forecast, improvement, pending)
            values = score(X)
            for _ in range(self.rounds):
                parents = X[values.topk(min(PARENTS, len(X))).indices]
                if len(offspring := self._children(step, parents, self.offspring)):
                    X, values = torch.cat([X, offspring]), torch.cat([values, score(offspring)])
            picks = torch.cat([picks, X[values.argmax(), None]])
        return picks

    def _gains(self, step: Step, forecast: Forecast, runs: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the runs' gains on the forecast's scale, and marks those that meet the limits."""
        if step.settings.noisy:
            return _expected(forecast, runs)
        return forecast.on_own_scale(self.goal.gains(step.record)), self.goal.met(step.record)

    def _leaders(self, step: Step, gains: Tensor, is_safe: Tensor) -> Tensor:
        """Returns the rows of the best runs, or of those on the front in a random order."""
        if gains.shape[1] == 1 or not is_safe.any():
            return gains[:, 0].where(is_safe, -math.inf).topk(min(PARENTS, len(gains))).indices
        rows = is_safe.nonzero()[:, 0]
        rows = rows[is_non_dominated(gains[rows])]
        return rows[uniform(gains, step.generator, len(rows)).argsort()]

    def _children(self, step: Step, parents: Tensor, count: int) -> Tensor:
        if step.settings.pool is not None:
            return parents[:0]
        return step.domain.allowed(children(step.space, parents, count, step.generator))

    def _score(
        self,
        step: Step,
        forecast: Forecast,
        improvement: Improvement | None,
        pending: Tensor,
        X: Tensor,
    ) -> Tensor:
        scenarios, risk = forecast.at(X), step.fitted.prob_failure(X, self.goal.names)
        value = scenarios.log_met()
        if improvement is not None:
            value = value + improvement.log_expected(scenarios.gain, scenarios.sd)
        value = logmeanexp(value.nan_to_num(-1e30, neginf=-1e30), 0)
        value = value + (1 - risk).log() - 1e15 * (risk - MOST_RISK).relu()
        if step.settings.noisy:  # A run teaches little where noise dominates the variance.
            value = value + (1 - (1 - step.signal_shares(X, self.goal.names[:1])).sqrt()).log()
        if len(pending):
            device = forecast.deviates.device
            left = remaining_fraction(forecast.leading, X.to(device), pending.to(device))
            value = value + left.cpu().log()
        return value.nan_to_num(-1e30, neginf=-1e30).masked_fill(is_among(X, pending), -math.inf)


def _expected(forecast: Forecast, X: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the mean gains at some points, and marks those that probably meet the limits."""
    scenarios = forecast.at(X)
    gains = scenarios.gain.mean(0)
    return gains, (scenarios.log_met().exp().mean(0) > 0.5) & gains.isfinite().all(1)
