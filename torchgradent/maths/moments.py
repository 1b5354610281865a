"""The moments of a random function at a point, and those of a mixture."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri


class Spread(Enum):
    """Which covariance of a gradient is wanted. The mean is the same for each."""

    DIAGONAL = "Only the diagonal of the linearised one is needed. The rest may come out as zero."
    LINEARISED = "It is that of Equation 3.2."
    EXACT = "Nothing is linearised, at about `n` times the cost."


class Slopes(NamedTuple):
    """The moments of the gradient. The covariance may be its diagonal alone, as `... x d x 1`."""

    mean: Tensor  # ... x d
    variance_gradient: Tensor  # ... x d: twice the covariance of the value with the gradient
    covariance: Tensor  # ... x d x d


class Moments(NamedTuple):
    """The moments of the value, and of the gradient if they were asked for."""

    mean: Tensor  # ...
    variance: Tensor  # ...
    slopes: Slopes | None = None


def outer(a: Tensor, b: Tensor | None = None) -> Tensor:
    """Returns `a b'`, or `a a'`, over the last dimension."""
    return a[..., :, None] * (a if b is None else b)[..., None, :]


def outer_like(covariance: Tensor, a: Tensor, b: Tensor | None = None) -> Tensor:
    """Returns `outer(a, b)`, or its diagonal as a column if the `covariance` is one."""
    return outer(a, b) if covariance.shape[-1] > 1 else (a * (a if b is None else b))[..., None]


def square_norm(a: Tensor) -> Tensor:
    """Returns `a' a` over the last dimension, in one pass."""
    return torch.linalg.vector_norm(a, dim=-1).square()


def combine(function: Callable[..., Tensor], *parts: Moments) -> Moments:
    """Applies `function` to each field of `parts` in turn."""
    slopes = [part.slopes for part in parts if part.slopes is not None]
    return Moments(
        function(*(part.mean for part in parts)),
        function(*(part.variance for part in parts)),
        Slopes(*map(function, *slopes)) if slopes else None,
    )


def mix(means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the mean and covariance of an equal mixture, by the law of total variance.

    The components lie along the first dimension: `s x ... x d` and `s x ... x d x d`.
    """
    mean = means.mean(0)
    return mean, (covariances + outer_like(covariances, means - mean)).mean(0)


def mixture_score(log_weights: Tensor, z: Tensor) -> Tensor:
    """Returns the probit of a mixture's probability, from the probits `z` of its components.

    The components lie along the first dimension. Far in a tail, the result is asymptotic.
    """
    if len(z) == 1:
        return z[0]
    above, below = ((log_weights + log_ndtr(side * z)).logsumexp(0) for side in (1, -1))
    tail = above.minimum(below)
    far = (-2 * tail - (-4 * torch.pi * tail).log()).sqrt()
    return (above - below).sign() * far.where(tail < -700, -ndtri(tail.exp()))


def group_sums(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """Returns the sum of the rows of `values` that have each of `count` labels.

    NumPy adds them, since on a GPU torch would do so in a different order each time.
    """
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, labels.numpy(force=True), values.numpy(force=True))
    return values.new_tensor(sums)


def running_sums(values: Tensor) -> Tensor:
    """Returns the cumulative sums of a vector, in a fixed order, as `group_sums` does."""
    return values.new_tensor(values.numpy(force=True).cumsum())


def eye_like(a: Tensor) -> Tensor:
    """Returns the identity matrix with the last dimension, the dtype and the device of `a`."""
    return torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)
