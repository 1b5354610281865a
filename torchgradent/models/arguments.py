"""Checks of the arguments that a model and its fantasies share."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from torchgradent._checks import as_float64, shape_of


def checked_outputs(model: Model, indices: Sequence[Any], name: str) -> list[int]:
    """Checks indices of the model's outputs, which may be negative, and returns them from 0."""
    m = model.num_outputs
    found = indices.tolist() if isinstance(indices, Tensor) else list(indices)
    are_whole = all(isinstance(i, Integral) and not isinstance(i, bool) for i in found)
    if not (found and are_whole and all(-m <= i < m for i in found)):
        raise ValueError(
            f"Expected `{name}` among the indices of the model's outputs, 0 to {m - 1}, "
            f"but got {', '.join(map(repr, indices)) or 'none'}."
        )
    return [int(i) % m for i in found]


def added_noise(noise: bool | Tensor | None, own: Tensor | None, like: Tensor) -> Tensor | None:
    """Returns the variances that `observation_noise` asks for, in the shape of `like`."""
    if isinstance(noise, Tensor):
        return _broadcast(noise, "observation_noise", like)
    return own.expand_as(like) if noise and own is not None else None


def _broadcast(noise: Tensor, name: str, like: Tensor) -> Tensor:
    try:
        return as_float64(noise, name, like.device).expand_as(like)
    except RuntimeError as error:
        raise ValueError(
            f"Expected `{name}` to broadcast to {shape_of(like)}, but got {shape_of(noise)}."
        ) from error


def observations(model: Model, X: Tensor, Y: Any, noise: Any) -> tuple[Tensor, Tensor | None]:
    """Checks the outputs and the noise variances at `... x q x d` points: `... x q x m` each."""
    Y = as_float64(Y, "Y", X.device)
    shape = X.shape[-2], model.num_outputs
    if Y.shape[-2:] != shape:
        raise ValueError(
            f"Expected `Y` of shape ... x {shape[0]} x {shape[1]}, but got {shape_of(Y)}."
        )
    if Y.isinf().any():
        raise ValueError("Expected `Y` to be finite, or NaN if missing, but got an infinity.")
    if noise is None:
        return Y, None
    noise = checked_noise(noise, "noise", X.device)
    _broadcast(noise, "noise", torch.broadcast_tensors(Y, X[..., :1])[0])
    return Y, noise.expand(*noise.shape[:-2], *shape)


def checked_noise(noise: Any, name: str, device: torch.device) -> Tensor:
    noise = as_float64(noise, name, device)
    if not ((noise >= 0) & noise.isfinite()).all():
        raise ValueError(f"Expected the variances in `{name}` to be finite, and not negative.")
    return noise
