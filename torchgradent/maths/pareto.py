"""Pareto fronts, on which more is better."""

from __future__ import annotations

import torch
from torch import Tensor

from torchgradent.maths.tiles import in_a_tile, in_tiles


def pareto_front(first: Tensor, second: Tensor) -> Tensor:
    """Marks the points, of `m`, that no other matches in one objective and beats in the other.

    Section 4.4: sort by `first`, and keep each point that beats all before it in `second`.
    Of points that tie in both, the earliest is kept.
    """
    order = second.argsort(descending=True, stable=True)
    order = order[first[order].argsort(descending=True, stable=True)]
    best = second[order].cummax(0).values
    record = torch.cat([torch.ones_like(best[:1], dtype=torch.bool), best[1:] > best[:-1]])
    return record[order.argsort()]


def times_dominated(points: Tensor, others: Tensor) -> Tensor:
    """Counts, for each of `m x o` points, the `others` that match it in all and beat it in one."""

    def of_tile(tile: Tensor) -> Tensor:
        gaps = others - tile[:, None]
        return ((gaps >= 0).all(-1) & (gaps > 0).any(-1)).sum(1)

    return in_tiles(of_tile, points, in_a_tile(others.numel(), points.device))
