"""Choosing the next runs, and the fidelity of each.

The strategy picks a point, as if it were to run the high fidelity there. The run is then made at
the fidelity that would remove most of the high fidelity's variance at that point, for its cost.
Where the whole box is emulated, a few runs at the lowest fidelity's own cliff come before each such
pick. With one fidelity, only the strategy's picks are left.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import fields, replace
from functools import cached_property
from itertools import takewhile

import torch
from torch import Tensor

from torchgradent.acquisition.criterion import remaining_fraction
from torchgradent.design.candidates import CandidateRule
from torchgradent.design.domain import Domain, Received, TooFew
from torchgradent.design.step import Step
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.cliffs import SeekCliffs
from torchgradent.design.strategies.criteria import Rival
from torchgradent.emulators.base import Effort
from torchgradent.maths.random import derived_seed
from torchgradent.models.base import whole_emulator
from torchgradent.space.space import Point
from torchgradent.surrogate.failures import PATIENCE
from torchgradent.surrogate.fidelities import Joint, misleading_in
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.surrogate import Surrogate

# Only the high fidelity can show that the model is wrong about the difference between fidelities.
# So it is run once the low-fidelity runs since its last run have cost as much as it does, or number
# this many.
MOST_IN_A_ROW = 20
# A model that has misplaced a cliff blames the difference between the fidelities, and so asks only
# for the high one. Low-fidelity runs put that right. So each high-fidelity run follows
# `LEAST_IN_A_ROW` runs at the lowest fidelity, or as many as cost `SHARE` of it if that is fewer.
# This holds while the lowest fidelity's mean variance is at least `DOUBT` times the high one's.
LEAST_IN_A_ROW = 8
SHARE = 0.4
DOUBT = 0.25


class _ForChoosing(FittedCampaign):
    """A campaign with the deep GP's own error bars, and nothing that widens them.

    The allowance for a discrepancy is spread over the whole box, so it would draw the runs away
    from the cliff. That for the unreached part of a curve would draw them to where they can't help.
    """

    @cached_property
    def whole_model(self) -> Surrogate:
        model = super().whole_model
        return replace(model, model=model.bare)

    @cached_property
    def surrogate(self) -> Surrogate:
        return self.whole_model.at(self.fidelity)


class Allocation:
    """One proposal's choice among the fidelities.

    Attributes:
        views: The campaign at each fidelity that is worth running, from the lowest to the highest.
        names: The outputs that the runs are to serve.
    """

    def __init__(self, fitted: FittedCampaign, strategy: Strategy, received: Received) -> None:
        # A criterion that the user chose sees the model as they do.
        if (fitted.fidelities.low or fitted.record.grids) and not isinstance(strategy, Rival):
            fitted = _ForChoosing(*(getattr(fitted, field.name) for field in fields(fitted)))
        self.fitted = fitted
        self.strategy = strategy
        self.received = received
        self.fidelities = fitted.fidelities
        self.record = fitted.whole.record
        self.misleading = misleading_in(self.record)
        views = map(fitted.at, self.fidelities.costs)
        self.views = {own.fidelity: own for own in views if own is fitted or self._is_useful(own)}

    @property
    def names(self) -> list[str]:
        record = self.fitted.record
        return [*(self.fitted.question.outputs or record.served or record.outputs.names)]

    @property
    def joint(self) -> Joint:
        """The joint model of the fidelities."""
        model = self.fitted.whole_model
        assert isinstance(model, Joint)
        return model

    def _is_useful(self, low: FittedCampaign) -> bool:
        """Whether a low fidelity may help with some output, and has points left to run."""
        record, settings = low.record, low.campaign.settings
        given = record.lengths if len(record.finished) >= PATIENCE else self.names
        helps = any(k in given and [low.fidelity, k] not in self.misleading for k in self.names)
        size = record.space.size if settings.pool is None else len(settings.pool)
        return helps and size > len(record.runs) * (not settings.noisy)

    def next_runs(self, q: int) -> tuple[list[Point], bool]:
        """Returns `q` points, each with its fidelity, and whether the model had a say in them."""
        started = self._fill_space(q, only_the_start=True)
        if len(started) == q:
            return started, False
        # With one fidelity, a batch that ends the starting design goes on to fill space.
        may_use_model = bool(self.fidelities.low) or not started
        step = self._step(started, q - len(started), self.fidelities.high)
        if may_use_model and step.has_a_choice and self.fitted.can_be_fitted():
            return self._choose(step, started, q), True
        return self._fill_space(q, only_the_start=False), False

    def _fill_space(self, q: int, only_the_start: bool) -> list[Point]:
        """Returns `q` space-filling runs, with the fidelities in the starting design's proportions.

        With `only_the_start`, it returns only those that belong to the starting design.
        """
        starts = dict(zip(self.views, self.fitted.starting_sizes(len(self.views)), strict=True))
        counts = {code: len(view.record.runs) for code, view in self.views.items()}
        order: list[float] = []
        while len(order) < q:
            code = min(starts, key=lambda code: (counts[code] + 0.5) / starts[code])
            if counts[code] >= starts[code] and only_the_start:
                break
            order.append(code)
            counts[code] += 1
        rule = CandidateRule() if self.fidelities.low else self.strategy.candidates
        points = {
            code: iter(Step(self.views[code], count, self.received, rule).fill_space().tolist())
            for code, count in Counter(order).items()
        }
        return [self.fidelities.at(next(points[code]), code) for code in order]

    def _step(self, chosen: list[Point], q: int, code: float) -> Step:
        """Returns a step at one fidelity.

        The high fidelity counts every pending run as its own, whatever that run's fidelity. Each
        fidelity's seed changes with the runs of the others.
        """
        view, fidelities = self.views[code], self.fidelities
        if fidelities.low:
            points = [*(run.x for run in self.record.pending), *chosen]
            own = [x for x in points if code in (fidelities.of(x), fidelities.high)]
            pending = view.space.rows([*map(fidelities.without, own)])
            record = replace(view.record, pending=()).with_pending(pending)
            settings = view.campaign.settings
            settings = replace(settings, seed=derived_seed(settings.seed, len(self.record.runs)))
            view = replace(view, campaign=replace(view.campaign, record=record, settings=settings))
        return Step(view, q, self.received, self.strategy.candidates)

    def _choose(self, first: Step, started: list[Point], q: int) -> list[Point]:
        """Returns `q` runs, beginning with those in `started`.

        `first` is a high-fidelity step for all the remaining runs.
        """
        fidelities, chosen = self.fidelities, [*started]
        lowest = next(iter(self.views))
        least = self._least(lowest)
        may_wait = least and (len(self._streak(chosen)) < least or q - len(chosen) > 1)
        least = least if may_wait and self._is_in_doubt(lowest) else 0

        def picks(code: float) -> Iterator[Point]:
            """Yields a fidelity's picks. To save time, all it should need are chosen at once."""
            while True:
                left = q - len(chosen)
                expensive = (left + min(len(self._streak(chosen)), least)) // (least + 1)
                count = expensive if code == fidelities.high else left - expensive
                is_first = code == fidelities.high and count == first.q and chosen == started
                step = first if is_first else self._step(chosen, count, code)
                if code != fidelities.high and not _can_choose(step):
                    return
                yield from map(tuple, self.strategy.choose(step).tolist())

        for_lowest, for_high = picks(lowest), picks(fidelities.high)
        while len(chosen) < q:
            if len(self._streak(chosen)) >= least:
                chosen.append(self._assign(next(for_high), chosen))
            elif (x := next(for_lowest, None)) is None:
                least = 0
            elif fidelities.at(x, lowest) not in chosen:
                chosen.append(fidelities.at(x, lowest))
        return chosen

    def _least(self, code: float) -> int:
        """Returns how many runs of a fidelity precede each expensive one while it is uncertain."""
        least = min(LEAST_IN_A_ROW, int(SHARE / self.fidelities.costs[code] + 1e-9))
        if not least or self.fitted.question.is_local or not isinstance(self.strategy, SeekCliffs):
            return 0
        return least * all(self.joint.knows(code, k) for k in self.views[code].record.lengths)

    @torch.no_grad()
    def _is_in_doubt(self, code: float) -> bool:
        """Whether a low fidelity is uncertain itself, on some output that the high one has too."""
        X = self.fitted.space.features(self.fitted.domain_sample(1024)).to(self.joint.device)

        def variances(view: FittedCampaign) -> dict[str, Tensor]:
            variance = whole_emulator(view.surrogate.model).thinned().moments(X, Effort.ROUGH)[1]
            return {name: variance[:, own].mean() for name, own in view.surrogate.columns.items()}

        low, high = variances(self.views[code]), variances(self.fitted)
        return any(low[k] >= DOUBT * high[k] for k in self.names if k in low and k in high)

    def _streak(self, chosen: list[Point]) -> list[Point]:
        """Returns the low-fidelity runs since the last high-fidelity one, counting `chosen`."""
        points = [*(run.x for run in self.record.runs), *chosen]
        return [*takewhile(lambda x: self.fidelities.of(x) != self.fidelities.high, points[::-1])]

    @torch.no_grad()
    def _assign(self, x: Point, chosen: list[Point]) -> Point:
        """Chooses the fidelity at which to run a point that was picked for the high one."""
        fidelities, streak = self.fidelities, self._streak(chosen)
        codes = [
            code
            for code in [*self.views][:-1]
            if self._is_open(self.views[code], x) and fidelities.at(x, code) not in chosen
        ]
        if len(streak) >= MOST_IN_A_ROW or fidelities.cost(streak) > 0.999 or not codes:
            return fidelities.at(x, fidelities.high)
        codes.append(fidelities.high)
        points = self.record.space.rows([fidelities.at(x, code) for code in codes])
        pending = self.record.space.rows([*(run.x for run in self.record.pending), *chosen])
        costs = points.new_tensor([fidelities.costs[code] for code in codes])
        return tuple(points[(self._worth(codes, points, pending) / costs).argmax()].tolist())

    def _is_open(self, low: FittedCampaign, x: Point) -> bool:
        """Whether a low fidelity may be run at a point, and is likely to work there."""
        pool = low.campaign.settings.pool
        X = Domain(low, self.received).allowed([x] if pool is None or x in pool else [])
        return len(X) > 0 and bool(low.broad_prob_failure(X) < 0.5)

    def _worth(self, codes: list[float], points: Tensor, pending: Tensor) -> Tensor:
        """Returns the share of the high fidelity's variance that a run at each point would remove,
        summed over the outputs. The points differ only in fidelity, and the last has the high."""
        joint, record = self.joint, self.fitted.record
        total = points.new_zeros(len(points))
        here, pending = (self.record.space.features(P).to(joint.device) for P in (points, pending))
        for name in (name for name in self.names if name in record.lengths):
            column = joint.columns[name][record.table([name]).nan_to_num().std(0).argmax()]
            emulator = whole_emulator(joint.model).select([column]).thinned()
            variance = emulator.value(here)[1]
            shared = emulator.correlation(here, here[-1:])[:, 0].square()
            # A few chains correlate spuriously, but a fidelity can't share more than its variance.
            shared = shared.minimum(variance / variance[-1]) / (1 + emulator.noise / variance)
            worth = (shared * remaining_fraction(emulator, here, pending)).cpu().nan_to_num(0.0)
            total += worth * points.new_tensor([joint.knows(code, name) for code in codes])
        return total


def _can_choose(step: Step) -> bool:
    """Whether a low fidelity has feasible points left. It may run out before the high one does."""
    try:
        return step.has_a_choice and len(step.covering) >= step.q
    except TooFew:
        return False
