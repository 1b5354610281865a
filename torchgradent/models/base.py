"""The BoTorch side of our models, and the way in to any supported model."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NoReturn

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from torchgradent._checks import as_float64, as_points, check_choice, shape_of
from torchgradent.models.emulator import Emulator
from torchgradent.models.stock import read_stock_gp
from torchgradent.posteriors.gradient import GradientPosterior
from torchgradent.posteriors.joint import joint_posterior


class EmulatorModel(Model):
    """A single-output BoTorch model that predicts through an `Emulator`."""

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
        """The Gaussian with the model's mean and joint covariance, in float64.

        Args:
            X: `... x q x d` points. The `q x q` covariance is computed only if it is used.
            output_indices: `None` or `[0]`.
            observation_noise: Whether to add the model's noise, or `... x q x 1` variances to
                add, in the units of Y squared.
            posterior_transform: Applied to the result.
        """
        if output_indices is not None and list(output_indices) != [0]:
            raise ValueError(f"Expected `output_indices` of [0], but got {output_indices}.")
        emulator = self._emulator()
        X = torch.atleast_2d(checked_points(emulator, X))
        mean, variance = emulator.value(X)
        noise = emulator.noise if observation_noise is True else None
        if isinstance(observation_noise, Tensor):
            noise = _broadcast_noise(observation_noise, variance)
        posterior = joint_posterior(X, mean, variance, emulator.correlation, noise)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def subset_output(self, idcs: list[int]) -> Model:
        if list(idcs) != [0]:
            raise ValueError(f"Expected `idcs` of [0], but got {idcs}.")
        return self

    def fantasize(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnsupportedError(
            f"{type(self).__name__} cannot fantasize, which look-ahead acquisition functions "
            "need. Use torchgradent.ALC in place of qNegIntegratedPosteriorVariance, and "
            "qLogNoisyExpectedImprovement in place of knowledge gradient or entropy search."
        )


def _broadcast_noise(noise: Tensor, variance: Tensor) -> Tensor:
    try:
        noise = as_float64(noise, "observation_noise", variance.device)
        return noise.expand(*variance.shape, 1)[..., 0]
    except RuntimeError as error:
        raise ValueError(
            f"Expected `observation_noise` to broadcast to {shape_of(variance)} x 1, "
            f"but got {shape_of(noise)}."
        ) from error


def emulator_of(model: Model) -> Emulator:
    return model._emulator() if isinstance(model, EmulatorModel) else read_stock_gp(model)


def checked_points(emulator: Emulator, X: Any, name: str = "X") -> Tensor:
    """`X` as `... x d` points that the emulator can take."""
    return as_points(X, name, len(emulator.width), emulator.width.device)


def gradient_posterior(
    model: Model, X: Tensor, *, covariance: str = "linearised"
) -> GradientPosterior:
    """The posterior of the gradient at each point, in units of Y per unit of X.

    It is analytic, so it works under `torch.no_grad`, and is differentiable in `X`.

    Args:
        model: A `SingleTaskDeepGP`, a `LinkedGP` or a `SingleTaskGP`.
        X: `... x d` points.
        covariance: For two-layer models, the paper's `"linearised"` covariance or the
            `"exact"` one, which costs about `n` times more. The mean is exact in both.
    """
    check_choice(covariance, "covariance", ("linearised", "exact"))
    emulator = emulator_of(model)
    return GradientPosterior(*emulator.gradient(checked_points(emulator, X), covariance == "exact"))
