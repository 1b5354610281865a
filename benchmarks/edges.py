"""Problems whose optimum lies at the edge of a real simulator's cliff, and three smooth ones.

Most ask for the cheapest design on the good side of the cliff, where the cost grows with the square
of the change from a nominal design on the bad side. The cliff enters as a jump in the objective, as
a constraint, or as a solver that fails.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from botorch.test_functions.synthetic import Branin, ConstrainedGramacy, Hartmann
from scipy.optimize import differential_evolution
from scipy.spatial import KDTree
from scipy.stats import qmc

from benchmarks.simulators import NAMED, Simulator, cached


@dataclass(frozen=True)
class Problem:
    """`run` maps a point of the unit cube to the objective, which is to be maximised, and then to
    its `limits` constraints, which are to be at most 0. They are NaN where it fails."""

    name: str
    dim: int
    budget: int
    run: Callable[[np.ndarray], list[float]]
    limits: int = 0

    def value(self, u: np.ndarray) -> float:
        """The objective, or minus infinity if it fails or misses a constraint."""
        objective, *constraints = self.run(u)
        is_met = math.isfinite(objective) and max(constraints, default=0) <= 0
        return objective if is_met else -math.inf

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least objective in the box, and the optimum."""

        def search() -> np.ndarray:
            U = qmc.Sobol(self.dim, seed=0).random(1024)
            start = U[np.argsort([-self.value(u) for u in U])[: 10 * self.dim]]
            options = {"init": start, "maxiter": 50 * self.dim, "tol": 1e-7, "polish": False}
            box, cost = [(0, 1)] * self.dim, lambda u: min(-self.value(u), 1e9)
            best = differential_evolution(cost, box, rng=0, recombination=0.9, **options)
            return np.r_[np.nanmin([self.run(u)[0] for u in U]), -best.fun, best.x]

        return tuple(cached(f"optimum-{self.name}", search)[:2].tolist())

    def regret(self, value: float) -> float:
        """Over the range. A campaign that met no constraint has all of it."""
        least, best = self.extremes
        return min(max((best - value) / (best - least), 1e-4), 1.0)


def at_edge(simulator: Simulator, kind: str, budget: int, side: int = 1) -> Problem:
    """The good `side` is above the simulator's level, or for -1 below it."""
    name = simulator.name

    @cache
    def nominal() -> tuple[np.ndarray, float, float]:
        """A typical inner point of the bad side, its distance from the good, and the range."""
        U, y = simulator.test_set
        good = side * (y - simulator.level) > 0
        inner = U[~good][np.argsort(abs(U[~good] - 0.5).max(1))[:64]]
        gaps = KDTree(U[good]).query(inner)[0]
        return inner[row := np.argsort(gaps)[48]], gaps[row], np.ptp(y)

    def run(u: np.ndarray) -> list[float]:
        centre, gap, span = nominal()
        height = side * (float(simulator(u)) - simulator.level) / span
        cost = math.log1p(0.3 * ((u - centre) ** 2).sum() / gap**2)
        if kind == "lure":  # The objective is better still beyond the limit.
            return [-cost - height, -height]
        if kind == "constraint":
            return [-cost, -height]
        return [height - cost if kind == "jump" or height > 0 else math.nan]

    return Problem(
        f"{name}-{kind}", simulator.dim, budget, run, int(kind in ("constraint", "lure"))
    )


def _resonance(u: np.ndarray) -> list[float]:
    """The most power that a stiffening spring's damper takes, for the square of the force."""
    frequency, force, damping = (
        np.interp(x, (0, 1), r) for x, r in zip(u, NAMED["duffing"].ranges, strict=True)
    )
    return [damping * (frequency * float(NAMED["duffing"](u))) ** 2 - 0.8 * force**2]


def _most_load(u: np.ndarray) -> list[float]:
    """The value of three loads, with diminishing returns, up to where the power flow fails."""
    return [np.sqrt(u + 1 / 7) @ [1.0, 1.2, 0.9] + 0 * float(NAMED["voltage_collapse"](u))]


def _smooth(name: str, function, budget: int) -> Problem:
    def run(u: np.ndarray) -> list[float]:
        x = function.bounds[0].lerp(function.bounds[1], torch.from_numpy(u.clip(0, 1)))[None]
        slacks = function.evaluate_slack_true(x)[0].tolist() if limits else []
        return [-function.evaluate_true(x).item(), *(-slack for slack in slacks)]

    limits = getattr(function, "num_constraints", 0)
    return Problem(name, function.dim, budget, run, limits)


TUNING = [
    at_edge(NAMED["steam_enthalpy"], "jump", 30),
    at_edge(NAMED["steam_enthalpy"], "failing", 30, -1),
    at_edge(NAMED["steam_enthalpy"], "lure", 30, -1),
    at_edge(NAMED["stirred_tank"], "jump", 50),
    at_edge(NAMED["stirred_tank"], "constraint", 50, -1),
    at_edge(NAMED["pipe_friction"], "constraint", 50),
    at_edge(NAMED["flash_vapour"], "failing", 40),
]
REPORTING = [
    at_edge(NAMED["coolant_viscosity"], "jump", 30),
    Problem("duffing-power", 3, 40, _resonance),
    Problem("voltage_collapse-load", 3, 40, _most_load),
    at_edge(NAMED["budworm"], "constraint", 50, -1),
    at_edge(NAMED["ignited"], "jump", 50),
    at_edge(NAMED["drag_crisis"], "failing", 50, -1),
    at_edge(NAMED["snap_through"], "constraint", 60, -1),
    at_edge(NAMED["toggle_switch"], "jump", 80),
]
SMOOTH = [
    _smooth("branin", Branin(), 30),
    _smooth("hartmann", Hartmann(6), 60),
    _smooth("gramacy", ConstrainedGramacy(), 30),
]
PROBLEMS = {problem.name: problem for problem in (*TUNING, *REPORTING, *SMOOTH)}
