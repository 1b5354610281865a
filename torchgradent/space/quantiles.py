"""Tables of quantiles, for the SciPy families that would search for each one in turn."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import stats
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

# These families have a `ppf` of their own, but it searches too.
SEARCHING = "ksone", "kstwo"
# A continuous table's normal scores are at most `STEP` apart, and go out to `REACH`.
STEP, REACH = 0.03, 8.0
# A discrete table has values up to this far from the mean.
MAX_COUNT = 4**11


@lru_cache(256)
def quantile_function(frozen: Any) -> Callable[[Any], Any]:
    """Returns a frozen distribution's `ppf` if that is quick, and otherwise a table of it."""
    family = frozen.dist
    # SciPy documents `_ppf` as the method that a family overrides.
    searches = stats.rv_continuous._ppf, stats.rv_discrete._ppf
    if type(family)._ppf not in searches and family.name not in SEARCHING:
        return frozen.ppf
    return _discrete_table(frozen) if hasattr(frozen, "pmf") else _continuous_table(frozen)


def _continuous_table(frozen: Any) -> Callable[[Any], Any]:
    """Interpolates the values against their normal scores, which resolves the tails as well."""
    first, median, third = frozen.ppf([0.25, 0.5, 0.75])
    lower_scores, lower = _tail(frozen.cdf, median, first)
    upper_scores, upper = _tail(frozen.sf, median, third)
    scores = np.r_[-lower_scores[:0:-1], upper_scores]
    curve = PchipInterpolator(scores, np.r_[lower[:0:-1], upper].clip(*frozen.support()))
    return lambda fractions: curve(ndtri(fractions).clip(scores[0], scores[-1]))


def _tail(beyond: Callable[[Any], Any], median: float, quartile: float) -> tuple[Any, Any]:
    """Returns rising normal scores and their values, from the median out to one side.

    `beyond` gives the probability beyond a value. Each gap between scores is halved until it is
    small. SciPy's far tails can be noisy, so a score that falls back is left out.
    """

    def scores_at(distances: Any) -> Any:
        with warnings.catch_warnings(action="ignore"):  # Its integrals complain far out.
            tails = np.nan_to_num(beyond(median + (quartile - median) * distances))
        return (-ndtri(tails.clip(0.0, 0.5))).clip(max=REACH)

    distances = np.r_[0.0, 2.0 ** np.arange(52)]
    scores = scores_at(distances)
    for _ in range(50):
        wide = np.flatnonzero(np.diff(np.maximum.accumulate(scores)) > STEP)
        middles = (distances[wide] + distances[wide + 1]) / 2
        distances = np.insert(distances, wide + 1, middles)
        scores = np.insert(scores, wide + 1, scores_at(middles))
    scores, kept = np.unique(np.maximum.accumulate(scores), return_index=True)
    return scores, median + (quartile - median) * distances[kept]


def _discrete_table(frozen: Any) -> Callable[[Any], Any]:
    """Sums the probabilities in a window about the mean, which widens until it gains no more."""
    (start, end), mean = frozen.support(), frozen.mean()
    if np.isnan(start):  # The parameters are not valid.
        return frozen.ppf
    origin = start if np.isfinite(start) else frozen.median()
    centre = origin + round(mean - origin) if np.isfinite(mean) else origin
    reach, gain, total = 1, 1.0, 0.0
    while gain > 1e-14 and reach < MAX_COUNT:
        reach *= 4
        values = np.arange(max(centre - reach, start), min(centre + reach, end) + 1.0)
        cumulative = frozen.pmf(values).cumsum()
        gain, total = cumulative[-1] - total, cumulative[-1]
    if total < 1 - 1e-6:
        raise ValueError(f"{frozen.dist.name} spreads over more than {MAX_COUNT:,} values")
    return lambda fractions: values[np.searchsorted(cumulative[:-1], fractions)]
