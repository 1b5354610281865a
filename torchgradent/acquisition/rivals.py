"""Other criteria for global accuracy. ALM is BoTorch's `PosteriorStandardDeviation`.

Each takes the same models as `GradEnt`, and takes `X_pending` and `output` as it does.
"""

from __future__ import annotations

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from torchgradent.acquisition.criterion import Criterion
from torchgradent.emulators.base import Emulator
from torchgradent.maths.distances import is_among, nearest
from torchgradent.maths.tiles import in_a_block, in_tiles
from torchgradent.models.base import rows_for


class VIGF(Criterion):
    """The variance of improvement for global fit (Mohammadi and Challenor).

    With `y` the output of the nearest run, it is `Var (f(x) - y)^2 = 4 s^2 (m - y)^2 + 2 s^4`.
    Distance is measured in the unit cube of the model's inputs.

    Args:
        model: A fitted `SingleTaskDeepGP` or `SingleTaskGP`.
        X_pending: `k x d` points that are being run.
        output: The index of the output, if the model has several.

    Example:
        >>> X = torch.rand(12, 2, dtype=torch.float64)
        >>> model = tg.SingleTaskDeepGP(X, (X.sum(-1) - 1).mul(9).tanh()).fit()
        >>> tg.VIGF(model)(torch.rand(7, 1, 2)).shape
        torch.Size([7])
    """

    def score(self, emulator: Emulator, X: Tensor) -> Tensor:
        if emulator.train_Y is None:
            raise UnsupportedError("VIGF needs end-to-end runs, and a LinkedGP has none. Use ALC.")
        mean, variance = emulator.value(X)
        _, index = nearest(X, emulator.train_X, emulator.width)
        return 4 * variance * (mean - emulator.train_Y[index, 0]).square() + 2 * variance.square()


class _OverReference(Criterion):
    """A criterion that is computed over `reference` points, which cover the domain."""

    reference: Tensor

    def __init__(
        self,
        model: Model,
        reference: Tensor,
        X_pending: Tensor | None = None,
        *,
        output: int | None = None,
    ) -> None:
        super().__init__(model, X_pending, output=output)
        self.register_buffer("reference", rows_for(model, reference, "reference"))


class ALC(_OverReference):
    """Active learning Cohn: how much a run at `x` lowers the mean variance over the domain.

    It is the mean of `Cov(f(r), f(x))^2 / (Var f(x) + noise)` over `r x d` `reference` points.
    For a deep GP the covariance is that of the whole mixture, through both layers.

    Args:
        model: A fitted `SingleTaskDeepGP`, `LinkedGP` or `SingleTaskGP`.
        reference: `r x d` points that cover the domain.
        X_pending: `k x d` points that are being run.
        output: The index of the output, if the model has several.

    Example:
        >>> X = torch.rand(12, 2, dtype=torch.float64)
        >>> model = tg.SingleTaskDeepGP(X, (X.sum(-1) - 1).mul(9).tanh()).fit()
        >>> tg.ALC(model, torch.rand(30, 2))(torch.rand(7, 1, 2)).shape
        torch.Size([7])
    """

    def score(self, emulator: Emulator, X: Tensor) -> Tensor:
        variance = emulator.value(X)[1]
        there = emulator.value(self.reference)[1]

        def explained(tile: Tensor) -> Tensor:
            return (emulator.correlation(tile, self.reference).square() * there).mean(-1)

        rows = in_a_block(len(there), X.device)
        return in_tiles(explained, X, rows) * variance / (variance + emulator.noise)


class MICE(_OverReference):
    """Mutual information for computer experiments (Beck and Guillas).

    It is the variance at `x` given the runs, over its variance given the other candidates: the
    `r x d` `reference` points, with a nugget of 1. The second is in units of the prior variance.
    For a deep GP it is that of the last layer, averaged over the imputations.

    Args:
        model: A fitted `SingleTaskDeepGP`, `LinkedGP` or `SingleTaskGP`.
        reference: `r x d` points that cover the domain.
        X_pending: `k x d` points that are being run.
        output: The index of the output, if the model has several.

    Example:
        >>> X = torch.rand(12, 2, dtype=torch.float64)
        >>> model = tg.SingleTaskDeepGP(X, (X.sum(-1) - 1).mul(9).tanh()).fit()
        >>> tg.MICE(model, torch.rand(30, 2))(torch.rand(7, 1, 2)).shape
        torch.Size([7])
    """

    def score(self, emulator: Emulator, X: Tensor) -> Tensor:
        reference = self.reference
        identity = torch.eye(len(reference), dtype=X.dtype, device=X.device)
        cholesky = torch.linalg.cholesky(
            emulator.prior_correlation(reference, reference) + identity
        )

        def given_others(tile: Tensor) -> Tensor:
            cross = emulator.prior_correlation(reference, tile)
            left = 1 - torch.linalg.solve_triangular(cholesky, cross, upper=False).square().sum(-2)
            # A point that is itself a candidate is taken back out: one unit less of precision.
            return 1 + (left / (1 - left * is_among(tile, reference))).mean(0)

        rows = in_a_block(cholesky[..., 0].numel(), X.device)
        return emulator.value(X)[1] / in_tiles(given_others, X, rows)
