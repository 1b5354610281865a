"""Puts a generated problem's own simulator in the place of the fitted model, with no doubt.

All that lies between the model and the user still runs: units, fidelities and the analyses.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from benchmarks.generated.problem import COSTS, FIDELITY
from torchgradent.emulators.base import Emulator
from torchgradent.models.base import EmulatorModel
from torchgradent.space.points import PointReader
from torchgradent.space.units import from_features
from torchgradent.surrogate.surrogate import Surrogate, units_of

# The standard deviation of every prediction, in standard values. It only has to exceed rounding.
DOUBT = 1e-8


@dataclass(frozen=True)
class ExactEmulator(Emulator):
    """An emulator whose means are the `function`'s, and whose errors are tiny and all alike."""

    function: Callable
    variance: torch.Tensor
    mixture_size = 1

    def select(self, outputs):
        chosen = list(outputs)
        return replace(
            self,
            train_Y=self.train_Y[:, chosen],
            noise=self.noise[chosen],
            function=lambda X: self.function(X)[:, chosen],
            variance=self.variance[chosen],
        )

    def _moments(self, X, effort):
        return self.function(X), self.variance.repeat(len(X), 1)

    def _correlation(self, X1, X2, order):
        return X1.new_ones(*X1.shape[:-1], X2.shape[-2])


class ExactModel(EmulatorModel):
    def __init__(self, emulator, reader):
        super().__init__()
        self.emulator = emulator
        self.reader = reader

    @property
    def num_outputs(self):
        return len(self.emulator.noise)

    def _emulator(self):
        return self.emulator

    def _point_reader(self):
        return self.reader, torch.device("cpu")


class ExactSurrogate(Surrogate):
    @property
    def _left_out(self):
        """The variance is that of one run, so it has the runs' scatter about the simulator."""
        mean, variance = self.emulator.moments(self.record.train_X)
        scatter = self.record.table([*self.columns]) - mean
        return mean, variance + scatter.square().nanmean(0)


def exact_surrogate(problem, record):
    """Returns the surrogate of a record, whose model maps features to the simulator's outputs."""
    space, units = record.space, units_of(record, torch.device("cpu"))

    @np.errstate(divide="ignore", invalid="ignore")  # With no points, it is tried at the origin.
    def modelled(features):
        X = from_features(space.fields, features).numpy()
        Z = problem.coordinates(X[:, : problem.dim])
        columns = []
        for output in problem.outputs.values():
            standard = output.standard(Z)
            if problem.low_fidelity:
                is_cheap = X[:, -1:] == space.reader.fields[FIDELITY].code(
                    min(COSTS, key=COSTS.get)
                )
                standard = np.where(is_cheap, problem.low_fidelity.standard(output, Z), standard)
            columns.append(output.in_units(standard))
        return units.to_modelled(features, torch.from_numpy(np.hstack(columns)))

    scales = [
        own.growth or own.scale for own in problem.outputs.values() for _ in range(own.length)
    ]
    variance = (DOUBT * torch.tensor(scales, dtype=torch.float64)).square()
    features = space.features(record.train_X)
    width = space.feature_bounds.diff(dim=0)[0]
    emulator = ExactEmulator(features, modelled(features), width, 0 * variance, modelled, variance)
    reader = space.reader if units.is_identity else PointReader.unnamed(len(width))
    return ExactSurrogate(record, ExactModel(emulator, reader), units)


def exact_classifier(problem, space):
    """Returns a stand-in for the classifier of failed runs, which knows the edge of each region.

    It marks a region only if it is shown a failure there, and no success.
    """
    low, high = space.feature_bounds

    def is_in(region, U):
        X = from_features(space.fields, low + (high - low) * U)
        return torch.from_numpy(problem.is_in(region, X.numpy()))

    def classifier(inside, outside, *_, **__):
        shown = [
            region
            for region in (problem.failing, *problem.missing.values())
            if is_in(region, inside).any() and not is_in(region, outside).any()
        ]

        def chances(U):
            marks = [is_in(region, U) for region in shown]
            return sum(marks, U.new_zeros(len(U))).clamp(max=1.0)

        return chances

    return classifier
