"""One step of a campaign: its randomness, its candidates, and how it fills space."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Generator, Tensor

from torchgradent.campaign.matching import match
from torchgradent.design.bisection import on_jump
from torchgradent.design.candidates import (
    CandidateRule,
    between_runs,
    farthest_first,
    latin_hypercube,
)
from torchgradent.design.domain import Domain, Received
from torchgradent.emulators.base import Effort
from torchgradent.maths.distances import is_among
from torchgradent.maths.random import derived_seed
from torchgradent.models.base import whole_emulator
from torchgradent.space.space import Point
from torchgradent.surrogate.failures import safety
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.surrogate import Surrogate

# Once a jump has candidates of its own, each one between runs stands for this volume.
BESIDE_A_JUMP = 0.1


class Step:
    """The context in which a strategy chooses `q` points. The campaign seeds its randomness."""

    def __init__(
        self, fitted: FittedCampaign, q: int, received: Received, rule: CandidateRule
    ) -> None:
        self.fitted = fitted
        self.q = q
        self.rule = rule
        self.domain = Domain(fitted, received)
        self.record = fitted.record
        self.settings = fitted.campaign.settings
        self.space = fitted.space
        self.initial = self.settings.initial(self.space)
        self.taken = self.space.to_unit(self.record.inputs("ok", "failed", "pending"))
        self.generator = self._generator(len(self.taken) + 1)
        self._volumes: dict[Point, float] = {}

    def _generator(self, key: int) -> Generator:
        return Generator("cpu").manual_seed(derived_seed(self.settings.seed, key, 1))

    @property
    def surrogate(self) -> Surrogate:
        return self.fitted.surrogate

    @property
    def has_a_choice(self) -> bool:
        """Whether the outputs so far say anything, and there are points to choose between."""
        if not self.record.informative:
            return False
        return not self.settings.noisy or len(self.covering) >= self.q + len(self.record.pending)

    @cached_property
    def covering(self) -> Tensor:
        """Points that may be run, and that cover the domain."""
        usual = max(self.rule.least, self.rule.per_input * self.space.dim)
        count = max(self.settings.num_candidates or usual, 4 * self.q)
        return self.domain.sample(count, self.q, self.rule.tries, self.generator)

    def _safe(self, X: Tensor, count: int, outputs: Sequence[str] = ()) -> Tensor:
        """Returns the points that are clear of failures, or the `count` safest if too few are.

        A run that is missing any of the `outputs` counts as a failure.
        """
        record = self.record.requiring([k for k in outputs if k in self.record.lengths])
        score = safety(record, self.fitted.broad_prob_failure(X, outputs), X)
        return X[score >= score.topk(min(count, len(X))).values[-1]]

    def fill_space(self) -> Tensor:
        """Returns `q` points: unused ones of the starting Latin hypercube, then the widest gaps."""
        space, X = self.space, self.space.rows([])
        if self.settings.pool is None and len(self.taken) < self.initial:
            U = latin_hypercube(self.initial, space.dim, self._generator(0))
            points = space.spread(space.evened(U), self.settings.widening)
            cube = list(dict.fromkeys(map(tuple, points.tolist())))
            used = match(space, [run.asked or run.x for run in self.record.runs], cube).values()
            start = self.domain.allowed([x for i, x in enumerate(cube) if i not in used])
            count = min(self.q, self.initial - len(self.taken), len(start))
            X = start[farthest_first(space.to_unit(start), self.taken, count)]
        while len(X) < self.q:
            # Where repeats are allowed, the points that have been run least come first.
            times = Counter([run.x for run in self.record.runs] + list(map(tuple, X.tolist())))
            counts = X.new_tensor([times[tuple(x)] for x in self.covering.tolist()])
            rest = self._safe(self.covering[counts == counts.min()], self.q - len(X))
            taken = torch.cat([self.taken, space.to_unit(X)])
            count = min(self.q - len(X), len(rest))
            X = torch.cat([X, rest[farthest_first(space.to_unit(rest), taken, count)]])
        return X

    def candidates(self, column: int, picks: Tensor, own: Tensor | None = None) -> Tensor:
        """Returns the candidates for one output column, without the pending points or `picks`.

        A strategy may add candidates of its `own`.
        """
        space, X = self.space, self.covering
        if self.settings.pool is None and own is not None:
            X = torch.cat([X, self.domain.allowed(own)])
        if self.settings.pool is None and self.rule.between_runs:
            points, Y = self.surrogate.seen
            runs, y = space.to_unit(points), Y[:, column]
            runs, y = runs[~y.isnan()], y[~y.isnan()]
            if y[-500:].max() > y[-500:].min():
                extra = space.from_unit(
                    between_runs(runs, y, len(self.covering) // 2, self.generator)
                )
                X = torch.cat([X, self.domain.allowed(extra), self._on_jump(column, extra)])
        pending = {run.x for run in self.record.pending}
        rows = [x for x in dict.fromkeys(map(tuple, X.tolist())) if x not in pending]
        X = self._safe(space.rows(rows), self.q, [self.surrogate.name_of(column)])
        return X[~is_among(X, picks)]

    def _on_jump(self, column: int, between: Tensor) -> Tensor:
        """Returns candidates on the best chain's jump, if it has one, and notes their volumes.

        The candidates `between` runs then stand for little, or the jump would count twice.
        """
        emulator = self.surrogate.emulator.select([column]).gaussian().thinned(0)
        if not emulator.has_jump:
            return self.covering[:0]
        points, volumes = on_jump(emulator, self.space, self.covering, self.generator)
        self._volumes |= dict.fromkeys(map(tuple, between.tolist()), BESIDE_A_JUMP)
        self._volumes |= zip(map(tuple, points.tolist()), volumes.tolist(), strict=True)
        return self.domain.allowed(points)

    def volumes(self, X: Tensor) -> Tensor:
        """Returns the volume that each candidate stands for. A point of the `covering` has 1."""
        return X.new_tensor([self._volumes.get(x, 1.0) for x in map(tuple, X.tolist())])

    @torch.no_grad()
    def signal_shares(self, X: Tensor, outputs: Sequence[str]) -> Tensor:
        """Returns the share of a run's variance that is not noise, at `m x d` points.

        It is the mean over the `outputs`, and is 1 for an exact simulator.
        """
        surrogate = self.surrogate
        columns = [j for name in outputs for j in surrogate.columns.get(name, ())]
        if not (self.settings.noisy and columns):
            return torch.ones_like(X[:, 0])
        features = self.space.features(X).to(surrogate.device)
        variance = whole_emulator(surrogate.model).thinned().moments(features, Effort.ROUGH)[1]
        shares = variance / (variance + surrogate.modelled_noise(features))
        return shares[:, columns].mean(1).cpu()

    def pending(self, picks: Tensor) -> Tensor:
        """Returns the points of the pending runs, followed by this step's `picks` so far."""
        return torch.cat([self.record.inputs("pending"), picks])
