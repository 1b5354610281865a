"""Each run, as the other runs predict it."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

Z_95 = 1.959964


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """Leave-one-out predictions, in the user's units.

    Attributes:
        observed: The `n` outputs.
        mean: The `n` predictions.
        variance: Their `n` variances, noise included.
    """

    observed: Tensor
    mean: Tensor
    variance: Tensor

    @property
    def error(self) -> float:
        """The root mean square error over the range of the outputs. NaN if they are all equal."""
        spread = self.observed.max() - self.observed.min()
        error = (self.mean - self.observed).square().mean().sqrt()
        return (error / spread).item() if spread > 0 else float("nan")

    @property
    def coverage(self) -> float:
        """The share of the outputs that lie in their 95% intervals."""
        inside = (self.mean - self.observed).abs() <= Z_95 * self.variance.sqrt()
        return inside.double().mean().item()
