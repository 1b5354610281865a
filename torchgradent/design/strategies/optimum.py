"""Find the best setting: by expected improvement, or under tolerances by optimism."""

from __future__ import annotations

import math
from functools import partial

import torch
from botorch.utils.safe_math import logmeanexp
from torch import Tensor

from torchgradent._internals import log_expected_excess
from torchgradent.acquisition.criterion import remaining_fraction
from torchgradent.campaign.goal import Goal
from torchgradent.design.step import Step
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.cliffs import SeekCliffs
from torchgradent.maths.distances import is_among
from torchgradent.space.search import PARENTS, children, evolve
from torchgradent.surrogate.forecast import Errors, GoalForecast, merit

# An optimum often lies at the edge of a region that fails, so a point is run while its probability
# of failure is up to this.
MOST_RISK = 0.6
# Under tolerances, a scenario is taken to beat its mean by this many standard deviations.
OPTIMISM = 1.0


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
        picks = step.space.rows([])
        forecast = GoalForecast(step.fitted, self.goal, self.scenarios, step.generator)
        runs = step.record.inputs("ok")
        is_usable = step.fitted.usable_runs(self.goal.names)
        gains = self._gains(step, forecast, runs).where(is_usable, -math.inf)
        leaders = runs[gains.topk(min(PARENTS, len(runs))).indices]
        for _ in range(step.q):
            X = torch.cat([step.covering, self._children(step, leaders, 2 * self.offspring)])
            pick = self._next(step, forecast, X, gains.max(), picks)
            picks = torch.cat([picks, pick[None]])
        return picks

    def _gains(self, step: Step, forecast: GoalForecast, runs: Tensor) -> Tensor:
        """Returns each run's gain on the Gaussian scale, or minus infinity if it misses a limit."""
        if step.settings.noisy:
            scenarios = forecast.at(runs)
            return scenarios.gain.mean(0).where(scenarios.log_met().exp().mean(0) > 0.5, -math.inf)
        gains, sign = self.goal.gains(step.record), self.goal.objective.sign
        gains = sign * (sign * gains).log() if forecast.log else gains
        return gains.where(self.goal.met(step.record), -math.inf)

    def _children(self, step: Step, parents: Tensor, count: int) -> Tensor:
        if step.settings.pool is not None:
            return parents[:0]
        return step.domain.allowed(children(step.space, parents, count, step.generator))

    def _next(
        self, step: Step, forecast: GoalForecast, X: Tensor, best: Tensor, picks: Tensor
    ) -> Tensor:
        pending = step.pending(picks)

        def score(points: Tensor) -> Tensor:
            scenarios, risk = forecast.at(points), forecast.prob_failure(points)
            value, (gain, sd, _) = scenarios.log_met(), scenarios
            if best.isfinite():
                value = (
                    value + sd.log() + log_expected_excess(((gain - best) / sd).clamp(-1e6, 1e6))
                )
            value = logmeanexp(value, 0) + (1 - risk).log() - 1e15 * (risk - MOST_RISK).relu()
            if step.settings.noisy:  # A run teaches little where noise dominates the variance.
                noise, variance = forecast.objective.noise.item(), sd.square().mean(0) + gain.var(0)
                value = value + (1 - (noise / (noise + variance)).sqrt()).log()
            return _less_pending(value, forecast, points, pending)

        breed = partial(self._children, step, count=self.offspring)
        return evolve(score, X, breed, self.rounds)[0][0]


class RobustOptimism(ExpectedImprovement):
    """Finds the setting that may be the best under its errors. Of the points where that setting
    may land, it runs the one whose uncertainty matters most."""

    scenarios, rounds, offspring = 8, 4, 48

    def _next(
        self, step: Step, forecast: GoalForecast, X: Tensor, best: Tensor, picks: Tensor
    ) -> Tensor:
        def score(errors: Errors, points: Tensor) -> Tensor:
            if len(step.taken) % 2:  # Every other run tests what would be the answer.
                return merit(*(each.mean(0) for each in forecast.under(errors, points)))
            merits = merit(*forecast.under(errors, points, OPTIMISM))
            return merits.topk(2, dim=0).values[-1]

        # Few errors are enough to draw up a shortlist.
        rough, errors = (forecast.errors(count, step.generator) for count in (8, 64))
        shortlist = X[score(rough, X).topk(min(self.offspring, len(X))).indices]
        breed = partial(self._children, step, count=self.offspring)
        setting = evolve(partial(score, errors), shortlist, breed, self.rounds)[0][0]

        errors = forecast.errors(256, step.generator)
        near = forecast.landings(setting[None], errors)[0].clamp(*step.space.bounds)
        X = torch.cat([X, step.domain.allowed(near)]) if step.settings.pool is None else X
        value = _doubt(forecast, X, near).log() - _distance(forecast, X, setting).square() / 4
        return X[_less_pending(value, forecast, X, step.pending(picks)).argmax()]


def _doubt(forecast: GoalForecast, X: Tensor, near: Tensor) -> Tensor:
    """Returns the cost of the uncertainty at each point, in the objective's units.

    Uncertainty about safety moves the setting by ten tolerances for each unit of probability. Each
    tolerance costs the objective's spread over the points `near` the setting.
    """
    scenarios, spread = forecast.at(X), forecast.at(near).gain.mean(0).std()
    chance = scenarios.log_met().exp().mean(0) * (works := 1 - forecast.prob_failure(X))
    sd = (scenarios.sd.square().mean(0) + scenarios.gain.var(0)).sqrt()
    return sd * (works > 0.5) + 10 * spread * chance.minimum(1 - chance) + 1e-300


def _distance(forecast: GoalForecast, X: Tensor, setting: Tensor) -> Tensor:
    """Returns each point's distance from the setting, measured in tolerances.

    An input with no tolerance is measured in hundredths of its range.
    """
    space, tolerances = forecast.space, forecast.goal.tolerances
    lengths = 0.01 * space.unit_lengths(setting)
    lengths[[*map(space.index, tolerances)]] = X.new_tensor([*tolerances.values()])
    return ((X - setting) / lengths).norm(dim=-1)


def _less_pending(log_value: Tensor, forecast: GoalForecast, X: Tensor, pending: Tensor) -> Tensor:
    """Discounts a log value by the share of the objective's variance that pending runs leave."""
    if len(pending) == 0:
        return log_value.nan_to_num(-1e30, neginf=-1e30)
    emulator, device = forecast.objective, forecast.deviates.device
    left = remaining_fraction(emulator, X.to(device), pending.to(device)).cpu()
    is_pending = is_among(X, pending)
    return (
        (log_value + left.log()).nan_to_num(-1e30, neginf=-1e30).masked_fill(is_pending, -math.inf)
    )
