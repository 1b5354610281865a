"""Whether more runs are worth it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from torchgradent.running.progress import percent

# The least error that the model can resolve, and the least power at which a fall is worth pursuing.
FLOOR, WORTHWHILE = 2e-4, 0.3
# An error over this, early in a campaign, is no sign of a limit.
ROUGH = 0.01


def verdict(errors: Mapping[int, float], d: int) -> str:
    """From the estimated errors by the number of runs, of which the last is today's."""
    n = max(errors)
    if n < 10 * d:
        return f"Yes. {n} runs are too few to trust the estimate: make at least {10 * d}."
    if errors[n] < FLOOR:
        return "No. The error is as low as this emulator can resolve."
    recent = {k: error for k, error in errors.items() if k >= n / 2}
    if len(recent) < 4 or min(recent) > 0.8 * n:
        return (
            "Only if you need less error than this. These runs were not added a few at a time, so "
            "there is no trend to go by."
        )
    power = min(-np.polyfit(np.log([*recent]), np.log([*recent.values()]), 1)[0], 1.5)
    if power < WORTHWHILE and n < 25 * d and errors[n] > ROUGH:
        return (
            f"Probably. The estimate has not fallen much since run {min(recent)}, but that is "
            f"usual while a cliff is still being found. Look again at {25 * d} runs."
        )
    if power < WORTHWHILE:
        return (
            f"Not clearly. The estimate has not fallen much since run {min(recent)}: either new "
            "features are still turning up, or the emulator has reached its limit."
        )
    return (
        f"Yes, if you need less error. At the recent rate, {n} more runs would bring it to about "
        f"{percent(max(errors[n] / 2**power, FLOOR))}."
    )
