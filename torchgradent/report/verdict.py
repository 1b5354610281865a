"""Whether more runs are worth it, for a campaign that emulates the whole box."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from torchgradent.running.progress import percent

# `FLOOR` is the least error that the model can resolve. If the error falls as `n ** -power`, more
# runs are worthwhile when the power is at least `WORTHWHILE`.
FLOOR, WORTHWHILE = 2e-4, 0.3
# Early in a campaign, an error that stalls above this does not show that the model is at its limit.
ROUGH = 0.01


def verdict(errors: Mapping[int, float], d: int, runs: str = "runs") -> str:
    """Returns advice on whether to make more runs, for a simulator with `d` inputs.

    `errors` holds the estimated error by the number of runs. The last entry is the current one.
    """
    n = max(errors)
    if n < 10 * d:
        return f"Yes. {n} {runs} are too few to trust the estimate: make at least {10 * d}."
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
            f"usual while a cliff is still being found. Look again at {25 * d} {runs}."
        )
    if power < WORTHWHILE:
        return (
            f"Not clearly. The estimate has not fallen much since run {min(recent)}: either new "
            "features are still turning up, or the emulator has reached its limit."
        )
    return (
        f"Yes, if you need less error. At the recent rate, {n} more {runs} would bring it to about "
        f"{percent(max(errors[n] / 2**power, FLOOR))}."
    )
