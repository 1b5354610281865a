"""Inputs whose distributions have so long a tail that their bulk is a sliver of the box."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr

from torchgradent.space.distributions import Distribution

# A tail is long if the middle nine tenths of the distribution fill less than this share of its box.
SLIVER = 1 / 20
# The scale of an asinh is at least this share of the range of those nine tenths.
FINEST = 1e-6


def long_tails(distributions: Mapping[str, Distribution]) -> dict[str, tuple[float, float]]:
    """Returns the centre and scale of an asinh for each distribution that has a long tail."""
    return {name: own for name, each in distributions.items() if (own := _asinh_of(each))}


def _asinh_of(distribution: Distribution) -> tuple[float, float] | None:
    """Returns the centre and scale of an asinh that makes a long-tailed distribution nearly normal.

    The centre is where the quantile changes least with the normal score, and the scale is that
    slope. So the map is symmetric for Student's t, and nearly the logarithm for a lognormal.
    """
    first, last = distribution.quantiles([0.05, 0.95])
    (lower, upper), bulk = distribution.box, max(last - first, distribution.is_discrete)
    if not 0 < bulk < SLIVER * (upper - lower):
        return None
    scores = np.linspace(-3, 3, 25)
    quantiles = distribution.quantiles(ndtr(scores))
    slopes = np.gradient(quantiles, scores)
    scale = max(slopes.min(), FINEST * bulk, distribution.is_discrete)
    return float(quantiles[slopes.argmin()]), float(scale)


def widened_in_scores(
    distribution: Distribution, fractions: np.ndarray, factor: float
) -> np.ndarray:
    """Returns quantiles of the distribution after its normal scores are widened by a factor."""
    scores = Distribution("norm", (0.0, 1.0)).widened(fractions, factor, log=False)
    return distribution.quantiles(ndtr(scores))
