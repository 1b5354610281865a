"""Distances between sets of points."""

from __future__ import annotations

import torch
from torch import Tensor

from torchgradent.maths.tiles import in_a_block, in_tiles


def index_of_nearest(X: Tensor, others: Tensor) -> Tensor:
    """Returns the index of the nearest of the `others` to each of `m x d` points."""
    rows = in_a_block(len(others), X.device)
    return in_tiles(lambda tile: torch.cdist(tile, others).argmin(-1), X, rows)


def nearest(X: Tensor, runs: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the distance, in `width`s, and the index of the run nearest each `m x d` point."""
    here = (X - runs[0]) / width
    there = (runs - runs[0]) / width
    index = index_of_nearest(here.detach(), there)
    return torch.linalg.vector_norm(here - there[index], dim=-1), index


def spread_indices(m: int, count: int, device: torch.device) -> Tensor:
    """Returns at most `count` of `m` indices, spread evenly by the golden ratio.

    A fixed stride could alias with a grid of points.
    """
    if m <= count:
        return torch.arange(m, device=device)
    steps = torch.arange(count, dtype=torch.float64, device=device)
    return (0.6180339887 * steps % 1 * m).long().unique()


def distance_to(U: Tensor, others: Tensor) -> Tensor:
    """Returns each point's distance to the nearest of `others`, or infinity if there are none."""
    if len(others) == 0 or len(U) == 0:
        return U.new_full((len(U),), torch.inf)
    return nearest(U, others, U.new_ones(()))[0]


def is_among(X: Tensor, others: Tensor) -> Tensor:
    """Marks those of `n x d` points that equal one of the `k x d` others."""
    return (X[:, None] == others).all(-1).any(-1)
