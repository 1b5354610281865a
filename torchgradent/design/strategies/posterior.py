"""Narrow the posterior of a calibration."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from torchgradent.analysis.observations import Observations
from torchgradent.analysis.posterior import OffTheAxis, Posterior
from torchgradent.design.step import Step
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.cliffs import SeekCliffs
from torchgradent.design.strategies.probability import IN_DOUBT, most_telling
from torchgradent.maths.moments import group_sums
from torchgradent.maths.resampling import systematic

PARTICLES = 128


class NarrowPosterior(Strategy):
    """Runs the point that tells most about the measured values, at draws from the posterior.

    A value counts for as much as the emulator's variance adds to that of its error.
    """

    candidates = SeekCliffs.candidates._replace(between_runs=False)

    def __init__(self, observed: dict[str, Any]) -> None:
        self.observed = observed

    @torch.no_grad()
    def choose(self, step: Step) -> Tensor:
        try:
            with warnings.catch_warnings(action="ignore"):  # The answer gives them.
                given = Observations.parse(step.record, **self.observed)
                posterior = Posterior(step.fitted, given, None, step.generator)
        except OffTheAxis:  # Some later run may go farther.
            return SeekCliffs().choose(step)
        Z = posterior.sample(PARTICLES, roughly=True)[0]
        likelihood, values = posterior.likelihood, posterior.seen.values
        points = posterior.points(Z)
        noise = (values.sd * posterior.errors(Z)[:, values.output]).square()
        doubt = (likelihood.moments(points).variance / noise).log1p() + 1e-300
        of_points = group_sums(doubt.T, values.setting, points.shape[1]).T
        rows, times = systematic(of_points.flatten(), IN_DOUBT)
        in_doubt = points.flatten(0, 1)[rows].clamp(*step.space.bounds)

        worst = int(doubt.sum(0).multinomial(1, generator=step.generator))
        emulator = likelihood.emulator.select([int(likelihood.stencil.nearest[worst])]).gaussian()
        column = step.surrogate.columns[given.outputs[values.output[worst]]][0]
        picks = step.space.rows([])
        X = step.candidates(column, picks, in_doubt)
        weights, pending = times.double(), step.pending(picks)
        return X[most_telling(step, emulator, X, in_doubt, weights, pending, step.q, None)]
