"""The BoTorch interface of the package's models, and access to any supported model."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.model import Model, ModelList
from botorch.posteriors import Posterior
from botorch.sampling.pathwise import draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from torchgradent._checks import check_choice
from torchgradent._internals import constant_points
from torchgradent.emulators.base import Emulator
from torchgradent.emulators.combined import side_by_side
from torchgradent.emulators.fantasy import Observed
from torchgradent.emulators.frozen import Frozen
from torchgradent.emulators.repeats import Repeats
from torchgradent.maths.moments import Spread
from torchgradent.models.arguments import added_noise, checked_outputs
from torchgradent.models.fantasy import FantasizingModel
from torchgradent.models.paths import EmulatorPaths
from torchgradent.models.stock import read_stock_gp
from torchgradent.posteriors.gradient import GradientPosterior
from torchgradent.posteriors.joint import joint_posterior
from torchgradent.space.points import PointReader


class EmulatorModel(FantasizingModel):
    """A BoTorch model that predicts through an `Emulator`."""

    @abstractmethod
    def _emulator(self) -> Emulator: ...

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Compute the Gaussian with the model's mean and joint covariance, in float64.

        Args:
            X: `... x q x d` points. Each output's `q x q` covariance is computed only if it is
                used. Different outputs are taken as independent.
            output_indices: The `m` outputs to predict. By default, all.
            observation_noise: Whether to add the model's noise, or `... x q x m` variances to
                add, in the units of Y squared.
            posterior_transform: Applied to the result.

        Returns:
            A posterior whose `mean` and `variance` are `... x q x m`, in the user's units.

        Raises:
            ValueError: If a point is malformed, or not finite.
            RuntimeError: If the model is not fitted.
        """
        constant = constant_points(X) if isinstance(X, Tensor) else 0
        X = self._points(X)
        repeats = Repeats.of(X, constant)
        emulator = self._emulator()
        if output_indices is not None:
            emulator = emulator.select(checked_outputs(self, output_indices, "output_indices"))
        mean, variance = repeats.moments(emulator, X)
        noise = added_noise(observation_noise, emulator.noise, variance)

        def correlation(output: int, X1: Tensor, X2: Tensor) -> Tensor:
            return repeats.correlation(emulator.select([output]), X1, X2)

        posterior = joint_posterior(X, mean, variance, correlation, noise)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def freeze(self) -> Frozen:
        """Copy the fitted model into a plain module, which later runs and edits do not change.

        Returns:
            A module that maps `... x d` points to `... x m` means. Its `moments` adds variances.
        """
        return freeze(self)

    def subset_output(self, idcs: list[int]) -> Model:
        """Take the model's one output.

        Args:
            idcs: `[0]`.

        Returns:
            This model.
        """
        if list(idcs) != [0]:
            raise ValueError(f"Expected `idcs` of [0], but got {idcs}.")
        return self

    def _observe(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> Observed:
        emulator = self._emulator()
        noise = emulator.noise.expand(Y.shape[-2:]) if noise is None else noise
        return Observed(emulator, X, Y, noise)


@DrawMatheronPaths.register(EmulatorModel)
def _draw_paths(
    model: EmulatorModel, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> EmulatorPaths:
    if prior_sampler is not draw_kernel_feature_paths or update_strategy is not gaussian_update:
        raise UnsupportedError(
            f"A {type(model).__name__} draws its paths layer by layer, so it takes no "
            "`prior_sampler` or `update_strategy`."
        )
    return EmulatorPaths(model._emulator(), model._point_reader()[0], torch.Size(sample_shape))


def one_output(model: Model, output: int | None) -> int:
    """Returns the checked index of `output`, which may be `None` only if the model has one."""
    if output is None and (m := model.num_outputs) > 1:
        raise ValueError(f"The model has {m} outputs. Choose one with `output=`, 0 to {m - 1}.")
    return checked_outputs(model, [0 if output is None else output], "output")[0]


def whole_emulator(model: Model) -> Emulator:
    """Returns the emulator of all the outputs of any model that is supported."""
    if isinstance(model, ModelList):
        parts = [whole_emulator(member) for member in model.models]
        homes = [(i, j) for i, part in enumerate(parts) for j in range(len(part.noise))]
        return side_by_side(parts, homes)
    return model._emulator() if isinstance(model, EmulatorModel) else read_stock_gp(model)


def emulator_of(model: Model, output: int | None = None) -> Emulator:
    """Returns the emulator of one output. A model of several outputs needs `output`."""
    return whole_emulator(model).select([one_output(model, output)])


def point_reader_of(model: Model) -> tuple[PointReader, torch.device]:
    if isinstance(model, EmulatorModel):
        return model._point_reader()
    if isinstance(model, ModelList):
        return point_reader_of(model.models[0])
    X = model.train_inputs[0] if isinstance(model, SingleTaskGP) else read_stock_gp(model).train_X
    # A campaign's stationary GP has a reader of its own.
    return getattr(model, "reader", None) or PointReader.unnamed(X.shape[-1]), X.device


def freeze(model: Model) -> Frozen:
    return Frozen(whole_emulator(model), point_reader_of(model)[0])


def points_for(model: Model, X: Any, name: str = "X") -> Tensor:
    """Converts a user's points to the `... x d` tensor that the model takes."""
    reader, device = point_reader_of(model)
    return reader.read(X, name, device)


def rows_for(model: Model, X: Any, name: str) -> Tensor:
    """Converts a user's points to an `n x d` tensor, which must have at least one row."""
    reader, device = point_reader_of(model)
    return reader.read_rows(X, name, device)


def gradient_posterior(
    model: Model, X: Tensor, *, covariance: str = "linearised", output: int | None = None
) -> GradientPosterior:
    """Compute the posterior of the gradient at each point, in units of Y per unit of X.

    It is analytic, so it works under `torch.no_grad`, and is differentiable in `X`.

    Args:
        model: A `SingleTaskDeepGP`, a `LinkedGP` or a `SingleTaskGP`, or a `ModelList` of them.
        X: `... x d` points.
        covariance: For two-layer models, the paper's `"linearised"` covariance or the
            `"exact"` one, which costs about `n` times more. The mean is exact in both.
        output: The index of the output, if the model has several.

    Returns:
        The posterior, whose `mean` is `... x d` and whose `covariance` is `... x d x d`.

    Raises:
        UnsupportedError: If the model, its kernel or a transform is not supported.

    Example:
        >>> X = torch.rand(12, 2, dtype=torch.float64)
        >>> model = tg.SingleTaskDeepGP(X, (X.sum(-1) - 1).mul(9).tanh()).fit()
        >>> tg.gradient_posterior(model, X).covariance.shape
        torch.Size([12, 2, 2])
    """
    check_choice(covariance, "covariance", ("linearised", "exact"))
    emulator = emulator_of(model, output)
    return GradientPosterior(*emulator.gradient(points_for(model, X), Spread[covariance.upper()]))
