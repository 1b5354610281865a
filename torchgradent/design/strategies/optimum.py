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
from torchgradent.campaign.record import Record
from torchgradent.design.step import Step
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.cliffs import SeekCliffs
from torchgradent.space.search import PARENTS, children, evolve
from torchgradent.surrogate.failures import MOST_RISK
from torchgradent.surrogate.optimum import eligible_runs
from torchgradent.surrogate.outlook import Errors, Outlook, merit
from torchgradent.surrogate.surrogate import Surrogate

# Under tolerances, a scenario is taken to beat its mean by so many standard deviations.
OPTIMISM = 1.0


def can_pursue(goal: Goal, record: Record) -> bool:
    """Whether the runs say anything about the goal yet. Until then, the campaign explores."""
    if not {*goal.names} <= record.lengths.keys():
        return False
    if goal.met(record).any():
        return record.varies(goal.objective.name)
    return len(record.runs) % 3 > 0 and all(record.varies(q.name) for q, _ in goal.limits)


class Improve(Strategy):
    """The log expected improvement in the emulator's scenarios, times the chance of being safe."""

    candidates = SeekCliffs.candidates
    # How many scenarios, and how many rounds of so many children refine the candidates.
    scenarios, rounds, brood = 32, 5, 160

    def __init__(self, goal: Goal) -> None:
        self.goal = goal

    @torch.no_grad()
    def choose(self, step: Step, surrogate: Surrogate) -> Tensor:
        feasible, picks = step.domain.feasible_marks, step.space.rows([])
        outlook = Outlook(surrogate, step.campaign, feasible, self.scenarios, step.generator)
        runs = step.record.inputs("ok")
        gains = self._gains(step, outlook, runs).where(
            eligible_runs(step.campaign, feasible), -math.inf
        )
        leaders = runs[gains.topk(min(PARENTS, len(runs))).indices]
        for _ in range(step.q):
            X = torch.cat([step.covering, self._children(step, leaders, 2 * self.brood)])
            pick = self._next(step, outlook, X, gains.max(), picks)
            picks = torch.cat([picks, pick[None]])
        return picks

    def _gains(self, step: Step, outlook: Outlook, runs: Tensor) -> Tensor:
        """Of the successful runs, on the Gaussian scale, or minus infinity if they miss a limit."""
        if step.settings.noisy:
            prospects = outlook.at(runs)
            return prospects.gain.mean(0).where(prospects.log_met().exp().mean(0) > 0.5, -math.inf)
        gains, sign = self.goal.gains(step.record), self.goal.objective.sign
        gains = sign * (sign * gains).log() if outlook.log else gains
        return gains.where(self.goal.met(step.record), -math.inf)

    def _children(self, step: Step, parents: Tensor, count: int) -> Tensor:
        if step.settings.pool is not None:
            return parents[:0]
        return step.domain.allowed(children(step.space, parents, count, step.generator))

    def _next(self, step: Step, outlook: Outlook, X: Tensor, best: Tensor, picks: Tensor) -> Tensor:
        pending = step.pending(picks)

        def score(points: Tensor) -> Tensor:
            prospects, risk = outlook.at(points), outlook.prob_failure(points)
            value, (gain, sd, _) = prospects.log_met(), prospects
            if best.isfinite():
                value = (
                    value + sd.log() + log_expected_excess(((gain - best) / sd).clamp(-1e6, 1e6))
                )
            value = logmeanexp(value, 0) + (1 - risk).log() - 1e15 * (risk - MOST_RISK).relu()
            if step.settings.noisy:  # A run teaches little where the noise is most of the doubt.
                noise, variance = outlook.objective.noise.item(), sd.square().mean(0) + gain.var(0)
                value = value + (1 - (noise / (noise + variance)).sqrt()).log()
            return _less_pending(value, outlook, points, pending)

        breed = partial(self._children, step, count=self.brood)
        return evolve(score, X, breed, self.rounds)[0][0]


class StandBack(Improve):
    """Finds the setting that may be the best under its errors. Of the points where that setting
    may land, it runs the one whose doubt matters most."""

    scenarios, rounds, brood = 8, 4, 48

    def _next(self, step: Step, outlook: Outlook, X: Tensor, best: Tensor, picks: Tensor) -> Tensor:
        def score(errors: Errors, points: Tensor) -> Tensor:
            if len(step.taken) % 2:  # Every other run tests what would be the answer.
                return merit(*(each.mean(0) for each in outlook.under(errors, points)))
            merits = merit(*outlook.under(errors, points, OPTIMISM))
            return merits.topk(2, dim=0).values[-1]

        # Few errors are enough to draw up a shortlist.
        rough, errors = (outlook.errors(count, step.generator) for count in (8, 64))
        shortlist = X[score(rough, X).topk(min(self.brood, len(X))).indices]
        breed = partial(self._children, step, count=self.brood)
        setting = evolve(partial(score, errors), shortlist, breed, self.rounds)[0][0]

        errors = outlook.errors(256, step.generator)
        near = outlook.landings(setting[None], errors)[0].clamp(*step.space.bounds)
        X = torch.cat([X, step.domain.allowed(near)]) if step.settings.pool is None else X
        value = _doubt(outlook, X, near).log() - _distance(outlook, X, setting).square() / 4
        return X[_less_pending(value, outlook, X, step.pending(picks)).argmax()]


def _doubt(outlook: Outlook, X: Tensor, near: Tensor) -> Tensor:
    """At each point, in the objective's units. Doubt about safety moves the setting, by ten
    tolerances for each unit of chance, which cost the objective's spread `near` it."""
    prospects, spread = outlook.at(X), outlook.at(near).gain.mean(0).std()
    chance = prospects.log_met().exp().mean(0) * (works := 1 - outlook.prob_failure(X))
    sd = (prospects.sd.square().mean(0) + prospects.gain.var(0)).sqrt()
    return sd * (works > 0.5) + 10 * spread * chance.minimum(1 - chance) + 1e-300


def _distance(outlook: Outlook, X: Tensor, setting: Tensor) -> Tensor:
    """In tolerances. An input that has none has a hundredth of its range."""
    space, tolerances = outlook.space, outlook.goal.tolerances
    lengths = 0.01 * space.unit_lengths(setting)
    lengths[[*map(space.index, tolerances)]] = X.new_tensor([*tolerances.values()])
    return ((X - setting) / lengths).norm(dim=-1)


def _less_pending(log_value: Tensor, outlook: Outlook, X: Tensor, pending: Tensor) -> Tensor:
    """Times the share of the objective's variance that the pending runs will leave."""
    if len(pending) == 0:
        return log_value.nan_to_num(-1e30, neginf=-1e30)
    emulator, device = outlook.objective, outlook.deviates.device
    left = remaining_fraction(emulator, X.to(device), pending.to(device)).cpu()
    is_pending = (X[:, None] == pending).all(-1).any(-1)
    return (
        (log_value + left.log()).nan_to_num(-1e30, neginf=-1e30).masked_fill(is_pending, -math.inf)
    )
