"""Emulate the whole box: Algorithm 1's step, with our rules or the published ones."""

from __future__ import annotations

from typing import Any

from botorch.models.model import Model
from torch import Tensor

from torchgradent.acquisition.gradent import GradEnt
from torchgradent.acquisition.threshold import estimate_threshold
from torchgradent.design.candidates import CandidateRule
from torchgradent.design.step import Step
from torchgradent.design.strategies.base import ByOutput, from_front


class SeekCliffs(ByOutput):
    """Chooses runs by GradEnt, under a threshold that is drawn anew at each step."""

    candidates = CandidateRule(least=400, tries=1)

    def pick(self, step: Step, column: int, X: Tensor, pending: Tensor, count: int) -> list[int]:
        space, model = step.space, step.surrogate.model
        choices, pending = (space.features(P).to(step.surrogate.device) for P in (X, pending))
        # There is no slope between the categories of a choice.
        scale = space.feature_bounds.diff(dim=0)[0].masked_fill(space.level_features, 1e-9)
        self.threshold = step.settings.threshold_of(step.surrogate.name_of(column))
        if self.threshold:  # It is in the user's units.
            model = step.surrogate.on_features(log=True)
        else:
            options = {"scale": scale, "generator": step.generator, "output": column}
            self.threshold = float(self._threshold(step, model, choices, options))
        criterion = GradEnt(model, self.threshold, scale=scale, X_pending=pending, output=column)
        return from_front(criterion, step, X, count)

    def _threshold(self, step: Step, model: Model, choices: Tensor, options: Any) -> Tensor:
        """Estimates the threshold from a subsample, as a rough steepest slope is enough."""
        return estimate_threshold(model, choices[::8], **options)


class AsPublished(SeekCliffs):
    """The published algorithm, in which each threshold follows from the one before."""

    candidates = CandidateRule(least=200, per_input=60, between_runs=False)

    def _threshold(self, step: Step, model: Model, choices: Tensor, options: Any) -> Tensor:
        # With several outputs, the last threshold may be in another's units.
        last = step.fitted.campaign.last_threshold if model.num_outputs == 1 else None
        delta = step.settings.delta
        return estimate_threshold(
            model, choices, rule="paper", previous=last, delta=delta, **options
        )
