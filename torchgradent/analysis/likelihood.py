"""The likelihood of measurements, with the emulator's variance added to that of their errors."""

from __future__ import annotations

import torch
from torch import Tensor

from torchgradent.analysis.observations import Observations
from torchgradent.emulators.base import Effort, Emulator
from torchgradent.maths.tiles import in_a_block, in_tiles

# The correlation of the emulator's errors is approximated with at most this many factors.
RANK = 24
# An emulator's errors have heavier tails than its Gaussian, above all near a cliff. So its standard
# deviations are scaled by each of these factors, with these probabilities.
SCALES = {1.0: 0.8, 3.0: 0.15, 10.0: 0.05}


class Likelihood:
    """The likelihood of the measurements, as a mixture of Gaussians. Its tensors are on the CPU.

    The emulator's errors are correlated at nearby rows and along a curve, so more measurements do
    not average them away. The correlation is taken to be the same for all values of the unknown
    inputs: the Kronecker product of a correlation between rows and one between columns.

    Args:
        emulator: The emulator of the measured columns.
        residuals: `n x m` standardised leave-one-out errors, or NaN.
        points: `b x r x d` typical points, at each of the `r` rows that were `seen`.
    """

    def __init__(
        self, emulator: Emulator, seen: Observations, residuals: Tensor, points: Tensor
    ) -> None:
        self.emulator = emulator
        self.present = ~seen.Y.isnan()
        self.y, self.noise = seen.Y[self.present], seen.sd[self.present].square()
        self.loadings = _factors(self._between_rows(points), _between_columns(residuals))
        self.loadings = self.loadings[self.present]
        self.unshared = (1 - self.loadings.square().sum(-1)).clamp(min=0.0)

    def _between_rows(self, points: Tensor) -> Tensor:
        if points.shape[1] == 1:
            return points.new_ones(1, 1)
        points, count = points.to(self.emulator.width.device), self.present.shape[1]
        some = (self.emulator.select([j]) for j in range(count // 6, count, count // 3 + 1))
        means = [each.correlation(points, points, 1).mean(0) for each in some]
        return torch.stack(means).mean(0).cpu()

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the log likelihood and squared Mahalanobis distance at `b x r x d` points."""
        rows = in_a_block(self.loadings.numel(), points.device)
        return in_tiles(self._at, points.flatten(1), rows)

    def _at(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        points = flat.unflatten(1, (len(self.present), -1))
        moments = self.emulator.moments(points.to(self.emulator.width.device), Effort.ROUGH)
        mean, variance = (t.cpu()[:, self.present] for t in moments)
        fits, distances = zip(*(self._gaussian(mean, variance * k**2) for k in SCALES), strict=True)
        weights = mean.new_tensor([*SCALES.values()])[:, None]
        return (torch.stack(fits) + weights.log()).logsumexp(0), distances[0]

    def _gaussian(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        own = self.noise + variance * self.unshared
        white = (self.y - mean) / own.sqrt()
        shared = (variance / own).sqrt()[..., None] * self.loadings
        # Woodbury's identity.
        inner = shared.mT @ shared
        inner.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12).add_(1.0)
        cholesky = torch.linalg.cholesky_ex(inner).L
        factors = torch.cholesky_solve(shared.mT @ white[..., None], cholesky)
        left = white - (shared @ factors)[..., 0]
        distance = left.square().sum(-1) + factors.square().sum((1, 2))
        size = own.log().sum(-1) / 2 + cholesky.diagonal(dim1=1, dim2=2).log().sum(-1)
        return (-distance / 2 - size).nan_to_num(-torch.inf, neginf=-torch.inf), distance


def _between_columns(residuals: Tensor) -> Tensor:
    """Returns the correlation between the output columns, as `m x k` loadings.

    The residuals are clamped, since a few runs at a cliff would otherwise dominate.
    """
    bounded = residuals.nan_to_num(0.0).clamp(-3.0, 3.0)
    return torch.nn.functional.normalize(bounded, dim=0).T


def _factors(between_rows: Tensor, column_loadings: Tensor) -> Tensor:
    """Returns the `r x m x k` leading loadings of the two correlations' Kronecker product."""
    values, rows = torch.linalg.eigh(between_rows)
    columns, sizes, _ = torch.linalg.svd(column_loadings, full_matrices=False)
    products = values.clamp(min=0.0).sqrt()[:, None] * sizes
    top = products.flatten().topk(min(RANK, products.numel()))
    return (
        rows[:, None, top.indices // len(sizes)] * columns[:, top.indices % len(sizes)] * top.values
    )
