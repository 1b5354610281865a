"""Narrow the probability that an output is beyond its level, under the inputs' distributions."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from torchgradent.acquisition.criterion import remaining_fraction
from torchgradent.design.step import Step
from torchgradent.design.strategies.levels import FindLevels
from torchgradent.emulators.base import Effort
from torchgradent.maths.distances import distance_to
from torchgradent.maths.resampling import systematic
from torchgradent.surrogate.plateau import Side
from torchgradent.surrogate.probability import Event, sides_left

# Points are drawn `SIZE` at a time, and `IN_DOUBT` of them represent all whose side is uncertain.
SIZE, IN_DOUBT = 1024, 192


def _log_doubt(z: Tensor) -> Tensor:
    """Returns the log probability of being on the other side, with error bars widened by half."""
    return log_ndtr(-z.abs() / 1.5)


class NarrowProbability(FindLevels):
    """Runs the point that is most correlated with those that may be on the wrong side, each
    weighted by its density.

    Attributes:
        event, in_doubt, weights: The event of the last call to `choices`, and its weighted sample
            of the points that may be on the wrong side.
    """

    event: Event
    in_doubt: Tensor
    weights: Tensor

    @torch.no_grad()
    def choices(self, step: Step, column: int, picks: Tensor) -> Tensor:
        space, level = step.space, self.thresholds[step.surrogate.name_of(column)]
        sides = sides_left(step.fitted, column, level) or [1.0]
        # A plateau may have an edge on each side. They take turns.
        side = sides[len(step.taken) % len(sides)]
        self.event = event = Event.of(step.fitted, column, level, side)
        proposal = event.proposal(space, _log_doubt, SIZE, step.generator)
        Z, log_ratios = proposal.draw(SIZE, step.generator)
        X = space.quantiles(ndtr(Z)).clamp(*space.bounds)
        log_weights = log_ratios + _log_doubt(event.scores(X, Effort.ROUGH))
        is_counted = step.fitted.usable(X, event.outputs)
        rows, times = systematic(log_weights.where(is_counted, -1e30).softmax(0), IN_DOUBT)
        self.in_doubt, self.weights = X[rows], times.double()
        return step.candidates(column, picks, self.in_doubt)

    @torch.no_grad()
    def pick(self, step: Step, column: int, X: Tensor, pending: Tensor, count: int) -> list[int]:
        emulator, device = self.event.emulator.thinned(), step.surrogate.device
        near = distance_to(step.space.to_unit(X), step.space.to_unit(self.in_doubt))
        rows = near.topk(min(len(X), IN_DOUBT + count), largest=False).indices
        points, reference = X[rows].to(device), self.in_doubt.to(device)
        value = emulator.correlation(points, reference, 1).square().cpu() @ self.weights
        # A run may tell only its side, which must then be in doubt.
        if isinstance(emulator, Side) or emulator.has_jump:
            z = self.event.scores(X[rows])
            value = value * (ndtr(z) * ndtr(-z)).square()
        chosen: list[int] = []
        for _ in range(count):
            waiting = torch.cat([pending.to(device), points[chosen]])
            left = value * remaining_fraction(emulator, points, waiting).cpu()
            left[chosen] = -1.0
            chosen.append(int(left.argmax()))
        return rows[chosen].tolist()
