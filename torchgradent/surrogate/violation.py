"""The event that some constraint is broken, and the likeliest point at which one is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.special import log_ndtr, ndtr, ndtri

from torchgradent.campaign.goal import Limit
from torchgradent.emulators.base import Effort, Emulator, Pair
from torchgradent.maths.distances import spread_indices
from torchgradent.maths.moments import mixture_score, outer
from torchgradent.maths.random import normal
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.forecast import CERTAIN, Forecast
from torchgradent.surrogate.probability import Event, Inputs

# The errors of a constraint on a curve are correlated as those of this many of its values.
REPRESENTATIVES = 3
# The search for the likeliest failing point has this many rounds, each of `TRIES` points.
ROUNDS, TRIES = 24, 256


@dataclass(frozen=True)
class Breach:
    """The emulator's belief that one constraint is broken.

    Attributes:
        parts: Emulators of one value each, whose errors are correlated as the constraint's are.
        judge: The event that a lone output is beyond the bound, or else the constraint's forecast.
    """

    parts: Sequence[Emulator]
    judge: Event | Forecast

    @classmethod
    def of(cls, fitted: FittedCampaign, limit: Limit) -> Breach:
        quantity = limit.quantity
        for leaf in quantity.outputs:
            fitted.surrogate.columns_of(leaf.name)
        among = [leaf.among(fitted.surrogate.columns) for leaf in quantity.outputs]
        if quantity.plain and len(among[0]) == 1:
            event = Event.of(fitted, among[0][0], limit.bound, -quantity.sign)
            return cls([event.emulator], event)
        cpu = torch.device("cpu")
        columns = [own[i] for own in among for i in spread_indices(len(own), REPRESENTATIVES, cpu)]
        parts = [fitted.emulator.select([j]).gaussian().thinned() for j in columns]
        return cls(parts, Forecast(fitted, (), [limit], 16, Generator("cpu").manual_seed(0)))

    def scores(self, X: Tensor, effort: Effort) -> Tensor:
        """Returns the probit of the probability that it is broken, at `m x d` points on the CPU."""
        if isinstance(self.judge, Event):
            return self.judge.scores(X, effort)
        # The errors along a curve are alike, so its worst value decides.
        z = -self.judge.at(X).margins.amin(-1)
        return mixture_score(-z.new_full((len(z), 1), len(z)).log(), z)

    def correlation(self, X1: Tensor, X2: Tensor, order: int) -> Tensor:
        each = [part.correlation(X1, X2, order) for part in self.parts]
        return torch.stack(each).mean(0) if each else outer(X1[..., 0], X2[..., 0]) * 0 + 1


@dataclass(frozen=True)
class Broken(Emulator):
    """An emulator of a Gaussian of unit variance, which is positive where any constraint is broken.

    The errors of different constraints are taken to be independent.
    """

    breaches: Sequence[Breach]

    @property
    def has_jump(self) -> bool:
        return any(part.has_jump for own in self.breaches for part in own.parts)

    @property
    def has_plateau(self) -> bool:
        return any(part.has_plateau for own in self.breaches for part in own.parts)

    def select(self, outputs: Sequence[int]) -> Emulator:
        return self

    def thinned(self, chain: int | None = None) -> Emulator:
        thinned = [replace(b, parts=[p.thinned(chain) for p in b.parts]) for b in self.breaches]
        return replace(self, breaches=thinned)

    def _each(self, X: Tensor, effort: Effort) -> Tensor:
        return torch.stack([own.scores(X.cpu(), effort) for own in self.breaches]).to(X)

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        each = self._each(X, effort)
        # The sum of the logarithms rounds to 0 where every constraint is surely met.
        z = -ndtri(log_ndtr(-each).sum(0).exp())
        z = z.where(z.abs() < 7, each.amax(0)).clamp(-CERTAIN, CERTAIN)
        return z[:, None], torch.ones_like(z[:, None])

    def _correlation(self, X1: Tensor, X2: Tensor, order: int) -> Tensor:
        """Weights each constraint's correlation by its share of the doubt at both points."""

        def shares(X: Tensor) -> Tensor:
            each = self._each(X.flatten(0, 1), Effort.ROUGH).view(-1, *X.shape[:2])
            return log_ndtr(-each.abs()).softmax(0).sqrt()

        first = shares(X1)
        weights = outer(first, first if X2 is X1 else shares(X2))
        each = torch.stack([own.correlation(X1, X2, order) for own in self.breaches])
        return (weights * each).sum(0)


def violation_of(fitted: FittedCampaign, limits: Sequence[Limit], outputs: Sequence[str]) -> Event:
    """Returns the event that a run gives the `outputs`, and breaks any of the `limits`."""
    breaches, own = [Breach.of(fitted, limit) for limit in limits], fitted.emulator
    if len(breaches) == 1 and isinstance(event := breaches[0].judge, Event):
        return replace(event, outputs=outputs)
    broken = Broken(own.train_X, None, own.width, own.noise.new_zeros(1), breaches)
    return Event(broken, 0.0, 1.0, fitted, outputs)


def likeliest_point(event: Event, inputs: Inputs, generator: Generator) -> Tensor | None:
    """Returns the point of an event that is nearest the origin in normal scores, if it finds one.

    A cliff gives no gradient to follow, so the search is by random steps that shrink.
    """
    proposal = event.proposal(inputs, log_ndtr, 1024, generator)
    Z = proposal.draw(4096, generator)[0]
    Z, best = torch.cat([0 * Z[:1], Z]), Z[:0]
    for size in torch.logspace(-0.3, -2.3, ROUNDS, device="cpu").tolist():
        X = inputs.quantiles(ndtr(Z))
        is_in = (event.scores(X, Effort.ROUGH) > 0) & event.fitted.usable(X, event.outputs)
        best = torch.cat([best, Z[is_in]])
        if len(best) == 0:
            return None
        best = best[best.norm(dim=1).argmin(), None]
        Z = best + size * normal(best, generator, TRIES, inputs.dim)
    return inputs.quantiles(ndtr(best))[0]
