"""Several emulators as one: of different outputs, or of parts that add up to the same ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgradent.emulators.base import Effort, Emulator, Pair
from torchgradent.maths.moments import Spread, outer


def side_by_side(parts: Sequence[Emulator], homes: Sequence[tuple[int, int]]) -> Emulator:
    """Joins emulators of different outputs into one.

    Output `j` is output `homes[j][1]` of the part `homes[j][0]`.
    """
    used = sorted({part for part, _ in homes})
    columns = [[j for j, home in enumerate(homes) if home[0] == part] for part in used]
    chosen = [
        parts[part].select([homes[j][1] for j in own])
        for part, own in zip(used, columns, strict=True)
    ]
    if len(chosen) == 1:
        return chosen[0]
    first = max(chosen, key=lambda part: len(part.train_X))
    order = torch.tensor([j for own in columns for j in own], device=first.width.device).argsort()
    noise = torch.cat([part.noise for part in chosen])[order]
    return SideBySide(first.train_X, None, first.width, noise, tuple(chosen), order)


@dataclass(frozen=True)
class SideBySide(Emulator):
    """An emulator whose outputs come from several independent `parts`."""

    parts: tuple[Emulator, ...]
    order: Tensor  # The place of each output among those of the parts, laid end to end.

    @property
    def mixture_size(self) -> int:
        return self.parts[0].mixture_size

    def select(self, outputs: Sequence[int]) -> Emulator:
        homes = [(i, j) for i, part in enumerate(self.parts) for j in range(len(part.noise))]
        return side_by_side(self.parts, [homes[k] for k in self.order[list(outputs)].tolist()])

    def thinned(self, chain: int | None = None) -> Emulator:
        return replace(self, parts=tuple(part.thinned(chain) for part in self.parts))

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        means, variances = zip(*(part._moments(X, effort) for part in self.parts), strict=True)
        return torch.cat(means, -1)[:, self.order], torch.cat(variances, -1)[:, self.order]

    def _scenarios(self, X: Tensor, deviates: Tensor) -> Pair:
        means, variances = _scenarios_of(self.parts, X, deviates)
        return torch.cat(means, -1)[..., self.order], torch.cat(variances, -1)[..., self.order]


def _scenarios_of(parts: Sequence[Emulator], X: Tensor, deviates: Tensor) -> Iterator[Any]:
    """Returns the means of the parts' scenarios, and then their variances.

    The parts are independent, so each gets different columns of `deviates`.
    """
    found = (part._scenarios(X, deviates.roll(-2 * i, 1)) for i, part in enumerate(parts))
    return zip(*found, strict=True)


def summed(parts: Sequence[Emulator]) -> Emulator:
    """Returns the emulator of the sum of independent `parts`, which share their runs."""
    if len(parts) == 1:
        return parts[0]
    first = parts[0]
    noise = _total([part.noise for part in parts])
    return Sum(first.train_X, first.train_Y, first.width, noise, tuple(parts))


def _total(terms: Sequence[Tensor]) -> Tensor:
    return torch.stack(list(terms)).sum(0)


@dataclass(frozen=True)
class Sum(Emulator):
    """The emulator of a sum of independent `parts`."""

    parts: tuple[Emulator, ...]

    @property
    def mixture_size(self) -> int:
        return self.parts[0].mixture_size

    @property
    def has_jump(self) -> bool:
        return any(part.has_jump for part in self.parts)

    def select(self, outputs: Sequence[int]) -> Emulator:
        return summed([part.select(outputs) for part in self.parts])

    def thinned(self, chain: int | None = None) -> Emulator:
        return summed([part.thinned(chain) for part in self.parts])

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        means, variances = zip(*(part._moments(X, effort) for part in self.parts), strict=True)
        return _total(means), _total(variances)

    def _scenarios(self, X: Tensor, deviates: Tensor) -> Pair:
        means, variances = _scenarios_of(self.parts, X, deviates)
        return _total(means), _total(variances)

    def _gradient(self, X: Tensor, spread: Spread) -> Pair:
        means, covariances = zip(*(part._gradient(X, spread) for part in self.parts), strict=True)
        return _total(means), _total(covariances)

    def _correlation(self, X1: Tensor, X2: Tensor, order: int) -> Tensor:
        effort = Effort.ROUGH if order == 1 else Effort.FULL

        def weights(X: Tensor) -> Tensor:
            variances = torch.stack([part.value(X, effort)[1] for part in self.parts])
            return (variances / variances.sum(0)).sqrt()

        first = weights(X1)
        pairs = outer(first, first if X2 is X1 else weights(X2))
        return (pairs * torch.stack([p._correlation(X1, X2, order) for p in self.parts])).sum(0)

    def prior_correlation(self, X1: Tensor, X2: Tensor) -> Tensor:
        return torch.cat([part.prior_correlation(X1, X2) for part in self.parts])
