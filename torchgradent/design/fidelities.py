"""Choosing the level of each run, where there is a `Fidelity`.

The campaign's strategy picks the point, as if it were to run the truth there. The level is then the
one whose run would remove most of the truth's variance at that point, for its cost. Where
the whole box is emulated, a few runs at the cheapest level's own cliff come before each such pick.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import takewhile

import torch
from torch import Tensor

from torchgradent._limits import starting_runs_by_level
from torchgradent.acquisition.criterion import remaining_fraction
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.fidelities import campaign_at, fidelities_of
from torchgradent.design.candidates import CandidateRule
from torchgradent.design.domain import Domain, Received, TooFew
from torchgradent.design.step import Step
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.cliffs import SeekCliffs
from torchgradent.emulators.base import Effort
from torchgradent.maths.random import derived_seed
from torchgradent.models.base import whole_emulator
from torchgradent.space.space import Point
from torchgradent.surrogate.emulation import Emulation
from torchgradent.surrogate.failures import PATIENCE, failure_map
from torchgradent.surrogate.fidelities import Joint, misleading_in

# Only the truth can show that the model is wrong about the difference between the levels. So it is
# run once the cheaper runs since its last have cost as much as it does, or are this many.
MOST_IN_A_ROW = 20
# A model that has misplaced a cliff blames the difference between the levels, and so asks only for
# the truth. Cheap runs put that right. So many come before each run of the truth, or as many as
# cost a share of it, while the cheap level has so much of the truth's mean variance.
LEAST_IN_A_ROW, SHARE, DOUBT = 8, 0.4, 0.25


class Levels:
    """One step's view of the levels that are worth running.

    Attributes:
        views: By its code, the campaign at each of those levels, from the cheapest to the truth.
    """

    def __init__(self, campaign: Campaign, emulation: Emulation, received: Received) -> None:
        self.campaign, self.emulation, self.received = campaign, emulation, received
        self.levels = levels = fidelities_of(campaign.record)
        self.views = {code: campaign_at(campaign, code) for code in levels.costs}
        self.truth = self.views[levels.truth]
        goal, settings, record = campaign.goal, campaign.settings, self.truth.record
        self.names = [*(goal.names if goal else settings.levels(record.outputs.names))]
        self.names = self.names or [*(record.served or record.outputs.names)]
        misleading = misleading_in(campaign.record)
        for code in levels.field.feature_codes:
            own = self.views[code].record
            given = own.lengths if len(own.finished) >= PATIENCE else self.names
            helps = any(k in given and [code, k] not in misleading for k in self.names)
            if not helps or not self._has_room(code):
                del self.views[code]

    def _has_room(self, code: float) -> bool:
        view = self.views[code]
        size = view.record.space.size if view.settings.pool is None else len(view.settings.pool)
        return size > len(view.record.runs) * (not view.settings.noisy)

    def domain(self, view: Campaign, code: float) -> Domain:
        levels, whole = self.levels, self.received
        allowed = self.emulation.allowed(self.campaign.record.space)
        return Domain(
            view,
            allowed and (lambda x: allowed(levels.at(x, code))),
            whole and (lambda x: levels.without(whole(levels.at(x, code)))),
        )

    def fill_space(self, q: int, is_blind: bool) -> list[Point]:
        """Up to `q` runs of the starting design. If there is no model to go by, then all `q`, with
        the levels in the same proportions."""
        space, order = self.truth.record.space, list[float]()
        sizes = starting_runs_by_level(
            self.truth.settings.initial(space), space.dim, len(self.views)
        )
        starts = dict(zip(self.views, sizes, strict=True))
        counts = {code: len(view.record.runs) for code, view in self.views.items()}
        while len(order) < q:
            code = min(starts, key=lambda code: (counts[code] + 0.5) / starts[code])
            if counts[code] >= starts[code] and not is_blind:
                break
            order.append(code)
            counts[code] += 1
        points = {code: self._spread(code, count) for code, count in Counter(order).items()}
        return [next(points[code]) for code in order]

    def _spread(self, code: float, count: int) -> Iterator[Point]:
        view = self.views[code]
        step = Step(view, count, self.domain(view, code), CandidateRule())
        return (self.levels.at(x, code) for x in step.fill_space().tolist())

    def step(
        self, strategy: Strategy, chosen: list[Point], q: int, code: float | None = None
    ) -> Step:
        """At a level, by default the truth, to which every run under way counts as its own."""
        levels, record = self.levels, self.campaign.record
        view = self.views[code := levels.truth if code is None else code]
        points = [*(run.x for run in record.pending), *chosen]
        own = [levels.without(x) for x in points if code in (x[levels.column], levels.truth)]
        view = replace(
            view,
            record=replace(view.record, pending=()).with_pending(view.record.space.rows(own)),
            settings=replace(
                view.settings, seed=derived_seed(view.settings.seed, len(record.runs))
            ),
        )
        return Step(view, q, self.domain(view, code), strategy.candidates)

    def choose(self, strategy: Strategy, joint: Joint, started: list[Point], q: int) -> list[Point]:
        """`q` runs, of which the first are those `started`."""
        levels, chosen, cheap = self.levels, [*started], next(iter(self.views))
        least = self._least(strategy, joint, cheap)
        may_wait = least and (len(self._streak(chosen)) < least or q - len(chosen) > 1)
        least = least if may_wait and self._is_in_doubt(joint, cheap) else 0

        def picks(code: float) -> Iterator[Point]:
            """To save time, the strategy picks at once all that the level is expected to need."""
            while True:
                left = q - len(chosen)
                truths = (left + min(len(self._streak(chosen)), least)) // (least + 1)
                count = truths if code == levels.truth else left - truths
                step = self.step(strategy, chosen, count, code)
                if code != levels.truth and not _can_choose(step):
                    return
                yield from map(
                    tuple, strategy.choose(step, joint.at(code).of(step.record)).tolist()
                )

        for_cheap, for_truth = picks(cheap), picks(levels.truth)
        while len(chosen) < q:
            if len(self._streak(chosen)) >= least:
                chosen.append(self._assign(joint, next(for_truth), chosen))
            elif (x := next(for_cheap, None)) is None:
                least = 0
            elif levels.at(x, cheap) not in chosen:
                chosen.append(levels.at(x, cheap))
        return chosen

    def _least(self, strategy: Strategy, joint: Joint, cheap: float) -> int:
        """How many runs of this level come before each of the truth, while it is in doubt."""
        is_known = all(joint.knows(cheap, name) for name in self.views[cheap].record.lengths)
        if self.campaign.goal or not isinstance(strategy, SeekCliffs) or not is_known:
            return 0
        return min(LEAST_IN_A_ROW, int(SHARE / self.levels.costs[cheap] + 1e-9))

    @torch.no_grad()
    def _is_in_doubt(self, joint: Joint, cheap: float) -> bool:
        """Whether the level is in doubt itself, on some output that it shares with the truth."""
        view, truth = self.emulation.of_truth(self.campaign)
        X = view.record.space.features(truth.domain_sample(view, 1024)).to(joint.device)

        def variances(code: float) -> dict[str, Tensor]:
            emulator = whole_emulator((level := joint.at(code)).model).thinned()
            variance = emulator.moments(X, Effort.ROUGH)[1]
            return {name: variance[:, own].mean() for name, own in level.columns.items()}

        own, truths = variances(cheap), variances(self.levels.truth)
        return any(own[k] >= DOUBT * truths[k] for k in self.names if k in own and k in truths)

    def _streak(self, chosen: list[Point]) -> list[Point]:
        """The cheap runs since the last of the truth, once these are `chosen`."""
        record, levels = self.campaign.record, self.levels
        points = [*(run.x for run in record.runs), *chosen]
        return [*takewhile(lambda x: x[levels.column] != levels.truth, reversed(points))]

    @torch.no_grad()
    def _assign(self, joint: Joint, x: Point, chosen: list[Point]) -> Point:
        """A point that was picked for the truth, at its level."""
        record, levels, streak = self.campaign.record, self.levels, self._streak(chosen)
        pending = [*(run.x for run in record.pending), *chosen]
        codes = [
            code
            for code, is_open in self._openings.items()
            if is_open(x) and levels.at(x, code) not in chosen
        ]
        if len(streak) >= MOST_IN_A_ROW or levels.cost(streak) > 0.999 or not codes:
            return levels.at(x, levels.truth)
        codes.append(levels.truth)
        points = record.space.rows([levels.at(x, code) for code in codes])
        worth = self._worth(joint, codes, points, record.space.rows(pending))
        rates = worth / points.new_tensor([levels.costs[code] for code in codes])
        return tuple(points[rates.argmax()].tolist())

    @cached_property
    def _openings(self) -> dict[float, Callable[[Point], bool]]:
        return {code: self._opening(code) for code in self.views if code != self.levels.truth}

    def _opening(self, code: float) -> Callable[[Point], bool]:
        """Whether a level may be run at a point, and is likely to work there."""
        view = self.views[code]
        domain, pool = self.domain(view, code), view.settings.pool
        chances = failure_map(view.record)

        def is_open(x: Point) -> bool:
            X = domain.allowed([x] if pool is None or x in pool else [])
            return len(X) > 0 and bool(chances(X) < 0.5)

        return is_open

    def _worth(self, joint: Joint, codes: list[float], points: Tensor, pending: Tensor) -> Tensor:
        """The share of the truth's variance that a run at each of the points would remove, summed
        over the outputs. The points differ only in level, and the last is the truth."""
        space, total = joint.record.space, points.new_zeros(len(points))
        here, pending = (space.features(P).to(joint.device) for P in (points, pending))
        for name in (name for name in self.names if name in self.truth.record.lengths):
            spreads = self.truth.record.table([name]).nan_to_num().std(0)
            column = joint.columns[name][spreads.argmax()]
            emulator = whole_emulator(joint.model).select([column]).thinned()
            variance = emulator.value(here)[1]
            shared = emulator.correlation(here, here[-1:])[:, 0].square()
            # A few chains correlate by chance, but a level can share no more doubt than it has.
            shared = shared.minimum(variance / variance[-1]) / (1 + emulator.noise / variance)
            worth = (shared * remaining_fraction(emulator, here, pending)).cpu().nan_to_num(0.0)
            total += worth * points.new_tensor([joint.knows(code, name) for code in codes])
        return total


def _can_choose(step: Step) -> bool:
    """A cheap level may have no point left that is feasible, while the truth still has."""
    try:
        return step.has_a_choice and len(step.covering) >= step.q
    except TooFew:
        return False
