"""One step of a campaign: which points to run next."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from functools import cached_property

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.analytic import PosteriorStandardDeviation
from botorch.models.model import Model
from torch import Generator, Tensor

from torchgradent._fields import Real
from torchgradent._points import Gate
from torchgradent.acquisition.criterion import Entropy
from torchgradent.acquisition.gradent import GradEnt
from torchgradent.acquisition.level import LevelEnt
from torchgradent.acquisition.optimize import optimize_acqf_pareto
from torchgradent.acquisition.rivals import ALC, MICE, VIGF
from torchgradent.acquisition.threshold import estimate_threshold
from torchgradent.design.campaign import Campaign
from torchgradent.design.candidates import (
    between_runs,
    distance_to,
    farthest_first,
    latin_hypercube,
)
from torchgradent.design.coverage import covers
from torchgradent.design.domain import Domain
from torchgradent.design.failures import safety
from torchgradent.design.matching import match
from torchgradent.design.surrogate import Surrogate, derived_seed
from torchgradent.models.emulator import Effort
from torchgradent.models.user_units import UserUnits, feature_counts

# Makes a criterion from a model and from `r x d` points that cover the domain.
Strategy = Callable[[Model, Tensor], AcquisitionFunction]

RIVALS: dict[str, Strategy] = {
    "alm": lambda model, _: PosteriorStandardDeviation(model),
    "mice": MICE,
    "vigf": lambda model, _: VIGF(model),
    "alc": ALC,
}
MAX_REFERENCE = 1000


class Step:
    """Proposes `q` points, in the user's units. All its randomness comes from the campaign."""

    def __init__(self, campaign: Campaign, q: int, domain: Domain) -> None:
        self.campaign, self.q, self.domain = campaign, q, domain
        self.record, self.settings = campaign.record, campaign.settings
        self.space, self.initial = self.record.space, self.settings.initial(self.record.space)
        self.taken = self.space.to_unit(self.record.inputs("ok", "failed", "pending"))
        self.generator = self._generator(len(self.taken) + 1)

    def _generator(self, key: int) -> Generator:
        return Generator("cpu").manual_seed(derived_seed(self.settings.seed, key, 1))

    @property
    def needs_model(self) -> bool:
        """Whether the start is over, the outputs so far say anything, and there is a choice."""
        if len(self.taken) < self.initial or not self.record.informative:
            return False
        return not self.settings.noisy or len(self.covering) >= self.q + len(self.record.pending)

    @cached_property
    def covering(self) -> Tensor:
        return self.domain.sample(self.q, self.generator)

    def runs_cover_the_domain(self) -> bool:
        space, X = self.space, self.domain.whole(1024).unique(dim=0)
        X = X[torch.randperm(len(X), generator=self.generator, device="cpu")]
        kinds = zip(space.fields, feature_counts(space.fields), strict=True)
        real = X.new_tensor([type(f) is Real for f, count in kinds for _ in range(count)]).bool()
        runs = space.to_unit(self.record.inputs("ok", "failed"))
        return covers(runs, space.to_unit(X), real, max(self.initial, 3 * space.dim))

    @cached_property
    def levels(self) -> dict[str, float]:
        """Those that this step looks for. Until a run crosses one, every other step does."""
        levels, record = self.settings.levels(self.record.outputs.names), self.record
        in_turn = len(self.taken) % 2 == 0
        return {
            name: level
            for name, level in levels.items()
            if record.varies(name) and (in_turn or record.crosses(name, level))
        }

    def _safe(self, X: Tensor, count: int) -> Tensor:
        """The points that are clear of failures, or failing that the `count` safest."""
        score = safety(self.record, self.space.to_unit(X))
        return X[score >= score.topk(min(count, len(X))).values[-1].clamp(max=1.0)]

    def fill_space(self) -> Tensor:
        """The unused points of the starting Latin hypercube, and after them the widest gaps."""
        space, X = self.space, self.space.rows([])
        if self.settings.pool is None and len(self.taken) < self.initial:
            U = latin_hypercube(self.initial, space.dim, self._generator(0))
            cube = list(dict.fromkeys(map(tuple, space.spread(space.evened(U)).tolist())))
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

    def candidates(self, surrogate: Surrogate, column: int | None) -> Tensor:
        space, X = self.space, self.covering
        if self.settings.pool is None and self.settings.strategy != "paper":
            runs = space.to_unit(self.record.inputs("ok"))
            y = surrogate.modelled[:, column or 0]
            runs, y = runs[~y.isnan()], y[~y.isnan()]
            if y[-500:].max() > y[-500:].min():
                extra = space.from_unit(between_runs(runs, y, len(X) // 2, self.generator))
                X = torch.cat([X, self.domain.allowed(extra)])
        pending = {run.x for run in self.record.pending}
        rows = [x for x in dict.fromkeys(map(tuple, X.tolist())) if x not in pending]
        return self._safe(space.rows(rows), self.q)

    def shares(self, surrogate: Surrogate) -> list[tuple[str, int, int]]:
        """The outputs that this step serves, each with its column and its number of picks.

        They are drawn in proportion to their uncertainty, as a share of their range. Outputs with
        a level come before any other, in proportion to the share of the domain that is in doubt.
        """
        names = self.record.served
        if len(surrogate.log) == 1:
            return [(names[0], 0, self.q)]
        X = self.covering[:256]
        means, variances = surrogate.moments(X, Effort.ROUGH)
        variance = variances.mean(0)
        if self.levels:
            means, variances = surrogate.unscaled(X, means, variances)
        odds, owners = torch.zeros_like(variance), dict[int, str]()
        for name in self.levels or names:
            own = list(surrogate.columns[name])
            owners |= dict.fromkeys(own, name)
            if self.levels:
                z = (means[:, own] - self._gaussian_level(name)) / variances[:, own].sqrt()
                odds[own] = torch.special.ndtr(-z.abs()).mean(0).nan_to_num(0.0) + 1e-4 / len(own)
            else:
                values = surrogate.modelled[:, own]
                values = values[~values.isnan()]
                error = variance[own].mean().sqrt() / (values.max() - values.min())
                odds[own] = error * variance[own] / variance[own].sum()
        picks = torch.multinomial(odds, self.q, replacement=True, generator=self.generator)
        return [(owners[j], j, count) for j, count in Counter(picks.tolist()).items()]

    def propose(
        self, surrogate: Surrogate, strategy: Strategy | None
    ) -> tuple[Tensor, float | None]:
        """The points, and the threshold behind the last of them if GradEnt chose it."""
        if strategy is not None:
            X = self.candidates(surrogate, None)
            return self._by_criterion(strategy, surrogate, None, X, X[:0], self.q), None
        picks, threshold = self.space.rows([]), None
        for name, column, count in self.shares(surrogate):
            X = self.candidates(surrogate, column)
            X = X[~(X[:, None] == picks).all(-1).any(-1)]
            if rival := RIVALS.get(self.settings.strategy):
                new = self._by_criterion(rival, surrogate, column, X, picks, count)
            elif name in self.levels:
                new = self._by_level(surrogate, name, column, X, picks, count)
            else:
                new, threshold = self._by_gradent(surrogate, name, column, X, picks, count)
            picks = torch.cat([picks, new])
        return picks, threshold

    def _gaussian_level(self, name: str) -> float:
        return math.log(self.levels[name]) if name in self.record.outputs.log else self.levels[name]

    def _features(self, surrogate: Surrogate, X: Tensor, picks: Tensor) -> tuple[Tensor, Tensor]:
        """Of the candidates, and of the pending runs with the `picks`."""
        pending = torch.cat([self.record.inputs("pending"), picks])
        choices, pending = (self.space.to_model(P).to(surrogate.device) for P in (X, pending))
        return choices, pending

    def _from_front(self, criterion: Entropy, q: int, choices: Tensor) -> list[int]:
        rule = self.settings.preset
        chosen, _ = optimize_acqf_pareto(criterion, q, choices, rule=rule, generator=self.generator)
        return [int((choices == pick).all(-1).nonzero()[0]) for pick in chosen]

    def _by_level(
        self, surrogate: Surrogate, name: str, column: int, X: Tensor, picks: Tensor, q: int
    ) -> Tensor:
        choices, pending = self._features(surrogate, X, picks)
        gate, no_logs = Gate.unnamed(choices.shape[1]), [False] * len(surrogate.log)
        model = UserUnits(surrogate.model, gate, no_logs, surrogate.scales)
        criterion = LevelEnt(model, self._gaussian_level(name), pending, column)
        return X[self._from_front(criterion, q, choices)]

    def _by_gradent(
        self, surrogate: Surrogate, name: str, column: int, X: Tensor, picks: Tensor, q: int
    ) -> tuple[Tensor, float]:
        """Algorithm 1's step, among the candidates `X`, with `picks` pending too."""
        space, rule, model = self.space, self.settings.preset, surrogate.model
        choices, pending = self._features(surrogate, X, picks)
        # There is no slope between the levels of a choice.
        scale = space.model_bounds.diff(dim=0)[0].masked_fill(space.level_features, 1e-9)
        lone = len(surrogate.log) == 1  # Else the last threshold may be in another's units.
        # The default rule needs the steepest slope only roughly, and a sample is cheaper.
        threshold = self.settings.threshold_of(name) or estimate_threshold(
            model,
            choices if rule == "paper" else choices[::8],
            scale=scale,
            rule=rule,
            previous=self.campaign.last_threshold if rule == "paper" and lone else None,
            delta=self.settings.delta,
            generator=self.generator,
            output=column,
        )
        if self.settings.threshold_of(name):  # It is in the user's units.
            model = UserUnits(model, Gate.unnamed(len(scale)), surrogate.log, surrogate.scales)
        criterion = GradEnt(model, threshold, scale=scale, X_pending=pending, output=column)
        return X[self._from_front(criterion, q, choices)], float(threshold)

    @torch.no_grad()
    def _by_criterion(
        self,
        strategy: Strategy,
        surrogate: Surrogate,
        column: int | None,
        X: Tensor,
        picks: Tensor,
        q: int,
    ) -> Tensor:
        """The best of `X` by a rival, for one column, or by a user's criterion, in their units.

        Not every criterion knows about pending points, so a candidate waits its turn while it is
        nearer to a pending run than to a finished one.
        """
        space, model = self.space, surrogate.in_user_units
        if column is not None:
            model = surrogate.model.subset_output([column])

        def seen(points: Tensor) -> Tensor:
            return (points if column is None else space.to_model(points)).to(surrogate.device)

        order = torch.randperm(len(self.covering), generator=self.generator, device="cpu")
        reference = X if strategy is MICE and len(X) <= MAX_REFERENCE else self.covering[order]
        criterion = strategy(model, seen(reference[:MAX_REFERENCE]))
        scores = torch.cat([criterion(seen(tile)[:, None]).cpu() for tile in X.split(2048)])
        if scores.shape != (len(X),) or scores.isnan().all():
            raise ValueError(
                "Expected the criterion to map b x 1 x d points to b numbers, but got "
                f"{'only NaN' if scores.isnan().all() else list(scores.shape)} for b = {len(X)}."
            )
        scores = scores.nan_to_num(-torch.inf, neginf=-torch.inf)
        X = X[scores.argsort(descending=True, stable=True)]
        U = space.to_unit(X)
        pending = space.to_unit(torch.cat([self.record.inputs("pending"), picks]))
        to_finished = distance_to(U, space.to_unit(self.record.inputs("ok")))
        rows: list[int] = []
        for _ in range(q):
            to_pending = distance_to(U, torch.cat([pending, U[rows]]))
            clear = (to_pending > to_finished).nonzero()
            rows.append(int(clear[0] if len(clear) else to_pending.argmax()))
        return X[rows]
