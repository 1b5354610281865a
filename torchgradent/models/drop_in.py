"""What BoTorch, GPyTorch and PyTorch expect of a model that stands in for `SingleTaskGP`."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from torchgradent._checks import keeping_float64
from torchgradent._internals import shallow_copy
from torchgradent.models.base import EmulatorModel
from torchgradent.models.data import TrainingData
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
    ) -> Self:
        """Add runs to a copy. It trains on, so its hyperparameters move too.

        Args:
            X: `q x d` inputs.
            Y: Their `q x m` outputs.
            noise: Their `q x m` noise variances, in units of Y squared, if those are known.

        Returns:
            The updated copy.

        Raises:
            UnsupportedError: For a batch of fantasies.
        """
        if getattr(X, "ndim", 2) > 2 or getattr(Y, "ndim", 2) > 2:
            self.fantasize()
        return shallow_copy(self).update(X, Y, noise)

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **options: Any) -> Self:
        """Returns a copy with more runs. `ModelListGP.condition_on_observations` calls this."""
        X = inputs[0] if isinstance(inputs, list | tuple) else inputs
        if X.ndim > 2 or targets.ndim > 1:
            self.fantasize()
        return self.condition_on_observations(X, targets, options.get("noise"))

    def forward(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnsupportedError(
            "A deep GP has no Gaussian prior or marginal likelihood to call. Use "
            "`model.posterior(X)` to predict, and `model.fit()` or `fit_gpytorch_mll` to train."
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


@DrawMatheronPaths.register(DropInModel)
def _refuse_paths(*args: Any, **kwargs: Any) -> NoReturn:
    raise UnsupportedError(
        "BoTorch cannot draw sample paths of a deep GP. For Thompson sampling, use "
        "MaxPosteriorSampling over candidates."
    )
