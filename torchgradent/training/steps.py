"""Each departure from the paper's training, by name, so that a benchmark can switch it off.

A step's constants, and the reasons for them, stand with its code. `docs/method.md` has what each
one gains.
"""

from __future__ import annotations

from collections.abc import Callable

from torch import Generator

from torchgradent.inference.hidden import Chains
from torchgradent.training import floors
from torchgradent.training.floors import Iteration
from torchgradent.training.saturated import redraw_move
from torchgradent.training.steepness import steepness_move

# Each raises some lower limits of the priors, in place, before an iteration.
Floor = Callable[[Iteration, Chains], None]
FLOORS: dict[str, Floor] = {
    "annealing": floors.annealing,
    "nugget_floor": floors.nugget_floor,
    "switch_lengthscale": floors.switch_lengthscale,
    "bare_switch_lengthscale": floors.bare_switch_lengthscale,
    "hinge_lengthscale": floors.hinge_lengthscale,
}
# Each changes the chains in a way that the sampler seldom would.
Move = Callable[[Iteration, Chains, Generator], Chains]
MOVES: dict[str, Move] = {
    "steepness_move": steepness_move,
    "saturated_redraw": redraw_move,
}
# These are asked for by name, in `guesses` or in `imputation`.
OPTIONS = (
    "parametric_starts",
    "hinge_starts",
    "ridge_starts",
    "noise_start",
    "barrier",
    "kept_chains",
    "wide_margin",
    "longer_fit",
)
STEPS = (*FLOORS, *MOVES, *OPTIONS)
