"""One step of a campaign: which points to run next."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.analytic import PosteriorStandardDeviation
from botorch.models.model import Model
from torch import Generator, Tensor

from torchgradent.acquisition.gradent import GradEnt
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
from torchgradent.design.failures import safety
from torchgradent.design.record import match
from torchgradent.design.surrogate import derived_seed

# Makes a criterion from a model and from `r x d` points that cover the domain.
Strategy = Callable[[Model, Tensor], AcquisitionFunction]
Feasible = Callable[[Tensor], object]

RIVALS: dict[str, Strategy] = {
    "alm": lambda model, _: PosteriorStandardDeviation(model),
    "mice": MICE,
    "vigf": lambda model, _: VIGF(model),
    "alc": ALC,
}
MAX_REFERENCE = 1000


class Step:
    """Proposes `q` points, in the user's units. All its randomness comes from the campaign."""

    def __init__(self, campaign: Campaign, q: int, feasible: Feasible | None) -> None:
        self.campaign, self.q, self.feasible = campaign, q, feasible
        self.record, self.settings = campaign.record, campaign.settings
        self.space = self.record.space
        self.taken = self.space.to_unit(self.record.inputs("ok", "failed", "pending"))
        self.generator = self._generator(len(self.taken) + 1)

    def _generator(self, key: int) -> Generator:
        return Generator("cpu").manual_seed(derived_seed(self.settings.seed, key, 1))

    @property
    def needs_model(self) -> bool:
        """Whether the start is over, and the outputs so far say anything."""
        return len(self.taken) >= self.settings.initial(self.space.dim) and self.record.informative

    def _allowed(self, X: Tensor) -> Tensor:
        if self.feasible is None:
            return X
        return X[[bool(self.feasible(x.clone())) for x in X]] if len(X) else X

    @cached_property
    def covering(self) -> Tensor:
        """At least `q` feasible points that cover the domain, or what is left of the pool."""
        space, d = self.space, self.space.dim
        if self.settings.pool is not None:
            pool = space.rows(self.settings.pool)
            used = space.rows([run.asked or run.x for run in self.record.runs])
            X = self._allowed(
                pool[sorted(set(range(len(pool))) - set(match(space, used, pool).values()))]
            )
            if len(X) < self.q:
                raise ValueError(
                    f"Asked for {self.q} points, but the pool has run out: {len(X)} of its "
                    f"{len(pool)} candidates are feasible and not yet on record."
                )
            return X
        usual = max(200, 60 * d) if self.settings.strategy == "paper" else 100 * d
        count, X = max(self.settings.num_candidates or usual, 4 * self.q), space.rows([])
        for _ in range(100):
            X = torch.cat(
                [X, self._allowed(space.from_unit(latin_hypercube(count, d, self.generator)))]
            )
            if len(X) >= count:
                break
        if len(X) < self.q:
            raise ValueError(
                f"`feasible` accepted {len(X)} of {100 * count:,} points in the bounds. Narrow "
                "the bounds, or give a pool of `candidates`."
            )
        return X[:count]

    def _safe(self, X: Tensor) -> Tensor:
        """The points that are clear of failures, or failing that the `q` safest."""
        score = safety(self.record, self.space.to_unit(X))
        return X[score >= score.topk(self.q).values[-1].clamp(max=1.0)]

    def fill_space(self) -> Tensor:
        """The unused points of the starting Latin hypercube, and after them the widest gaps."""
        space, initial = self.space, self.settings.initial(self.space.dim)
        X = space.rows([])
        if self.settings.pool is None and len(self.taken) < initial:
            start = space.from_unit(latin_hypercube(initial, space.dim, self._generator(0)))
            start = self._allowed(start)
            used = match(space, space.from_unit(self.taken), start).values()
            start = start[[i for i in range(len(start)) if i not in used]]
            count = min(self.q, initial - len(self.taken), len(start))
            X = start[farthest_first(space.to_unit(start), self.taken, count)]
        if len(X) == self.q:
            return X
        rest, taken = self._safe(self.covering), torch.cat([self.taken, space.to_unit(X)])
        return torch.cat([X, rest[farthest_first(space.to_unit(rest), taken, self.q - len(X))]])

    def candidates(self) -> Tensor:
        space, X = self.space, self.covering
        if self.settings.pool is None and self.settings.strategy != "paper":
            runs, y = space.to_unit(self.record.inputs("ok")), self.record.outputs[:, 0]
            extra = space.from_unit(between_runs(runs, y, len(X) // 2, self.generator))
            X = torch.cat([X, self._allowed(extra)])
        return self._safe(X)

    def by_gradent(self, model: Model, device: torch.device) -> tuple[Tensor, float]:
        """Algorithm 1's step, for a model in model coordinates. Returns the threshold too."""
        space, rule, X = self.space, self.settings.preset, self.candidates()
        choices, pending = (
            space.to_model(P).to(device) for P in (X, self.record.inputs("pending"))
        )
        scale = space.to_model(space.bounds).diff(dim=0)[0]
        previous = self.campaign.last_threshold if rule == "paper" else None
        # The default rule needs the steepest slope only roughly, and a sample is cheaper.
        sample = choices if rule == "paper" else choices[::4]
        threshold = self.settings.threshold or estimate_threshold(
            model,
            sample,
            scale=scale,
            rule=rule,
            previous=previous,
            delta=self.settings.delta,
            generator=self.generator,
        )
        criterion = GradEnt(model, threshold, scale=scale, X_pending=pending)
        picks, _ = optimize_acqf_pareto(
            criterion, self.q, choices, rule=rule, generator=self.generator
        )
        rows = [int((choices == pick).all(-1).nonzero()[0]) for pick in picks]
        return X[rows], float(threshold)

    @torch.no_grad()
    def by_criterion(self, strategy: Strategy, model: Model, device: torch.device) -> Tensor:
        """The best points by any criterion, for a model in the user's units.

        Not every criterion knows about pending points, so a candidate waits its turn while it is
        nearer to a pending run than to a finished one.
        """
        space, X = self.space, self.candidates()
        order = torch.randperm(len(self.covering), generator=self.generator, device="cpu")
        reference = X if strategy is MICE and len(X) <= MAX_REFERENCE else self.covering[order]
        criterion = strategy(model, reference[:MAX_REFERENCE].to(device))
        scores = torch.cat([criterion(tile[:, None].to(device)).cpu() for tile in X.split(2048)])
        if scores.shape != (len(X),) or scores.isnan().all():
            raise ValueError(
                "Expected the criterion to map b x 1 x d points to b numbers, but got "
                f"{'only NaN' if scores.isnan().all() else list(scores.shape)} for b = {len(X)}."
            )
        X = X[
            scores.nan_to_num(-torch.inf, neginf=-torch.inf).argsort(descending=True, stable=True)
        ]
        U, pending = space.to_unit(X), space.to_unit(self.record.inputs("pending"))
        to_finished = distance_to(U, space.to_unit(self.record.inputs("ok")))
        picks: list[int] = []
        for _ in range(self.q):
            to_pending = distance_to(U, torch.cat([pending, U[picks]]))
            clear = (to_pending > to_finished).nonzero()
            picks.append(int(clear[0] if len(clear) else to_pending.argmax()))
        return X[picks]
