"""The front's second objective, kept up to date as the points of a batch are picked."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchgradent.acquisition.criterion import remaining_fraction
from torchgradent.emulators.base import Effort, Emulator
from torchgradent.maths.distances import nearest, spread_indices
from torchgradent.maths.resampling import systematic

# So many of the candidates stand for the domain's gaps, and so many draws from them for its risk.
REFERENCE, AT_RISK = 512, 160
# The candidates that are worth a covariance: so many of the best by each of two cheap scores, and
# so many draws in proportion to the risk, with two more of each for each pick.
SHORTLIST, DRAWN = 4, 48
# Keeps a correlation matrix invertible when two points coincide.
JITTER = 1e-4


class Variance:
    """The published objective, at all of `m x d` candidates."""

    def __init__(self, emulator: Emulator, X: Tensor, pending: Tensor) -> None:
        self.emulator, self.X, self.pending = emulator, X, pending
        self.variance = emulator.value(X)[1]
        self.rows = torch.arange(len(X), device=X.device)

    def evaluate(self) -> tuple[Tensor, Tensor]:
        """The objective at `rows`, and the share of the variance that pending runs leave there."""
        fraction = remaining_fraction(self.emulator, self.X, self.pending)
        return self.variance * fraction, fraction

    def add_pending(self, i: Tensor) -> None:
        """Take the candidate `rows[i]` as pending."""
        self.pending = torch.cat([self.pending, self.X[i][None]])


class Benefit:
    """The default objective, at a shortlist of `m x d` candidates for `q` picks.

    It is the share of the domain's risk, as a rule its variance, that a run would remove, plus
    the share of its squared distance to the nearest run. The first trusts the model. The
    second does not: a model is surest where it has never looked for a cliff.
    """

    def __init__(
        self,
        emulator: Emulator,
        X: Tensor,
        pending: Tensor,
        q: int,
        risk_of: Callable[[Tensor, Tensor], Tensor],
    ) -> None:
        mean, rough = emulator.value(X, Effort.ROUGH)
        risk, sample = risk_of(mean, rough), spread_indices(len(X), REFERENCE, X.device)
        gaps = nearest(X, torch.cat([emulator.train_X, pending]), emulator.width)[0].square()
        self.origin, self.width = X[0], emulator.width
        self.places, self.gaps = X[sample], gaps[sample]
        drawn, weights = systematic(risk, AT_RISK) if len(X) > AT_RISK else (slice(None), risk)
        self.reference, self.risk = X[drawn], weights.to(rough)

        listed, count = torch.zeros_like(rough, dtype=torch.bool), min(SHORTLIST + 2 * q, len(X))
        for score in (risk * gaps, torch.cat([*map(self._closed, X.split(4096))])):
            listed[score.topk(count).indices] = True
        listed[systematic(risk, DRAWN + 2 * q)[0]] = True
        self.rows = listed.nonzero()[:, 0]

        self.points = points = torch.cat([X[self.rows], pending])
        self.variance = torch.cat([rough[self.rows], emulator.value(pending, Effort.ROUGH)[1]])
        self.noise = emulator.noise / self.variance + JITTER
        # Rows are the points. Columns are the points, then the reference.
        self.correlation = emulator.correlation(points, torch.cat([points, self.reference]), 1)
        self.left = torch.ones_like(self.risk)
        for i in range(len(self.rows), len(points)):
            self.add_pending(i)

    def _squared_distances(self, X: Tensor) -> Tensor:
        here, there = ((points - self.origin) / self.width for points in (X, self.places))
        return torch.cdist(here, there).square()

    def _closed(self, X: Tensor) -> Tensor:
        """The share of the squared distances that a run at each point would remove."""
        closed = (self.gaps - self._squared_distances(X)).clamp(min=0.0).sum(-1)
        return closed / self.gaps.sum().clamp(min=1e-12)

    def evaluate(self) -> tuple[Tensor, Tensor]:
        """The objective at `rows`, and the share of the variance that pending runs leave there."""
        k = len(self.rows)
        fraction = self.correlation.diagonal()[:k].clamp(min=1e-9)
        across = self.correlation[:k, len(self.points) :]
        explained = (across.square() / (fraction + self.noise[:k])[:, None]).minimum(self.left)
        removed = explained @ self.risk / (self.left @ self.risk)
        return removed + self._closed(self.points[:k]), fraction

    def add_pending(self, i: Tensor | int) -> None:
        """Take `points[i]` as pending: condition on it, whatever its output will be."""
        row, column = self.correlation[i], self.correlation[:, i]
        pivot = row[i].clamp(min=0.0) + self.noise[i]
        self.left = (self.left - row[len(self.points) :].square() / pivot).clamp(min=JITTER)
        self.correlation = self.correlation - column[:, None] * row / pivot
        self.gaps = self.gaps.minimum(self._squared_distances(self.points[i][None])[0])
