"""Every emulator on the same Latin hypercube runs of each simulator that is only reported."""

from __future__ import annotations

import time
from functools import partial
from statistics import geometric_mean, mean

import numpy as np

from benchmarks import simulators as real
from benchmarks.jobs import run_jobs
from benchmarks.measuring import fixed_runs
from benchmarks.metrics import value_scores
from benchmarks.results import Results, open_results, parser, seed_range, typical, with_interval
from benchmarks.rivals import RIVALS

OURS = "torchgradent"
METHODS = [OURS, *RIVALS]


def by_rival(rival, simulator: real.Simulator, seed: int) -> dict:
    (X, y), (U, truth) = fixed_runs(simulator, seed), simulator.test_set
    start = time.perf_counter()
    means, variances = rival(X, (y - y.mean()) / y.std(), U, seed)
    row = {"seconds": time.perf_counter() - start}
    return row | value_scores(y.mean() + y.std() * means, y.var() * variances, truth)


def best_rows(results: Results, seeds: range, simulator: real.Simulator, method: str) -> list[dict]:
    """Of the variant with the least error, among those that have run on the most seeds."""
    rows = results.rows(seeds, simulator=simulator.name, method=method)
    groups = [[r for r in rows if r["variant"] == v] for v in {row["variant"] for row in rows}]
    return min(groups, key=lambda g: (-len(g), geometric_mean(r["error"] for r in g)), default=[])


def run(results: Results, seed: int, simulator: real.Simulator, method: str) -> None:
    key = {"simulator": simulator.name, "method": method, "variant": "", "seed": seed}
    if method == OURS:
        run_jobs(results, [{"task": "fixed", "simulator": simulator.name, "seed": seed}], [key])
        return
    for variant, rival in RIVALS[method].items():
        results.ensure(partial(by_rival, rival, simulator, seed), **key | {"variant": variant})


def report(results: Results, seeds: range) -> None:
    def figure(simulator: real.Simulator, method: str, name: str = "error") -> float:
        values = [row[name] for row in best_rows(results, seeds, simulator, method)]
        return (mean if name == "coverage" else geometric_mean)(values or [float("nan")])

    def ratio(simulator: real.Simulator, method: str) -> float:
        """On the seeds that the rival has."""
        rows = best_rows(results, seeds, simulator, method)
        own = results.column(
            "error", [r["seed"] for r in rows], simulator=simulator.name, method=OURS
        )
        return typical(own) / figure(simulator, method)

    ratios, table = np.array([[ratio(s, m) for m in RIVALS] for s in real.REPORTING]), []
    for simulator, worst in zip(real.REPORTING, ratios.max(1), strict=True):
        title = f"{simulator.name}, {real.SHAPES[simulator.name]}, {simulator.dim}-D"
        errors = (figure(simulator, method) for method in METHODS)
        table.append([title, *errors, worst, figure(simulator, OURS, "coverage")])
    table.append(["ours / theirs", "", *map(with_interval, (*ratios.T, ratios.max(1)))])
    for name, average in (("crps", geometric_mean), ("coverage", mean)):
        figures = (average(figure(s, m, name) for s in real.REPORTING) for m in METHODS)
        table.append([name, *figures])
    results.print_table(["error", *METHODS, "ours / best other", "our coverage"], table)
    ratios = [r["error"] / r["estimate"] for r in results.rows(seeds, method=OURS)]
    if not ratios:
        return
    close = mean(0.5 <= ratio <= 2 for ratio in ratios)
    print(f"True / estimated error: {min(ratios):.2g} to {max(ratios):.2g}; ", end="")
    print(f"within a factor of two in {close:.0%}")


def main() -> None:
    flags = parser("fixed", __doc__, seeds=3)
    flags.add_argument("--only", nargs="*", choices=METHODS, default=METHODS, help="what to run")
    args = flags.parse_args()
    results, seeds = open_results(args), seed_range(args)
    for seed in seeds:
        for simulator in real.REPORTING:
            for method in args.only:
                if method != "dgpsi" or seed == seeds[0]:  # It is slow.
                    run(results, seed, simulator, method)
    results.require_rows(seeds)
    report(results, seeds)


if __name__ == "__main__":
    main()
