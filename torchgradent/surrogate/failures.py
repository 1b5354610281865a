"""Where the simulator fails: mapping it, and keeping away from it."""

from __future__ import annotations

from collections.abc import Callable
from itertools import takewhile

from torch import Tensor

from torchgradent.campaign.record import Record
from torchgradent.inference.classifier import classifier
from torchgradent.maths.distances import distance_to

# This many failures before the first success are the fault of the simulator, not of the inputs.
PATIENCE = 5
# Nothing is proposed this close to a failure, in the unit cube, while there is any other choice.
SURROUNDINGS = 0.02


def _telling_failures(record: Record) -> Tensor:
    """In the unit cube, the failures that say something about their inputs."""
    leading = len(list(takewhile(lambda run: run.status == "failed", record.finished)))
    runs = record.finished[leading if leading >= PATIENCE and record.successes else 0 :]
    points = [run.x for run in runs if run.status == "failed" and run.awaited != "unusable"]
    return record.space.to_unit(record.space.rows(points))


def failure_map(record: Record, sharp: bool = False) -> Callable[[Tensor], Tensor]:
    """The probability at `... x d` points in the user's units. It is 0 while no run has failed.
    An optimum may lie at the very edge, so the search for one needs a `sharp` map."""
    space = record.space
    chances = classifier(_telling_failures(record), space.to_unit(record.inputs("ok")), sharp)
    return lambda X: chances(space.to_unit(X).flatten(0, -2)).view(X.shape[:-1])


def safety(record: Record, U: Tensor) -> Tensor:
    """How safe each of `m x d` unit-cube points looks. From 1 up, it is safe enough to propose.

    The model knows nothing of a region that crashes, so it is always keen to go there. A point
    must therefore be some times nearer to a success than to a failure: twice while failures are
    few for the share of the domain that they seem to cover, and more as they mount.
    """
    space, failures = record.space, _telling_failures(record)
    clearance = distance_to(U, space.to_unit(record.inputs("failed"))) / SURROUNDINGS
    if len(failures) == 0 or not record.successes:
        return clearance
    ratio = distance_to(U, failures) / distance_to(U, space.to_unit(record.inputs("ok")))
    fraction = (ratio < 1).double().mean().clamp(min=0.01)
    spent = len(failures) / (fraction * len(record.finished))
    return clearance.minimum(ratio.nan_to_num(0.0) / (2 * (2 * spent).clamp(1.0, 3.0)))
