"""The one map between a user's units and a model's.

A model sees *features*: the inputs, as logarithms where their scale is logarithmic, through an
asinh where they have a long tail, and with a column for each category of a choice. An output is
*Gaussian* in the user's units, or after a *warp*: its logarithm or an asinh. What is *modelled* is
that, less any centre and scale of each category.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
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
        elif field.asinh:
            centre, scale = field.asinh
            x = ((x - centre) / scale).asinh()
        columns.append(x.log() if field.log else x)
    return torch.cat(columns, -1)


def from_features(fields: Sequence[Field], features: Tensor) -> Tensor:
    columns = []
    for field, f in zip(fields, features.split(feature_counts(fields), -1), strict=True):
        if isinstance(field, Choice):
            marks = pad(f, (0, len(field.levels) - f.shape[-1]), value=0.5)
            f = f.new_tensor(field.ordered_codes)[marks.argmax(-1, keepdim=True)]
        elif field.asinh:
            centre, scale = field.asinh
            f = centre + scale * f.sinh()
        columns.append(f.exp() if field.log else f)
    return torch.cat(columns, -1)


def feature_counts(fields: Sequence[Field]) -> list[int]:
    return [len(field.feature_codes) if isinstance(field, Choice) else 1 for field in fields]


def feature_slopes(fields: Sequence[Field], X: Tensor) -> Tensor:
    """Returns the derivative of each input's feature at `... x d` points. A choice's is 0."""

    def slope(field: Field, x: Tensor) -> Tensor:
        if isinstance(field, Choice):
            return 0 * x
        if field.asinh:
            centre, scale = field.asinh
            return ((x - centre).square() + scale**2).rsqrt()
        return 1 / x if field.log else torch.ones_like(x)

    return torch.stack(list(map(slope, fields, X.unbind(-1))), -1)


def gaussian_level(level: float, log: bool) -> float:
    """Converts a campaign's own threshold to the scale on which its output is Gaussian.

    An `Asinh` is centred on that threshold, so does not move it. Any other needs `Warp.level`.
    """
    return math.log(max(level, 1e-320)) if log else level


def from_gaussian(values: Tensor, log: Tensor) -> Tensor:
    """Converts `... x m` values to the user's units. `log` marks the outputs on a log scale."""
    return (values * log).exp().where(log, values)


class Asinh(NamedTuple):
    """The map of `m` outputs to `centre + scale asinh((y - centre) / scale)`.

    It is the identity near the centre, and logarithmic far from it. An output whose scale is 0 is
    left as it is.
    """

    centre: Tensor
    scale: Tensor

    def standardised(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.scale.where(self.scale > 0, math.inf)

    def through(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        """Applies the map with `torch.asinh`, or its inverse with `torch.sinh`."""
        mapped = self.centre + self.scale * function(self.standardised(values))
        return mapped.where(self.scale > 0, values)


class Warp(NamedTuple):
    """The map of `m` outputs to the scale on which they are Gaussian.

    `log` marks the outputs on a log scale. The others may have an `asinh`.
    """

    log: Tensor
    asinh: Asinh | None = None

    @property
    def is_identity(self) -> bool:
        return not self.log.any() and self.asinh is None

    def cpu(self) -> Warp:
        return Warp(self.log.cpu(), self.asinh and Asinh(*(part.cpu() for part in self.asinh)))

    def to_gaussian(self, Y: Tensor) -> Tensor:
        values = Y.log().where(self.log, Y)
        return self.asinh.through(torch.asinh, values) if self.asinh else values

    def level(self, level: float) -> float:
        """Converts a threshold on the first output. The values of a curve share one warp."""
        level = max(level, 1e-320) if self.log[0] else level
        return self.to_gaussian(torch.full_like(self.log, level, dtype=torch.float64))[0].item()

    def from_gaussian(self, values: Tensor) -> Tensor:
        Y = from_gaussian(values, self.log)
        return self.asinh.through(torch.sinh, Y) if self.asinh else Y

    def rate(self, values: Tensor) -> Tensor:
        """Returns the derivative of `from_gaussian`."""
        rate = (values * self.log).exp()
        return rate * self.asinh.standardised(values).cosh() if self.asinh else rate

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Converts Gaussian means and variances to the user's units.

        The results for a warped output are its median, and its variance to first order.
        """
        return self.from_gaussian(mean), variance * self.rate(mean).square()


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
    asinh: Asinh | None = None

    @property
    def warp(self) -> Warp:
        return Warp(self.log, self.asinh)

    @property
    def is_identity(self) -> bool:
        maps_inputs = any(isinstance(f, Choice) or f.log or f.asinh for f in self.fields)
        return self.warp.is_identity and not maps_inputs

    def unwarped(self) -> Units:
        """Returns a map that leaves each output on the scale on which it is Gaussian."""
        return self._replace(log=torch.zeros_like(self.log), asinh=None)

    def select(self, outputs: Sequence[int]) -> Units:
        chosen = list(outputs)
        scales = self.scales and LevelScales(*(field[:, chosen] for field in self.scales))
        asinh = self.asinh and Asinh(*(field[chosen] for field in self.asinh))
        return Units(self.fields, self.log[chosen], scales, asinh)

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
        return (self.warp.to_gaussian(Y) - centre) / scale

    def to_gaussian(
        self, features: Tensor, mean: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Converts the moments of what is modelled to the scale on which outputs are Gaussian."""
        centre, scale = self.centre_and_scale(features)
        return centre + scale * mean, scale.square() * variance
