"""The prediction of each run from the other runs."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

# An emulator's errors have heavier tails than its Gaussian, above all near a cliff. So a likelihood
# scales its standard deviations by each of these factors, with these probabilities.
HEAVY_TAILS = {1.0: 0.8, 3.0: 0.15, 10.0: 0.05}
Z_95 = 1.959964


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """Leave-one-out predictions, in the user's units.

    Each field has `n` values for one output, or is `n x m` for several or for a curve, with NaN
    where an output is missing from a run. `observed` is also NaN where a run's curve has no value.

    Attributes:
        observed: The outputs.
        mean: The predictions.
        variance: Their variances, noise included.
        lengths: The number of columns of each output, where some are curves.
    """

    observed: Tensor
    mean: Tensor
    variance: Tensor
    lengths: tuple[int, ...] = ()

    @property
    def error(self) -> float:
        """The root mean square error over the range of the outputs, for the worst of several.

        It is NaN if the outputs are all equal.
        """
        errors = []
        n = len(self.observed)
        parts = (t.reshape(n, -1).split(self.lengths or 1, 1) for t in (self.observed, self.mean))
        for observed, mean in zip(*parts, strict=True):
            known = ~observed.isnan()
            spread = observed[known].max() - observed[known].min()
            if spread > 0:
                errors.append(((mean - observed)[known] / spread).square().mean().sqrt().item())
        return max(errors, default=float("nan"))

    @property
    def coverage(self) -> float:
        """The share of the outputs that lie in their 95% intervals."""
        inside = (self.mean - self.observed).abs() <= Z_95 * self.variance.sqrt()
        return inside[~self.observed.isnan()].double().mean().item()
