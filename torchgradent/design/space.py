"""The box of inputs: its names, and its three coordinate systems.

The user's units; the model's, which differ only in taking logarithms of inputs on a log scale;
and the unit cube of those.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgradent._checks import as_bounds, as_float64, as_rows


@dataclass(frozen=True)
class Space:
    names: tuple[str, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    log: tuple[bool, ...]

    @classmethod
    def parse(cls, bounds: Any, log_scale: Sequence[str | int] | str = ()) -> Space:
        """From `2 x d` bounds, whose inputs are named x0, x1, ..., or `{name: (lower, upper)}`."""
        if isinstance(bounds, Mapping):
            names = tuple(bounds)
            for name in names:
                _check_named(name, bounds[name])
            box = as_bounds([[float(pair[i]) for pair in bounds.values()] for i in (0, 1)])
        else:
            box = as_bounds(bounds)
            names = tuple(f"x{i}" for i in range(box.shape[1]))
        lower, upper = map(tuple, box.tolist())
        linear = cls(names, lower, upper, (False,) * len(names))
        logs = {linear.index(i) for i in ([log_scale] if isinstance(log_scale, str) else log_scale)}
        for i, name in enumerate(names):
            _check_named(name, (lower[i], upper[i]))
            if i in logs and lower[i] <= 0:
                raise ValueError(
                    f"Expected positive bounds for {name!r}, on a log scale, but got {lower[i]}."
                )
        return cls(names, lower, upper, tuple(i in logs for i in range(len(names))))

    def __str__(self) -> str:
        return ", ".join(
            f"{name} in [{low:.12g}, {high:.12g}]{' (log)' if log else ''}"
            for name, low, high, log in zip(
                self.names, self.lower, self.upper, self.log, strict=True
            )
        )

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def bounds(self) -> Tensor:
        return self.rows([self.lower, self.upper])

    def index(self, name: str | int) -> int:
        if name in self.names:
            return self.names.index(name)
        if isinstance(name, int) and 0 <= name < self.dim:
            return name
        raise ValueError(f"Expected one of the inputs {list(self.names)}, but got {name!r}.")

    def rows(self, points: Sequence[Sequence[float]]) -> Tensor:
        """Points on record as an `n x d` tensor, even if there are none."""
        return torch.tensor(points, dtype=torch.float64, device="cpu").view(-1, self.dim)

    def checked(self, X: Any, name: str) -> Tensor:
        """A user's `n x d` points, or one point of `d` values, on the CPU."""
        X = as_float64(X, name, torch.device("cpu")).detach()
        X = as_rows(X[None] if X.shape == (self.dim,) else X, name, self.dim)
        if not self.to_model(X).isfinite().all():
            raise ValueError(
                f"Expected `{name}` to be positive in the inputs on a log scale, but got "
                f"{X[:, list(self.log)].min().item()}."
            )
        return X

    def pool(self, candidates: Any) -> tuple[tuple[float, ...], ...]:
        """The distinct rows of `candidates`, which must lie in the box."""
        X = self.checked(candidates, "candidates")
        outside = ((self.to_unit(X) - 0.5).abs() > 0.5 + 1e-6).any(-1)
        if outside.any():
            raise ValueError(
                f"Expected `candidates` with {self}, but got {X[outside][0].tolist()}."
            )
        return tuple(dict.fromkeys(map(tuple, X.tolist())))

    def to_model(self, X: Tensor) -> Tensor:
        return X.log().where(self.log_mask(X), X)

    def to_unit(self, X: Tensor) -> Tensor:
        low, high = self.to_model(self.bounds.to(X))
        return (self.to_model(X) - low) / (high - low)

    def from_unit(self, U: Tensor) -> Tensor:
        bounds = self.bounds.to(U)
        low, high = self.to_model(bounds)
        X = low.lerp(high, U)
        return X.exp().where(self.log_mask(X), X).clamp(*bounds)

    def log_mask(self, like: Tensor) -> Tensor:
        return torch.tensor(self.log, device=like.device)

    def unit_lengths(self, X: Tensor) -> Tensor:
        """`dx / du`: the length of a side of the unit cube at `X`, in the user's units."""
        low, high = self.to_model(self.bounds.to(X))
        return (high - low) * X.where(self.log_mask(X), 1.0)


def _check_named(name: Any, pair: Any) -> None:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"Expected each input's name to be some text, but got {name!r}.")
    limits = as_float64(pair, f"bounds[{name!r}]")
    if limits.shape != (2,):
        raise ValueError(
            f"Expected the bounds of {name!r} to be (lower, upper), but got {limits.tolist()}."
        )
    if not limits[0] < limits[1]:
        raise ValueError(
            f"Expected the bounds of {name!r} to have lower < upper, but got {limits.tolist()}."
        )
