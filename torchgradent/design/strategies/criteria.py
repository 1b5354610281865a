"""Maximise some other acquisition function: a rival of GradEnt's, or the user's own."""

from __future__ import annotations

from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.analytic import PosteriorStandardDeviation
from botorch.models.model import Model
from torch import Tensor

from torchgradent._threads import users_threads
from torchgradent.acquisition.rivals import ALC, MICE, VIGF
from torchgradent.design.step import Step
from torchgradent.design.strategies.base import ByOutput
from torchgradent.maths.distances import distance_to
from torchgradent.maths.tiles import in_a_block

# Makes a criterion from a model and from `r x d` points that cover the domain.
MakeCriterion = Callable[[Model, Tensor], AcquisitionFunction]
RIVALS: dict[str, MakeCriterion] = {
    "alm": lambda model, _: PosteriorStandardDeviation(model),
    "mice": MICE,
    "vigf": lambda model, _: VIGF(model),
    "alc": ALC,
}
MAX_REFERENCE = 1000


class Rival(ByOutput):
    """Maximises a criterion of one column of the outputs, on the model's features."""

    def __init__(self, make: MakeCriterion) -> None:
        self.make = make

    def _model(self, step: Step, column: int) -> Model:
        return step.surrogate.model.subset_output([column])

    def _as_seen(self, step: Step, X: Tensor) -> Tensor:
        return step.space.features(X)

    @torch.no_grad()
    def pick(self, step: Step, column: int, X: Tensor, pending: Tensor, count: int) -> list[int]:
        order = torch.randperm(len(step.covering), generator=step.generator, device="cpu")
        reference = X if self.make is MICE and len(X) <= MAX_REFERENCE else step.covering[order]
        seen, reference = (self._as_seen(step, P).to(step.surrogate.device) for P in (X, reference))
        criterion = self.make(self._model(step, column), reference[:MAX_REFERENCE])
        # A user's criterion may hold hundreds of draws for each point.
        tiles = seen[:, None].split(in_a_block(1024, seen.device))
        scores = torch.cat([*map(criterion, tiles)]).cpu()
        if scores.shape != (len(X),) or scores.isnan().all():
            raise ValueError(
                "Expected the criterion to map b x 1 x d points to b numbers, but got "
                f"{'only NaN' if scores.isnan().all() else list(scores.shape)} for b = {len(X)}."
            )
        scores = scores.nan_to_num(-torch.inf, neginf=-torch.inf)
        ranked = scores.argsort(descending=True, stable=True)
        return ranked[_first_clear(step, X[ranked], pending, count)].tolist()


class UsersOwn(Rival):
    """Maximises the user's criterion of the whole model, in the user's units."""

    def choose(self, step: Step) -> Tensor:
        X = step.candidates(0, none := step.space.rows([]))
        with users_threads():
            return X[self.pick(step, 0, X, step.pending(none), step.q)]

    def _model(self, step: Step, column: int) -> Model:
        return step.surrogate.in_user_units

    def _as_seen(self, step: Step, X: Tensor) -> Tensor:
        return X


def _first_clear(step: Step, X: Tensor, pending: Tensor, count: int) -> list[int]:
    """Returns the indices of the first `count` ranked candidates that are clear of pending runs.

    Not every criterion knows about pending points, so a candidate is passed over while it is nearer
    to a pending run than to a successful one.
    """
    U, pending, successes = map(step.space.to_unit, (X, pending, step.record.inputs("ok")))
    to_success, rows = distance_to(U, successes), list[int]()
    for _ in range(count):
        to_pending = distance_to(U, torch.cat([pending, U[rows]]))
        clear = (to_pending > to_success).nonzero()
        rows.append(int(clear[0] if len(clear) else to_pending.argmax()))
    return rows
