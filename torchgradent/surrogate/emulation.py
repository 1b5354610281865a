"""A campaign's model and its estimated errors, kept until the runs change."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from torch import Tensor

from torchgradent._warn import warn
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.cautions import about_signal
from torchgradent.campaign.fidelities import campaign_at, fidelities_of, record_at
from torchgradent.campaign.record import Run
from torchgradent.emulators.base import Effort
from torchgradent.maths.distances import spread_indices
from torchgradent.running.calls import Call, takes_names
from torchgradent.space.space import Point, Space, box_sample
from torchgradent.surrogate.failures import failure_map
from torchgradent.surrogate.fidelities import AtLevel, Joint, fit_joint
from torchgradent.surrogate.probability import Event, Marker
from torchgradent.surrogate.surrogate import Surrogate, TooLarge, fit_surrogate

Allowed = Callable[[Point], bool]
NO_FEASIBLE = (
    "this campaign has a `feasible` function, which its file does not hold. Pass it to `load`."
)
# So many points stand for the box.
SAMPLE = 2048


def marker(allowed: Allowed | None) -> Marker:
    def marks(X: Tensor) -> Tensor:
        found = [True] * len(X) if allowed is None else [allowed(tuple(x)) for x in X.tolist()]
        return torch.tensor(found, dtype=torch.bool, device=X.device)

    return marks


def event_of(surrogate: Surrogate, column: int, level: float, feasible: Marker) -> Event:
    """That a column of the outputs is above a level, which is on its Gaussian scale."""
    emulator, chances = (
        surrogate.emulator.select([column]).gaussian(),
        failure_map(surrogate.record),
    )
    return Event(emulator, level, 1.0, feasible, lambda X: chances(X) > 0.5)


@dataclass
class Emulation:
    """Reading it leaves the campaign as it was. Each method is given the campaign that it is to be
    of, since another thread may have told a result since.

    Attributes:
        feasible: The user's function.
        fitted: The latest model.
    """

    device: torch.device
    feasible: Callable[..., object] | None = None
    fitted: Surrogate | None = None
    _errors: tuple[tuple[Run, ...], dict[str, float]] | None = None
    _said: frozenset[str] = frozenset()
    _truth: tuple[Campaign, OfTruth] | None = None

    def of_truth(self, campaign: Campaign) -> tuple[Campaign, Emulation]:
        """The campaign and its emulation, but with any fidelity held at the truth."""
        if (levels := campaign.record.space.fidelities) is None:
            return campaign, self
        if (
            (kept := self._truth) is None
            or kept[1].whole is not campaign
            or kept[1].parent is not self
        ):
            own = OfTruth(self.device, self.feasible, whole=campaign, parent=self)
            if isinstance(last := self.fitted, Joint) and record_at(last.record).successes:
                own.fitted = last.at()
            kept = self._truth = campaign_at(campaign, levels.truth), own
        return kept

    def allowed(self, space: Space) -> Allowed | None:
        """Whether a point is feasible, unless they all are."""
        if (feasible := self.feasible) is None:
            return None
        by_name = takes_names(feasible, list(dict(space.inputs)), "feasible")
        return lambda x: bool(Call(feasible, space.named(x) if by_name else x)())

    def feasible_marks(self, space: Space) -> Marker:
        """The same, of `m x d` points."""
        return marker(self.allowed(space))

    def fit(self, campaign: Campaign) -> Surrogate:
        if not campaign.record.successes:
            raise RuntimeError(
                "There is no model yet, because no run has succeeded. Call `run`, or `ask` and "
                "`tell`, first."
            )
        if self.fitted is None or self.fitted.record.successes != campaign.record.successes:
            fit = fit_joint if campaign.record.space.fidelities else fit_surrogate
            self.fitted = fit(campaign, self.device, self.fitted)
            for message in about_signal(record_at(campaign.record)):
                if message not in self._said:
                    self._said |= {message}
                    warn(message)
        elif self.fitted.record is not campaign.record:  # It may have more failures.
            self.fitted = self.fitted.of(campaign.record)
        return self.fitted

    def try_fit(self, campaign: Campaign) -> Surrogate | None:
        try:
            return self.fit(campaign)
        except (torch.linalg.LinAlgError, ModelFittingError, TooLarge) as error:
            warn(f"The fit failed, so this step fills space: {error}")
            return None

    def errors(self, campaign: Campaign) -> dict[str, float]:
        """Each output's root mean variance, over its range, where runs are feasible and work.

        It is NaN for an output that has not varied: the model then knows nothing of its scale.
        """
        if (record := campaign.record).space.fidelities:
            view, truth = self.of_truth(campaign)
            return truth.errors(view)
        if self._errors is None or self._errors[0] != record.finished:
            if campaign.settings.constrained and self.feasible is None:
                warn(f"The error is estimated over the whole box, because {NO_FEASIBLE}")
            X, errors = self.domain_sample(campaign, SAMPLE), {}
            works = failure_map(record)(X) <= 0.5
            predictions = self.fit(campaign).predict(X[works] if works.any() else X, Effort.ROUGH)
            for name, prediction in predictions.items():
                values = np.append(record.table([name]).numpy(), prediction.mean)
                span, size = np.nanmax(values) - np.nanmin(values), np.mean(prediction.sd**2) ** 0.5
                errors[name] = float(size / span) if record.varies(name) else math.nan
            self._errors = record.finished, errors
        return self._errors[1]

    def domain_sample(self, campaign: Campaign, count: int) -> Tensor:
        """About so many feasible points that stand for the box or the pool, the same each time."""
        pool, space = campaign.settings.pool, campaign.record.space
        for size in (count, 8 * count, 64 * count):  # More, if little of it is feasible.
            X = box_sample(space, size) if pool is None else space.rows(pool)
            X = X[spread_indices(len(X), size, X.device)]
            kept = X[self.feasible_marks(space)(X)]
            if len(kept) >= count / 8 or len(X) < size:
                break
        return kept if len(kept) else campaign.record.inputs("ok")


@dataclass(kw_only=True)
class OfTruth(Emulation):
    """Of the truth's campaign. It reads the model that its `parent` has of the `whole` one."""

    whole: Campaign
    parent: Emulation

    def allowed(self, space: Space) -> Allowed | None:
        levels = fidelities_of(self.whole.record)
        allowed = self.parent.allowed(self.whole.record.space)
        return allowed and (lambda x: allowed(levels.at(x, levels.truth)))

    def fit(self, campaign: Campaign) -> Surrogate:
        if not campaign.record.successes:
            levels = fidelities_of(self.whole.record)
            raise RuntimeError(
                f"The truth cannot be known yet, because no run with {levels.name} = "
                f"{levels.field.value(levels.truth)!r} has succeeded. Make some."
            )
        joint = self.parent.fit(self.whole)
        assert isinstance(joint, Joint)
        if not isinstance(self.fitted, AtLevel) or self.fitted.joint is not joint.inner:
            self.fitted = joint.at()
        if self.fitted.record is not campaign.record:
            self.fitted = self.fitted.of(campaign.record)
        return self.fitted
