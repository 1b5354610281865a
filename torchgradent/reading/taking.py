"""One value from several: the user's rule, or the last, with a check that the last is meant."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from statistics import fmean

from torchgradent.reading import printed, words
from torchgradent.reading.sightings import USE_EXTRACT, Ambiguous
from torchgradent.tables.names import without_units
from torchgradent.tables.numbers import decimal_mark

RULES: dict[str, Callable[[Sequence[float]], float]] = {
    "first": lambda values: values[0],
    "last": lambda values: values[-1],
    "min": min,
    "max": max,
    "mean": fmean,
}
# A history has settled if its later half spans at most the share `SETTLED` of its whole range, or
# at most 1% of its last value. One with fewer than `LEAST_HISTORY` rows is not judged.
SETTLED, LEAST_HISTORY = 0.25, 6


def taken(rule: str, values: Sequence[float]) -> float:
    """Applies a rule to values. Min, max and mean give NaN if any value is missing or infinite."""
    if rule not in ("first", "last") and not all(map(math.isfinite, values)):
        return math.nan
    return RULES[rule](values)


def numbers_in(name: str, cells: Sequence[str], others: Sequence[str] = ()) -> list[float]:
    """Parses an output's cells. The `others`, from its table, show the decimal mark in use."""
    try:
        has_commas = any("," in cell for cell in (*cells, *others))
        mark = decimal_mark([*cells[-2000:], *others], "") if has_commas else "."
        return [printed.number_or_gap(cell, mark or ".") for cell in cells]
    except ValueError as error:
        raise Ambiguous(
            f"For {name!r}, {str(error).rstrip('.')}. Print a plain number, or {USE_EXTRACT}."
        ) from None


def about_last_row(name: str, values: Sequence[float], rows: int, first_column: str) -> list[str]:
    """Returns a warning if a column whose last value is taken is not like a settling history.

    The `values` are those of its `rows`, or an even sample. `first_column` is the name of the
    table's first column, or empty if it has none or is an output itself.
    """
    values = [value for value in values if math.isfinite(value)]
    is_history = words.has(words.COUNTER, without_units(first_column).replace("_", " "))
    least = LEAST_HISTORY if is_history else 2 if first_column else 3
    if len(values) < least or min(values) == max(values):
        return []
    later = values[len(values) // 2 :]
    spread = max(later) - min(later)
    has_settled = spread <= max(SETTLED * (max(values) - min(values)), 0.01 * abs(values[-1]))
    if has_settled and (is_history or not first_column):
        return []
    return [
        f"The output {name!r} is taken from the last of {rows:,} rows, which do not look "
        "like a history that settles. If another is meant, choose first, min, max or mean with "
        f"`take=` (--take {name}=first). If the last is meant, say so in the same way."
    ]
