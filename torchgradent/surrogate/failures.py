"""Where the simulator fails: mapping it, and keeping away from it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import compress, takewhile
from operator import not_

import torch
from scipy.stats import binom
from torch import Tensor

from torchgradent._warn import warn
from torchgradent.campaign.record import Record
from torchgradent.inference.classifier import classifier
from torchgradent.maths.distances import distance_to
from torchgradent.space.space import Point

# This many failures before the first success are the fault of the simulator, not of the inputs,
# unless they lie together.
PATIENCE = 5
# No point is proposed this close to a failure, in the unit cube, while there is any other choice.
CLEARANCE = 0.005
# Two points this close count as the same, since a text file may have dropped the last figures.
SAME_POINT = 1e-4
# Once this many runs have an output, they can show that its gaps don't depend on the inputs.
ENOUGH = 8


def _lie_together(U: Tensor, has_failed: Tensor, count: int) -> bool:
    """Whether more of the first `count` runs have a failure as their neighbour than by chance."""
    neighbours = torch.cdist(U[:count], U).fill_diagonal_(math.inf).argmin(1)
    chance = (int(has_failed.sum()) - 1) / (len(U) - 1)
    return bool(binom.sf(int(has_failed[neighbours].sum()) - 1, count, chance) < 0.01)


def _telling_failures(record: Record) -> tuple[list[Point], list[Point]]:
    """Returns the points of the informative failures, and those of the mended failures.

    A failure is informative if it says something about its inputs. It is mended, and no longer
    informative, once a later run at the same point has succeeded.
    """
    has_failed = [run.status == "failed" for run in record.finished]
    U = record.space.to_unit(record.space.rows([run.x for run in record.finished]))
    first = len(list(takewhile(bool, has_failed)))
    if not PATIENCE <= first < len(U) or _lie_together(U, U.new_tensor(has_failed), first):
        first = 0
    failures = {
        i: run.x
        for i, run in enumerate(record.finished)
        if i >= first and run.status == "failed" and run.awaited != "unusable"
    }
    if not failures:
        return [], []
    successes = [i for i, run in enumerate(record.finished) if run.status == "ok"]
    is_same = torch.cdist(U[list(failures)], U[successes], p=math.inf) <= SAME_POINT
    is_later = U.new_tensor(successes) > U.new_tensor(list(failures))[:, None]
    is_mended = (is_same & is_later).any(1).tolist()
    mended = list(compress(failures.values(), is_mended))
    return list(compress(failures.values(), map(not_, is_mended))), mended


def failure_map(record: Record, sharp: bool = False) -> Callable[[Tensor], Tensor]:
    """Returns the probability of failure, as a function of `... x d` points in the user's units.

    It is 0 while no run has failed. An optimum may lie at the very edge of a region that fails, so
    the search for one needs a `sharp` map.
    """
    space = record.space
    failures, mended = (space.to_unit(space.rows(own)) for own in _telling_failures(record))
    chances = classifier(failures, space.to_unit(record.inputs("ok")), sharp)

    def at(X: Tensor) -> Tensor:
        U = space.to_unit(X).flatten(0, -2)
        return (chances(U) * (distance_to(U, mended) > SAME_POINT)).view(X.shape[:-1])

    return at


def missing_map(record: Record, sharp: bool, outputs: Sequence[str]) -> Callable[[Tensor], Tensor]:
    """Returns the probability that a run fails, or is missing any of these outputs.

    Outputs that are often missing, and everywhere alike, were just not recorded in those runs.
    """
    complete = record.requiring(outputs)
    chances = failure_map(complete, sharp)
    if len(complete.successes) >= ENOUGH:
        least, most = chances(complete.train_X).aminmax()
        if least > 0.25 and most > 0.5:
            warn(
                f"Only {len(complete.successes)} runs have {' and '.join(map(repr, outputs))}, and "
                "the others form no region. So it is assumed to exist wherever the simulator works."
            )
            return failure_map(record, sharp)
    return chances


def safety(record: Record, chances: Tensor, X: Tensor) -> Tensor:
    """Scores the safety of `m x d` points, whose probabilities of failure are `chances`.

    Those that score 1 may be proposed: they are likelier to work than to fail, and are not beside a
    failed run.
    """
    space = record.space
    distance = distance_to(space.to_unit(X), space.to_unit(record.inputs("failed")))
    return (distance / CLEARANCE).minimum(2 * (1 - chances)).clamp(max=1.0)
