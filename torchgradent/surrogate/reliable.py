"""The search for the best settings that are safe enough, under tolerances and uncertain inputs.

A setting's mean objectives are taken over a plain sample of where it may land. Its risk is taken
over an importance sample, which is adapted, stage by stage, to where the leading settings fail.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Generator, Tensor
from torch.special import ndtri

from torchgradent.campaign.goal import Goal
from torchgradent.inference.importance import Mixture, adapted, joined, wide
from torchgradent.maths.distances import distance_to
from torchgradent.maths.pareto import times_dominated
from torchgradent.maths.random import sobol, uniform
from torchgradent.maths.tiles import in_a_block
from torchgradent.space.fields import Real
from torchgradent.space.scatter import Scatter
from torchgradent.space.search import PARENTS, children
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.forecast import Forecast

# Away from the runs, a switch can be too sure of where a cliff is. So an answer widens tolerances
# for an error in its position, whose standard deviation is this share of the distance to a run.
DRIFT = 0.15
# Under distributions, the emulator's doubt about the constraints is scaled by this.
CAUTION = 1.5
# A risk this far below the allowed one, in log odds, is as good as none.
NEGLIGIBLE = 7.0
# COBYLA ends on either side of its constraint, so it aims this far within, in log odds.
HEADROOM = 0.02


class Judged(NamedTuple):
    """`m x d` settings, their `m x o` mean gains, and the log odds that each is not safe."""

    X: Tensor
    gains: Tensor
    risk: Tensor

    def take(self, rows: Tensor | slice) -> Judged:
        return Judged(*(own[rows] for own in self))

    def plus(self, other: Judged) -> Judged:
        return Judged(*map(torch.cat, zip(self, other, strict=True)))


class Search:
    """Judges and improves a goal's settings, in `count` scenarios.

    With `optimism`, it goes by the second most hopeful scenario, made better by so many standard
    deviations. Otherwise it goes by their mean. An answer `allows_for_drift`.

    Attributes:
        allowed: The log odds of the risk that the goal allows.
        bulk: The normal scores of the plain sample.
        tail, log_weights: The normal scores of the importance sample, and their weights in a mean.
    """

    def __init__(
        self,
        fitted: FittedCampaign,
        goal: Goal,
        count: int,
        generator: Generator,
        optimism: float = 0.0,
        allows_for_drift: bool = False,
    ) -> None:
        self.fitted, self.goal, self.generator, self.optimism = fitted, goal, generator, optimism
        self.scatter = Scatter(fitted.space, goal.uncertain, goal.tolerances)
        self.objectives = Forecast(fitted, goal.objectives, (), count, generator)
        caution = CAUTION if goal.uncertain and not optimism else 1.0
        self.limits = Forecast(fitted, (), goal.conditions, count, generator, caution)
        self.allowed = math.log((1 - goal.reliability) / goal.reliability)
        may_drift = any(limit.quantity.outputs for limit in goal.limits)
        may_drift = may_drift or len(fitted.failed_points(goal.names)) > 0
        self._drifts = allows_for_drift and may_drift and bool(goal.tolerances)
        self._proposal: Mixture | None = None
        self.bulk = self.tail = fitted.space.bounds.new_zeros(1, self.scatter.dim)
        self.log_weights = self.bulk.new_zeros(1)

    # Samples.

    def sample(self, bulk: int, tail: int, leaders: Tensor | None = None) -> None:
        """Draws samples of these sizes. The tail is adapted to the `leaders`, if there are any."""
        half = ndtri(sobol(bulk // 2, self.scatter.dim, self.generator))
        self.bulk = torch.cat([half, -half])
        if leaders is not None:
            log_chance = partial(self._log_unsafe_in_turn, leaders)
            found = adapted(log_chance, half[:0], min(max(tail, 256), 1024), self.generator)
            # Earlier leaders may have failed in other ways, to which the search could return.
            self._proposal = joined(found, self._proposal, 0.75) if self._proposal else found
        self.tail, log_ratios = (self._proposal or wide(half)).draw(tail, self.generator)
        self.log_weights = log_ratios - math.log(tail)

    def _log_unsafe_in_turn(self, X: Tensor, Z: Tensor) -> Tensor:
        """Returns the log chance of being unsafe at each of `Z`, which the settings share out."""
        parts = zip(X, Z.tensor_split(len(X)), strict=True)
        points = torch.cat([self.landings(x[None], own)[0] for x, own in parts])
        return (-self.log_safe(points).expm1()).mean(0).log()

    def landings(self, X: Tensor, Z: Tensor) -> Tensor:
        """Returns the `m x j x d` points where settings land, with any allowance for drift."""
        if not self._drifts:
            return self.scatter.landings(X, Z)
        space, tolerances = self.fitted.space, self.goal.tolerances
        lengths = space.unit_lengths(X)[:, [*map(space.index, tolerances)]]
        sd = (X.new_tensor([*tolerances.values()]) / lengths).square().mean(-1).sqrt()
        runs = space.to_unit(self.scatter.nominal(self.fitted.record.inputs("ok", "failed")))
        drift = DRIFT * distance_to(space.to_unit(X), runs)
        return self.scatter.landings(X, Z, (1 + (drift / sd).square()).sqrt())

    # Judging.

    def log_safe(self, points: Tensor) -> Tensor:
        """Returns the `k x m` log probabilities that points are usable, and meet the limits."""
        usable = self.fitted.prob_usable(points, self.goal.names, self.optimism)
        return self.limits.at(points).log_met(self.optimism) + usable.clamp(min=1e-300).log()

    def prob_safe(self, points: Tensor) -> Tensor:
        return self.log_safe(points).exp().mean(0)

    def _over_scenarios(self, values: Tensor) -> Tensor:
        return values.topk(2, dim=0).values[-1] if self.optimism else values.mean(0)

    def _tiles(self, X: Tensor, Z: Tensor) -> tuple[Tensor, ...]:
        return X.split(in_a_block(8 * len(Z) * len(self.limits.deviates), X.device))

    def gains(self, X: Tensor) -> Tensor:
        """Returns the `m x o` mean gains, in the user's units, over the landings that have any."""

        def of_tile(tile: Tensor) -> Tensor:
            points = self.scatter.landings(tile, self.bulk)
            gain, sd, _ = self.objectives.at(points.flatten(0, 1))
            gain = self.objectives.in_user_units(gain + self.optimism * sd)
            works = self.fitted.prob_usable(points, self.goal.names, self.optimism) + 1e-300
            gain = gain.unflatten(1, works.shape)
            weights = works[..., None] * gain.isfinite()
            means = (gain.nan_to_num(0.0) * weights).sum(2) / weights.sum(2)
            return self._over_scenarios(means.where(~means.isnan(), means.nanmedian(0).values))

        gains = torch.cat([*map(of_tile, self._tiles(X, self.bulk))])
        return gains.where(gains.isfinite(), -math.inf)

    def risk(self, X: Tensor) -> Tensor:
        """Returns the log odds that each setting is not safe."""

        def of_tile(tile: Tensor) -> Tensor:
            points = self.landings(tile, self.tail)
            log_safe = self.log_safe(points.flatten(0, 1)).unflatten(1, points.shape[:2])
            # Each chance is estimated in the way that is accurate when it is small.
            unsafe = -self._over_scenarios(log_safe.expm1() @ self.log_weights.exp())
            safe = (log_safe + self.log_weights.log_softmax(0)).logsumexp(-1)
            safe = safe.amax(0) if self.optimism else safe.logsumexp(0) - math.log(len(safe))
            return unsafe.clamp(min=1e-300).log() - safe

        return torch.cat([*map(of_tile, self._tiles(X, self.tail))])

    def judged(self, X: Tensor) -> Judged:
        """Judges some settings, and returns them with the best first."""
        return self.ranked(Judged(X, self.gains(X), self.risk(X)))

    def is_safe(self, found: Judged) -> Tensor:
        return (found.risk <= self.allowed) & found.gains.isfinite().all(1)

    def ranked(self, found: Judged) -> Judged:
        """Orders the safe settings by how many others beat them, and then the rest by risk."""
        is_safe, m = self.is_safe(found), len(found.X)
        beaten = times_dominated(found.gains, found.gains[is_safe])
        risk = found.risk.where(found.gains.isfinite().all(1), math.inf)
        by_risk = risk.argsort().argsort()
        # A front is put in a random order, so that every part of it has children.
        ties = by_risk / m if found.gains.shape[1] == 1 else uniform(found.X, self.generator, m)
        return found.take((beaten + ties).where(is_safe, m + 1 + by_risk).argsort())

    def leaders(self, found: Judged) -> Judged:
        """Returns the safe settings that no other beats, or else the safest, of ranked ones."""
        is_safe = self.is_safe(found)
        count = int((is_safe & (times_dominated(found.gains, found.gains[is_safe]) == 0)).sum())
        return found.take(slice(max(count, 1) if found.gains.shape[1] > 1 else 1))

    # Improving.

    def settings_among(self, X: Tensor) -> Tensor:
        """Returns the distinct settings of those points that may be run."""
        X = self.scatter.nominal(X).unique(dim=0)
        return X[self.fitted.feasible(X) & self.goal.is_within_fences(self.fitted.space, X)]

    def evolved(self, found: Judged, rounds: int, count: int) -> Judged:
        """Improves ranked settings by evolution, in rounds that each take the risk of `count`.

        That is the costly part, so it is spared on children that a safe setting already beats.
        """
        space, generator = self.fitted.space, self.generator
        for _ in range(rounds * (self.fitted.campaign.settings.pool is None)):
            X = self.settings_among(children(space, found.X[:PARENTS], 3 * count, generator))
            X = X[uniform(X, generator, len(X)).argsort()]
            if len(X := X[~(X[:, None] == found.X).all(-1).any(1)]) == 0:
                continue
            gains = self.gains(X)
            rows = (times_dominated(gains, found.gains[self.is_safe(found)]) == 0).nonzero()[:, 0]
            if len(rows := rows[:count]):
                found = self.ranked(found.plus(Judged(X[rows], gains[rows], self.risk(X[rows]))))
        return found

    def polished(self, found: Judged, reach: float, steps: int) -> Judged:
        """Improves the continuous inputs of the first setting, for one objective, by COBYLA.

        Evolution is slow to follow a curved limit, where few steps are both better and safe.
        """
        space, start, tried = self.fitted.space, found.X[0], dict[bytes, Judged]()
        own = [j for j, f in enumerate(space.fields) if type(f) is Real and not f.distribution]
        if not own or self.fitted.campaign.settings.pool is not None or found.gains.shape[1] > 1:
            return found
        lengths = space.unit_lengths(start)[own]
        low, high = ((space.bounds - start)[:, own] / lengths).numpy()

        def at(step: np.ndarray) -> Judged:
            if step.tobytes() not in tried:
                x = start.clone()
                x[own] += lengths * x.new_tensor(step)
                X = x.clamp(*space.bounds)[None]
                tried[step.tobytes()] = Judged(X, self.gains(X), self.risk(X))
            return tried[step.tobytes()]

        def slacks(step: np.ndarray) -> np.ndarray:
            """Returns how far a step is within the allowed risk, and within each fence."""
            of_risk = (self.allowed - HEADROOM - at(step).risk).clamp(-30.0, NEGLIGIBLE) / 10
            fences = self.goal.fence_margins(space, at(step).X)[0] / fence_scales - 1e-6
            return torch.cat([of_risk, fences.nan_to_num(-1.0)]).numpy()

        corners = start + torch.diag(space.unit_lengths(start))
        moved = self.goal.fence_margins(space, corners) - self.goal.fence_margins(
            space, start[None]
        )
        fence_scales = moved.nan_to_num(0.0).abs().amax(0).clamp(min=1e-300)
        finite = found.gains[found.gains.isfinite()]
        scale = (finite.max() - finite.min()).item() if len(finite) else 0.0
        minimize(
            lambda step: (
                ((found.gains[0] - at(step).gains) / (scale or 1.0))
                .nan_to_num()
                .clamp(-1e3, 1e3)
                .item()
            ),
            np.zeros(len(own)),
            method="COBYLA",
            bounds=[*zip(low, high, strict=True)],
            constraints={"type": "ineq", "fun": slacks},
            options={"rhobeg": reach, "tol": 2e-4, "maxiter": steps + len(own) + 2},
        )
        for each in tried.values():
            found = found.plus(each) if len(self.settings_among(each.X)) else found
        return self.ranked(found)
