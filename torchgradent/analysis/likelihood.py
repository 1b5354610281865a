"""The likelihood of measurements, given their errors, the emulator's, and the solver's own."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgradent.analysis.observations import Observations
from torchgradent.emulators.base import Effort, Emulator
from torchgradent.maths.distances import spread_indices
from torchgradent.maths.kernels import exponents, matern52
from torchgradent.maths.tiles import in_a_block, in_tiles
from torchgradent.posteriors.leave_one_out import HEAVY_TAILS

# The correlation of the emulator's errors is approximated with at most this many factors, and so
# is that of each output's discrepancy.
RANK = 24
# The lengthscale of a discrepancy, as a share of each known input's range and of the axis.
LENGTHSCALE = 0.25
# The error where a curve is steep is taken to be this many times its leave-one-out size. It is far
# from Gaussian, since a shock that is misplaced by one step is wrong by its whole height.
MISPLACED = 3.0


class Stencil(NamedTuple):
    """How `n` measured values are read from the emulator's outputs.

    Attributes:
        columns: The `n x 4` outputs that are nearest each value, along its curve.
        line: Their weights in a straight line between the nearest two.
        bend: What a cubic through all four adds to those weights.
    """

    columns: Tensor
    line: Tensor
    bend: Tensor

    @classmethod
    def along(cls, grid: Tensor, places: Tensor) -> Stencil:
        """Returns the stencil of some places, whose columns count along a rising `grid`."""
        below = (torch.searchsorted(grid, places, right=True) - 1).clamp(0, max(len(grid) - 2, 0))
        first = (below - 1).clamp(0, max(len(grid) - 4, 0))
        columns = (first[:, None] + torch.arange(4, device=grid.device)).clamp(max=len(grid) - 1)
        above = (below + 1).clamp(max=len(grid) - 1)
        share = ((places - grid[below]) / (grid[above] - grid[below])).nan_to_num(0.0)
        line = torch.zeros_like(grid[columns])
        line.scatter_(
            1,
            (below - first)[:, None] + line.new_tensor([0, 1]).long(),
            torch.stack([1 - share, share], 1),
        )
        if len(grid) < 4:
            return cls(columns, line, 0 * line)
        nodes = grid[columns]
        ratios = (places[:, None] - nodes)[:, None] / (nodes[..., None] - nodes[:, None])
        ratios.diagonal(dim1=1, dim2=2).fill_(1.0)
        cubic = ratios.prod(-1)
        # A cubic is wild where the grid's steps are very uneven.
        is_tame = cubic.abs().sum(1, keepdim=True) < 3
        return cls(columns, line, (cubic - line) * is_tame)

    @property
    def nearest(self) -> Tensor:
        return self.columns.gather(1, self.line.argmax(1, keepdim=True))[:, 0]

    @property
    def is_on_a_curve(self) -> Tensor:
        return self.columns[:, 0] != self.columns[:, 1]


def _squared_steps(values: Tensor) -> Tensor:
    """Returns the square of the greatest step among `... x 4` neighbouring values of a curve."""
    return values.diff().square().amax(-1)


def error_per_step(grid: Tensor, mean: Tensor, residuals: Tensor) -> Tensor:
    """Returns the slope of a curve's squared, standardised errors against its squared steps.

    `mean` and `residuals` are the `n x m` leave-one-out means and errors on the `grid`, or NaN.
    """
    steps = _squared_steps(mean[:, Stencil.along(grid, grid).columns])
    products = residuals.square() * steps
    known = products.isfinite()
    return (products[known].sum() / steps[known].square().sum()).nan_to_num(0.0)


class Predicted(NamedTuple):
    """What the emulator gives for `n` measured values, at `b` draws: `b x n` each.

    Attributes:
        between: The variance of what lies between two places of the grid. It is taken to be the
            square of what the cubic adds to a straight line.
        squared_step: The square of the greatest step among the nearest four places of the grid.
    """

    mean: Tensor
    variance: Tensor
    between: Tensor
    squared_step: Tensor


class Fit(NamedTuple):
    """How `b` draws of the unknown inputs fit `n` measured values.

    Attributes:
        log_likelihood, distance: `b` values each. The distance is Mahalanobis's, squared.
        residuals: `b x n`, in standard deviations, less the parts that they are expected to share.
    """

    log_likelihood: Tensor
    distance: Tensor
    residuals: Tensor


class Likelihood:
    """The likelihood of the measurements, as a mixture of Gaussians. Its tensors are on the CPU.

    The emulator's errors are correlated at nearby settings and along a curve, so more measurements
    do not average them away. The correlation is taken to be the same for all values of the unknown
    inputs: the Kronecker product of a correlation between settings and one between columns.

    Args:
        emulator: The emulator of the columns that the `stencil` uses.
        residuals: Their `n x m` standardised leave-one-out errors, or NaN.
        points: `b x r x d` typical points, at each of the `r` settings that were `seen`.
        coordinates: Each measurement's known inputs and its place, in the unit cube.
    """

    def __init__(
        self,
        emulator: Emulator,
        seen: Observations,
        stencil: Stencil,
        residuals: Tensor,
        points: Tensor,
        coordinates: Tensor,
    ) -> None:
        self.emulator, self.seen, self.stencil = emulator, seen, stencil
        values = seen.values
        rows, columns = _factors(self._between_settings(points), _between_columns(residuals))
        self.loadings = rows[values.setting] * columns[stencil.nearest]
        self.unshared = (1 - self.loadings.square().sum(-1)).clamp(min=0.0)
        smooth = [
            share * _smooth_loadings(coordinates, values.output == j)
            for j, share in enumerate(seen.discrepancy)
            if share and (values.output == j).any()
        ]
        self.smooth = torch.cat([self.loadings[:, :0], *smooth], 1)
        shares = values.y.new_tensor(seen.discrepancy)[values.output]
        self.rough = (shares.square() - self.smooth.square().sum(-1)).clamp(min=0.0)
        self._held: tuple[Tensor, Tensor] | None = None

    def hold_curves(self, points: Tensor, per_step: Tensor) -> None:
        """Fixes the emulator's variance along curves at its mean over `b x r x d` points.

        All of a curve's variances rise and fall together, so their determinant would draw the
        posterior towards the runs once for each place. From here on, a curve also has an error
        wherever it is steep, whose size is each output's `error_per_step`.
        """
        blocks = points.split(self._draws_in_a_block)
        variance = torch.cat([self.moments(own).variance for own in blocks]).mean(0)
        self._held = variance, MISPLACED**2 * per_step[self.seen.values.output] * variance

    def _between_settings(self, points: Tensor) -> Tensor:
        if points.shape[1] == 1:
            return points.new_ones(1, 1)
        points, count = points.to(self.emulator.width.device), len(self.emulator.noise)
        some = (self.emulator.select([j]) for j in range(count // 6, count, count // 3 + 1))
        means = [each.correlation(points, points, 1).mean(0) for each in some]
        return torch.stack(means).mean(0).cpu()

    def __call__(self, points: Tensor, errors: Tensor) -> Fit:
        """Returns the fit at `b x r x d` points, given `b x o` factors on each output's `sd`."""
        flat = torch.cat([errors, points.flatten(1)], 1)
        return Fit(*in_tiles(self._at, flat, self._draws_in_a_block))

    @property
    def _draws_in_a_block(self) -> int:
        predicted = len(self.seen.X) * len(self.emulator.noise)
        return in_a_block(
            self.loadings.numel() + self.smooth.numel() + predicted, self.rough.device
        )

    def moments(self, points: Tensor) -> Predicted:
        """Predicts the measured values at `b x r x d` points."""
        moments = self.emulator.moments(points.to(self.emulator.width.device), Effort.ROUGH)
        columns, line, bend = self.stencil
        mean, variance = (t.cpu()[:, self.seen.values.setting[:, None], columns] for t in moments)
        bent = (mean * bend).sum(-1)
        centre = (mean * line).sum(-1) + bent
        return Predicted(centre, (variance * line).sum(-1), bent.square(), _squared_steps(mean))

    def _at(self, flat: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, count = self.seen.values, len(self.seen.outputs)
        points = flat[:, count:].unflatten(1, (len(self.seen.X), -1))
        mean, variance, between, squared_step = self.moments(points)
        noise = (values.sd * flat[:, values.output]).square() + mean.square() * self.rough
        if self._held is not None:
            held, per_step = self._held
            variance = held.where(self.stencil.is_on_a_curve, variance)
            noise = noise + per_step * squared_step
        fits = [self._gaussian(mean, variance * k**2 + between, noise) for k in HEAVY_TAILS]
        weights = mean.new_tensor([*HEAVY_TAILS.values()])[:, None]
        terms = torch.stack([own.log_likelihood for own in fits]) + weights.log()
        return terms.logsumexp(0), fits[0].distance, fits[0].residuals

    def _gaussian(self, mean: Tensor, variance: Tensor, noise: Tensor) -> Fit:
        own = noise + variance * self.unshared
        white = (self.seen.values.y - mean) / own.sqrt()
        shared = (variance / own).sqrt()[..., None] * self.loadings
        if self.smooth.numel():
            shared = torch.cat([shared, (mean / own.sqrt())[..., None] * self.smooth], -1)
        # Woodbury's identity.
        inner = shared.mT @ shared
        inner.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12).add_(1.0)
        cholesky = torch.linalg.cholesky_ex(inner).L
        factors = torch.cholesky_solve(shared.mT @ white[..., None], cholesky)
        left = white - (shared @ factors)[..., 0]
        distance = left.square().sum(-1) + factors.square().sum((1, 2))
        size = own.log().sum(-1) / 2 + cholesky.diagonal(dim1=1, dim2=2).log().sum(-1)
        return Fit((-distance / 2 - size).nan_to_num(-torch.inf, neginf=-torch.inf), distance, left)


def _between_columns(residuals: Tensor) -> Tensor:
    """Returns the correlation between the output columns, as `m x k` loadings.

    The residuals are clamped, since a few runs at a cliff would otherwise dominate.
    """
    bounded = residuals.nan_to_num(0.0).clamp(-3.0, 3.0)
    return torch.nn.functional.normalize(bounded, dim=0).T


def _factors(between_rows: Tensor, column_loadings: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the leading loadings of the two correlations' Kronecker product, as the products of
    `r x k` parts for the rows and `m x k` parts for the columns."""
    values, rows = torch.linalg.eigh(between_rows)
    columns, sizes, _ = torch.linalg.svd(column_loadings, full_matrices=False)
    products = values.clamp(min=0.0).sqrt()[:, None] * sizes
    top = products.flatten().topk(min(RANK, products.numel()))
    return rows[:, top.indices // len(sizes)], columns[:, top.indices % len(sizes)] * top.values


def _smooth_loadings(coordinates: Tensor, marks: Tensor) -> Tensor:
    """Returns `n x k` loadings of a Matérn GP on the marked coordinates, by Nyström's method."""
    Z = coordinates / LENGTHSCALE
    some = Z[marks][spread_indices(int(marks.sum()), 256, Z.device)]
    values, vectors = torch.linalg.eigh(matern52(exponents(some, some))[0])
    kept = slice(-min(RANK, int((values > 1e-6 * values[-1]).sum())), None)
    return (
        marks[:, None] * matern52(exponents(Z, some))[0] @ (vectors / values.abs().sqrt())[:, kept]
    )
