"""Sets of candidate points, in the unit cube."""

from __future__ import annotations

from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from scipy.stats import qmc
from torch import Generator, Tensor

from torchgradent.maths.distances import distance_to
from torchgradent.maths.moments import running_sums
from torchgradent.maths.random import new_seed, normal, stream, uniform


class CandidateRule(NamedTuple):
    """How a strategy's candidates are drawn.

    Attributes:
        least, per_input: Their Latin hypercube has `max(least, per_input * d)` points.
        tries: How many Latin hypercubes are drawn. The best spread one is kept.
        between_runs: Whether half as many again are drawn by the function `between_runs`.
    """

    least: int = 0
    per_input: int = 100
    tries: int = 10
    between_runs: bool = True


def latin_hypercube(n: int, d: int, generator: Generator, tries: int = 10) -> Tensor:
    """Returns the best of `tries` Latin hypercubes, by the distance between its closest points."""
    sampler = qmc.LatinHypercube(d, rng=stream(new_seed(generator)))
    if tries == 1 or n > 2000:  # With so many, their spacing does not matter.
        return torch.from_numpy(sampler.random(n))
    cubes = (sampler.random(n) for _ in range(tries))
    return torch.from_numpy(max(cubes, key=lambda U: KDTree(U).query(U, 2)[0][:, 1].min()))


def between_runs(U: Tensor, y: Tensor, count: int, generator: Generator) -> Tensor:
    """Returns points scattered along the lines between neighbouring runs that differ most.

    A cliff soon becomes narrower than the spacing of any space-filling set. These points
    keep up with it.
    """
    if len(U) > 2000:  # Keep the latest runs, which are near the cliff, and thin the rest.
        rows = [*range(0, len(U) - 500, len(U) // 1500 + 1), *range(len(U) - 500, len(U))]
        U, y = U[rows], y[rows]
    n, d = U.shape
    distance, neighbours = torch.cdist(U, U).topk(min(n, 3 * d + 1), largest=False)
    steps = (y[:, None] - y[neighbours]) / (y.max() - y.min())
    odds = running_sums((steps.square() * distance).flatten())
    pairs = torch.searchsorted(odds[:-1], odds[-1] * uniform(U, generator, count))
    start, end = U[pairs // neighbours.shape[1]], U[neighbours.flatten()[pairs]]
    scatter = 0.3 / d**0.5 * distance.flatten()[pairs, None] * normal(U, generator, count, d)
    points = start.lerp(end, uniform(U, generator, count, 1)) + scatter
    return 1 - (points % 2 - 1).abs()  # Reflected in the faces of the cube.


def farthest_first(U: Tensor, taken: Tensor, q: int) -> list[int]:
    """Returns the indices of `q` points, each the farthest from `taken` and the earlier picks."""
    distance, picks = distance_to(U, taken), []
    for _ in range(q):
        picks.append(int(distance.argmax()))
        distance = distance.minimum(distance_to(U, U[picks[-1:]]))
        distance[picks[-1]] = -1.0
    return picks
