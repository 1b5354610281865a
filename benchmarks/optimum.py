"""The best setting: its regret against other optimisers'."""

from __future__ import annotations

from functools import partial

import numpy as np

from benchmarks import edges
from benchmarks.edges import Problem
from benchmarks.optimisers import RIVALS, ours, quietly
from benchmarks.results import Results, open_results, parser, seed_range, typical, with_interval

METHODS = {"torchgradent": ours, **RIVALS}
MATERN = "Matérn GP"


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


def main() -> None:
    flags, methods = parser("optimum", __doc__), [*METHODS]
    flags.add_argument("--only", nargs="*", choices=methods, default=methods, help="what to run")
    problems = {problem.name: problem for problem in (*edges.REPORTING, *edges.SMOOTH)}
    flags.add_argument("--problems", nargs="*", choices=problems, default=problems)
    args = flags.parse_args()
    results, seeds = open_results(args), seed_range(args)
    for seed in seeds:
        for problem in map(problems.get, args.problems):
            for method in args.only:
                key = {"problem": problem.name, "method": method, "seed": seed}
                results.ensure(partial(regret, method, problem, seed), **key)
    results.require_rows(seeds)
    report(results, seeds)


if __name__ == "__main__":
    main()
