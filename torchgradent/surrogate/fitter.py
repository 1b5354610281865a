"""Fits a design's model when it is needed, and keeps it until the successful runs change."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch

from torchgradent._threads import one_thread
from torchgradent._warn import warn
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.cautions import about_signal
from torchgradent.campaign.fidelities import record_at
from torchgradent.campaign.record import Record, Run
from torchgradent.running.calls import Call, SimulatorError, takes_names
from torchgradent.space.space import Point, Space
from torchgradent.surrogate.fidelities import fit_joint
from torchgradent.surrogate.fitting import fit_surrogate
from torchgradent.surrogate.surrogate import Surrogate


@dataclass
class Fitter:
    """Fits and caches a design's model. Using it leaves the campaign unchanged.

    Attributes:
        device: Where the model is fitted.
        feasible: The user's function that says whether a point may be run.
        latest: The model that was fitted last.
    """

    device: torch.device
    feasible: Callable[..., object] | None = None
    latest: Surrogate | None = None
    _kept: tuple[tuple[Run, ...], dict[Any, Any]] | None = None
    _warned: frozenset[str] = frozenset()

    def feasibility(self, space: Space) -> Callable[[Point], bool]:
        """Returns a test of one point's feasibility, or raises if `feasible` can't be called."""
        feasible = self.feasible
        if feasible is None:
            return lambda _: True
        with suppress(SimulatorError):  # It may take the seeds, as the simulator does, or not.
            if space.seeds and takes_names(feasible, space.all_names, "feasible"):
                return lambda x: bool(feasible(**space.named(x), **dict.fromkeys(space.seeds, 1)))
        by_name = takes_names(feasible, list(dict(space.inputs)), "feasible")
        return lambda x: bool(Call(feasible, space.named(x) if by_name else x)())

    def kept_for(self, record: Record) -> dict[Any, Any]:
        """Returns a store for results that depend on the finished runs alone."""
        kept = self._kept
        if kept is None or kept[0] != record.finished:
            kept = self._kept = record.finished, {}
        return kept[1]

    def model_of(self, campaign: Campaign) -> Surrogate:
        """Returns the model of every successful run, at every fidelity."""
        record = campaign.record
        if self.latest is None or self.latest.record.successes != record.successes:
            fit = fit_joint if record.space.fidelities.low else fit_surrogate
            with one_thread():
                self.latest = fit(campaign, self.device, self.latest)
            for message in about_signal(record_at(record)):
                if message not in self._warned:
                    self._warned |= {message}
                    warn(message)
        elif self.latest.record is not record:  # The record may have more failures.
            self.latest = self.latest.of(record)
        return self.latest
