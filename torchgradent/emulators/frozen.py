"""A fitted model as a plain module, for use inside other code."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchgradent._checks import keeping_float64, shape_of
from torchgradent._internals import is_traced
from torchgradent.emulators.base import Effort, Emulator, Pair
from torchgradent.maths.conditioned import ConditionedGP
from torchgradent.space.fields import Count, Real
from torchgradent.space.points import PointReader


@dataclass(frozen=True)
class Placeholder:
    """A stand-in for the buffer or the module of this name."""

    name: str


class Predictor(torch.nn.Module):
    """A module that maps `... x d` points to `... x m` means, in the user's units.

    It has no parameters.

    It answers in the dtype of the points. A choice is given as its code, and a count may be a
    fraction. A point that is not allowed raises an error, or under `torch.func` and `torch.export`,
    which cannot raise one, gives NaN.
    """

    def __init__(self, reader: PointReader) -> None:
        super().__init__()
        smooth = {
            name: Real(f.lower, f.upper, f.log, asinh=f.asinh) if isinstance(f, Count) else f
            for name, f in reader.fields.items()
        }
        self._reader = replace(reader, fields=smooth)
        # A choice fills its caches when it is first used, which no compiler could trace. So each is
        # used once now.
        X = self._reader.restored(torch.zeros(1, len(smooth), dtype=torch.float64, device="cpu"))
        for field in smooth.values():
            field.allows(X)

    @property
    def _device(self) -> torch.device:
        raise NotImplementedError

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        """Returns the means and variances at `... x d` points in float64.

        Under a tracer the points are `m x d`, and are not checked.
        """
        raise NotImplementedError

    def forward(self, X: Tensor) -> Tensor:
        """Predict the means alone, which is quicker than `moments`.

        Args:
            X: `... x d` points, in the user's units.

        Returns:
            The `... x m` means.
        """
        return self._predict(X, Effort.NONE)[0]

    def moments(self, X: Tensor) -> Pair:
        """Predict the noise-free outputs, with their uncertainty.

        Args:
            X: `... x d` points, in the user's units.

        Returns:
            The means and the variances, `... x m` each.
        """
        return self._predict(X, Effort.FULL)

    def _predict(self, X: Tensor, effort: Effort) -> Pair:
        dtype = X.dtype if isinstance(X, Tensor) and X.is_floating_point() else torch.float64
        if is_traced():
            mean, variance = self._without_branches(X.double(), effort)
        else:
            mean, variance = self._moments(self._reader.read(X, "X", self._device), effort)
        return mean.to(dtype), variance.to(dtype)

    def _without_branches(self, X: Tensor, effort: Effort) -> Pair:
        """Predicts with no branch on the data, for a tracer. A forbidden point gives NaN."""
        kinds = self._reader.fields.values()
        if X.shape[-1:] != (len(kinds),):
            raise ValueError(f"Expected `X` of shape ... x {len(kinds)}, but got {shape_of(X)}.")
        rows = self._reader.restored(X.reshape(-1, len(kinds)))
        moments = list(self._moments(rows, effort))
        for field, column in zip(kinds, rows.split(1, -1), strict=True):
            moments = [moment.where(field.allows(column), torch.nan) for moment in moments]
        mean, variance = (moment.reshape(*X.shape[:-1], moment.shape[-1]) for moment in moments)
        return mean, variance


class Frozen(Predictor):
    """A fitted model as a `Predictor`. It computes in float64."""

    def __init__(self, emulator: Emulator, reader: PointReader) -> None:
        super().__init__(reader)
        with torch.inference_mode(False), torch.no_grad():
            self._plan = map_leaves(self._store, emulator)
        self._built = map_leaves(self._fetch, self._plan)

    def _store(self, value: Any) -> Any:
        if isinstance(value, torch.nn.Module):
            name = f"kernel_{len([*self.children()])}"
            self.add_module(name, copy.deepcopy(value))
        elif isinstance(value, Tensor):
            name = f"factor_{len([*self.buffers(recurse=False)])}"
            self.register_buffer(name, value.detach().clone())
        else:
            return value
        return Placeholder(name)

    def _fetch(self, value: Any) -> Any:
        return getattr(self, value.name) if isinstance(value, Placeholder) else value

    @property
    def _device(self) -> torch.device:
        return self._fetch(self._plan.width).device

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        # The emulator is rebuilt, since `torch.func` may have swapped the buffers. Older compilers
        # cannot trace the rebuilding, so they get the emulator that was built last.
        is_compiling = torch.compiler.is_dynamo_compiling()
        emulator = self._built if is_compiling else map_leaves(self._fetch, self._plan)
        return emulator._moments(X, effort) if is_traced() else emulator.moments(X, effort)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(keeping_float64(fn), recurse)
        self._built = map_leaves(self._fetch, self._plan)
        return self


def map_leaves(function: Callable[[Any], Any], value: Any) -> Any:
    """Returns a copy of an emulator, with `function` applied to each tensor and setting in it."""
    if isinstance(value, tuple):
        items = [map_leaves(function, item) for item in value]
        return value._make(items) if hasattr(value, "_make") else tuple(items)
    if not isinstance(value, Emulator | ConditionedGP):
        return function(value)
    parts = {part.name: map_leaves(function, getattr(value, part.name)) for part in fields(value)}
    mapped = type(value)(**parts)
    if isinstance(value, ConditionedGP):
        # The cached solves are mapped too. Only a last layer, which has one batch dimension, needs
        # the inverse.
        is_last = "inverse" in vars(value) or getattr(value.cholesky, "ndim", 0) == 3
        for name in ("weights", "inverse") if is_last else ("weights",):
            object.__setattr__(mapped, name, function(getattr(value, name)))
    return mapped
