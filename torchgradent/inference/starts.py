"""Starts for chains: projections of the inputs, earlier chains, and version 0.1's guesses.

Models that version 0.1 stored go on training from its guesses, so that they predict as they did.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchgradent.inference.hidden import Chains, Problem
from torchgradent.inference.layer import LENGTHSCALES, VARIANCE, Layer
from torchgradent.inference.random import normal, uniform

# `guesses` describes these kinds of node.
GUESSES = (
    ("level", "level"),
    ("linear", "idle"),
    ("plane", "plane"),
    ("residual", "idle"),
    ("level", "idle"),
    ("idle", "idle"),
    ("output", "idle"),
    ("level", "plane"),
    ("level", "idle"),
    ("linear", "idle"),
    ("plane", "plane"),
    ("residual", "level"),
    ("level", "level"),
    ("plane", "idle"),
    ("level", "idle"),
    ("residual", "residual"),
)


def linear_starts(problem: Problem, count: int, generator: Generator) -> Chains:
    """Nodes that project the inputs, the first of them near the direction of the linear trend."""
    X, p, d = problem.X, problem.width, problem.X.shape[1]
    directions = normal(X, generator, count, p, d) / math.sqrt(d)
    directions[:, 0] = normalize(trend(X, problem.y), dim=0) + 0.3 * directions[:, 0]
    hidden, output = problem.hidden_prior, problem.output_prior
    return Chains(
        W=math.sqrt(12) * normalize(directions, dim=-1) @ X.T,
        switch=torch.zeros(count, p, dtype=torch.long, device=X.device),
        hidden=hidden.centre.repeat(count, p, 1),
        output=output.centre.repeat(count, 1),
    )


def nodes_of_kinds(problem: Problem, guesses: Sequence[tuple[str, str]], *kinds: str) -> Tensor:
    """`s x p` marks. A guess names the kind of a chain's first node, and that of its others."""
    marks = [[first in kinds] + [rest in kinds] * (problem.width - 1) for first, rest in guesses]
    return torch.tensor(marks, device=problem.X.device)


def guessed_values(
    problem: Problem, linear: Tensor, generator: Generator, tries: int
) -> dict[str, Tensor]:
    """`s x p x n` values for each kind of node but a fold. A plane is the best of `tries`."""
    X, y, (count, p, _) = problem.X, problem.y, linear.shape
    # Multiples of the golden ratio spread evenly over the outputs' range, whatever the count.
    order = torch.arange(count * p, dtype=y.dtype, device=y.device).view(count, p, 1)
    levels = y.min().lerp(y.max(), 0.1 + 0.8 * ((0.618034 * order + uniform(y, generator)) % 1))
    gains = 0.5 + 1.5 * uniform(y, generator, count, p, 1)
    smoothed = smooth(problem)
    residual = smoothed - X @ trend(X, smoothed)
    residual = math.sqrt(len(y)) * normalize(residual - residual.mean(), dim=0)
    return {
        "level": gains * (smoothed - levels),
        "residual": gains * (residual - normal(y, generator, count, p, 1) / 2),
        "plane": best_planes(problem, count, generator, torch.erf, tries),
        "above": gains * (2 * smoothed - levels - y.min()),
        "below": gains * (levels + y.max() - 2 * smoothed),
        "output": smoothed,
        "idle": 0.3 * linear,
    }


def varied_starts(problem: Problem, count: int, generator: Generator) -> Chains:
    """Chains that cycle through `GUESSES`, for rough hidden nodes and a lengthscale per input."""
    chains = linear_starts(problem, count, generator)
    y, p = problem.y, problem.width
    nodes = partial(nodes_of_kinds, problem, [GUESSES[i % len(GUESSES)] for i in range(count)])
    values = guessed_values(problem, chains.W, generator, 256)
    W = chains.W
    for kind, value in values.items():
        W = value.where(nodes(kind)[..., None], W)

    chains.hidden[..., VARIANCE] = chains.hidden[..., -1] = 0.0  # Unit variance, fully rough.
    idle, lengthscales = nodes("idle").to(y.dtype), chains.output[:, LENGTHSCALES:]
    lengthscales[:, :p] += 1.5 * idle - 0.5 * nodes("linear").to(y.dtype)
    lengthscales[:, p:] -= 0.5 + idle[:, :1]
    return chains._replace(W=W, switch=nodes("level", "residual", "plane").long())


def extended(problem: Problem, chains: Chains, generator: Generator) -> Chains:
    """Chains of the problem's earlier runs, with values at the later ones drawn from each node."""
    known = chains.W.shape[-1]
    root = (layer := problem.hidden_prior.layer(problem.X, chains.hidden)).root
    old = torch.linalg.solve_triangular(root[..., :known, :known], chains.W[..., None], upper=False)
    new = normal(old, generator, *chains.W.shape[:2], len(problem.X) - known, 1)
    white = torch.cat([old, new * layer.variance.sqrt()[..., None]], -2)
    return chains._replace(W=(root @ white)[..., 0])


def trend(X: Tensor, y: Tensor) -> Tensor:
    """The least-squares slope."""
    X = X - X.mean(0)
    ridge = 1e-6 * torch.eye(X.shape[1], dtype=X.dtype, device=X.device)
    return torch.linalg.solve(X.T @ X + ridge, X.T @ y)


def _smoother(problem: Problem) -> Layer:
    theta = problem.X.new_tensor([1.0, 3e-3, math.sqrt(problem.X.shape[1] / 2), 1.0]).log()
    return Layer(problem.X, theta, rough=True)


def smooth(problem: Problem) -> Tensor:
    """The outputs, as a Matern GP would fit them through a little noise."""
    layer = _smoother(problem)
    return layer.k @ (layer.inverse @ problem.y)


def across_ridges(problem: Problem) -> Tensor:
    """The projection along which that fit's slopes most often point, up or down: `n`.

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
    """Planes, each the best of many at explaining, once bent, what the earlier ones leave."""
    X, y = problem.X, problem.y
    known = torch.cat([torch.ones_like(X[:, :1]), X, X.square()], -1).expand(count, -1, -1)
    planes = []
    for _ in range(problem.width):
        heights = normalize(normal(X, generator, count, tries, X.shape[1]), dim=-1) @ X.T
        through = (len(X) * uniform(X, generator, count, tries, 1)).long()
        W = 8 * (heights - heights.gather(-1, through))
        basis, steps = torch.linalg.qr(known).Q, bend(W)
        steps = steps - steps @ basis @ basis.mT
        explained = (steps @ y).square() / (steps.square().sum(-1) + 1e-6)
        planes.append(W.take_along_dim(explained.argmax(-1)[:, None, None], 1))
        known = torch.cat([known, bend(planes[-1]).mT], -1)
    return torch.cat(planes, 1)
