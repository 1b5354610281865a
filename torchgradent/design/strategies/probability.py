"""Narrow the probability that a level is passed or a constraint is broken."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from torchgradent.acquisition.criterion import remaining_fraction
from torchgradent.campaign.goal import Goal
from torchgradent.design.step import Step
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.levels import FindLevels
from torchgradent.emulators.base import Effort, Emulator
from torchgradent.maths.distances import distance_to
from torchgradent.maths.resampling import systematic
from torchgradent.surrogate.probability import Event, sides_left
from torchgradent.surrogate.violation import violation_of

# Points are drawn `SIZE` at a time, and `IN_DOUBT` of them represent all whose side is uncertain.
SIZE, IN_DOUBT = 1024, 192


def _log_doubt(z: Tensor) -> Tensor:
    """Returns the log probability of being on the other side, with error bars widened by half."""
    return log_ndtr(-z.abs() / 1.5)


def most_telling(
    step: Step,
    emulator: Emulator,
    X: Tensor,
    in_doubt: Tensor,
    weights: Tensor,
    pending: Tensor,
    count: int,
    sides: Callable[[Tensor], Tensor] | None,
) -> list[int]:
    """Returns the indices of the candidates `X` that are most correlated with weighted points.

    If a run may tell only its side, that must be in doubt. `sides` then gives its probability.
    """
    emulator, device = emulator.thinned(), step.surrogate.device
    near = distance_to(step.space.to_unit(X), step.space.to_unit(in_doubt))
    rows = near.topk(min(len(X), int(weights.sum()) + count), largest=False).indices
    points = X[rows].to(device)
    value = emulator.correlation(points, in_doubt.to(device), 1).square().cpu() @ weights
    value = value * step.signal_shares(X[rows], step.fitted.question.outputs)
    if sides is not None:
        chances = sides(X[rows])
        value = value * (chances * (1 - chances)).square()
    chosen: list[int] = []
    for _ in range(count):
        waiting = torch.cat([pending.to(device), points[chosen]])
        left = value * remaining_fraction(emulator, points, waiting).cpu()
        left[chosen] = -1.0
        chosen.append(int(left.argmax()))
    return rows[chosen].tolist()


class InDoubt:
    """A sample of the points that may be on the wrong side of an event, each by its density."""

    @torch.no_grad()
    def __init__(self, step: Step, event: Event) -> None:
        space = step.space
        proposal = event.proposal(space, _log_doubt, SIZE, step.generator)
        Z, log_ratios = proposal.draw(SIZE, step.generator)
        X = space.quantiles(ndtr(Z)).clamp(*space.bounds)
        log_weights = log_ratios + _log_doubt(event.scores(X, Effort.ROUGH))
        is_counted = step.fitted.usable(X, event.outputs)
        rows, times = systematic(log_weights.where(is_counted, -1e30).softmax(0), IN_DOUBT)
        self.event, self.points, self.weights = event, X[rows], times.double()

    @torch.no_grad()
    def pick(self, step: Step, X: Tensor, pending: Tensor, count: int) -> list[int]:
        event = self.event
        sides = event.chances if event.tells_only_sides else None
        return most_telling(
            step, event.emulator, X, self.points, self.weights, pending, count, sides
        )


class NarrowProbability(FindLevels):
    """Runs the point that tells most about those that may be on the wrong side of a level."""

    in_doubt: InDoubt

    def choices(self, step: Step, column: int, picks: Tensor) -> Tensor:
        level = self.thresholds[step.surrogate.name_of(column)]
        sides = sides_left(step.fitted, column, level) or [1.0]
        # A plateau may have an edge on each side. They take turns.
        side = sides[len(step.taken) % len(sides)]
        self.in_doubt = InDoubt(step, Event.of(step.fitted, column, level, side))
        return step.candidates(column, picks, self.in_doubt.points)

    def pick(self, step: Step, column: int, X: Tensor, pending: Tensor, count: int) -> list[int]:
        return self.in_doubt.pick(step, X, pending, count)


class NarrowViolation(Strategy):
    """Runs the point that tells most about those that may or may not break some constraint."""

    candidates = FindLevels.candidates

    def __init__(self, goal: Goal) -> None:
        self.goal = goal

    def choose(self, step: Step) -> Tensor:
        names, picks = self.goal.names, step.space.rows([])
        in_doubt = InDoubt(step, violation_of(step.fitted, self.goal.limits, names))
        column = step.surrogate.columns[names[len(step.taken) % len(names)]][0]
        X = step.candidates(column, picks, in_doubt.points)
        return X[in_doubt.pick(step, X, step.pending(picks), step.q)]
