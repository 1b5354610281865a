"""What the criteria share: an allowance for pending points, and for the rest of a batch."""

from __future__ import annotations

from abc import abstractmethod

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from torchgradent.emulators.base import Emulator
from torchgradent.maths.moments import eye_like
from torchgradent.models.base import emulator_of, points_for


class Criterion(AcquisitionFunction):
    """A non-negative score of one point, discounted by what pending runs will reveal about it."""

    output: int | None = None

    def __init__(
        self, model: Model, X_pending: Tensor | None = None, *, output: int | None = None
    ) -> None:
        super().__init__(model)
        self.output = output
        self.emulator()  # Refuses now a model that could not be scored later.
        self.set_X_pending(X_pending)

    def emulator(self) -> Emulator:
        return emulator_of(self.model, self.output)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        if X_pending is not None and not isinstance(X_pending, Tensor):
            X_pending = points_for(self.model, X_pending, "X_pending")
        super().set_X_pending(X_pending)

    @abstractmethod
    def score(self, emulator: Emulator, X: Tensor) -> Tensor:
        """Returns the criterion at `m x d` points, with nothing pending: `m`."""

    def forward(self, X: Tensor) -> Tensor:
        """Score batches of points. A point counts for what the better ones leave of its variance.

        Args:
            X: `b x q x d` points.

        Returns:
            `b` values.
        """
        emulator = self.emulator()
        X = torch.atleast_2d(points_for(self.model, X))
        points = X.reshape(-1, X.shape[-1])
        pending = optional_rows(self.model, self.X_pending, "X_pending", like=points)
        values = self.score(emulator, points) * remaining_fraction(emulator, points, pending)
        values = values.view(-1, X.shape[-2])
        if X.shape[-2] > 1:
            values, order = values.sort(descending=True)
            batches = points.view(*values.shape, -1).take_along_dim(order[..., None], 1)
            values = values * _fractions_in_turn(emulator.correlation(batches, batches))
        return values.sum(-1).view(X.shape[:-2] or (1,))


class Entropy(Criterion):
    """The entropy of the answer to some question, which can be the first objective of a front."""

    @abstractmethod
    def log_score(self, emulator: Emulator, X: Tensor) -> Tensor:
        """Returns the log entropy, which ranks points even where the entropy underflows to 0."""

    def score(self, emulator: Emulator, X: Tensor) -> Tensor:
        return self.log_score(emulator, X).exp()

    def risk(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Returns each point's risk, whose sum over the domain the second objective lowers."""
        return variance


def _fractions_in_turn(correlation: Tensor, jitter: float = 1e-6) -> Tensor:
    """Returns the share of each point's variance that those before it leave: `b x q`."""
    identity = eye_like(correlation)
    cholesky = torch.linalg.cholesky_ex(correlation.lerp(identity, jitter)).L
    return cholesky.diagonal(dim1=-2, dim2=-1).square().nan_to_num(0.0).clamp(max=1.0)


def optional_rows(model: Model, X: Tensor | None, name: str, like: Tensor) -> Tensor:
    """Returns `... x d` points as `k x d` rows, or no rows for `None`."""
    return like[:0] if X is None else points_for(model, X, name).reshape(-1, like.shape[-1])


def remaining_fraction(emulator: Emulator, X: Tensor, pending: Tensor) -> Tensor:
    """Returns the share of the variance at `m x d` points that `pending` runs will leave: `m`."""
    if len(pending) == 0:
        return torch.ones_like(X[:, 0])
    # Pending points may coincide, so the inverse is taken only where it is well determined.
    values, vectors = torch.linalg.eigh(emulator.correlation(pending, pending))
    along = emulator.correlation(X, pending) @ vectors
    return (1 - (along.square() / values.clamp(min=1e-3)).sum(-1)).clamp(min=1e-9)
