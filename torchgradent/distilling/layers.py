"""What the network computes, as functions of its tensors. Every exported file does the same."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchgradent.emulators.base import Effort, Pair
from torchgradent.space.fields import Choice, Field
from torchgradent.space.units import Asinh, Warp, to_features

Tensors = Mapping[str, Tensor]

# These are the kinds of feature: an input, its logarithm, a category's indicator, or an asinh.
PLAIN, LOG, LEVEL, ASINH = 0, 1, 2, 3
# The mean and the map of failures each have this many gated layers.
DEPTH = 3
# The variance adds this many gated layers to the mean's.
VARIANCE_DEPTH = 2
# This caps the log of a standardised variance, which could otherwise overflow far outside the box.
CEILING = 5.0


class Features(NamedTuple):
    """The map from a point's inputs to the network's features.

    Feature `k` is `rate[k] * (value - origin[k])`, which maps the box to [-1, 1]. By its `kind`,
    the value is the input `source[k]`, its logarithm, whether it equals `codes[k]`, or its asinh
    with the centre and scale `x_asinh[:, k]`. A network with no such feature has no `x_asinh`.
    """

    source: Tensor
    kind: Tensor
    codes: Tensor
    origin: Tensor
    rate: Tensor
    x_asinh: Tensor | None = None

    @classmethod
    def of(cls, fields: Sequence[Field]) -> Features:
        rows = []
        for i, field in enumerate(fields):
            if isinstance(field, Choice):
                rows += [(i, LEVEL, code, 0.5, 2.0, 0.0, 1.0) for code in field.ordered_codes]
                continue
            ends = torch.tensor([[field.lower], [field.upper]], dtype=torch.float64, device="cpu")
            low, high = to_features([field], ends)[:, 0].tolist()
            rate = 2 / (high - low) if high > low else 1.0
            own = LOG if field.log else ASINH if field.asinh else PLAIN
            rows.append((i, own, 0.0, low / 2 + high / 2, rate, *(field.asinh or (0.0, 1.0))))
        table = torch.tensor(rows, dtype=torch.float64, device="cpu").T.contiguous()
        source, kind, codes, origin, rates = table[:5]
        x_asinh = table[5:] if ASINH in kind else None
        return cls(source.long(), kind.long(), codes, origin, rates, x_asinh)

    @property
    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    def at(self, X: Tensor) -> Tensor:
        x = X[..., self.source]
        is_log = self.kind == LOG
        marks = (x == self.codes).to(x.dtype)
        values = x.where(is_log, 1.0).log().where(is_log, marks.where(self.kind == LEVEL, x))
        if self.x_asinh is not None:
            centre, scale = self.x_asinh
            values = ((x - centre) / scale).asinh().where(self.kind == ASINH, values)
        return self.rate * (values - self.origin)


def affine(h: Tensor, weights: Tensor) -> Tensor:
    """Applies an affine layer, whose bias is the last row of the `weights`."""
    return torch.addmm(weights[-1], h, weights[:-1])


def gated(h: Tensor, layers: Sequence[Tensor]) -> Tensor:
    """Applies gated layers. Each unit is a linear function times a switch, as a cliff is.

    The switch is a softsign, which needs no exponential, and so runs on a processor's vector units.
    """
    for weights in layers:
        value, switch = affine(h, weights).chunk(2, -1)
        h = value * (1 + switch / (1 + switch.abs()))
    return h


def log_variance(u: Tensor, h: Tensor, layers: Sequence[Tensor]) -> Tensor:
    """Returns the standardised log variance, from features `u` and the mean's last hidden `h`."""
    return affine(gated(torch.cat([h, u], -1), layers[:-1]), layers[-1]).clamp(max=CEILING)


def layers_of(tensors: Tensors, part: str, depth: int) -> list[Tensor]:
    """Returns the gated layers of one part of the network, followed by its affine layer."""
    return [tensors[f"{part}_{i}"] for i in range(depth + 1)]


def failure_layers(tensors: Tensors) -> list[Tensor]:
    """Returns the layers of the map of failures. A network stores none if no run has failed, and
    gets the smallest layers that give a probability of exactly 0."""
    if "failure_0" in tensors:
        return layers_of(tensors, "failure", DEPTH)
    like = tensors["rate"]
    hidden = [like.new_zeros(n + 1, 2) for n in [len(like), *[1] * (DEPTH - 1)]]
    return [*hidden, like.new_full((2, 1), -1000.0)]


def failure_log_odds(u: Tensor, layers: Sequence[Tensor]) -> Tensor:
    """Maps `n` rows of features to `n` log odds. A point outside the box is moved to its edge."""
    return affine(gated(u.clamp(-1.0, 1.0), layers[:-1]), layers[-1])[:, 0]


def _features_at(tensors: Tensors, X: Tensor) -> Tensor:
    features = Features(*(tensors[name] for name in Features._fields if name in tensors))
    return features.at(X.reshape(-1, X.shape[-1]).to(features.rate.dtype))


def prob_failure_at(tensors: Tensors, X: Tensor) -> Tensor:
    """Maps `... x d` points to `...` probabilities, in the precision of the tensors."""
    log_odds = failure_log_odds(_features_at(tensors, X), failure_layers(tensors))
    return log_odds.sigmoid().reshape(X.shape[:-1])


def moments_at(tensors: Tensors, X: Tensor, effort: Effort) -> Pair:
    """Maps `... x d` points to `... x m` means and variances, in the precision of the tensors."""
    u = _features_at(tensors, X)
    scale = tensors["scale"]
    *hidden, last = layers_of(tensors, "mean", DEPTH)
    h = gated(u, hidden)
    variance = mean = tensors["centre"] + scale * affine(h, last)
    if effort is not Effort.NONE:
        # Outside the box the network knows less than the emulator, so its variance grows quickly.
        beyond = (u.abs() - 1).relu().square().sum(-1, keepdim=True)
        own = log_variance(u, h, layers_of(tensors, "variance", VARIANCE_DEPTH)).exp()
        variance = scale.square() * (own + beyond)
    asinh = Asinh(*tensors["y_asinh"]) if "y_asinh" in tensors else None
    mean, variance = Warp(tensors["log"], asinh).moments(mean, variance)
    shape = *X.shape[:-1], len(scale)
    return mean.reshape(shape), variance.reshape(shape)
