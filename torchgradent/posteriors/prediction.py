"""What a campaign predicts of one output."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Prediction:
    """The mean response in the user's units: `n` values each, or `n x k` for a curve.

    For an output on a log scale, the logarithm is Gaussian. Then `mean` is the geometric mean,
    `sd` is `mean` times the sd of the logarithm, and the interval is positive and asymmetric.

    Attributes:
        mean: The prediction.
        sd: Its standard deviation.
        lower: The lower end of the 95% interval.
        upper: The upper end.
        noise: The standard deviation of one more run about the mean. It is 0 for an exact
            simulator.
        axis: The `k` places of a curve that has its own axis, and otherwise `None`.
    """

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    noise: np.ndarray
    axis: np.ndarray | None = None

    @property
    def _response(self) -> tuple[np.ndarray, ...]:
        return self.mean, self.sd, self.lower, self.upper
