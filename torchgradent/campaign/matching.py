"""Matches told points to proposed ones, after a text file or a spreadsheet has rounded them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from torchgradent.space.fields import Real
from torchgradent.space.space import Point, Space

# However few figures a number is written with, rounding is taken to have moved it by at most this
# share of its range. So 300 and 301 are never one point in a range from 300 to 301.
MOST_ROUNDING = 0.03
# Rounding may reach this share of a range, if another input has enough figures to identify the run.
COARSEST = 0.26


def match(
    space: Space, told: Sequence[Point], known: Sequence[Point], exact: bool = False
) -> dict[int, int]:
    """Maps indices of `told` points to indices of `known` points.

    Equal points are paired first. Unless `exact`, as many others as rounding can explain are then
    paired, as closely as possible.
    """
    places = defaultdict(list)
    pairs = {}
    for j, x in enumerate(known):
        places[x].append(j)
    for i, x in enumerate(told):
        if places.get(x):
            pairs[i] = places[x].pop(0)
    rows = [i for i in range(len(told)) if i not in pairs]
    columns = sorted(j for free in places.values() for j in free)
    if exact or not rows or not columns:
        return pairs
    X = np.array([told[i] for i in rows])
    others = np.array([known[j] for j in columns])
    gaps = np.zeros((len(rows), len(columns)))
    for x, other, allowed in zip(X.T, others.T, _tolerances(space, X).T, strict=True):
        gaps = np.maximum(gaps, abs(x[:, None] - other) / allowed[:, None])
    near = np.flatnonzero(gaps.min(1) <= 1)
    chosen = zip(
        *linear_sum_assignment(np.where(gaps <= 1, gaps.clip(0, 1) ** 2, 1e6)[near]), strict=True
    )
    return pairs | {rows[near[i]]: columns[j] for i, j in chosen if gaps[near[i], j] <= 1}


def _tolerances(space: Space, X: np.ndarray) -> np.ndarray:
    """Returns how far each of `n x d` values may be from its match.

    That is its `rounding_of`, or if it is more, 0.5% of the value clipped to 0.5% to 2% of the
    input's range. Counts and choices must match exactly.
    """
    lengths = space.unit_lengths(space.rows(X.tolist())).numpy()
    usual = np.clip(5e-3 * abs(X), 5e-3 * lengths, 2e-2 * lengths)
    real = [type(field) is Real for field in space.fields]
    return np.where(real, np.maximum(usual, rounding_of(space, X)), 1e-100)


def rounding_of(space: Space, X: np.ndarray) -> np.ndarray:
    """Returns how far rounding may have moved `n x d` values. Counts and choices are exact."""
    lengths = space.unit_lengths(space.rows(X.tolist())).numpy()
    real = np.array([type(field) is Real for field in space.fields])
    halves = np.vectorize(half_a_figure)(X)
    is_identified = (real & (halves <= MOST_ROUNDING * lengths)).any(1, keepdims=True)
    is_credible = is_identified & (halves <= COARSEST * lengths)
    return real * np.where(is_credible, halves, np.minimum(halves, MOST_ROUNDING * lengths))


def half_a_figure(value: float) -> float:
    """Returns half a unit in a value's last significant figure, taking it to have three or more."""
    figures, _, power = f"{abs(value):.11e}".replace(".", "").partition("e")
    return 0.50001 * 10.0 ** (int(power) + 1 - max(len(figures.rstrip("0")), 3)) if value else 0.0
