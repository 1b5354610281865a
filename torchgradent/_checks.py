"""Turns what users pass into float64 tensors, or says what was expected and what came."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgradent._limits import MAX_INPUTS, MAX_OUTPUTS
from torchgradent._values import as_number, plain


def as_float64(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Converts a value to a float64 tensor, which may share its memory.

    By default, a tensor stays on its device.
    """
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ValueError(f"Expected `{name}` to be real, but got {value.dtype}.")
        return to_float64(value, device or value.device)
    try:
        array = as_array(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Expected `{name}` to be an array of real numbers, but got {value!r:.80}."
        ) from error
    return torch.as_tensor(array, device=device or "cpu")


def to_float64(value: Tensor, device: torch.device) -> Tensor:
    try:
        # This takes two steps, since a tensor that leaves Apple's MPS in one comes out as zeros.
        return value.to(device).to(torch.float64)
    except TypeError as error:
        raise TypeError(
            f"torchgradent computes in float64, which the device '{device}' does not have. "
            "Use the CPU or a CUDA device."
        ) from error


def check_device(name: Any) -> torch.device:
    """Returns the device with this name, or raises if it is not there to compute in float64."""
    try:
        found = to_float64(torch.zeros(1, device="cpu"), torch.device(name))
        found.cpu()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(
            f"Expected a `device` that this machine has, such as 'cpu', but got {name!r}. "
            f"{str(error).splitlines()[0]:.200}"
        ) from None
    return found.device


def keeping_float64(fn: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Wraps the function that `Module.to` applies, so that floats move but stay in float64."""

    def move(tensor: Tensor) -> Tensor:
        if not tensor.is_floating_point():
            return fn(tensor)
        return to_float64(tensor, fn(tensor.new_empty(0, dtype=torch.float32)).device)

    return move


def shape_of(value: Tensor) -> str:
    return " x ".join(map(str, value.shape)) or "a scalar"


def check_finite(value: Tensor, name: str) -> Tensor:
    bad = ~value.isfinite()
    if bad.any():
        index = bad.nonzero()[0].tolist()
        raise ValueError(
            f"Expected `{name}` to be finite, but got {value[tuple(index)].item()} at {index}."
        )
    return value


def as_outputs(value: Any, name: str, n: int, m: int | None, device: torch.device) -> Tensor:
    """Returns `n x m` outputs. One output, or one run, may come without its dimension."""
    Y = as_float64(value, name, device)
    columns = m or (Y.shape[1] if Y.ndim == 2 else 1)
    flat = Y.ndim < 2 and 1 in (n, columns) and Y.numel() == n * columns
    if (Y.shape != (n, columns) and not flat) or columns == 0:
        raise ValueError(
            f"Expected `{name}` of shape {n} x {columns or 'm'}, a row of outputs for each point, "
            f"but got {shape_of(Y)}."
        )
    if columns > MAX_OUTPUTS:
        raise ValueError(f"Expected at most {MAX_OUTPUTS:,} outputs, but got {columns:,}.")
    return Y.reshape(n, columns)


def as_bounds(value: Any, d: int | None = None, device: torch.device | None = None) -> Tensor:
    """Returns checked `2 x d` bounds, the lower row first."""
    bounds = as_float64(value, "bounds", device)
    if bounds.ndim != 2 or len(bounds) != 2 or d not in (None, bounds.shape[1]):
        raise ValueError(
            f"Expected `bounds` of shape 2 x {d or 'd'}, the lower row first, "
            f"but got {shape_of(bounds)}."
        )
    check_dimension(bounds.shape[1])
    for column, (low, high) in enumerate(check_finite(bounds, "bounds").T.tolist()):
        if low > high:
            raise ValueError(
                f"Expected `bounds` with lower <= upper, but got {low} > {high} for input {column}."
            )
    return bounds


def as_scale(value: Any, like: Tensor) -> Tensor:
    """Returns one positive length per input, or ones for `None`. `like` is `... x d`."""
    d = like.shape[-1]
    if value is None:
        return like.new_ones(d)
    scale = check_finite(as_float64(value, "scale", like.device), "scale")
    if scale.shape != (d,) or (scale <= 0).any():
        raise ValueError(f"Expected `scale` to be {d} positive numbers, but got {scale.tolist()}.")
    return scale


def as_threshold(value: Any, device: torch.device | None = None) -> Tensor:
    threshold = check_finite(as_float64(value, "threshold", device), "threshold")
    if (threshold < 0).any():
        raise ValueError(f"Expected `threshold` >= 0, but got {threshold.min().item()}.")
    return threshold


def check_dimension(d: int) -> None:
    if not 1 <= d <= MAX_INPUTS:
        raise ValueError(
            f"Expected 1 to {MAX_INPUTS} inputs, the limit of this method, but got {d}. "
            "Fix the inputs that matter least."
        )


def check_count(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"Expected `{name}` to be an integer >= {least}, but got {value!r}.")
    if int(value) > most:
        raise ValueError(f"Expected `{name}` of at most {most:,}, the limit, but got {value:,}.")
    return int(value)


def check_probability(value: float, name: str) -> float:
    if not 0 < value < 1:
        raise ValueError(f"Expected `{name}` between 0 and 1, but got {value}.")
    return float(value)


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Expected `{name}` to be one of {list(choices)}, but got {value!r}.")


def check_level(value: object) -> float:
    level = as_number(value)
    if not math.isfinite(level):
        raise ValueError(f"Expected `level` to be a finite number, but got {value!r:.80}.")
    return level


def as_array(value: Any) -> np.ndarray:
    """Returns a float64 copy, with NaN for whatever is masked or missing."""
    if isinstance(value, np.ma.MaskedArray) or hasattr(value, "detach"):
        value = plain(value)
    elif isinstance(value, list | tuple) and not all(type(item) is float for item in value):
        value = [plain(item) for item in value]
    elif not isinstance(value, list | tuple):
        value = np.asarray(value)
        value = plain(value) if value.dtype == object else value
    if np.iscomplexobj(value) or getattr(getattr(value, "dtype", None), "kind", "f") in "Mm":
        raise TypeError("not real numbers")
    return np.array(value, dtype=np.float64)
