"""The course of one round of training."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum

from torchgradent.inference.hyperprior import StepLimit
from torchgradent.training.priors import JITTER

# The departures from the paper's training, each of which a benchmark can switch off. A step's
# constants, and their reasons, stand with its code. `docs/method.md` has what each one gains.
STEPS = (
    "screening",
    "parametric_starts",
    "hinge_starts",
    "ridge_starts",
    "noise_start",
    "annealing",
    "steepness_move",
    "barrier",
    "kept_chains",
    "wide_margin",
    "longer_fit",
    "rescue",
    "jumps",
)


class Kind(Enum):
    """The reason why a model is being trained."""

    FIT = "The model is trained from scratch."
    UPDATE = "A few runs were added."
    RESTART = "The runs have grown by a fifth, or an update got stuck, so new chains are started."
    NEXT_BAND = "A band of a curve's components starts from the chains of the band before."
    EARLY_STAGE = "A large model has more inducing runs, and is still cheap enough for new chains."
    LATE_STAGE = "A large model has more inducing runs, and new chains would cost too much."
    FOLD = "Some runs were left out, for cross-validation."


@dataclass(frozen=True)
class Schedule:
    """A plan of training: how long the chains run, and what they do on the way.

    Attributes:
        starts: How many new chains are started, beside any that go on.
        iterations: Rounds of imputation and maximisation.
        steps: The departures from the paper that apply, from `STEPS`.
        temperature: Under `annealing`, the floor of the nugget at first.
        cooling: The fraction of the iterations over which that floor falls to the prior's own.
        selections: The fractions of the iterations after which chains are selected by evidence.
        averaging: The last fraction of the iterations, over which hyperparameters are averaged.
        thinning: Updates of the sampler before each imputation that is kept.
        limit: The limit on one step of the hyperparameters.
    """

    starts: int
    iterations: int
    steps: frozenset[str] = frozenset()
    temperature: float = 0.0
    cooling: float = 0.8
    selections: tuple[float, ...] = ()
    averaging: float = 0.0
    thinning: int = 3
    limit: StepLimit = StepLimit()  # noqa: RUF009 (immutable)

    def without(self, *steps: str) -> Schedule:
        return replace(self, steps=self.steps - {*steps})

    def after(self, error: float) -> Schedule:
        """Adapts an update's schedule to the standardised squared `error` at its new runs.

        Annealing frees the chains to explain those runs, but loses detail. So the temperature is at
        most a tenth of that error.
        """
        # The error is rounded to a power of ten, so that a change of units cannot alter it.
        power = round(math.log10(min(1.0, error) + JITTER))
        return replace(self, temperature=min(self.temperature, 10.0 ** (power - 1)))


def kind_of_update(before: int, after: int) -> Kind:
    """Returns the kind of training that is due when the runs grow from `before` to `after`."""
    return Kind.RESTART if _size_class(after) > _size_class(before) else Kind.UPDATE


def _size_class(n: int) -> int:
    """Returns a number that rises each time `n` grows by a fifth, or at first by five runs."""
    return n // 5 if n < 25 else 5 + int(math.log(n / 25, 1.2))
