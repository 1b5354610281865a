"""The recipe for a deep GP. The default and the published model are two settings of it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from torchgradent._checks import check_choice
from torchgradent.inference.hyperprior import StepLimit
from torchgradent.training.priors import (
    JITTER,
    LEARNED_NUGGET,
    LogNormal,
    NodePriors,
    fixed,
    length,
)
from torchgradent.training.schedule import STEPS, Kind, Schedule


@dataclass(frozen=True)
class Architecture:
    """The options of a deep GP that a user may choose, as `SingleTaskDeepGP` describes them.

    A model stores these, and looks up the rest of its recipe by the name of its `preset`.
    """

    preset: str
    hidden_width: int
    num_imputations: int
    connect_inputs: bool
    isotropic: bool
    sampler: str

    @property
    def recipe(self) -> Recipe:
        return RECIPES[self.preset]

    @property
    def chains(self) -> int:
        return min(self.recipe.max_chains, self.num_imputations)

    @property
    def draws(self) -> int:
        """The number of imputations from each chain."""
        return math.ceil(self.num_imputations / self.chains)


@dataclass(frozen=True)
class Recipe:
    """A default architecture, both layers' priors, and a schedule for each kind of training."""

    architecture: Architecture
    max_chains: int
    hidden: NodePriors
    output: NodePriors
    schedules: Mapping[Kind, Schedule]

    def without(self, *steps: str) -> Recipe:
        """Returns the recipe with these departures from the paper switched off, for a benchmark."""
        for step in steps:
            check_choice(step, "step", STEPS)
        schedules = {k: s.without(*steps) for k, s in self.schedules.items()}
        return replace(self, schedules=schedules)


_RESTART = Schedule(
    starts=12,
    iterations=18,
    steps=frozenset(STEPS) - {"longer_fit", "rescue"},
    temperature=3e-3,
    selections=(0.25, 0.88),
    thinning=2,
    limit=StepLimit(1.0, fall=2.0),  # The nugget must keep up with the cooling.
)
_DEFAULT = Recipe(
    Architecture("default", 2, 16, connect_inputs=True, isotropic=False, sampler="hamiltonian"),
    max_chains=8,
    hidden=NodePriors(
        variance=LogNormal(8.0, 3.0, 1e-5, 1e6),
        nugget=fixed(JITTER / 10),
        along_inputs=length(1.0, 1.0),
        roughness=LogNormal(0.05, 3.0, 1e-6, 1.0),
    ),
    output=NodePriors(
        variance=LogNormal(1.0, 2.0, 1e-5, 1e5),
        nugget=LEARNED_NUGGET,
        along_inputs=length(1.6, 1.5),
    ),
    schedules={
        Kind.FIT: replace(
            _RESTART,
            starts=16,
            iterations=26,
            steps=_RESTART.steps | {"longer_fit"},
        ),
        Kind.UPDATE: replace(
            _RESTART,
            starts=0,
            iterations=3,
            steps=_RESTART.steps | {"rescue"},
            temperature=3e-4,
            cooling=0.5,
            selections=(0.9,),
            thinning=1,
        ),
        Kind.RESTART: _RESTART,
        Kind.NEXT_BAND: replace(_RESTART, starts=4, iterations=15),
        Kind.EARLY_STAGE: _RESTART,
        Kind.LATE_STAGE: replace(_RESTART, starts=0, iterations=9, selections=(0.9,), thinning=1),
        Kind.FOLD: Schedule(0, 2, frozenset({"screening"}), thinning=2),
    },
)

_PUBLISHED_FIT = Schedule(starts=1, iterations=500, averaging=0.25)
_PAPER = Recipe(
    Architecture("paper", 2, 10, connect_inputs=False, isotropic=True, sampler="elliptical"),
    max_chains=1,
    hidden=NodePriors(variance=fixed(1.0), nugget=fixed(1e-6), along_inputs=length(0.7, 1.5)),
    output=NodePriors(
        variance=LogNormal(1.0, 5.0, 1e-5, 1e5),
        nugget=fixed(1e-6),
        along_inputs=length(0.7, 1.5),
        along_hidden=length(0.7, 1.5),
    ),
    schedules={
        Kind.FIT: _PUBLISHED_FIT,
        Kind.UPDATE: replace(_PUBLISHED_FIT, starts=0, iterations=50),
        # With warm updates alone, the hidden layer can fold, and it seldom recovers.
        Kind.RESTART: _PUBLISHED_FIT,
        Kind.NEXT_BAND: replace(_PUBLISHED_FIT, starts=0, iterations=416),
        Kind.EARLY_STAGE: replace(_PUBLISHED_FIT, starts=0),
        Kind.LATE_STAGE: replace(_PUBLISHED_FIT, starts=0),
        Kind.FOLD: Schedule(0, 2, thinning=2),
    },
)

RECIPES = {"default": _DEFAULT, "paper": _PAPER}
