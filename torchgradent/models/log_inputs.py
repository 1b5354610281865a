"""A model of logarithms of some inputs, seen in the inputs themselves."""

from __future__ import annotations

from dataclasses import dataclass

from botorch.models.model import Model
from torch import Tensor

from torchgradent.maths.moments import outer
from torchgradent.models.base import EmulatorModel, emulator_of
from torchgradent.models.emulator import Emulator, Pair


class LogInputs(EmulatorModel):
    """Takes the logarithm of the inputs marked in `log` before it asks `model`."""

    log: Tensor

    def __init__(self, model: Model, log: Tensor) -> None:
        super().__init__()
        self.model = model
        self.register_buffer("log", log)

    def _emulator(self) -> Emulator:
        inner = emulator_of(self.model)
        X = inner.train_X.exp().where(self.log, inner.train_X)
        width = (inner.width * X.median(0).values).where(self.log, inner.width)
        return _LogEmulator(X, inner.train_Y, width, inner.noise, inner, self.log)


@dataclass(frozen=True)
class _LogEmulator(Emulator):
    inner: Emulator
    log: Tensor

    @property
    def mixture_size(self) -> int:
        return self.inner.mixture_size

    def _warp(self, X: Tensor) -> Tensor:
        positive = X.where(self.log, 1.0)
        if (positive <= 0).any():
            raise ValueError(
                f"Expected inputs on a log scale to be positive, but got {positive.min().item()}."
            )
        return positive.log().where(self.log, X)

    def _value(self, X: Tensor) -> Pair:
        return self.inner._value(self._warp(X))

    def _gradient(self, X: Tensor, exact: bool) -> Pair:
        mean, covariance = self.inner._gradient(self._warp(X), exact)
        rate = 1 / X.where(self.log, 1.0)
        return mean * rate, covariance * outer(rate)

    def _correlation(self, X1: Tensor, X2: Tensor, order: int) -> Tensor:
        return self.inner._correlation(self._warp(X1), self._warp(X2), order)

    def prior_correlation(self, X1: Tensor, X2: Tensor) -> Tensor:
        return self.inner.prior_correlation(self._warp(X1), self._warp(X2))
