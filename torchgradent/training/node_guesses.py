"""First guesses at a hidden node's values, for each kind of feature that it may stand for."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchgradent.inference.hidden import Problem
from torchgradent.inference.layer import Layer
from torchgradent.maths.random import normal, uniform
from torchgradent.training.starts import trend


def nodes_of_kinds(problem: Problem, guesses: Sequence[tuple[str, str]], *kinds: str) -> Tensor:
    """Returns an `s x p` mask of the nodes that are of any of these `kinds`.

    Each guess names the kind of a chain's first node, and the kind of its other nodes.
    """
    marks = [[first in kinds] + [rest in kinds] * (problem.width - 1) for first, rest in guesses]
    return torch.tensor(marks, device=problem.X.device)


def guessed_values(
    problem: Problem, linear: Tensor, generator: Generator, tries: int
) -> dict[str, Tensor]:
    """Guesses `s x p x n` values for each kind of node but a fold.

    Each plane is the best of `tries` random ones.
    """
    X = problem.X
    y = problem.y
    count, p, _ = linear.shape
    # Multiples of the golden ratio spread evenly over the outputs' range, whatever the count.
    order = torch.arange(count * p, dtype=y.dtype, device=y.device).view(count, p, 1)
    heights = y.min().lerp(y.max(), 0.1 + 0.8 * ((0.618034 * order + uniform(y, generator)) % 1))
    gains = 0.5 + 1.5 * uniform(y, generator, count, p, 1)
    smoothed = smooth(problem)
    residual = smoothed - X @ trend(X, smoothed)
    residual = math.sqrt(len(y)) * normalize(residual - residual.mean(), dim=0)
    return {
        "contour": gains * (smoothed - heights),
        "residual": gains * (residual - normal(y, generator, count, p, 1) / 2),
        "plane": best_planes(problem, count, generator, torch.erf, tries),
        "above": gains * (2 * smoothed - heights - y.min()),
        "below": gains * (heights + y.max() - 2 * smoothed),
        "idle": 0.3 * linear,
    }


def _smoother(problem: Problem) -> Layer:
    theta = problem.X.new_tensor([1.0, 3e-3, math.sqrt(problem.X.shape[1] / 2), 1.0]).log()
    return Layer(problem.X, theta, rough=True)


def smooth(problem: Problem) -> Tensor:
    """Returns the outputs, as a Matern GP would fit them through a little noise."""
    layer = _smoother(problem)
    return layer.k @ (layer.inverse @ problem.y)


def across_ridges(problem: Problem) -> Tensor:
    """Returns the `n` runs' projections on the axis that the smoothed slopes most often follow.

    A ridge may have no linear trend at all.
    """
    X = problem.X
    slopes = normalize(_smoother(problem).output_slopes(problem.y[:, None], X.shape[1])[0], dim=0)
    direction = torch.linalg.eigh(slopes @ slopes.T).eigenvectors[:, -1]
    return math.sqrt(12) * X @ (direction * direction[direction.abs().argmax()].sign())


def best_planes(
    problem: Problem,
    count: int,
    generator: Generator,
    bend: Callable[[Tensor], Tensor],
    tries: int,
) -> Tensor:
    """Returns a plane for each node, as its `count x p x n` values at the runs.

    Each is the best of `tries` at explaining, after `bend`, what the earlier planes leave.
    """
    X = problem.X
    y = problem.y
    known = torch.cat([torch.ones_like(X[:, :1]), X, X.square()], -1).expand(count, -1, -1)
    planes = []
    for _ in range(problem.width):
        heights = normalize(normal(X, generator, count, tries, X.shape[1]), dim=-1) @ X.T
        through = (len(X) * uniform(X, generator, count, tries, 1)).long()
        W = 8 * (heights - heights.gather(-1, through))
        basis = torch.linalg.qr(known).Q
        steps = bend(W)
        steps = steps - steps @ basis @ basis.mT
        explained = (steps @ y).square() / (steps.square().sum(-1) + 1e-6)
        planes.append(W.take_along_dim(explained.argmax(-1)[:, None, None], 1))
        known = torch.cat([known, bend(planes[-1]).mT], -1)
    return torch.cat(planes, 1)
