"""The front's second objective, kept up to date as the points of a batch are picked."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchgradent.acquisition.criterion import remaining_fraction
from torchgradent.emulators.base import Effort, Emulator
from torchgradent.maths.distances import nearest, spread_indices
from torchgradent.maths.resampling import systematic
from torchgradent.maths.tiles import in_a_block, in_tiles

# The gaps between runs are measured at this many of the candidates.
REFERENCE = 512
# The domain's risk is measured at this many draws from the candidates.
AT_RISK = 160
# Covariances are computed only for a shortlist. It has the best `SHORTLIST` candidates by each of
# two cheap scores, and `DRAWN` draws in proportion to the risk. Each pick adds two to both.
SHORTLIST = 4
DRAWN = 48
# This jitter keeps a correlation matrix invertible when two points coincide.
JITTER = 1e-4
# The gaps count for this much once the best chain has a jump, at which a run removes less variance.
GAPS_AT_JUMP = 0.25


class Variance:
    """The published second objective: the predictive variance at each of `m x d` candidates."""

    def __init__(self, emulator: Emulator, X: Tensor, pending: Tensor) -> None:
        self.emulator = emulator
        self.X = X
        self.pending = pending
        self.variance = emulator.value(X)[1]
        self.rows = torch.arange(len(X), device=X.device)

    def evaluate(self) -> tuple[Tensor, Tensor]:
        """Returns the objective at `rows`, and the share of the variance left by pending runs."""
        fraction = remaining_fraction(self.emulator, self.X, self.pending)
        return self.variance * fraction, fraction

    def add_pending(self, i: Tensor) -> None:
        """Takes the candidate `rows[i]` as pending."""
        self.pending = torch.cat([self.pending, self.X[i][None]])


class Benefit:
    """The default objective, at a shortlist of `m x d` candidates for `q` picks.

    It is the share of the domain's risk, as a rule its variance, that a run would remove, plus
    the share of its squared distance to the nearest run. The first trusts the model. The
    second does not: a model is surest where it has never looked for a cliff.

    `noise_factors` gives the noise at some points as a multiple of the emulator's, if it varies.
    """

    def __init__(
        self,
        emulator: Emulator,
        X: Tensor,
        pending: Tensor,
        q: int,
        risk_of: Callable[[Tensor, Tensor], Tensor],
        noise_factors: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        mean, rough = emulator.value(X, Effort.ROUGH)
        risk = risk_of(mean, rough)
        sample = spread_indices(len(X), REFERENCE, X.device)
        gaps = nearest(X, torch.cat([emulator.train_X, pending]), emulator.width)[0].square()
        self.gap_weight = GAPS_AT_JUMP if emulator.thinned(0).has_jump else 1.0
        self.origin = X[0]
        self.width = emulator.width
        self.places = X[sample]
        self.gaps = gaps[sample]
        drawn, weights = systematic(risk, AT_RISK) if len(X) > AT_RISK else (slice(None), risk)
        self.reference = X[drawn]
        self.risk = weights.to(rough)

        listed = torch.zeros_like(rough, dtype=torch.bool)
        count = min(SHORTLIST + 2 * q, len(X))
        closed = in_tiles(self._closed, X, in_a_block(REFERENCE, X.device))
        for score in (risk * gaps, closed):
            listed[score.topk(count).indices] = True
        listed[systematic(risk, DRAWN + 2 * q)[0]] = True
        self.rows = listed.nonzero()[:, 0]

        self.points = points = torch.cat([X[self.rows], pending])
        self.variance = torch.cat([rough[self.rows], emulator.value(pending, Effort.ROUGH)[1]])
        noise = emulator.noise * (noise_factors(points) if noise_factors else 1.0)
        self.noise = noise / self.variance + JITTER
        # Rows are the points. Columns are the points, then the reference.
        self.correlation = emulator.correlation(points, torch.cat([points, self.reference]), 1)
        self.left = torch.ones_like(self.risk)
        for i in range(len(self.rows), len(points)):
            self.add_pending(i)

    def _squared_distances(self, X: Tensor) -> Tensor:
        here, there = ((points - self.origin) / self.width for points in (X, self.places))
        return torch.cdist(here, there).square()

    def _closed(self, X: Tensor) -> Tensor:
        """Returns the share of the squared distances that a run at each point would remove."""
        closed = (self.gaps - self._squared_distances(X)).clamp(min=0.0).sum(-1)
        return closed / self.gaps.sum().clamp(min=1e-12)

    def evaluate(self) -> tuple[Tensor, Tensor]:
        """Returns the objective at `rows`, and the share of the variance left by pending runs."""
        k = len(self.rows)
        fraction = self.correlation.diagonal()[:k].clamp(min=1e-9)
        across = self.correlation[:k, len(self.points) :]
        explained = (across.square() / (fraction + self.noise[:k])[:, None]).minimum(self.left)
        removed = explained @ self.risk / (self.left @ self.risk)
        return removed + self.gap_weight * self._closed(self.points[:k]), fraction

    def add_pending(self, i: Tensor | int) -> None:
        """Takes `points[i]` as pending, and conditions on it, whatever its output will be."""
        row = self.correlation[i]
        column = self.correlation[:, i]
        pivot = row[i].clamp(min=0.0) + self.noise[i]
        self.left = (self.left - row[len(self.points) :].square() / pivot).clamp(min=JITTER)
        self.correlation = self.correlation - column[:, None] * row / pivot
        self.gaps = self.gaps.minimum(self._squared_distances(self.points[i][None])[0])
