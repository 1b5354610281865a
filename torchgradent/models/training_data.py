"""The runs that a deep GP is given: checked, copied, and scaled."""

from __future__ import annotations

from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Normalize, Standardize
from torch import Tensor

from torchgradent._checks import as_bounds, as_column, as_rows, check_dimension, check_finite
from torchgradent._limits import check_runs

# Inputs this close, in the unit cube, are the same input.
SAME_INPUT = 1e-7
# Scaled data are rounded to this grid. A Markov chain magnifies the last bit of its data, so
# without it a change of units would give different imputations. It is far below the jitter.
GRID = 2.0**-24


class TrainingData(torch.nn.Module):
    """Runs in the user's units, and the maps to a centred unit cube and to standard outputs.

    BoTorch's transforms would do, but for their floor of 1e-8 on a range or a spread.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None
    bounds: Tensor | None

    def __init__(self, X: Any, Y: Any, Yvar: Any = None, bounds: Any = None) -> None:
        super().__init__()
        if getattr(X, "ndim", 2) > 2:
            raise UnsupportedError(
                f"Expected `train_X` of shape n x d, but got {list(X.shape)}. The deep GP has no "
                "batch mode: fit one model for each batch, and use `leave_one_out` in place of "
                "batch_cross_validation."
            )
        X = as_rows(X, "train_X")
        n, d = X.shape
        check_runs(n)
        check_dimension(d)
        Y = check_finite(as_column(Y, "train_Y", n, X.device), "train_Y")
        if Yvar is not None:
            Yvar = check_finite(as_column(Yvar, "train_Yvar", n, X.device), "train_Yvar")
            if (Yvar < 0).any():
                raise ValueError(f"Expected `train_Yvar` >= 0, but got {Yvar.min().item()}.")
        if bounds is not None:
            bounds = as_bounds(bounds, d, X.device)
        for name, value in {"X": X, "Y": Y, "Yvar": Yvar, "bounds": bounds}.items():
            self.register_buffer(name, None if value is None else value.detach().clone())

    def extended(self, X: Any, Y: Any, Yvar: Any = None) -> TrainingData:
        """These runs and then the given ones."""
        if (Yvar is None) != (self.Yvar is None):
            raise ValueError(
                "Expected noise variances for the new runs if, and only if, the model was "
                f"built with `train_Yvar`, but got {'none' if Yvar is None else 'some'}."
            )
        new = TrainingData(as_rows(X, "X", self.X.shape[1], self.X.device), Y, Yvar)
        noise = None if self.Yvar is None or new.Yvar is None else torch.cat([self.Yvar, new.Yvar])
        return TrainingData(
            torch.cat([self.X, new.X]), torch.cat([self.Y, new.Y]), noise, self.bounds
        )

    def holds(self, X: Tensor | None, Y: Tensor | None, Yvar: Tensor | None) -> bool:
        """Whether these are its runs."""
        return all(
            own is other if own is None or other is None else own.equal(other.to(own))
            for own, other in ((self.X, X), (self.Y, Y), (self.Yvar, Yvar))
        )

    def input_map(self) -> tuple[Tensor, Tensor]:
        """The centre and the widths. A constant input is infinitely wide, so it has no effect."""
        low, high = self.X.aminmax(dim=0) if self.bounds is None else self.bounds
        return low + (high - low) / 2, (high - low).where(high > low, torch.inf)

    def output_map(self) -> tuple[Tensor, Tensor]:
        """The centre and the spread. Constant outputs take their own size as the spread."""
        low, high = self.Y.aminmax()
        size = high.abs().where(high != 0, 1.0)
        return self.Y.mean(), self.Y.std(correction=0).where(high > low, size)

    def scaled(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """`n x d` inputs, `n` outputs and `n` noise variances, as the nodes see them."""
        (origin, width), (centre, spread) = self.input_map(), self.output_map()
        noise = None if self.Yvar is None else self.Yvar[:, 0] / spread.square()
        X, y = (self.X - origin) / width, (self.Y[:, 0] - centre) / spread
        X, y = ((values / GRID).round() * GRID for values in (X, y))
        return X, y, None if noise is None else noise.float().double()

    def conflict(self) -> tuple[int, int] | None:
        """The rows of the latest two runs with the same input and different outputs, if any."""
        X, y, _ = self.scaled()
        clash = (torch.cdist(X, X, p=torch.inf) < SAME_INPUT) & ((y[:, None] - y).abs() > 1e-6)
        pairs = clash.tril().nonzero().tolist()
        return (pairs[-1][1], pairs[-1][0]) if pairs else None


def bounds_from_transforms(input_transform: Any, outcome_transform: Any) -> Tensor | None:
    """Accepts the transforms that the model has built in, and returns any bounds that they fix."""
    for transform, accepted in ((input_transform, Normalize), (outcome_transform, Standardize)):
        if transform is not None and type(transform) is not accepted:
            raise UnsupportedError(
                f"Expected {accepted.__name__} or no transform, but got "
                f"{type(transform).__name__}. Transform the data before building the model."
            )
    if input_transform is None or input_transform.learn_bounds:
        return None
    indices = getattr(input_transform, "indices", None)
    complete = indices is None or indices.tolist() == list(range(input_transform._d))
    return input_transform.bounds if complete else None
