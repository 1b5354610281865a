"""The emulator of a model's features and outputs, seen in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from torchgradent.emulators.base import Effort, Emulator, Pair, Peaks, Wrapper
from torchgradent.maths.moments import Spread, outer
from torchgradent.space.units import (
    Units,
    Warp,
    feature_counts,
    feature_slopes,
    from_features,
    to_features,
)


def in_units(inner: Emulator, units: Units) -> Emulator:
    """Wraps the emulator of features and modelled outputs, so that it works in the user's units."""
    fields = units.fields
    features = inner.train_X
    X = from_features(fields, features)
    centre, scale = units.centre_and_scale(features)
    Y = None if inner.train_Y is None else units.warp.from_gaussian(centre + scale * inner.train_Y)
    slopes = feature_slopes(fields, X.quantile(0.5, 0, interpolation="lower"))
    width = torch.stack([own[0] for own in inner.width.split(feature_counts(fields))])
    width = width / slopes.where(slopes != 0, 1.0)
    noise = inner.noise * scale.square().mean(0)
    if not units.warp.is_identity:  # A warp makes the noise vary. A typical run's is used.
        means = units.to_gaussian(features[:50], *inner.moments(features[:50], Effort.NONE))[0]
        noise = noise * units.warp.rate(means.mean(0)).square()
    return InUnits(X, Y, width, noise, inner, units)


@dataclass(frozen=True)
class InUnits(Wrapper):
    """An emulator in the user's units.

    Variances and gradients are carried through a warp to first order.
    """

    units: Units

    @property
    def warp(self) -> Warp:
        return self.units.warp

    def gaussian(self) -> Emulator:
        return in_units(self.inner, self.units.unwarped())

    def select(self, outputs: Sequence[int]) -> Emulator:
        if list(outputs) == list(range(len(self.noise))):
            return self
        return in_units(self.inner.select(outputs), self.units.select(outputs))

    def _features(self, X: Tensor) -> Tensor:
        return to_features(self.units.fields, X)

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        features = self._features(X)
        gaussian = self.units.to_gaussian(features, *self.inner._moments(features, effort))
        return self.warp.moments(*gaussian)

    def _peaks(self, X: Tensor, effort: Effort) -> Peaks:
        features = self._features(X)
        log_weights, *moments = self.inner._peaks(features, effort)
        return Peaks(log_weights, *self.units.to_gaussian(features, *moments))

    def _scenarios(self, X: Tensor, deviates: Tensor) -> Pair:
        features = self._features(X)
        moments = self.inner._scenarios(features, deviates)
        return self.warp.moments(*self.units.to_gaussian(features[:, None], *moments))

    def _gradient(self, X: Tensor, spread: Spread) -> Pair:
        fields = self.units.fields
        features = self._features(X)
        mean, covariance = self.inner._gradient(features, spread)
        scale = self.units.centre_and_scale(features)[1]
        rate = feature_slopes(fields, X)
        mean = scale * mean
        covariance = scale[..., None].square() * covariance
        if not self.warp.is_identity:
            moments = self.inner._moments(features, Effort.NONE)
            rate = rate * self.warp.rate(self.units.to_gaussian(features, *moments)[0])
        # The gradient is read from the first feature of each input.
        first = [0, *accumulate(feature_counts(fields)[:-1])]
        return mean[:, first] * rate, covariance[:, first][..., first] * outer(rate)
