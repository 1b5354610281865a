"""The best setting: its regret against other optimisers', and how it stands up to tolerances."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy.optimize import differential_evolution
from scipy.stats import qmc

from benchmarks import edges
from benchmarks.edges import Problem
from benchmarks.optimisers import RIVALS, design_for, ours, quietly
from benchmarks.results import Results, open_results, parser, seed_range, typical, with_interval
from benchmarks.simulators import cached

METHODS = {"torchgradent": ours, **RIVALS}
MATERN = "Matérn GP"
# Of each input, as a share of its range. These simulators are quick enough to give the truth.
TOLERANCE = 0.02
ROBUST = "coolant_viscosity-jump", "drag_crisis-failing", "snap_through-constraint"


def under_errors(problem: Problem, u: np.ndarray, count: int) -> tuple[float, float]:
    """The true mean objective where the solver works, and the chance of being safe."""
    errors = qmc.MultivariateNormalQMC(np.zeros(problem.dim), seed=0).random(count)
    Y = np.array([*map(problem.run, u + TOLERANCE * errors)])
    works = np.isfinite(Y[:, 0])
    safety = np.mean(works & (Y[:, 1:] <= 0).all(1))
    return float(Y[works, 0].mean()) if works.any() else -math.inf, float(safety)


def robust_optimum(problem: Problem) -> float:
    def cost(u: np.ndarray) -> float:
        value, safety = under_errors(problem, u, 256)
        return -value if safety >= 0.95 else 1e3 - safety

    def search() -> np.ndarray:
        U = qmc.Sobol(problem.dim, seed=0).random(1024)
        start = U[np.argsort([-problem.value(u) for u in U])[: 6 * problem.dim]]
        options = {"init": start, "maxiter": 12 * problem.dim, "polish": False, "tol": 1e-4}
        best = differential_evolution(cost, [(0, 1)] * problem.dim, rng=0, **options)
        return np.array(under_errors(problem, best.x, 4096))

    return float(cached(f"robust-{problem.name}", search)[0])


def with_tolerances(problem: Problem, seed: int) -> dict:
    tolerances = {f"x{i}": TOLERANCE for i in range(problem.dim)}
    best = quietly(lambda *a: design_for(*a, tolerances=tolerances).best(), problem, seed)
    value, safety = under_errors(problem, np.array([*best.inputs.values()]), 4096)
    gap = (robust_optimum(problem) - value) / np.ptp(problem.extremes)
    return {"gap": float(gap), "safety": safety, "claimed": best.prob_feasible}


def regret(method: str, problem: Problem, seed: int) -> dict:
    return {"regret": problem.regret(quietly(METHODS[method], problem, seed))}


def report(results: Results, seeds: range) -> None:
    def figures(problem: Problem) -> list[float]:
        key = {"problem": problem.name}
        return [typical(results.column("regret", seeds, method=m, **key)) for m in METHODS]

    def against_matern(problem: Problem) -> str:
        """Returns the ratio of the regrets, with an interval over the seeds that both have."""
        ours, theirs = (
            {
                row["seed"]: row["regret"]
                for row in results.rows(seeds, method=m, problem=problem.name)
            }
            for m in ("torchgradent", MATERN)
        )
        ratios = [ours[seed] / theirs[seed] for seed in sorted(ours.keys() & theirs)]
        return with_interval(np.array(ratios)) if ratios else ""

    for problems in (edges.REPORTING, edges.SMOOTH):
        found = np.array([*map(figures, problems)])
        ratios = found[:, 0] / found[:, 1:].min(1)
        table = [
            [p.name, p.dim, p.budget, *row, r, against_matern(p)]
            for p, row, r in zip(problems, found, ratios, strict=True)
        ]
        overall = with_interval(found[:, 0] / found[:, [*METHODS].index(MATERN)])
        table.append(["all", "", "", *map(typical, found.T), with_interval(ratios), overall])
        header = ["regret", "inputs", "runs", *METHODS, "ours / best other", f"ours / {MATERN}"]
        results.print_table(header, table)
    table = []
    for name in ROBUST:
        gap, safety = (
            results.column(k, seeds, method="robust", problem=name) for k in ("gap", "safety")
        )
        table += [[name, np.mean(gap), max(gap), np.mean(safety), min(safety)]] if gap else []
    results.print_table(
        ["with tolerances", "short by", "at worst", "truly safe", "at worst"], table
    )


def main() -> None:
    flags, methods = parser("optimum", __doc__), [*METHODS, "robust"]
    flags.add_argument("--only", nargs="*", choices=methods, default=methods, help="what to run")
    problems = {problem.name: problem for problem in (*edges.REPORTING, *edges.SMOOTH)}
    flags.add_argument("--problems", nargs="*", choices=problems, default=problems)
    args = flags.parse_args()
    results, seeds = open_results(args), seed_range(args)
    for seed in seeds:
        for problem in map(problems.get, args.problems):
            for method in args.only:
                job = with_tolerances if method == "robust" else partial(regret, method)
                if method != "robust" or problem.name in ROBUST:
                    key = {"problem": problem.name, "method": method, "seed": seed}
                    results.ensure(partial(job, problem, seed), **key)
    results.require_rows(seeds)
    report(results, seeds)


if __name__ == "__main__":
    main()
