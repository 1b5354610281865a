"""A fitted model as a plain module, for use inside other code."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchgradent._checks import as_points, keeping_float64, shape_of
from torchgradent._fields import Choice, Count, Real
from torchgradent._points import Gate
from torchgradent.maths.conditioned import ConditionedGP
from torchgradent.maths.tracing import is_traced
from torchgradent.models.emulator import Effort, Emulator, Pair


@dataclass(frozen=True)
class _Slot:
    """Stands for the buffer or the module of this name."""

    name: str


class Frozen(torch.nn.Module):
    """Maps `... x d` points to `... x m` means, in the user's units. It has no parameters.

    It computes in float64, and answers in the dtype of the points. A choice is given as its code,
    and a count may be a fraction. A point that is not allowed raises an error, or under
    `torch.func` and `torch.export`, which cannot raise one, gives NaN.
    """

    def __init__(self, emulator: Emulator, gate: Gate) -> None:
        super().__init__()
        smooth = {
            name: Real(f.lower, f.upper, f.log) if isinstance(f, Count) else f
            for name, f in gate.fields.items()
        }
        self._gate = replace(gate, fields=smooth)
        with torch.inference_mode(False), torch.no_grad():
            self._plan = _rebuilt(emulator, self._store, _factorised)
        self._built = self._build()

    def _build(self) -> Emulator:
        return _rebuilt(self._plan, self._fetch, vars)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._built = self._build()

    def _store(self, value: Any) -> Any:
        if isinstance(value, torch.nn.Module):
            self.add_module(name := f"kernel_{len(self._modules)}", copy.deepcopy(value))
        elif isinstance(value, Tensor):
            self.register_buffer(name := f"factor_{len(self._buffers)}", value.detach().clone())
        else:
            return value
        return _Slot(name)

    def _fetch(self, value: Any) -> Any:
        return getattr(self, value.name) if isinstance(value, _Slot) else value

    def forward(self, X: Tensor) -> Tensor:
        return self._predict(X, Effort.NONE)[0]

    def moments(self, X: Tensor) -> Pair:
        """The means and the variances of the noise-free outputs: `... x m` each."""
        return self._predict(X, Effort.FULL)

    def _predict(self, X: Tensor, effort: Effort) -> Pair:
        # The buffers may have been swapped, as `torch.func` does. Older compilers cannot follow
        # the rebuilding, and get the last one.
        emulator = self._built if torch.compiler.is_dynamo_compiling() else self._build()
        dtype = X.dtype if isinstance(X, Tensor) and X.is_floating_point() else torch.float64
        if is_traced():
            mean, variance = self._without_branches(emulator, X.double(), effort)
        else:
            points = as_points(X, "X", self._gate, emulator.width.device)
            mean, variance = emulator.moments(points, effort)
        return mean.to(dtype), variance.to(dtype)

    def _without_branches(self, emulator: Emulator, X: Tensor, effort: Effort) -> Pair:
        kinds = self._gate.fields.values()
        if X.shape[-1:] != (len(kinds),):
            raise ValueError(f"Expected `X` of shape ... x {len(kinds)}, but got {shape_of(X)}.")
        columns = X.reshape(-1, len(kinds)).split(1, -1)
        pairs = zip(kinds, columns, strict=True)
        rows = torch.cat([f.restored(x) if isinstance(f, Choice) else x for f, x in pairs], -1)
        moments = list(emulator._moments(rows, effort))
        for field, column in zip(kinds, rows.split(1, -1), strict=True):
            moments = [moment.where(field.allows(column), torch.nan) for moment in moments]
        mean, variance = (moment.reshape(*X.shape[:-1], moment.shape[-1]) for moment in moments)
        return mean, variance

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(keeping_float64(fn), recurse)
        self._built = self._build()
        return self


def _factorised(part: Emulator | ConditionedGP) -> dict[str, Any]:
    """Its fields, with what a prediction would work out from them."""
    names = [field.name for field in fields(part)]
    if isinstance(part, ConditionedGP):  # A last layer has one batch dimension.
        names += ["weights", "inverse"] if part.root.ndim == 3 else ["weights"]
    return {name: getattr(part, name) for name in names}


def _rebuilt(value: Any, leaf: Callable[[Any], Any], parts: Callable[[Any], dict[str, Any]]) -> Any:
    """A copy of an emulator, with `leaf` applied to whatever has no `parts`."""
    if isinstance(value, (Emulator, ConditionedGP)):
        new = object.__new__(type(value))
        vars(new).update({name: _rebuilt(v, leaf, parts) for name, v in parts(value).items()})
        return new
    if isinstance(value, tuple):
        items = [_rebuilt(item, leaf, parts) for item in value]
        return getattr(value, "_make", tuple)(items)
    return leaf(value)
