"""The plainest starts for chains: projections of the inputs, and earlier chains."""

from __future__ import annotations

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize, pad

from torchgradent.inference.hidden import Chains, Problem
from torchgradent.maths.moments import eye_like
from torchgradent.maths.random import normal
from torchgradent.maths.saturation import JUMP


def linear_starts(problem: Problem, count: int, generator: Generator) -> Chains:
    """Returns chains whose nodes project the inputs, the first nearly along the linear trend."""
    X = problem.X
    p = problem.width
    d = problem.X.shape[1]
    directions = normal(X, generator, count, p, d) / math.sqrt(d)
    directions[:, 0] = normalize(trend(X, problem.y), dim=0) + 0.3 * directions[:, 0]
    hidden = problem.hidden_prior
    output = problem.output_prior
    W = math.sqrt(12) * normalize(directions, dim=-1) @ X.T
    return Chains(
        W=W,
        switch=torch.zeros(count, p, dtype=torch.long, device=X.device),
        hidden=hidden.centre.repeat(count, p, 1),
        output=output.centre.repeat(count, 1),
        slack=torch.zeros_like(W),
    )


def extended(problem: Problem, chains: Chains, generator: Generator) -> Chains:
    """Extends chains of the problem's earlier runs, by drawing each node at the later runs."""
    known = chains.W.shape[-1]
    slack = pad(chains.slack, (0, len(problem.X) - known))
    layer = problem.hidden_prior.layer(problem.X, chains.hidden, slack)
    cholesky = layer.cholesky
    old = torch.linalg.solve_triangular(
        cholesky[..., :known, :known], chains.W[..., None], upper=False
    )
    new = normal(old, generator, *chains.W.shape[:2], len(problem.X) - known, 1)
    white = torch.cat([old, new * layer.variance.sqrt()[..., None]], -2)
    spread = cholesky.diagonal(dim1=-2, dim2=-1).square() * layer.variance
    slack[..., known:] = spread[..., known:] * (chains.switch == JUMP)[..., None]
    return chains._replace(W=(cholesky @ white)[..., 0], slack=slack)


def trend(X: Tensor, y: Tensor) -> Tensor:
    """Returns the least-squares slope."""
    X = X - X.mean(0)
    ridge = 1e-6 * eye_like(X)
    return torch.linalg.solve(X.T @ X + ridge, X.T @ y)
