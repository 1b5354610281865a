"""The Gaussian posterior of a gradient."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgradent._checks import as_scale, as_threshold, check_choice
from torchgradent.maths.moments import outer
from torchgradent.maths.norm_tails import NODES, LogTails, exact_tails, isotropic_tails
from torchgradent.maths.tiles import in_a_block

TAILS = {"isotropic": isotropic_tails, "exact": exact_tails}


@dataclass(frozen=True, eq=False)
class GradientPosterior:
    """The gradient of the noise-free function at each point, in units of Y per unit of X.

    Attributes:
        mean: The `... x d` means.
        covariance: The `... x d x d` covariances.

    Example:
        >>> slope = tg.GradientPosterior(torch.zeros(1).double(), torch.ones(1, 1).double())
        >>> round(slope.prob_norm_exceeds(1.96).item(), 3)
        0.05
    """

    mean: Tensor
    covariance: Tensor

    @property
    def variance(self) -> Tensor:
        """The variance of each partial derivative: `... x d`."""
        return self.covariance.diagonal(dim1=-2, dim2=-1)

    def prob_norm_exceeds(
        self, threshold: float | Tensor, method: str = "isotropic", *, scale: Tensor | None = None
    ) -> Tensor:
        """Compute the probability that the gradient's norm is at least `threshold`: `...`.

        Args:
            threshold: The paper's `L`: a number, or a tensor that broadcasts with `...`.
            method: `"isotropic"` spreads the variance evenly over the inputs, which gives the
                noncentral chi distribution. `"exact"` uses the whole covariance.
            scale: `d` lengths that count as one unit of each input. The widths of a box give
                the norm in its unit cube.

        Returns:
            A probability for each point: `...`.
        """
        return self.log_norm_tails(threshold, method, scale=scale).above.exp()

    def log_norm_tails(
        self, threshold: float | Tensor, method: str = "isotropic", *, scale: Tensor | None = None
    ) -> LogTails:
        """Compute the logs of `prob_norm_exceeds` (`.above`) and of its complement (`.below`).

        Both stay accurate where the probability rounds to 0 or to 1.

        Args:
            threshold: As for `prob_norm_exceeds`.
            method: As for `prob_norm_exceeds`.
            scale: As for `prob_norm_exceeds`.

        Returns:
            The two logarithms, `...` each.
        """
        check_choice(method, "method", TAILS)
        slope = as_threshold(threshold, self.mean.device)
        scale = as_scale(scale, self.mean)
        shape = torch.broadcast_shapes(slope.shape, self.mean.shape[:-1])
        d = len(scale)
        mean = (self.mean * scale).expand(*shape, d).reshape(-1, d)
        covariance = (self.covariance * outer(scale)).expand(*shape, d, d).reshape(-1, d, d)
        # Each point takes a row of complex nodes per input, so many points go in tiles.
        rows = in_a_block(8 * NODES * (d if method == "exact" else 1), mean.device)
        tiles = (t.split(rows) for t in (mean, covariance, slope.expand(shape).reshape(-1)))
        parts = zip(*map(TAILS[method], *tiles), strict=True)
        return LogTails(*(torch.cat(part).view(shape) for part in parts))
