"""A model of recoded inputs and of logarithms of outputs, seen in the user's own units."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor

from torchgradent._fields import Choice, Field, Real
from torchgradent._points import Gate
from torchgradent.maths.moments import outer
from torchgradent.models.base import EmulatorModel, checked_outputs, whole_emulator
from torchgradent.models.emulator import Effort, Emulator, Pair
from torchgradent.models.level_scales import LevelScales, rescaled


def to_features(fields: Sequence[Field], X: Tensor) -> Tensor:
    """`... x d` points as a model sees them: logarithms where the scale is logarithmic, and for a
    choice a column for each level, which is 1 for the level taken. So levels have no order."""
    columns = []
    for field, x in zip(fields, X.split(1, -1), strict=True):
        if isinstance(field, Choice):
            x = (x == x.new_tensor(field.ordered_codes)).to(x.dtype)
        columns.append(x.log() if field.log else x)
    return torch.cat(columns, -1)


def from_features(fields: Sequence[Field], features: Tensor) -> Tensor:
    columns = []
    for field, f in zip(fields, features.split(feature_counts(fields), -1), strict=True):
        if isinstance(field, Choice):
            f = f.new_tensor(field.ordered_codes)[f.argmax(-1, keepdim=True)]
        columns.append(f.exp() if field.log else f)
    return torch.cat(columns, -1)


def feature_counts(fields: Sequence[Field]) -> list[int]:
    return [len(field.levels) if isinstance(field, Choice) else 1 for field in fields]


class UserUnits(EmulatorModel):
    """Asks `model` about the features of the points that pass `gate`.

    Where it models the logarithm of an output, the mean here is the exponential of its mean, and
    the variance and the gradient are carried through to first order.
    """

    log: Tensor
    scales: Tensor | None

    def __init__(
        self,
        model: Model,
        gate: Gate,
        log_outputs: Sequence[bool],
        scales: LevelScales | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("scales", None if scales is None else torch.stack(scales))
        self.model, self.gate, self.log_outputs = model, gate, tuple(log_outputs)
        marks = [field.log for field in gate.fields.values()]
        self.register_buffer("log", torch.tensor(marks, device=next(model.buffers()).device))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 0.1 had no names here, and one output."""
        marks = enumerate(state["_buffers"]["log"].tolist())
        gate = Gate({f"x{i}": Real(0, math.inf, log) for i, log in marks}, named=False)
        super().__setstate__({"gate": gate, "log_outputs": (False,)} | state)
        self._buffers.setdefault("scales", None)

    @property
    def num_outputs(self) -> int:
        return len(self.log_outputs)

    def subset_output(self, idcs: list[int]) -> Self:
        chosen = checked_outputs(self, idcs, "idcs")
        if chosen == list(range(self.num_outputs)):
            return self
        model = copy.deepcopy(self.model).subset_output(chosen)
        scales = None if self.scales is None else LevelScales(*self.scales).select(chosen)
        return type(self)(model, self.gate, [self.log_outputs[j] for j in chosen], scales)

    def _entrance(self) -> tuple[Gate, torch.device]:
        return self.gate, self.log.device

    def _emulator(self) -> Emulator:
        log = torch.tensor(self.log_outputs, device=self.log.device)
        inner = whole_emulator(self.model)
        if self.scales is not None:
            inner = rescaled(inner, LevelScales(*self.scales))
        return _recoded(inner, tuple(self.gate.fields.values()), log)


def _recoded(inner: Emulator, fields: tuple[Field, ...], log: Tensor) -> _Recoded:
    X, Y = from_features(fields, inner.train_X), inner.train_Y
    middles, widths = X.median(0).values, inner.width.split(feature_counts(fields))
    width = [w[0] * (x if f.log else 1) for f, x, w in zip(fields, middles, widths, strict=True)]
    noise = inner.noise
    if log.any():  # Noise in a logarithm grows with the output. This is a typical run's.
        noise = noise * (2 * inner.moments(inner.train_X[:50], Effort.NONE)[0].mean(0) * log).exp()
    Y = None if Y is None else Y.exp().where(log, Y)
    return _Recoded(X, Y, torch.stack(width), noise, inner, fields, log)


@dataclass(frozen=True)
class _Recoded(Emulator):
    inner: Emulator
    fields: tuple[Field, ...]
    log: Tensor  # Marks the outputs.

    @property
    def mixture_size(self) -> int:
        return self.inner.mixture_size

    def select(self, outputs: Sequence[int]) -> Emulator:
        if list(outputs) == list(range(len(self.log))):
            return self
        return _recoded(self.inner.select(outputs), self.fields, self.log[list(outputs)])

    def thinned(self, chain: int | None = None) -> Emulator:
        return replace(self, inner=self.inner.thinned(chain))

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        mean, variance = self.inner._moments(to_features(self.fields, X), effort)
        rate = (mean * self.log).exp()
        return rate.where(self.log, mean), variance * rate.square()

    def _gradient(self, X: Tensor, exact: bool) -> Pair:
        features, counts = to_features(self.fields, X), feature_counts(self.fields)
        mean, covariance = self.inner._gradient(features, exact)
        rates = [
            0 * x if isinstance(field, Choice) else 1 / x if field.log else torch.ones_like(x)
            for field, x in zip(self.fields, X.unbind(-1), strict=True)
        ]
        rate, first = torch.stack(rates, -1), [sum(counts[:j]) for j in range(len(counts))]
        if self.log.any():
            rate = rate * self.inner._moments(features, Effort.NONE)[0].exp()
        return mean[:, first] * rate, covariance[:, first][..., first] * outer(rate)

    def _correlation(self, X1: Tensor, X2: Tensor, order: int) -> Tensor:
        F1 = to_features(self.fields, X1)
        return self.inner._correlation(F1, F1 if X2 is X1 else to_features(self.fields, X2), order)

    def prior_correlation(self, X1: Tensor, X2: Tensor) -> Tensor:
        return self.inner.prior_correlation(*(to_features(self.fields, X) for X in (X1, X2)))
