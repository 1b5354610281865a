"""A quick parametric fit, which gives a chain a start that is smooth and in the right place.

Each node is a quadratic in the inputs. So is the output, plus a plane times each activated node.
All the coefficients have normal priors, and are fitted by Levenberg and Marquardt's method.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgradent.maths.saturation import activate, activation_slope

STEPS = 16
# The prior standard deviations of a node's linear and quadratic coefficients, in the unit cube.
LINEAR, QUADRATIC = 15.0, 10.0
# With more inputs than this, a quadratic has no cross terms.
MAX_CROSSED = 6
# The least mean square error that is believed, of standardised outputs.
FLOOR = 1e-3


class _Fit(NamedTuple):
    loss: Tensor  # s x 1: twice the negative log posterior
    nodes: Tensor  # s x pk: their coefficients, in prior standard deviations
    W: Tensor  # s x p x n
    terms: Tensor  # s x n x j: what the output is a sum of
    weights: Tensor  # s x j
    residual: Tensor  # s x n
    noise: Tensor  # s x 1


def sketch(X: Tensor, y: Tensor, W: Tensor, kind: Tensor) -> tuple[Tensor, Tensor]:
    """From `s x p x n` guesses for nodes of these kinds, the fitted values and their `s` losses."""
    (s, p, n), d = W.shape, X.shape[1]
    plane = torch.cat([torch.ones_like(X[:, :1]), X], 1)
    first, second = torch.triu_indices(d, d, device=X.device)
    products = X[:, first] * X[:, second] if d <= MAX_CROSSED else X.square()
    basis, trend = (
        torch.cat([LINEAR * plane, QUADRATIC * products], 1),
        torch.cat([plane, products], 1),
    )

    def times(values: Tensor, columns: Tensor) -> Tensor:
        return (values.mT[..., None] * columns[:, None]).flatten(2)

    def fit(nodes: Tensor, noise: Tensor) -> _Fit:
        """The best output for these nodes."""
        values = nodes.view(s, p, -1) @ basis.T
        terms = torch.cat([times(activate(values, kind), plane), trend.expand(s, -1, -1)], -1)
        weights = _ridge(terms, y.expand(s, -1), noise)
        residual = y - (terms @ weights[..., None])[..., 0]
        noise = residual.square().mean(-1, keepdim=True) + FLOOR
        loss = n * noise.log() + torch.cat([nodes, weights], -1).square().sum(-1, keepdim=True)
        return _Fit(loss.nan_to_num(torch.inf), nodes, values, terms, weights, residual, noise)

    damping = X.new_ones(s, 1)
    best = fit(_ridge(basis, W.flatten(0, 1), X.new_tensor(0.3)).view(s, -1), 0.05 * damping)
    for _ in range(STEPS):
        gains = best.weights[:, : p * (d + 1)].view(s, p, -1) @ plane.T
        jacobian = torch.cat([times(gains * activation_slope(best.W, kind), basis), best.terms], -1)
        penalty = torch.cat(
            [(1 + damping).expand_as(best.nodes), torch.ones_like(best.weights)], -1
        )
        pull = best.noise * torch.cat([best.nodes, best.weights], -1)
        step = _ridge(jacobian, best.residual, best.noise * penalty, pull)
        trial = fit(best.nodes + step[:, : best.nodes.shape[1]], best.noise)
        better = trial.loss < best.loss
        pairs = zip(trial, best, strict=True)
        best = _Fit(*(new.where(better.view(s, *[1] * (new.ndim - 1)), old) for new, old in pairs))
        damping = damping * torch.where(better, 0.3, 8.0)
    return best.W, best.loss[:, 0]


def _ridge(A: Tensor, b: Tensor, penalty: Tensor, pull: Tensor | float = 0.0) -> Tensor:
    """Solves `(A' A + diag(penalty)) x = A' b - pull`."""
    normal = A.mT @ A
    normal.diagonal(dim1=-2, dim2=-1).add_(penalty)
    right = (b[..., None, :] @ A)[..., 0, :] - pull
    return torch.cholesky_solve(right[..., None], torch.linalg.cholesky_ex(normal).L)[..., 0]
