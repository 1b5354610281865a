"""A deep GP with wider error bars, and their size where it has several fidelities."""

from __future__ import annotations

import copy
import math
from typing import Any, Self

import torch
from torch import Tensor

from torchgradent.emulators.base import Effort, Emulator
from torchgradent.emulators.widened import Discrepancy, Term, Widened, exponential
from torchgradent.models.base import EmulatorModel, checked_outputs, whole_emulator
from torchgradent.space.points import PointReader

# The lengthscale of the kriging, in the unit square. Stored models depend on it.
LENGTHSCALE = 0.5
# In sizing the discrepancy, this is added to a run's kriging variance, which is 0 at a repeat.
LEAST_UNEXPLAINED = 0.05


class WidenedModel(EmulatorModel):
    """A wrapper that adds the variance of a `term` to the predictions of `model`."""

    def __init__(self, model: Any, term: Term) -> None:
        super().__init__()
        self.model = model
        self.kind = type(term)
        for name, value in term._asdict().items():
            self.register_buffer(name, value, persistent=False)

    @property
    def term(self) -> Term:
        return self.kind(*map(self.get_buffer, self.kind._fields))

    @property
    def num_outputs(self) -> int:
        return self.model.num_outputs

    def subset_output(self, idcs: list[int]) -> Self:
        chosen = checked_outputs(self, idcs, "idcs")
        model = copy.deepcopy(self.model).subset_output(chosen)
        return type(self)(model, self.term.select(chosen))

    def _point_reader(self) -> tuple[PointReader, torch.device]:
        return self.model._point_reader()

    def _emulator(self) -> Emulator:
        return Widened.of(whole_emulator(self.model), self.term)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if prefix + "format" in state:  # The state is that of the deep GP alone.
            for key in [key for key in state if key.startswith(prefix)]:
                state[f"{prefix}model.{key.removeprefix(prefix)}"] = state.pop(key)
        super()._load_from_state_dict(state, prefix, *args)


@torch.no_grad()
def fit_discrepancy(model: Any, features: range, sizes: list[list[float]] | None) -> Discrepancy:
    """Kriges a deep GP's means from its high-fidelity runs, at which the `features` are 0.

    Unless the `sizes` of the two terms are given, they come from those runs' leave-one-out errors.
    Medians are used, so that a few runs at a cliff do not widen the error bars everywhere. An
    output gets no more variance unless it has runs at both a low fidelity and the high one.
    """
    emulator, X, Y = whole_emulator(model), model.data.X, model.data.Y
    low = X.new_tensor([j in features for j in range(X.shape[1])])
    high = X @ low == 0
    present = ~Y[high].isnan()
    n, d = present.sum(0), len(low) - len(features)
    lengthscale = LENGTHSCALE * math.sqrt(d / 2) * emulator.width
    Z = (X[high] - X[0]) / lengthscale
    sets, index = present.T.unique(dim=0, return_inverse=True)
    pairs = sets[:, None] & sets[..., None]
    inverse = torch.linalg.inv(exponential(Z, Z) * pairs + 1e-6 * Z.new_ones(len(Z)).diag()) * pairs
    runs = torch.nn.functional.one_hot(index).T.to(X)
    means = emulator.moments(X[high], Effort.NONE)[0]
    centre = means.where(present, torch.nan).nanmean(0).nan_to_num()
    weights = (inverse @ (means - centre) * runs[:, None]).sum(0)
    if sizes is None:
        left_out = model.leave_one_out()
        mean, variance = (t.view(Y.shape)[high] for t in (left_out.mean, left_out.variance))
        errors = ((Y[high] - mean).square() - emulator.noise).clamp(min=0.0)
        unexplained = 1 / (inverse.diagonal(dim1=1, dim2=2).T @ runs)
        rest = _median(errors / (unexplained + LEAST_UNEXPLAINED))
        # The errors are optimistic, since the hyperparameters have seen every run.
        rest = rest * (1 + 2 * d / (n - d - 1).clamp(min=1))
        # A regression's slope has the variance of its errors over that of its regressor, divided by
        # the degrees of freedom. Here the regressor is what kriging misses at a run left out.
        missed = _median((weights * unexplained).square())
        ratio = (_median(errors + variance - emulator.noise) / missed).clamp(0.0, 1.0)
        ratio = ratio / (n - 3).clamp(min=1)
        sizes = (torch.stack([rest, ratio]).nan_to_num() * Y[~high].isfinite().any(0)).tolist()
    return Discrepancy(
        low, X[0], lengthscale, Z, inverse, runs, weights, centre, *X.new_tensor(sizes)
    )


def _median(values: Tensor) -> Tensor:
    return values.nanquantile(0.5, 0)
