"""The best setting that a campaign has found."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchgradent._warn import UnsafeSettingWarning, warn
from torchgradent.campaign.goal import Goal
from torchgradent.maths.random import normal
from torchgradent.maths.resampling import systematic
from torchgradent.maths.tiles import in_a_block
from torchgradent.posteriors.estimates import Best, Outcome
from torchgradent.space.search import children, evolve
from torchgradent.space.units import from_gaussian
from torchgradent.surrogate.fitted import NO_FEASIBLE, FittedCampaign
from torchgradent.surrogate.forecast import SAFE, Errors, GoalForecast, merit

# The search under tolerances has two stages. Each entry gives its numbers of input errors, children
# and rounds.
STAGES = ((64, 96, 6), (512, 24, 6))


class NoBest(RuntimeError):
    """No setting is known to be good."""


@torch.no_grad()
def best_setting(fitted: FittedCampaign, goal: Goal) -> Best:
    record, settings = fitted.record, fitted.campaign.settings
    if absent := [name for name in goal.names if name not in record.lengths]:
        raise NoBest(f"There is no best setting yet, because no run has given {absent[0]!r}.")
    if not fitted.knows_feasible:
        raise NoBest(f"The best setting is not known, because {NO_FEASIBLE}")
    if not goal.tolerances and not settings.noisy:
        return _best_run(fitted, goal)
    generator = Generator("cpu").manual_seed(0)
    forecast = GoalForecast(fitted, goal, 16, generator)
    X = record.train_X[fitted.usable_runs(goal.names)]
    if goal.tolerances:
        X = torch.cat([X[-256:], fitted.domain_sample(256)])
        X, errors = _most_robust(forecast, X, settings.pool is None, generator)
    else:
        errors = Errors(X.new_zeros(1, X.shape[1]), X.new_ones(1))
    if len(X) == 0:
        raise NoBest(
            "There is no best setting yet, because no run is feasible and in the box, and has "
            f"{' and '.join(map(repr, goal.names))}."
        )
    gain, safety = (each.mean(0) for each in forecast.under(errors, X))
    row = merit(gain, safety).argmax()
    _check_safety(goal, chance := safety[row].item())
    outcomes = _outcomes(forecast, X[row], errors, generator)
    absent = [k for k in outcomes if k not in goal.names and fitted.failing(X[row, None], [k])]
    outcomes = {name: own for name, own in outcomes.items() if name not in absent}
    return Best(record.space.named(X[row].tolist()), outcomes, chance)


def _best_run(fitted: FittedCampaign, goal: Goal) -> Best:
    record = fitted.record
    if not (marks := fitted.safe_runs(goal)).any():
        wanted = " and ".join(map(str, goal.limits))
        raise NoBest(
            f"There is no best setting yet, because none of the {len(marks)} successful runs is "
            f"feasible{f' and meets {wanted}' * bool(wanted)}. Make more runs, or ask for less."
        )
    run = record.successes[int(goal.gains(record).masked_fill(~marks, -torch.inf).argmax())]
    values: dict[str, Any] = {
        k: np.array(v) if isinstance(v, tuple) else v for k, v in run.outputs.items()
    }
    outcomes = {k: Outcome(v, 0.0 * abs(v), v, v) for k, v in values.items() if v is not None}
    return Best(record.space.named(run.x), outcomes, 1.0)


def _most_robust(
    forecast: GoalForecast, X: Tensor, may_move: bool, generator: Generator
) -> tuple[Tensor, Errors]:
    """Searches for the best setting under tolerances. Returns it and the errors that judged it."""

    def score(errors: Errors, points: Tensor) -> Tensor:
        rows = in_a_block(8 * len(errors.weights) * len(forecast.deviates), points.device)
        parts = (forecast.under(errors, tile) for tile in points.split(rows))
        return torch.cat([merit(gain.mean(0), safety.mean(0)) for gain, safety in parts])

    def breed(count: int) -> Callable[[Tensor], Tensor]:
        return lambda parents: (born := children(forecast.space, parents, count, generator))[
            forecast.fitted.feasible(born)
        ]

    for size, count, rounds in STAGES:
        errors = forecast.errors(size, generator)._replace(allows_for_drift=True)
        X = evolve(partial(score, errors), X, breed(count), rounds * may_move)[0]
        X = X[: 32 if size == STAGES[0][0] else 1]
    return X, errors


def _check_safety(goal: Goal, chance: float) -> None:
    what = "meet the constraints" if goal.limits else "have the solver work"
    message = f"No setting is known to {what} {SAFE:.0%} of the time. The safest does {chance:.0%}."
    if chance < 0.5:
        raise NoBest(f"{message} Make more runs, or ask for less.")
    if chance < SAFE:
        warn(f"{message} That one is given.", UnsafeSettingWarning)


def _outcomes(
    forecast: GoalForecast, x: Tensor, errors: Errors, generator: Generator
) -> dict[str, Outcome]:
    """Returns each output's noise-free distribution at the setting `x`, if the solver works."""
    surrogate = forecast.fitted.surrogate
    if not forecast.goal.tolerances:
        predictions = surrogate.predict(x[None]).items()
        return {k: Outcome.of(*(field[0] for field in vars(p).values())) for k, p in predictions}
    points = forecast.landings(x[None], errors._replace(allows_for_drift=False))[0]
    odds = errors.weights * forecast.fitted.prob_usable(points, forecast.goal.names)
    rows, times = systematic(odds, 1024)
    emulator = surrogate.emulator.gaussian().thinned()
    moments = emulator.scenarios(points[rows].to(surrogate.device), forecast.deviates)
    mean, variance = (moment.cpu().repeat_interleave(times, 1).flatten(0, 1) for moment in moments)
    draws = mean + variance.sqrt() * normal(mean, generator, len(mean), 1)
    values = from_gaussian(draws, surrogate.units.log.cpu()).numpy()
    fields = values.mean(0), values.std(0), *np.quantile(values, [0.025, 0.975], axis=0)
    return {
        name: Outcome.of(*(field[own.start : own.stop].squeeze() for field in fields))
        for name, own in surrogate.columns.items()
    }
