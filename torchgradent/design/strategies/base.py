"""What every strategy does: share a step's picks among the outputs, and make them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from functools import partial

import torch
from botorch.models.model import Model
from torch import Tensor

from torchgradent.acquisition.criterion import Entropy
from torchgradent.acquisition.optimize import pareto_picks
from torchgradent.design.candidates import CandidateRule
from torchgradent.design.step import Step
from torchgradent.emulators.base import Effort
from torchgradent.models.base import whole_emulator


class Strategy(ABC):
    """Chooses a step's runs, given the model.

    Attributes:
        candidates: How its candidates are drawn.
        threshold: The slope behind its last pick, if it has one.
    """

    candidates = CandidateRule()
    threshold: float | None = None

    @abstractmethod
    def choose(self, step: Step) -> Tensor:
        """Returns the next `q x d` points, in the user's units."""


class ByOutput(Strategy):
    """A strategy in which each pick serves one column of the outputs."""

    def choose(self, step: Step) -> Tensor:
        columns, picks = [0] * step.q, step.space.rows([])
        if step.surrogate.model.num_outputs > 1:
            odds = self.odds(step)
            columns = odds.multinomial(step.q, replacement=True, generator=step.generator).tolist()
        for column, count in Counter(columns).items():
            X = self.choices(step, column, picks)
            rows = self.pick(step, column, X, step.pending(picks), count)
            picks = torch.cat([picks, X[rows]])
        return picks

    def choices(self, step: Step, column: int, picks: Tensor) -> Tensor:
        """Returns the candidates for one column, given the `picks` so far."""
        return step.candidates(column, picks)

    def odds(self, step: Step) -> Tensor:
        """Returns each column's odds of being served, from its output's error over its range."""
        variance = moments_over_domain(step, step.surrogate.model)[1].nanmean(0)
        odds = torch.zeros_like(variance)
        for name in step.record.served:
            own = list(step.surrogate.columns[name])
            values = step.surrogate.modelled[:, own]
            values = values[~values.isnan()]
            error = variance[own].mean().sqrt() / (values.max() - values.min())
            odds[own] = error * variance[own] / variance[own].sum()
        return odds

    @abstractmethod
    def pick(self, step: Step, column: int, X: Tensor, pending: Tensor, count: int) -> list[int]:
        """Returns the indices of `count` of the candidates `X`. Points are in the user's units."""


@torch.no_grad()
def moments_over_domain(step: Step, model: Model) -> tuple[Tensor, Tensor]:
    """Returns the mean and variance of a model of the features, at points across the domain.

    The variance is NaN where an output is probably missing, unless that is everywhere.
    """
    X = step.covering[:256]
    features = step.space.features(X).to(step.surrogate.device)
    mean, variance = (
        moment.cpu() for moment in whole_emulator(model).thinned().moments(features, Effort.ROUGH)
    )
    for name, own in step.surrogate.columns.items():
        if step.record.gaps[name] and not (missing := step.fitted.failing(X, [name])).all():
            variance[missing, own.start : own.stop] = torch.nan
    return mean, variance


def from_front(criterion: Entropy, step: Step, X: Tensor, count: int) -> list[int]:
    """Returns the indices of `count` of the candidates, each from the criterion's Pareto front."""
    choices = step.space.features(X).to(step.surrogate.device)
    volumes = step.volumes(X).to(choices)
    options = step.settings.preset, step.generator, choices[:0]
    noise = partial(step.surrogate.noise_factors, column=criterion.output or 0)
    more = None, volumes, noise if step.surrogate.noise else None
    return pareto_picks(criterion, count, choices, *options, *more)[0].tolist()
