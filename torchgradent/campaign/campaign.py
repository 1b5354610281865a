"""Everything that a campaign knows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torchgradent.campaign.goal import Goal
from torchgradent.campaign.goal_text import parse_goal
from torchgradent.campaign.precedent import Precedent
from torchgradent.campaign.record import Record
from torchgradent.campaign.settings import Settings


@dataclass(frozen=True)
class Campaign:
    """A campaign's whole state. The next proposal depends on it alone, so it resumes exactly.

    Attributes:
        record: The runs.
        settings: The user's choices.
        model_state: The deep GP behind the last proposal: its state dict as lists, with the
            number of successful `runs` that it had seen in place of their data.
        last_threshold: The threshold behind the last proposal, which the published rule starts
            from.
        errors: The number of successful runs and each output's estimated error or `None`, at some
            proposals.
        latest_state: The deep GP of every successful run, if it is ahead of `model_state` and was
            saved. It is what `model_state` would become, and is kept so that predictions stay the
            same.
        measurements: The `observations` and `sd` that the command line last calibrated to, and
            the `posterior` that it found.
        precedent: How a program's runs have been read, once some have.
    """

    record: Record
    settings: Settings
    model_state: dict[str, Any] | None = None
    last_threshold: float | None = None
    errors: tuple[tuple[Any, ...], ...] = ()
    latest_state: dict[str, Any] | None = None
    measurements: dict[str, Any] | None = None
    precedent: Precedent | None = None

    def __post_init__(self) -> None:
        self.settings.check_against(self.record.outputs)
        _ = self.goal

    @cached_property
    def goal(self) -> Goal | None:
        """The objectives and the constraints, or `None` if there are neither."""
        own = self.settings
        return parse_goal(own, self.record) if own.objective or own.outcome_constraints else None

    @property
    def levels(self) -> dict[str, float]:
        """The thresholds that the runs look for, by the name of the output."""
        return self.settings.levels(self.record.outputs.names)

    @property
    def thresholds(self) -> dict[str, float]:
        """Each output's level, or else the bound of the first constraint on it alone."""
        limits = reversed(self.goal.limits if self.goal else ())
        return {k.quantity.plain.name: k.bound for k in limits if k.quantity.plain} | self.levels

    @property
    def history(self) -> dict[str, dict[int, float]]:
        """Each output's entries in `errors`, by the number of successful runs."""
        return {
            name: {entry[0]: entry[j] for entry in self.errors if entry[j] is not None}
            for j, name in enumerate(self.record.outputs.names, 1)
        }

    @property
    def error_is_due(self) -> bool:
        """Whether the runs have grown enough for another entry in `errors`."""
        return len(self.record.successes) >= 1.15 * max((n for n, *_ in self.errors), default=0)

    @property
    def latest_error(self) -> float | None:
        """The worst output's estimated error, in the last entry of `errors`."""
        if not self.errors:
            return None
        latest = dict(zip(self.record.outputs.names, self.errors[-1][1:], strict=True))
        return max(filter(None, map(latest.get, self.record.served)), default=None)

    def errors_with(self, errors: Mapping[str, float]) -> tuple[tuple[Any, ...], ...]:
        found = (errors.get(name, math.nan) for name in self.record.outputs.names)
        entry = len(self.record.successes), *(e if math.isfinite(e) else None for e in found)
        return *self.errors, entry

    def with_record(self, record: Record) -> Campaign:
        """Returns the campaign with another record.

        The stored model is kept if the runs that it saw are still the first successful ones.
        """
        record = record.with_seeds(self.settings.seed)
        seen = self.model_state["runs"] if self.model_state else 0
        same = record.successes[:seen] == self.record.successes[:seen]
        same = same and record.lengths == self.record.lengths
        latest = self.latest_state if record.successes == self.record.successes else None
        state = self.model_state if same else None
        return replace(self, record=record, model_state=state, latest_state=latest)

    def with_model(self, record: Record, state: dict[str, Any] | None) -> Campaign:
        """Adds the `state` of a model of the `record`, if that has every successful run."""
        if record.successes != self.record.successes:
            return self
        return replace(self, latest_state=None if state == self.model_state else state)

    def resumed(self, wanted: Record, given: dict[str, Any], path: Path) -> Campaign:
        """Returns the campaign under the `given` settings.

        It raises unless the inputs and outputs are those of `wanted`.
        """
        record = self.record
        for what, own, other in (
            ("bounds", record.space, wanted.space),
            ("outputs", record.outputs, wanted.outputs),
        ):
            if own != other:
                raise ValueError(
                    f"{path} is for other {what}. Expected {other}, but it has {own}. It was left "
                    f"alone. Use its {what}, or make the new design with another checkpoint and "
                    "carry the runs over: "
                    f"design.tell(tg.SequentialDesign.load({str(path)!r}))"
                )
        settings = self.settings.with_given(given)
        same = all(
            getattr(settings, k) == getattr(self.settings, k) for k in ("model", "preset", "noisy")
        )
        # The inputs are equal, but may be spelt otherwise.
        space = wanted.space if wanted.space.spellings else record.space
        space = replace(space, correlations=wanted.space.correlations)
        resumed = replace(self, record=replace(record, space=space), settings=settings)
        if self.settings.observed and not settings.observed:  # They no longer steer, but are kept.
            resumed = replace(resumed, measurements=self.measurements or self.settings.observed)
        if same:
            return resumed
        settings = replace(settings, varied_noise=True)
        return replace(resumed, settings=settings, model_state=None, latest_state=None)
