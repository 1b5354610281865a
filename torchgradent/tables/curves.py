"""Checks a curve that a run gives on its own axis."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

from torchgradent._limits import MAX_OWN_POINTS

# The values of a curve, with `None` at a gap.
Gapped = tuple[float | None, ...]


def on_own_axis(name: str, values: list[float], axis: str, given: Any) -> Gapped | None:
    """Returns a curve whose places are `given`, or `None` if it has fewer than two points.

    A `ValueError` says what is wrong, with `{row}` for the run.
    """
    if not any(map(math.isfinite, values)):
        return None
    try:
        cells = given if isinstance(given, list) else [given]
        places = [math.nan if cell is None else float(cell) for cell in cells]
    except (TypeError, ValueError, OverflowError):
        places = []
    if given is None or len(places) != len(values):
        found = "none" if given is None else f"{len(places):,}" if places else f"{given!r:.80}"
        raise ValueError(
            f"Expected a number in {axis!r} for each of the {len(values):,} values of {name!r}, "
            f"but got {found} in {{row}}. Give both in a dict, with NaN in {name!r} at any gap."
        )
    if len(values) > MAX_OWN_POINTS:
        raise ValueError(
            f"Expected at most {MAX_OWN_POINTS:,} points in the curve {name!r}, but got "
            f"{len(values):,} in {{row}}. Thin them."
        )
    own = [place for place, value in zip(places, values, strict=True) if math.isfinite(value)]
    if not all(map(math.isfinite, own)):
        raise ValueError(f"The axis {axis!r} has no number at some value of {name!r} in {{row}}.")
    steps = [(a, b) for a, b in pairwise(filter(math.isfinite, places)) if a != b]
    for first, second in pairwise(steps):
        if (first[0] < first[1]) != (second[0] < second[1]):
            raise ValueError(
                f"The axis {axis!r} doubles back in {{row}}, from {second[0]:.12g} to "
                f"{second[1]:.12g}, so {name!r} is no function of it. Give one branch, or use an "
                "axis that only rises or only falls, such as the time."
            )
    if own[0] == own[-1]:
        return None
    return tuple(value if math.isfinite(value) else None for value in values)
