"""The points that a campaign may still run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import compress

import torch
from torch import Generator, Tensor

from torchgradent.campaign.matching import match
from torchgradent.design.candidates import latin_hypercube
from torchgradent.space.space import Point
from torchgradent.surrogate.fitted import FittedCampaign

# A finite space up to this size is listed. A larger one is sampled, and cannot be used up.
MAX_LISTED = 50_000
Received = Callable[[Point], Point] | None


class TooFew(ValueError):
    """Fewer points may be run than were asked for."""


class UsedUp(TooFew):
    """Every point of a finite space has been run, or is pending."""


class Domain:
    """The points of the box or the pool that may still be run.

    It excludes infeasible points and, for a noise-free simulator, those already run or pending.
    `received` maps a point to the one that the simulator gets, if it rounds its inputs. The points
    of `received` include their fidelity, and the domain's do not.
    """

    def __init__(self, fitted: FittedCampaign, received: Received = None) -> None:
        self.fitted = fitted
        self.received = received
        self.record = fitted.record
        self.settings = fitted.campaign.settings
        self.space = fitted.space
        runs = () if self.settings.noisy else self.record.runs
        self.taken = {x for run in runs for x in (run.x, run.asked)}

    def allowed(self, points: Tensor | Sequence[Point]) -> Tensor:
        """Returns those of the `points` that may be run, without repeats."""
        rows = map(tuple, points.tolist()) if isinstance(points, Tensor) else points
        fresh = [x for x in dict.fromkeys(rows) if x not in self.taken]
        kept = self._feasible(fresh)
        if self.received is not None:
            pairs = {x: got for x in kept if (got := self._rounded(x, self.received)) is not None}
            moved = {*self._feasible([got for x, got in pairs.items() if got != x])}
            kept = [x for x, got in pairs.items() if got == x or got in moved]
        return self.space.rows(kept)

    def _feasible(self, points: list[Point]) -> list[Point]:
        """Returns the points that meet `feasible`, and any constraints on the inputs alone."""
        if (goal := self.fitted.campaign.goal) is not None and goal.fences:
            marks = goal.is_within_fences(self.space, self.space.rows(points))
            points = list(compress(points, marks.tolist()))
        return list(compress(points, self.fitted.feasible_among(points)))

    def _rounded(self, x: Point, received: Callable[[Point], Point]) -> Point | None:
        """Returns the point that the simulator would get, unless it is taken or outside the box."""
        fidelities = self.fitted.fidelities
        try:
            rounded = fidelities.without(received(fidelities.at(x, self.fitted.fidelity)))
        except ValueError:  # It is too wide for its field.
            return None
        pairs = zip(self.space.fields, rounded, strict=True)
        is_inside = all(field.lower <= value <= field.upper for field, value in pairs)
        return rounded if rounded == x or (is_inside and rounded not in self.taken) else None

    def sample(self, count: int, q: int, tries: int, generator: Generator) -> Tensor:
        """Returns about `count` points that cover the domain.

        There are at least `q`, unless repeats are allowed. Each Latin hypercube is the best spread
        of `tries` draws.
        """
        d, settings = self.space.dim, self.settings
        least = 1 if settings.noisy else q
        if settings.pool is not None:
            return self._from_pool(settings.pool, q, least)
        if self.space.size <= MAX_LISTED:
            return self._from_list(count, q, least, generator)
        X = self.space.rows([])
        for _ in range(100):
            U = self.space.evened(latin_hypercube(count, d, generator, tries))
            X = torch.cat([X, self.allowed(self.space.spread(U, settings.widening))])
            if len(X) >= count:
                break
        if len(X) < q and self.received is not None and self.taken:
            raise UsedUp("Every point that the format specs can tell apart has been run.")
        if len(X) < q:
            raise TooFew(
                f"`feasible` accepted {len(X)} of {100 * count:,} points in the bounds, with any "
                "constraints on the inputs. Narrow the bounds, or give a pool of `candidates`."
            )
        return X[:count]

    def _from_pool(self, pool: Sequence[Point], q: int, least: int) -> Tensor:
        runs = () if self.settings.noisy else self.record.runs
        used = set(match(self.space, [run.asked or run.x for run in runs], pool).values())
        if len(X := self.allowed([x for i, x in enumerate(pool) if i not in used])) < least:
            raise TooFew(
                f"Asked for {q} points, but the pool has run out: {len(X)} of its "
                f"{len(pool)} candidates are feasible and not yet on record."
            )
        return X

    def _from_list(self, count: int, q: int, least: int, generator: Generator) -> Tensor:
        points, X = self.space.every_point(), self.space.rows([])
        for part in torch.randperm(len(points), generator=generator, device="cpu").split(count):
            if len(X := torch.cat([X, self.allowed(points[part])])) >= count:
                break
        if len(X) < least:
            raise UsedUp(
                f"The space is used up: {len(X)} of its {len(points):,} points are left to run, "
                f"and {q} were asked for. An exact simulator is never sent a point twice. Ask for "
                "fewer, widen the bounds, or pass `noisy=True` if repeats differ."
            )
        return X
