"""A quick parametric fit, which gives a chain a start that is smooth and in the right place.

Each node is a quadratic in the inputs. So is the output, plus some terms in the nodes, which its
`Form` gives. All the coefficients have normal priors, and are fitted by Levenberg and Marquardt's
method.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchgradent._threads import in_parallel
from torchgradent.maths.kernels import safe_exp
from torchgradent.maths.saturation import activate, activation_slope
from torchgradent.maths.tiles import even_slices, in_a_tile

# The prior standard deviations of a node's linear and quadratic coefficients, in the unit cube.
LINEAR = 15.0
QUADRATIC = 10.0
# With more inputs than this, a quadratic has no cross terms.
MAX_CROSSED = 6
# The least mean square error that is believed, of standardised outputs.
FLOOR = 1e-4
# A ridge's bumps are one apart, up to this far from zero.
REACH = 12


class Form(Protocol):
    """The terms through which the nodes enter the output of a parametric fit."""

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the errors, which have Student's distribution."""

    @property
    def steps(self) -> int:
        """The number of Levenberg-Marquardt steps."""

    def of(self, fits: slice) -> Form:
        """Returns the form of some of the `s` fits."""

    def terms(self, W: Tensor, plane: Tensor) -> Tensor:
        """Returns the `s x n x j` terms for `s x p x n` nodes.

        `plane` is `n x (d + 1)`: a column of ones, and the inputs.
        """

    def slopes(self, W: Tensor, plane: Tensor, weights: Tensor) -> Tensor:
        """Returns the derivative of the terms' weighted sum with respect to each node.

        The terms' own weights come first in `weights`.
        """


@dataclass(frozen=True)
class Bends:
    """A `Form` for cliffs and kinks: a plane times each activated node."""

    kind: Tensor
    freedom = 1e4
    steps = 16

    def of(self, fits: slice) -> Form:
        return Bends(self.kind[fits])

    def terms(self, W: Tensor, plane: Tensor) -> Tensor:
        return _times(activate(W, self.kind), plane)

    def slopes(self, W: Tensor, plane: Tensor, weights: Tensor) -> Tensor:
        gains = weights[:, : W.shape[1] * plane.shape[1]].unflatten(1, (W.shape[1], -1)) @ plane.T
        return gains * activation_slope(W, self.kind)


class Bumps:
    """A `Form` for a ridge or waves: any smooth function of one node, as a sum of bumps."""

    freedom = 1.5  # Heavy tails let the fit pass over waves that are too fast for it.
    steps = 40

    def of(self, fits: slice) -> Form:
        return self

    def _offsets(self, W: Tensor) -> Tensor:
        return W.mT - torch.arange(-REACH, REACH + 1, dtype=W.dtype, device=W.device)

    def terms(self, W: Tensor, plane: Tensor) -> Tensor:
        return safe_exp(self._offsets(W).square() / -2)

    def slopes(self, W: Tensor, plane: Tensor, weights: Tensor) -> Tensor:
        return weights[:, None, : 2 * REACH + 1] @ (-self._offsets(W) * self.terms(W, plane)).mT


class ParametricFit(NamedTuple):
    W: Tensor  # s x p x n
    shape: Tensor  # s x n: the part of the output that the nodes give
    evidence: Tensor  # s: the log evidence
    noise: Tensor  # s: the variance of a normal with the same median leave-one-out error


class _Fit(NamedTuple):
    loss: Tensor  # s x 1: twice the negative log posterior
    nodes: Tensor  # s x pk: their coefficients, in prior standard deviations
    W: Tensor  # s x p x n
    terms: Tensor  # s x n x j: what the output is a sum of
    weights: Tensor  # s x j
    residual: Tensor  # s x n
    noise: Tensor  # s x 1
    trust: Tensor  # s x n: the root of each run's precision


def fit_parametric(X: Tensor, y: Tensor, W: Tensor, form: Form, scale: Tensor) -> ParametricFit:
    """Fits the nodes and the output together, from `s x p x n` guesses for the nodes.

    `scale` has `s` factors on the spread of the nodes' coefficients.
    """
    parts = even_slices(len(W), in_a_tile(128 * len(X), X.device))
    found = in_parallel(
        lambda own: _fitted(X, y, W[own], form.of(own), scale[own]), parts, X.device
    )
    return ParametricFit(*map(torch.cat, zip(*found, strict=True)))


def _fitted(X: Tensor, y: Tensor, W: Tensor, form: Form, scale: Tensor) -> ParametricFit:
    s, p, n = W.shape
    scale = scale[:, None, None]
    plane, products = _monomials(X)
    basis = torch.cat([LINEAR * plane, QUADRATIC * products], 1)
    trend = torch.cat([plane, products], 1).expand(s, -1, -1)

    def fit(nodes: Tensor, noise: Tensor, trust: Tensor) -> _Fit:
        """Fits the output's coefficients for these nodes."""
        values = scale * nodes.view(s, p, -1) @ basis.T
        terms = torch.cat([form.terms(values, plane), trend], -1)
        weights = _penalised(trust[..., None] * terms, trust * y, X.new_ones(()))
        residual = y - (terms @ weights[..., None])[..., 0]
        squares = residual.square() + FLOOR
        nu = form.freedom
        for _ in range(2):
            noise = noise * ((nu + 1) * squares / (nu * noise + squares)).mean(-1, keepdim=True)
        misfit = (noise.log() + (nu + 1) * (squares / (nu * noise)).log1p()).sum(-1, keepdim=True)
        loss = misfit + torch.cat([nodes, weights], -1).square().sum(-1, keepdim=True)
        trust = ((nu + 1) / (nu * noise + squares)).sqrt()
        return _Fit(
            loss.nan_to_num(torch.inf), nodes, values, terms, weights, residual, noise, trust
        )

    start = _penalised(basis, (W / scale).flatten(0, 1), X.new_tensor(0.3))
    damping = X.new_ones(s, 1)
    best = fit(start.view(s, -1), 0.05 * damping, X.new_full((s, n), 0.05**-0.5))
    for _ in range(form.steps):
        slopes = scale * form.slopes(best.W, plane, best.weights)
        jacobian = torch.cat([_times(slopes, basis), best.terms], -1).mul_(best.trust[..., None])
        penalty = torch.cat(
            [(1 + damping).expand_as(best.nodes), torch.ones_like(best.weights)], -1
        )
        pull = torch.cat([best.nodes, best.weights], -1)
        step = _penalised(jacobian, best.trust * best.residual, penalty, pull)
        trial = fit(best.nodes + step[:, : best.nodes.shape[1]], best.noise, best.trust)
        better = trial.loss < best.loss
        pairs = zip(trial, best, strict=True)
        best = _Fit(*(new.where(better.view(s, *[1] * (new.ndim - 1)), old) for new, old in pairs))
        damping = damping * torch.where(better, 0.3, 8.0)
    cholesky = _cholesky(jacobian, X.new_ones(()))
    evidence = -best.loss[:, 0] / 2 - cholesky.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    leverage = torch.linalg.solve_triangular(cholesky, jacobian.mT, upper=False).square().sum(-2)
    left_out = (best.residual / (1 - leverage).clamp(min=1e-6)).square().nan_to_num(1.0)
    own = slice(-trend.shape[-1])
    shape = (best.terms[..., own] @ best.weights[:, own, None])[..., 0]
    typical = left_out.quantile(0.5, -1, interpolation="lower")
    return ParametricFit(best.W, shape, evidence.nan_to_num(-torch.inf), typical / 0.455)


def _monomials(X: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the monomials up to the first degree, and those of the second."""
    d = X.shape[1]
    first, second = torch.triu_indices(d, d, device=X.device)
    products = X[:, first] * X[:, second] if d <= MAX_CROSSED else X.square()
    return torch.cat([torch.ones_like(X[:, :1]), X], 1), products


def _times(values: Tensor, columns: Tensor) -> Tensor:
    """Multiplies each of `s x p x n` values by each of `n x k` columns: `s x n x pk`."""
    return (values.mT[..., None] * columns[:, None]).flatten(2)


def _cholesky(A: Tensor, penalty: Tensor) -> Tensor:
    normal = A.mT @ A
    normal.diagonal(dim1=-2, dim2=-1).add_(penalty)
    return torch.linalg.cholesky_ex(normal).L


def _penalised(A: Tensor, b: Tensor, penalty: Tensor, pull: Tensor | float = 0.0) -> Tensor:
    """Solves `(A' A + diag(penalty)) x = A' b - pull`."""
    right = (b[..., None, :] @ A)[..., 0, :] - pull
    return torch.cholesky_solve(right[..., None], _cholesky(A, penalty))[..., 0]
