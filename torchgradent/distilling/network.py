"""The distilled module. Every exported file computes just what it does."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgradent.emulators.base import Effort, Pair
from torchgradent.emulators.frozen import Predictor
from torchgradent.space.fields import Choice, Field
from torchgradent.space.points import PointReader
from torchgradent.space.units import moments_from_gaussian

# The kinds of feature.
PLAIN, LOG, LEVEL = 0, 1, 2
# The gated layers behind the mean, and those that the variance adds.
DEPTH, VARIANCE_DEPTH = 3, 2
# Of the logarithm of a standardised variance, which could otherwise overflow far outside the box.
CEILING = 5.0


class Features(NamedTuple):
    """Feature `k` is `rate[k] * (value - origin[k])`, which maps the box to [-1, 1]. By its `kind`,
    the value is the input `source[k]`, its logarithm, or whether it equals `codes[k]`."""

    source: Tensor
    kind: Tensor
    codes: Tensor
    origin: Tensor
    rate: Tensor

    @classmethod
    def of(cls, fields: Sequence[Field]) -> Features:
        rows = []
        for i, field in enumerate(fields):
            if isinstance(field, Choice):
                rows += [(i, LEVEL, code, 0.5, 2.0) for code in field.ordered_codes]
                continue
            ends = torch.tensor([field.lower, field.upper], dtype=torch.float64, device="cpu")
            low, high = (ends.log() if field.log else ends).tolist()
            rate = 2 / (high - low) if high > low else 1.0
            rows.append((i, LOG if field.log else PLAIN, 0.0, low / 2 + high / 2, rate))
        source, kind, *others = torch.tensor(rows, dtype=torch.float64, device="cpu").T.contiguous()
        return cls(source.long(), kind.long(), *others)

    def at(self, X: Tensor) -> Tensor:
        x, is_log = X[..., self.source], self.kind == LOG
        marks = (x == self.codes).to(x.dtype)
        values = x.where(is_log, 1.0).log().where(is_log, marks.where(self.kind == LEVEL, x))
        return self.rate * (values - self.origin)


def affine(h: Tensor, weights: Tensor) -> Tensor:
    """The last row of the `weights` is the bias."""
    return torch.addmm(weights[-1], h, weights[:-1])


def gated(h: Tensor, layers: Sequence[Tensor]) -> Tensor:
    """Each unit is a linear function times a switch, as a cliff is. The switch is a softsign, which
    needs no exponential, and so runs on a processor's vector units."""
    for weights in layers:
        value, switch = affine(h, weights).chunk(2, -1)
        h = value * (1 + switch / (1 + switch.abs()))
    return h


def log_variance(u: Tensor, h: Tensor, layers: Sequence[Tensor]) -> Tensor:
    """From the features, and the last hidden layer behind the mean."""
    return affine(gated(torch.cat([h, u], -1), layers[:-1]), layers[-1]).clamp(max=CEILING)


class Distilled(Predictor):
    """Maps `... x d` points to `... x m` means, as a frozen model does, at a fraction of the cost.

    It computes in float64, or after `.float()` in float32.

    Attributes:
        gap: Its root mean square departure from the emulator, at points that it was not trained on,
            as a fraction of the output's range. With several outputs, it is the largest.
        facts: What an export states: the names, bounds and codes, and each output's errors.
    """

    gap: float = 0.0
    source: Tensor
    kind: Tensor
    codes: Tensor
    origin: Tensor
    rate: Tensor
    centre: Tensor
    scale: Tensor
    log: Tensor
    mean_0: Tensor
    variance_0: Tensor

    def __init__(
        self, reader: PointReader, tensors: Mapping[str, Tensor], facts: dict[str, Any]
    ) -> None:
        super().__init__(reader)
        self.facts = facts
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    def _layers(self, part: str, depth: int) -> list[Tensor]:
        return [getattr(self, f"{part}_{i}") for i in range(depth + 1)]

    @property
    def _device(self) -> torch.device:
        return self.scale.device

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        features = Features(self.source, self.kind, self.codes, self.origin, self.rate)
        u = features.at(X.reshape(-1, X.shape[-1]).to(self.scale.dtype))
        *hidden, last = self._layers("mean", DEPTH)
        h = gated(u, hidden)
        variance = mean = self.centre + self.scale * affine(h, last)
        if effort is not Effort.NONE:
            # Outside the box it knows less than the emulator did, so its doubt grows quickly.
            beyond = (u.abs() - 1).relu().square().sum(-1, keepdim=True)
            own = log_variance(u, h, self._layers("variance", VARIANCE_DEPTH)).exp()
            variance = self.scale.square() * (own + beyond)
        mean, variance = moments_from_gaussian(mean, variance, self.log)
        shape = *X.shape[:-1], len(self.scale)
        return mean.reshape(shape), variance.reshape(shape)
