"""The best settings that a campaign has found: one for one objective, or else a Pareto front."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
import torch
from botorch.utils.multi_objective import is_non_dominated
from torch import Generator, Tensor

from torchgradent._warn import ExtrapolationWarning, UnsafeSettingWarning, warn
from torchgradent.campaign.cautions import about_early_ends
from torchgradent.campaign.goal import Goal
from torchgradent.campaign.record import Record, Run
from torchgradent.maths.random import normal
from torchgradent.maths.resampling import systematic
from torchgradent.posteriors.estimates import Best, Outcome
from torchgradent.surrogate.fitted import NO_FEASIBLE, FittedCampaign
from torchgradent.surrogate.forecast import band_of
from torchgradent.surrogate.reliable import Judged, Search


class Stage(NamedTuple):
    """One stage of the search for reliable settings.

    Attributes:
        bulk, tail: The sizes of its plain sample, and of its importance sample.
        kept: How many settings it takes over from the stage before.
        rounds, children: The number of its rounds of evolution, and their size.
        steps: The number of its steps of COBYLA, with one objective.
    """

    bulk: int
    tail: int
    kept: int
    rounds: int = 0
    children: int = 0
    steps: int = 0


SCENARIOS = 16
STAGES = (
    Stage(16, 32, 512, rounds=6, children=32),
    Stage(64, 128, 32, rounds=6, children=12, steps=30),
    Stage(256, 512, 6, steps=30),
    Stage(1024, 2048, 1, steps=12),
)
# With several objectives, each stage keeps at least this many settings.
FRONT = 48
# If none that it keeps is safe, it tries this many more.
RESERVES = 12
# Risks within this much of the least, in log odds, count as equal to it.
AS_SAFE = 0.05
# Noise does not explain a result that is this many median errors, about 4 sd, beyond its limit.
PLAINLY = 6.0


class NoBest(RuntimeError):
    """No setting is known to be good."""


@torch.no_grad()
def best_settings(fitted: FittedCampaign, goal: Goal) -> list[Best]:
    """Returns the safe settings that no other beats, with the best first objective first."""
    record = fitted.record
    if absent := [name for name in goal.names if name not in record.lengths]:
        raise NoBest(f"There is no best setting yet, because no run has given {absent[0]!r}.")
    if not fitted.knows_feasible:
        raise NoBest(f"The best setting is not known, because {NO_FEASIBLE}")
    for message in about_early_ends(record, goal.names):
        warn(message, ExtrapolationWarning)
    if not goal.scatters and not fitted.campaign.settings.noisy:
        return _best_runs(fitted, goal)
    if not record.successes:
        raise NoBest("There is no best setting yet, because no run has succeeded.")
    key = "best_settings", fitted.fidelity
    if key not in fitted.kept:
        fitted.kept[key] = _best_by_emulator(fitted, goal)
    _check_safety(goal, fitted.kept[key][0].prob_feasible)
    _warn_of_untried_tails(fitted, goal)
    return copy.deepcopy(fitted.kept[key])


def _warn_of_untried_tails(fitted: FittedCampaign, goal: Goal) -> None:
    """Warns of an uncertain input in whose tail every run has failed, if that tail is likelier
    than the allowed risk. The map of failures can't resolve a region from so few runs."""
    failed = fitted.failed_points(goal.names)
    usable = fitted.record.train_X[fitted.usable_runs(goal.names)]
    for name, own in fitted.space.distributions.items() if len(failed) else ():
        x, others = (X[:, fitted.space.index(name)].numpy() for X in (usable, failed))
        for side, end, share in (
            (1, x.max(), own.frozen.sf(x.max())),
            (-1, x.min(), own.frozen.cdf(x.min())),
        ):
            if share > 1 - goal.reliability and (side * (others - end) > 0).any():
                warn(
                    f"Every run with {name} {'above' if side > 0 else 'below'} {end:.4g} has "
                    f"failed or is missing an output, and that has a probability of {share:.2g}. "
                    "So the setting may be less safe than it seems. Make a run of it out there.",
                    UnsafeSettingWarning,
                )


def _best_by_emulator(fitted: FittedCampaign, goal: Goal) -> list[Best]:
    record = fitted.record
    search = Search(fitted, goal, SCENARIOS, Generator("cpu").manual_seed(0), 0.0, True)
    marks = fitted.usable_runs(goal.names)
    if goal.scatters:
        X = torch.cat([record.train_X[marks][-256:], fitted.domain_sample(256)])
    else:
        believed = marks & ~_plainly_unsafe(fitted, goal)
        X = record.train_X[believed if believed.any() else marks]
    if len(X := search.settings_among(X)) == 0:
        having = f", and has {' and '.join(map(repr, goal.names))}" * bool(goal.names)
        raise NoBest(
            f"There is no best setting yet, because no run is feasible and in the box{having}."
        )
    found = search.leaders(_most_reliable(search, X) if goal.scatters else search.judged(X))
    if not found.gains[0].isfinite().all():
        raise NoBest("There is no best setting, because an objective has no finite value at any.")
    found = found.take(found.gains[:, 0].argsort(descending=True, stable=True))
    return [_described(search, *own) for own in zip(*found, strict=True)]


def _plainly_unsafe(fitted: FittedCampaign, goal: Goal) -> Tensor:
    """Marks the noisy runs whose own results break a constraint by far more than a typical error.

    The emulator may think such a run safe, if it has taken the far side of a jump for noise.
    """
    record = fitted.record
    marks = torch.zeros_like(record.train_X[:, 0], dtype=torch.bool)
    for limit in goal.limits:
        margins = limit.margins(limit.quantity.at_runs(record))
        expected = margins.new_tensor(band_of(fitted, limit.quantity, record.train_X)[0])
        errors = margins - limit.margins(expected[:, None])
        marks |= margins < -PLAINLY * errors.abs().nanmedian()
    return marks


def _objectives(goal: Goal, gains: Tensor) -> dict[str, float]:
    pairs = zip(goal.objectives, gains.tolist(), strict=True)
    return {str(objective): objective.sign * gain + 0.0 for objective, gain in pairs}


def _best_runs(fitted: FittedCampaign, goal: Goal) -> list[Best]:
    record = fitted.record
    if not (marks := fitted.safe_runs(goal)).any():
        wanted = " and ".join(map(str, goal.limits))
        raise NoBest(
            f"There is no best setting yet, because none of the {len(marks)} successful runs is "
            f"feasible{f' and meets {wanted}' * bool(wanted)}. Make more runs, or ask for less."
        )
    gains, rows = goal.gains(record), marks.nonzero()[:, 0]
    rows = rows[is_non_dominated(gains[rows])]
    found = []
    for row in rows[gains[rows, 0].argsort(descending=True, stable=True)].tolist():
        run = record.successes[row]
        outcomes = {k: _of_run(record, run, k) for k, v in run.outputs.items() if v is not None}
        found.append(Best(record.space.named(run.x), outcomes, 1.0, _objectives(goal, gains[row])))
    return found


def _of_run(record: Record, run: Run, name: str) -> Outcome:
    """Returns an output as a run gave it. A curve on its own axis leaves out its gaps."""
    values, axis = np.array(run.outputs[name], float), None
    if name in record.grids:
        axis = np.array(run.recorded[record.outputs.axis_of[name]], float)[np.isfinite(values)]
        values = values[np.isfinite(values)]
    return Outcome.of(values, 0.0 * abs(values), values, values, axis=axis)


def _most_reliable(search: Search, X: Tensor) -> Judged:
    """Searches from the settings `X`, and returns those of the last stage, with the best first."""
    is_front, leaders = len(search.goal.objectives) > 1, None
    for stage in STAGES:
        search.sample(stage.bulk, stage.tail, leaders)
        kept = max(stage.kept, FRONT * is_front)
        found, X = search.judged(X[:kept]), X[kept:]
        if is_front:  # More evolution takes the place of COBYLA.
            found = search.evolved(found, 2 * max(stage.rounds, 2), max(stage.children, 8))
        else:
            found = search.evolved(found, stage.rounds, stage.children)
            found = search.polished(found, 4 / stage.tail, stage.steps) if stage.steps else found
        if not search.is_safe(found).any() and len(X):  # A finer sample may overturn the leaders.
            found, X = search.ranked(found.plus(search.judged(X[:RESERVES]))), X[RESERVES:]
        X, leaders = torch.cat([found.X, X]), search.leaders(found).X[:16]
    if not search.is_safe(found).any():  # The best is taken of those that are about the safest.
        search.allowed = found.risk[0].item() + AS_SAFE
        found = search.polished(search.evolved(search.ranked(found), 4, 8), 0.1, 20)
    return found


def _check_safety(goal: Goal, chance: float) -> None:
    wanted = goal.reliability
    what = "meet the constraints" if goal.limits else "have the solver work"
    message = (
        f"No setting is known to {what} {100 * wanted:.10g}% of the time. The safest does "
        f"{as_safety(chance)}."
    )
    if chance < 0.5:
        raise NoBest(f"{message} Make more runs, or ask for less.")
    if chance < wanted - 1e-15:
        warn(f"{message} That one is given.", UnsafeSettingWarning)


def as_safety(chance: float) -> str:
    """Formats a probability as a percentage, with two figures of what it falls short of 1."""
    places = int(np.clip(-np.log10(max(1 - chance, 1e-300)), 1, 6)) if chance < 1 - 1e-9 else 1
    return f"{chance:.{places}%}"


def _described(search: Search, x: Tensor, gains: Tensor, risk: Tensor) -> Best:
    fitted, goal = search.fitted, search.goal
    outcomes = {
        name: outcome
        for name, outcome in _outcomes(search, x).items()
        if name in goal.names or not fitted.failing(x[None], [name])
    }
    inputs = {k: v for k, v in fitted.space.named(x.tolist()).items() if k not in goal.uncertain}
    return Best(inputs, outcomes, (-risk).sigmoid().item(), _objectives(goal, gains))


def _outcomes(search: Search, x: Tensor) -> dict[str, Outcome]:
    """Returns each output's noise-free distribution at the setting `x`, if the solver works."""
    surrogate = search.fitted.surrogate
    if not search.goal.scatters:
        predictions = surrogate.predict(x[None]).items()
        return {
            k: Outcome.of(*(own[0] for own in p._response), axis=p.axis) for k, p in predictions
        }
    points = search.scatter.landings(x[None], search.bulk)[0]
    rows, times = systematic(search.fitted.prob_usable(points, search.goal.names) + 1e-300, 1024)
    emulator = surrogate.emulator.gaussian().thinned()
    moments = emulator.scenarios(points[rows].to(surrogate.device), search.objectives.deviates)
    mean, variance = (moment.cpu().repeat_interleave(times, 1).flatten(0, 1) for moment in moments)
    draws = mean + variance.sqrt() * normal(mean, search.generator, len(mean), 1)
    values = surrogate.units.warp.cpu().from_gaussian(draws).numpy()
    axes = {name: np.array(grid.places) for name, grid in surrogate.record.grids.items()}
    fields = values.mean(0), values.std(0), *np.quantile(values, [0.025, 0.975], axis=0)
    return {
        name: Outcome.of(*(t[own.start : own.stop].squeeze() for t in fields), axis=axes.get(name))
        for name, own in surrogate.columns.items()
    }
