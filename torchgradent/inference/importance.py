"""Adaptive importance sampling of a rare event of standard normal variables.

It is the cross-entropy method, with a mixture of Gaussians. The first proposal is wide, so that
every region of the event is met, and some of each later one stays so.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot
from torch.special import ndtri

from torchgradent.maths.moments import running_sums
from torchgradent.maths.random import sobol
from torchgradent.maths.resampling import effective_size, systematic, tempering_power

# The wide components are centred on the origin, with these standard deviations.
SCALES = (1.0, 2.0, 3.0)
# The wide components keep this share of each later proposal.
DEFENSIVE = 0.15
# A point that is known to be in the event gets a component with this standard deviation.
NEARBY = 0.3
# At most this many known points are used.
MAX_KNOWN = 32
MIN_CLUSTERS = 10
MAX_CLUSTERS = 20
# The points are clustered along this many principal directions.
DIRECTIONS = 6


class Mixture(NamedTuple):
    """A mixture of `k` Gaussians in `d` dimensions."""

    weights: Tensor  # k
    means: Tensor  # k x d
    cholesky: Tensor  # k x d x d

    def draw(self, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Draws `count` points from randomised Sobol points, with their log importance weights.

        A weight is the standard normal density over the mixture's.
        """
        U = sobol(count, 1 + self.means.shape[1], generator)
        chosen = torch.searchsorted(running_sums(self.weights)[:-1], U[:, 0].contiguous())
        Z = ndtri(U[:, 1:])
        density = torch.full_like(U[:, 0], -math.inf)
        for k, (_, mean, cholesky) in enumerate(zip(*self, strict=True)):
            Z[chosen == k] = mean + Z[chosen == k] @ cholesky.T
        for weight, mean, cholesky in zip(*self, strict=True):
            white = torch.linalg.solve_triangular(cholesky, (Z - mean).T, upper=False)
            own = weight.log() - white.square().sum(0) / 2 - cholesky.diagonal().log().sum()
            density = density.logaddexp(own)
        return Z, -Z.square().sum(-1) / 2 - density


def adapted(
    log_chance: Callable[[Tensor], Tensor], known: Tensor, size: int, generator: Generator
) -> Mixture:
    """Fits a proposal to the standard normal density times the probability of an event.

    `log_chance` gives that probability's logarithm at `m x d` points, and it is high at the `k x d`
    points `known`. The fit takes a few rounds of `size` points.
    """
    d = known.shape[1]
    known = known[known.norm(dim=-1).argsort()[:MAX_KNOWN]]
    size *= 2 ** ((d > 10) + (d > 30))
    nearby = _spherical(known, NEARBY)
    mixture = joined(wide(known), nearby, 0.85) if len(known) else wide(known)
    for _ in range(2 + (d > 3) + (d > 10) + (d > 30)):
        Z, log_ratios = mixture.draw(size, generator)
        log_weights = log_ratios + log_chance(Z)
        possible = int(log_weights.isfinite().sum())
        if possible:
            # Flatter weights keep the lesser regions, and enough points to fit each.
            power = tempering_power(log_weights, min(possible / 2, max(size / 12, 10 * d)))
            mixture = joined(wide(known), _fitted(Z, (power * log_weights).softmax(0)), DEFENSIVE)
    return mixture


def _spherical(means: Tensor, sd: Tensor | float) -> Mixture:
    ones = means.new_ones(len(means))
    return Mixture(ones / len(means), means, torch.diag_embed((sd * ones)[:, None] + 0 * means))


def wide(like: Tensor) -> Mixture:
    """Returns the proposal that knows nothing of the event, in as many dimensions as `like`."""
    return _spherical(like.new_zeros(len(SCALES), like.shape[1]), like.new_tensor(SCALES))


def joined(first: Mixture, second: Mixture, share: float) -> Mixture:
    """Joins two mixtures, and gives the first this `share` of the weight."""
    weights = torch.cat([share * first.weights, (1 - share) * second.weights])
    return Mixture(weights, *map(torch.cat, zip(first[1:], second[1:], strict=True)))


def _fitted(Z: Tensor, weights: Tensor) -> Mixture:
    """Fits a mixture to weighted points, with two components for each cluster.

    One has the cluster's own shape, for a thin region. The other has unit variance, so that the
    importance weights stay bounded in any dimension.
    """
    d = Z.shape[1]
    rows = systematic(weights, len(Z))[0]
    count = min(max(int(effective_size(weights) / (4 + d)), MIN_CLUSTERS), MAX_CLUSTERS)
    Z = Z[rows]
    weights = weights[rows]
    # In many dimensions most directions are noise. The regions lie along the longest few.
    longest = torch.linalg.eigh(Z.T @ (weights[:, None] * Z)).eigenvectors[:, -DIRECTIONS:]
    members = _clusters(Z @ longest, weights, count) * weights
    masses = members.sum(1)
    members = members / masses[:, None]
    means = members @ Z
    shares = masses.sqrt() / masses.sqrt().sum()
    offsets = Z - means[:, None]
    covariance = offsets.mT @ (members[..., None] * offsets)
    # A covariance from few points is drawn towards the identity.
    shrinkage = (d * members.square().sum(1)).square().clamp(1e-4, 1.0)[:, None, None]
    covariance = (1.5 * covariance).lerp(torch.diag_embed(torch.ones_like(means)), shrinkage)
    shaped = Mixture(shares, means, torch.linalg.cholesky(covariance))
    return joined(shaped, _spherical(means, 1.0)._replace(weights=shares), 0.5)


def _clusters(Z: Tensor, weights: Tensor, count: int) -> Tensor:
    """Clusters `m` points by weighted k-means, and returns `k x m` indicators of membership.

    The centres start at points that are far apart.
    """
    centres = Z[weights.argmax()][None]
    for _ in range(count - 1):
        centres = torch.cat([centres, Z[torch.cdist(Z, centres).amin(1).argmax()][None]])
    for _ in range(6):
        marks = one_hot(torch.cdist(Z, centres).argmin(1)).T.to(Z)
        marks = marks[marks.any(1)]
        centres = (marks * weights) @ Z / (marks @ weights)[:, None]
    return marks
