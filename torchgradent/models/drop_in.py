"""What BoTorch, GPyTorch and PyTorch expect of a model that stands in for `SingleTaskGP`."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from torchgradent._checks import keeping_float64
from torchgradent._internals import shallow_copy
from torchgradent.models.base import EmulatorModel
from torchgradent.models.data import TrainingData
from torchgradent.models.fantasy import is_batched
from torchgradent.space.points import PointReader


class DropInModel(EmulatorModel, GPyTorchModel, GP):
    """A model that trains itself, and has no marginal likelihood for BoTorch to optimise."""

    _supports_cache_root = False
    data: TrainingData

    @abstractmethod
    def fit(self, seed: int = 0) -> Self: ...

    @abstractmethod
    def update(self, X: Tensor, Y: Tensor, Yvar: Tensor | None = None, *, seed: int = 0) -> Self:
        """Adds runs and trains on. It replaces the model's parts, and changes none in place."""

    @property
    def train_X(self) -> Tensor:
        """The `n x d` inputs, in the user's units."""
        return self.data.X

    @property
    def train_Y(self) -> Tensor:
        """The `n x m` outputs, in the user's units."""
        return self.data.Y

    @property
    def num_outputs(self) -> int:
        return self.train_Y.shape[1]

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self.train_X,)

    @property
    def train_targets(self) -> Tensor:
        return self.train_Y.T.squeeze(0)

    def _point_reader(self) -> tuple[PointReader, torch.device]:
        return self.data.reader, self.train_X.device

    def custom_fit(
        self, mll: MarginalLogLikelihood, seed: int = 0, **_: Any
    ) -> MarginalLogLikelihood:
        """Fits the model when `fit_gpytorch_mll` is called on it."""
        self.fit(seed)
        return mll.eval()

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Model:
        """Add runs to a copy. It trains on, so its hyperparameters move too.

        With a batch dimension in `X` or `Y` nothing is trained, and the posterior is conditioned as
        in `fantasize`.

        Args:
            X: `q x d` inputs, or a batch of them.
            Y: Their `q x m` outputs, or a batch of them.
            noise: Their `q x m` noise variances, in units of Y squared, if those are known.

        Returns:
            The updated copy, or a batch of fantasies.
        """
        if is_batched(X, Y):
            return super().condition_on_observations(X, Y, noise, **_)
        return shallow_copy(self).update(X, Y, noise)

    def forward(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnsupportedError(
            "A deep GP has no Gaussian prior or marginal likelihood to call. Use "
            "`model.posterior(X)` to predict, and `model.fit()` or `fit_gpytorch_mll` to train. "
            "GIBBON makes this call if it has pending points: use qMaxValueEntropy then."
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follows `to` across devices, but stays in float64."""
        return super()._apply(keeping_float64(fn))

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Loads a state dict as PyTorch does. There are no BoTorch transforms to keep or refit."""
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)
