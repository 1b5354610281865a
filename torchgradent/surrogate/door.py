"""Converts a user's design, or a bare model, to a fitted campaign."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, singledispatch
from typing import Any

import torch
from torch import Tensor

from torchgradent.emulators.base import Emulator
from torchgradent.models.base import one_output, point_reader_of, points_for, whole_emulator
from torchgradent.space.fields import Field, Real
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.plateau import Runs


@singledispatch
def as_fitted(source: Any) -> FittedCampaign:
    """Returns the fitted campaign of a model, or of a design, whose class registers itself here."""
    return source if isinstance(source, FittedCampaign) else BareModel(source)


class BareModel(FittedCampaign):
    """A model with no record: it has no box, every point is feasible, and no run has failed."""

    box = None
    knows_feasible = True

    def __init__(self, model: Any) -> None:
        self._model = model

    @property
    def model(self) -> Any:
        return self._model

    @property
    def emulator(self) -> Emulator:
        return whole_emulator(self.model)

    @cached_property
    def fields(self) -> dict[str, Field]:
        """The model's inputs. If it was given no bounds, the range of its runs is used."""
        box = getattr(getattr(self.model, "data", None), "bounds", None)
        if box is None:
            box = torch.stack(self.emulator.train_X.aminmax(dim=0))
        fields = point_reader_of(self.model)[0].fields
        return {
            name: replace(field, lower=lower, upper=upper)
            if isinstance(field, Real) and field.upper == torch.inf
            else field
            for (name, field), (lower, upper) in zip(fields.items(), box.T.tolist(), strict=True)
        }

    @property
    def columns(self) -> dict[str, range]:
        names = getattr(getattr(self.model, "data", None), "output_names", ())
        m = self.model.num_outputs
        names = names or (["y"] if m == 1 else [f"y{j}" for j in range(m)])
        return {name: range(j, j + 1) for j, name in enumerate(names)}

    def select(self, output: Any) -> list[int]:
        return [one_output(self.model, output)]

    def output_of(self, column: int) -> str:
        return [*self.columns][column]

    def runs_of(self, columns: Sequence[int]) -> Runs:
        own = self.emulator.select(columns).gaussian()
        X, width = own.train_X.cpu(), own.width.cpu()
        Y = X[:, :1] * torch.nan if own.train_Y is None else own.train_Y.cpu()
        on_a_grid = any(len(x.unique()) < len(x) / 3 for x in X.T)
        return Runs((X - X.amin(0)) / width, Y, lambda P: (P.cpu() - X.amin(0)) / width, on_a_grid)

    def read_points(self, points: Any, argument: str) -> Tensor:
        return points_for(self.model, points, argument)

    def feasible(self, X: Tensor) -> Tensor:
        return torch.ones_like(X[..., 0], dtype=torch.bool)

    def edges(self, outputs: Sequence[str]) -> tuple[float, float]:
        return 0.5, 0.5

    def failed_points(self, outputs: Sequence[str]) -> Tensor:
        return torch.empty(0)

    def prob_failure(self, X: Tensor, outputs: Sequence[str] = ()) -> Tensor:
        return torch.zeros_like(X[..., 0])
