"""The one map between a user's units and a model's.

A model sees *features*: the inputs, as logarithms where their scale is logarithmic, and with a
column for each category of a choice. An output is *Gaussian* in the user's units, or on a log scale
in its logarithm. What is *modelled* is that, less any centre and scale of each category.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgradent.space.fields import Choice, Field, Real


def to_features(fields: Sequence[Field], X: Tensor) -> Tensor:
    """Converts `... x d` points to features.

    A choice is one-hot encoded, so its categories have no order. A `Fidelity` has no column for its
    high fidelity.
    """
    columns = []
    for field, x in zip(fields, X.split(1, -1), strict=True):
        if isinstance(field, Choice):
            x = (x == x.new_tensor(field.feature_codes)).to(x.dtype)
        columns.append(x.log() if field.log else x)
    return torch.cat(columns, -1)


def from_features(fields: Sequence[Field], features: Tensor) -> Tensor:
    columns = []
    for field, f in zip(fields, features.split(feature_counts(fields), -1), strict=True):
        if isinstance(field, Choice):
            marks = pad(f, (0, len(field.levels) - f.shape[-1]), value=0.5)
            f = f.new_tensor(field.ordered_codes)[marks.argmax(-1, keepdim=True)]
        columns.append(f.exp() if field.log else f)
    return torch.cat(columns, -1)


def feature_counts(fields: Sequence[Field]) -> list[int]:
    return [len(field.feature_codes) if isinstance(field, Choice) else 1 for field in fields]


def feature_slopes(fields: Sequence[Field], X: Tensor) -> Tensor:
    """Returns the derivative of each input's feature at `... x d` points. A choice's is 0."""
    slopes = [
        0 * x if isinstance(field, Choice) else 1 / x if field.log else torch.ones_like(x)
        for field, x in zip(fields, X.unbind(-1), strict=True)
    ]
    return torch.stack(slopes, -1)


def gaussian_level(level: float, log: bool) -> float:
    """Converts a threshold on an output to the scale on which that output is Gaussian."""
    return math.log(max(level, 1e-320)) if log else level


def from_gaussian(values: Tensor, log: Tensor) -> Tensor:
    """Converts `... x m` values to the user's units. `log` marks the outputs on a log scale."""
    return (values * log).exp().where(log, values)


def moments_from_gaussian(mean: Tensor, variance: Tensor, log: Tensor) -> tuple[Tensor, Tensor]:
    """Converts Gaussian means and variances to the user's units.

    On a log scale, the results are the geometric mean, and the variance to first order.
    """
    rate = (mean * log).exp()
    return rate.where(log, mean), variance * rate.square()


class LevelScales(NamedTuple):
    """A centre and a scale of the outputs for each category, so that categories can share a shape.

    Each field is `features x m`, and is zero except in the rows of one-hot features.
    """

    shifts: Tensor
    log_scales: Tensor


class Units(NamedTuple):
    """The map of units for some inputs and `m` outputs. `log` marks the outputs on a log scale."""

    fields: tuple[Field, ...]
    log: Tensor
    scales: LevelScales | None = None

    @property
    def is_identity(self) -> bool:
        return not (self.log.any() or any(f.log or isinstance(f, Choice) for f in self.fields))

    def select(self, outputs: Sequence[int]) -> Units:
        chosen = list(outputs)
        scales = self.scales and LevelScales(*(field[:, chosen] for field in self.scales))
        return Units(self.fields, self.log[chosen], scales)

    def of_outputs_alone(self) -> Units:
        """Returns a map that converts only the outputs, and takes features as its inputs."""
        count = sum(feature_counts(self.fields))
        return self._replace(fields=(Real(-math.inf, math.inf),) * count)

    def centre_and_scale(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the outputs' centre and scale at these features: `... x m` each, or scalars."""
        if self.scales is None:
            return features.new_zeros(()), features.new_ones(())
        return features @ self.scales.shifts, (features @ self.scales.log_scales).exp()

    def to_modelled(self, features: Tensor, Y: Tensor) -> Tensor:
        """Converts `n x m` outputs in the user's units to the values that are modelled."""
        centre, scale = self.centre_and_scale(features)
        return (Y.log().where(self.log, Y) - centre) / scale

    def to_gaussian(
        self, features: Tensor, mean: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Converts the moments of what is modelled to the scale on which outputs are Gaussian."""
        centre, scale = self.centre_and_scale(features)
        return centre + scale * mean, scale.square() * variance
