"""Which points to run next, and whether to stop."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchgradent._limits import check_runs, starting_runs_by_level
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.ledger import Ledger
from torchgradent.design.coverage import runs_cover_the_domain
from torchgradent.design.domain import Domain, Received
from torchgradent.design.fidelities import Levels
from torchgradent.design.step import Step
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.cliffs import AsPublished, SeekCliffs
from torchgradent.design.strategies.criteria import RIVALS, MakeCriterion, Rival, UsersOwn
from torchgradent.design.strategies.levels import FindLevels, levels_sought
from torchgradent.design.strategies.optimum import Improve, StandBack, can_pursue
from torchgradent.design.strategies.probability import NarrowProbability
from torchgradent.surrogate.emulation import Emulation
from torchgradent.surrogate.fidelities import Joint


def strategy_for(campaign: Campaign, own: MakeCriterion | None) -> Strategy:
    """That of the next step. `own` is the user's function, if they have one."""
    name, record = campaign.settings.strategy, campaign.record
    if own is not None:
        return UsersOwn(own)
    if name in RIVALS:
        return Rival(RIVALS[name])
    if (goal := campaign.goal) and can_pursue(goal, record):
        return StandBack(goal) if goal.tolerances else Improve(goal)
    if levels := levels_sought(campaign):
        is_found = all(record.crosses(*pair) for pair in levels.items())
        kind = NarrowProbability if record.space.distributions and is_found else FindLevels
        return kind(levels, record)
    return AsPublished() if name == "paper" else SeekCliffs()


class TooDear(Exception):
    """The next run costs more than is left."""


def propose(
    ledger: Ledger,
    emulation: Emulation,
    own: MakeCriterion | None,
    q: int,
    received: Received = None,
    most: float = math.inf,
) -> Tensor:
    """Add `q` pending points that cost at `most` so much, with what was learned on the way.
    `received` is as for a `Domain`."""
    with ledger.proposing:
        campaign, settings = ledger.campaign, ledger.campaign.settings
        check_runs(len(campaign.record.runs) + q)
        if settings.strategy == "custom" and own is None:
            raise ValueError("This campaign has its own `strategy` function. Pass it again.")
        if settings.constrained and emulation.feasible is None:
            raise ValueError("This campaign has its own `feasible` function. Pass it again.")
        choose = _with_levels if campaign.record.space.fidelities else _points
        X, strategy = choose(campaign, emulation, own, q, received)
        if campaign.record.space.cost(X.tolist()) > most:
            raise TooDear
        learned: dict[str, Any] = {}
        if strategy is not None:
            learned = {"model_state": emulation.fit(campaign).state, "latest_state": None}
            learned["last_threshold"] = strategy.threshold
            if campaign.error_is_due:
                learned["errors"] = campaign.errors_with(emulation.errors(campaign))
        ledger.propose(X, learned, campaign.record)
        return X


def _points(
    campaign: Campaign, emulation: Emulation, own: MakeCriterion | None, q: int, received: Received
) -> tuple[Tensor, Strategy | None]:
    """With the strategy, if the model had a say."""
    strategy, allowed = strategy_for(campaign, own), emulation.allowed(campaign.record.space)
    step = Step(campaign, q, Domain(campaign, allowed, received), strategy.candidates)
    if step.needs_model and (surrogate := emulation.try_fit(campaign)):
        return strategy.choose(step, surrogate), strategy
    return step.fill_space(), None


def _with_levels(
    campaign: Campaign, emulation: Emulation, own: MakeCriterion | None, q: int, received: Received
) -> tuple[Tensor, Strategy | None]:
    levels, rows = Levels(campaign, emulation, received), campaign.record.space.rows
    if len(started := levels.fill_space(q, is_blind=False)) == q:
        return rows(started), None
    strategy = strategy_for(levels.truth, own)
    step = levels.step(strategy, started, q - len(started))
    if step.has_a_choice and isinstance(joint := emulation.try_fit(campaign), Joint):
        return rows(levels.choose(strategy, joint, started, q)), strategy
    return rows(levels.fill_space(q, is_blind=True)), None


def has_reached(campaign: Campaign, emulation: Emulation, target_error: float | None) -> bool:
    """Whether the estimated error is that low, and there are runs enough to believe it."""
    record, least = campaign.record, 2 * campaign.settings.initial(campaign.record.space)
    if target_error is None or len(record.successes) < least:
        return False
    if record.space.fidelities:
        view, truth = emulation.of_truth(campaign)
        start = starting_runs_by_level(least // 2, view.record.space.dim, 2)[-1]
        settings = replace(view.settings, num_initial=start)
        return has_reached(replace(view, settings=settings), truth, target_error)
    if not record.informative:
        return False
    if len(record.lengths) < len(record.outputs.names) or emulation.try_fit(campaign) is None:
        return False
    if max(emulation.errors(campaign)[name] for name in record.served) > target_error:
        return False
    return runs_cover_the_domain(campaign, emulation.domain_sample(campaign, 1024))
