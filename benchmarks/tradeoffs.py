"""Problems with several objectives: fronts along a cliff or a region that fails, and smooth ones.

On a real simulator, two nominal designs lie on the bad side of its cliff, and each objective is the
cost of the change from one of them. So the front runs along the cliff, which enters as a jump in
both objectives, as a constraint, or as a solver that fails.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from benchmarks.simulators import NAMED, Simulator, cached

# The reference point is this share of the true front's extent beyond its worst values.
MARGIN = 0.1


@dataclass(frozen=True)
class TradeOff:
    """`run` maps a point of the unit cube to its `objectives`, which are to be minimised, and then
    to its `limits` constraints, which are to be at most 0. They are NaN where it fails."""

    name: str
    dim: int
    budget: int
    run: Callable[[np.ndarray], list[float]]
    objectives: int = 2
    limits: int = 0

    def safe(self, Y: np.ndarray) -> np.ndarray:
        """Returns the objectives of those runs that worked and met the constraints."""
        is_safe = np.isfinite(Y).all(1) & (Y[:, self.objectives :] <= 0).all(1)
        return Y[is_safe, : self.objectives]

    @cached_property
    def front(self) -> np.ndarray:
        """The true front: that of all the 24,000 points that NSGA-II tries."""

        def search() -> np.ndarray:
            from pymoo.algorithms.moo.nsga2 import NSGA2
            from pymoo.core.problem import Problem
            from pymoo.optimize import minimize
            from pymoo.util.nds.non_dominated_sorting import find_non_dominated

            found, run, m = [], self.run, self.objectives

            class Posed(Problem):
                def _evaluate(self, U: np.ndarray, out: dict, *_, **__) -> None:
                    found.append(Y := np.array([*map(run, U)]))
                    Y = np.c_[Y, np.zeros(len(Y))]
                    Y[~np.isfinite(Y).all(1)] = 1e9
                    out["F"], out["G"] = Y[:, :m], Y[:, m:]

            posed = Posed(self.dim, m, self.limits + 1, xl=0.0, xu=1.0)
            minimize(posed, NSGA2(120), ("n_gen", 200), seed=0)
            Y = self.safe(np.vstack(found))
            return Y[find_non_dominated(Y)]

        return cached(f"front-{self.name}", search)

    def missing(self, Y: np.ndarray) -> float:
        """Returns the share of the true front's hypervolume that these runs' results miss."""
        from pymoo.indicators.hv import HV

        best, extent = self.front.min(0), np.ptp(self.front, axis=0)
        volume = HV(np.full(self.objectives, 1 + MARGIN))
        found = volume((self.safe(Y) - best) / extent) if len(self.safe(Y)) else 0.0
        return max(1 - found / volume((self.front - best) / extent), 1e-3)


def along_edge(simulator: Simulator, kind: str, budget: int, side: int = 1) -> TradeOff:
    """The good `side` is above the simulator's level, or for -1 below it."""

    @cache
    def nominal() -> tuple[np.ndarray, float]:
        """Two inner points of the bad side, which are far apart, and the output's range."""
        U, y = simulator.test_set
        good = side * (y - simulator.level) > 0
        inner = U[~good][np.argsort(abs(U[~good] - 0.5).max(1))[:256]]
        gaps = KDTree(U[good]).query(inner)[0]
        rows = np.argsort(gaps)[128:192]
        pair = rows[[*np.unravel_index(cdist(inner[rows], inner[rows]).argmax(), (64, 64))]]
        return inner[pair], np.ptp(y)

    def run(u: np.ndarray) -> list[float]:
        centres, span = nominal()
        height = side * (float(simulator(u)) - simulator.level) / span
        costs = ((u - centres) ** 2).sum(1) / ((centres[0] - centres[1]) ** 2).sum()
        if kind == "constraint":
            return [*costs, -height]
        if kind == "jump":
            return [*(costs - 2 * height)]
        return [*costs] if height > 0 else [math.nan] * 2

    name = f"{simulator.name}-{kind}"
    return TradeOff(name, simulator.dim, budget, run, limits=int(kind == "constraint"))


def of_pymoo(name: str, make: Callable, dim: int, budget: int, *counts: int) -> TradeOff:
    """`make` returns a problem in pymoo's form. `counts` are its objectives and constraints."""
    problem = cache(make)

    def run(u: np.ndarray) -> list[float]:
        lower, upper = problem().bounds()
        found = problem().evaluate((lower + (upper - lower) * u)[None], return_as_dictionary=True)
        return [*found["F"][0], *found.get("G", [[]])[0]]

    return TradeOff(name, dim, budget, run, *counts)


def _pymoo(name: str, **sizes: int) -> Callable:
    def make():
        from pymoo.problems import get_problem

        return get_problem(name, **sizes)

    return make


def _sb_arch_opt(name: str) -> Callable:
    def make():
        from sb_arch_opt.problems import hidden_constraints

        return getattr(hidden_constraints, name)()

    return make


TUNING = [
    along_edge(NAMED["steam_enthalpy"], "jump", 30),
    along_edge(NAMED["steam_enthalpy"], "failing", 30, -1),
    along_edge(NAMED["pipe_friction"], "constraint", 40),
    along_edge(NAMED["flash_vapour"], "failing", 40),
    of_pymoo("zdt2", _pymoo("zdt2", n_var=4), 4, 30),
    of_pymoo("tnk", _pymoo("tnk"), 2, 30, 2, 2),
]
CLIFFS = [
    along_edge(NAMED["coolant_viscosity"], "jump", 30),
    along_edge(NAMED["budworm"], "jump", 40),
    along_edge(NAMED["drag_crisis"], "failing", 40, -1),
    along_edge(NAMED["snap_through"], "constraint", 40, -1),
    of_pymoo("MOMueller08", _sb_arch_opt("MOMueller08"), 10, 40),
    of_pymoo("CarsideHC", _sb_arch_opt("CarsideHC"), 7, 40, 3, 8),
]
SMOOTH = [
    of_pymoo("zdt1", _pymoo("zdt1", n_var=4), 4, 30),
    of_pymoo("bnh", _pymoo("bnh"), 2, 24, 2, 2),
    of_pymoo("dtlz2", _pymoo("dtlz2", n_var=4, n_obj=3), 4, 30, 3),
]
PROBLEMS = {problem.name: problem for problem in (*TUNING, *CLIFFS, *SMOOTH)}
