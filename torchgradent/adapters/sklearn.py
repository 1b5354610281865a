"""The deep GP as a scikit-learn regressor. It needs the `sklearn` extra."""

from __future__ import annotations

from numbers import Integral
from typing import Any, Self

import numpy as np
import torch

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "This needs scikit-learn. Install it with `pip install scikit-learn`."
    ) from error

from torchgradent.models.deep import SingleTaskDeepGP

__all__ = ["DeepGPRegressor"]


class DeepGPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A `SingleTaskDeepGP` regressor for up to 20 features. It scales features and targets itself.

    Args:
        deterministic: Whether the targets are known to have no noise.
        random_state: The seed of the fit, or a `RandomState` or `None`, as in scikit-learn.

    Attributes:
        model_: The fitted `SingleTaskDeepGP`, for gradients, `tg.export` and `tg.analysis`.

    Example:
        >>> from torchgradent.adapters.sklearn import DeepGPRegressor
        >>> X = torch.rand(12, 2).numpy()
        >>> DeepGPRegressor().fit(X, X.sum(1)).predict(X[:3]).shape
        (3,)
    """

    def __init__(self, *, deterministic: bool = False, random_state: Any = 0) -> None:
        self.deterministic = deterministic
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Train from scratch.

        Args:
            X: `n x d` features.
            y: `n` targets, or `n x m`.

        Returns:
            This regressor.
        """
        X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        if self.deterministic not in (True, False):
            raise ValueError(f"Expected `deterministic` as a bool, but got {self.deterministic!r}.")
        seed = self.random_state
        seed = seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31 - 1)
        if hasattr(self, "feature_names_in_"):  # So that `model_` matches frames by name too.
            X = dict(zip(self.feature_names_in_, X.T, strict=True))
        self.model_ = SingleTaskDeepGP(X, y, deterministic=self.deterministic).fit(int(seed))
        self._target_shape = y.shape[1:]
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the noise-free function.

        Args:
            X: `n x d` features.
            return_std: Whether to give the standard deviations too.

        Returns:
            The means, shaped as the targets were, or the means and the standard deviations.
        """
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        with torch.no_grad():
            posterior = self.model_.posterior(X)
            shape = (len(X), *self._target_shape)
            mean = posterior.mean.numpy().reshape(shape)
            return (mean, posterior.variance.sqrt().numpy().reshape(shape)) if return_std else mean
