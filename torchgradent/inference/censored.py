"""A GP of a margin that is observed only where it is positive, by expectation propagation.

An output that leaves a plateau along a kink is `max(0, g)`, so its values say where `g` is 0. One
that leaves by a jump tells only the sign of `g`. Both readings are fitted under several kernels,
each a plane plus a smooth bend, and are weighted by their evidence.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.special import log_ndtr

from torchgradent.inference.sides import Cavity
from torchgradent.maths.distances import distance_to, spread_indices
from torchgradent.maths.kernels import correlation, exponents
from torchgradent.maths.moments import mixture_score, outer
from torchgradent.maths.resampling import systematic
from torchgradent.maths.tiles import in_a_tile, in_tiles

# The bend's lengthscales in the unit square, and the amplitudes of the bend and of the noise. The
# values are scaled to a root mean square of 1.
LENGTHSCALES = (0.2, 0.45, 1.0, 2.2)
BENDS = (0.01, 0.3, 2.0, 10.0)
NOISES = (1e-3, 0.03, 0.3)
PLANE = 10.0
# Beyond a kink the margin is one of these powers of the value. Each has its odds over a jump.
POWERS = {1.0: 1.0, 0.5: 0.2, 2.0: 0.2}
SWEEPS = 20
# A fit is dropped if some run's side is this many standard deviations against the other runs.
UNSETTLED = 6.0
# At most `MAX_POINTS` runs are used, and `DRAWN` draws of the models predict.
MAX_POINTS, DRAWN = 100, 16


class CensoredGP:
    """The posterior of a margin, given its `n` values `y` at `n x d` points `U` of the unit cube.

    Where a value is not positive, only that is known.
    """

    def __init__(self, U: Tensor, y: Tensor) -> None:
        rows = _near_the_edge(U, y > 0)
        self.U = U[rows]
        self.runs_beyond = int((y > 0).sum())
        is_exact = y[rows] > 0
        y = y[rows] / y[rows][is_exact].square().mean().sqrt()
        self.grid = torch.cartesian_prod(*(U.new_tensor(v) for v in (LENGTHSCALES, BENDS, NOISES)))
        K = self._kernel(self.U, self.U) + torch.diag_embed(self.grid[:, 2:].square() + 0 * y)
        # Beyond a jump, the values are those of another GP.
        apart = _log_normal(K[:, is_exact][..., is_exact].inverse(), y[is_exact]).logsumexp(0)
        fits = [_propagate(K, y, torch.zeros_like(is_exact))]
        log_factors = [apart - math.log(len(K))]
        for power, prior in POWERS.items():
            fits.append(_propagate(K, y.relu() ** power, is_exact))
            log_factors.append((power * y[is_exact] ** (power - 1)).log().sum() + math.log(prior))
        precision, weights, evidence = map(torch.cat, zip(*fits, strict=True))
        evidence += torch.stack(log_factors).repeat_interleave(len(K))
        kept, times = systematic(evidence.nan_to_num(-math.inf).softmax(0), DRAWN)
        self.grid, self.weights = self.grid[kept % len(K)], times.to(U) / DRAWN
        self.root = torch.linalg.cholesky(precision[kept])
        self.white = torch.linalg.solve_triangular(self.root, weights[kept, :, None], upper=False)

    def _kernel(self, A: Tensor, B: Tensor) -> Tensor:
        length, bend, _ = self.grid.T[..., None, None]
        length = length * math.sqrt(A.shape[-1] / 2)
        k = correlation(exponents(A / length, B / length), torch.ones_like(self.grid[:, 0]))
        return bend.square() * k + PLANE**2 * (1 + (A - 0.5) @ (B - 0.5).T)

    def _at(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """Returns each model's whitened covariances with the runs, and its standard deviations."""
        white = self._kernel(U, self.U) @ self.root
        prior = self.grid[:, 1:2].square() + PLANE**2 * (1 + (U - 0.5).square().sum(-1))
        return white, (prior - white.square().sum(-1)).clamp(min=1e-9).sqrt()

    def scores(self, U: Tensor) -> Tensor:
        """Returns the probit of the probability that the margin is positive, at `m x d` points."""

        def of_tile(tile: Tensor) -> Tensor:
            white, sd = self._at(tile)
            return mixture_score(self.weights.log()[:, None], (white @ self.white)[..., 0] / sd)

        return in_tiles(of_tile, U, in_a_tile(self.white.numel(), U.device))

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        """Returns the posterior correlation of `q x d` with `r x d` points: `q x r`."""
        (first, first_sd), (second, second_sd) = self._at(A), self._at(B)
        each = (self._kernel(A, B) - first @ second.mT) / (first_sd[..., None] * second_sd[:, None])
        return torch.einsum("k,kqr->qr", self.weights, each.clamp(-1.0, 1.0))


def _propagate(K: Tensor, y: Tensor, is_exact: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fits Gaussian sites to the signs of those of `y` that are not exact, for `b` kernels `K`.

    It returns the inverse of the covariance of the sites' means, the weights of the posterior mean,
    and the log evidence. With signs alone, the amplitude is taken as known, as for a jump node.
    """
    sign = (y > 0).to(y) * 2 - 1
    means = y.where(is_exact, sign).expand(len(K), -1)
    variances = torch.ones_like(means) * ~is_exact
    for sweep in range(SWEEPS + 1):
        precision = torch.cholesky_inverse(torch.linalg.cholesky(K + torch.diag_embed(variances)))
        total = 1 / precision.diagonal(dim1=1, dim2=2)
        residual = total * (precision @ means[..., None])[..., 0]
        cavity = Cavity(means - residual, (total - variances).clamp(min=1e-9))
        if sweep < SWEEPS:
            means, variances = cavity.damped(sign, means, variances)
            means = y.where(is_exact, means)
    weights, z = residual / total, cavity.score(sign)
    sites = log_ndtr(z) + (residual.square() / total + total.log()) / 2
    # The sites have not converged if they put a run on the wrong side, or if the others all but
    # rule out its side. Their evidence then means nothing.
    is_unsettled = (sign * (means - variances * weights) < 0) | (z < -UNSETTLED)
    evidence = _log_normal(precision, means) + ((sites - 1e9 * is_unsettled) * ~is_exact).sum(-1)
    if not is_exact.any():
        errors = variances * weights
        along = (precision @ errors[..., None])[..., 0]
        doubt = (errors * (weights - along)).sum(-1).clamp(min=1e-12)
        precision = precision + outer(along) / doubt[:, None, None]
    return precision, weights, evidence


def _log_normal(precision: Tensor, y: Tensor) -> Tensor:
    """Returns the log density of `y` under zero-mean Gaussians, without the powers of 2 pi."""
    return (precision.logdet() - (y * (precision @ y[..., None])[..., 0]).sum(-1)) / 2


def _near_the_edge(U: Tensor, is_positive: Tensor) -> Tensor:
    """Returns the indices of at most `MAX_POINTS` runs.

    Each sign has its runs that are nearest the other sign, and as many again from among the rest.
    """
    if len(U) <= MAX_POINTS:
        return torch.arange(len(U), device=U.device)
    kept, count = [], MAX_POINTS // 4
    for own in (is_positive, ~is_positive):
        rows = own.nonzero()[:, 0][distance_to(U[own], U[~own]).argsort()]
        kept += [rows[:count], rows[count:][spread_indices(len(rows[count:]), count, U.device)]]
    return torch.cat(kept)
