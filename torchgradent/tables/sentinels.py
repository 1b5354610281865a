"""Finds sentinel values, such as -9999 or 1e20, which mean a failed run and would swamp a model."""

from __future__ import annotations

import re
import statistics
from collections import Counter
from collections.abc import Sequence

from torchgradent._limits import MAX_SIZE


def sentinels(values: Sequence[float]) -> set[float]:
    """Returns the values of one output that are out of keeping with the spread of the others.

    Zero is never a sentinel, because it is the commonest real plateau.
    """
    counts = Counter(values)
    found = {value for value in values if abs(value) > MAX_SIZE}
    rest = sorted(counts.keys() - found, key=abs)
    # Several different codes hide each other, so the largest few are also tried together.
    for k in range(min(len(rest) - 1, 5), 0, -1):
        others = [value for value in rest[:-k] for _ in range(counts[value])]
        # Values that outnumber the others are real, unless they look typed or are vast.
        are_real = k > len(others) and any(abs(v) < 1e8 and not _is_round(v) for v in rest[-k:])
        if not are_real and all(_stands_out(value, others) for value in rest[-k:]):
            found = found | {*rest[-k:]}
            rest = rest[:-k]
            break
    lowest, *others = sorted(rest) or [0.0]
    if lowest < 0 and _is_round(lowest) and len(others) >= 5 and others[0] > 0:
        # It may be the code for a failed run, among outputs that are positive by nature.
        large = statistics.median(others) >= 10 * -lowest
        if large or (lowest <= -99 and len(others) >= 10):
            found.add(lowest)
    return found | _repeated_codes(counts, found)


def _repeated_codes(counts: Counter[float], known: set[float]) -> set[float]:
    """Returns whole numbers that recur far from the rest, such as -1 beside values from 0 to 1.

    A true plateau is met by the values that lead up to it, or lies on their own side of zero.
    """
    codes = {v for v, count in counts.items() if count > 1 and v and v % 1 == 0} - known
    others = counts.keys() - codes - known
    if len(others) < 5 or all(value % 1 == 0 for value in others):
        return set()
    low, high = min(others), max(others)

    def is_code(value: float) -> bool:
        gap = max(low - value, value - high) / (high - low)
        has_other_sign = value < 0 <= low or value > 0 >= high
        is_large = _is_round(value) and abs(value) >= 9 and abs(value) > 5 * max(-low, high)
        return (has_other_sign and gap > 0.01) or (is_large and gap > 4)

    return set(filter(is_code, codes))


def _stands_out(value: float, others: Sequence[float]) -> bool:
    """Returns whether a value is too much larger than the others to be a real output."""
    size = abs(value)
    distinct = len(set(others))
    sizes = [abs(other) for other in others]
    if _is_round(value) and size >= 99:
        gap = min(abs(value - other) for other in others)
        spread = max(others) - min(others)
        nines = set(f"{size:.0f}") == {"9"}
        if distinct >= 3 and gap > (5 if nines else 100) * spread and size > 5 * max(sizes):
            return True
        if size >= 1e8 and size > 1e6 * max(sizes):
            return True
    # A response over many decades has large gaps between its largest values, and is no fault.
    is_even = max(sizes) < 100 * statistics.median(sizes)
    return is_even and size > max(sizes) * (1e3 if distinct >= 15 else 1e12 if size < 1e8 else 1e6)


def _is_round(value: float) -> bool:
    """Returns whether a value looks typed: a power of ten, a row of nines, or a type's limit."""
    digits = f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")
    return bool(re.fullmatch(r"1|9+|3402823|32767|32768|2147484", digits))
