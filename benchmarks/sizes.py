"""Time and memory, from hundreds of runs to thousands."""

from __future__ import annotations

from functools import partial
from statistics import geometric_mean

import torch

from benchmarks import simulators as real
from benchmarks.dgpsi_client import RANGES, Dgpsi
from benchmarks.jobs import run_jobs
from benchmarks.measuring import hypercube
from benchmarks.results import Results, open_results, parser, seed_range

LARGE = {
    "400": ("fixed", "flash_vapour", {"n": 400}),
    "2,000": ("fixed", "flash_vapour", {"n": 2000}),
    "4,000": ("fixed", "flash_vapour", {"n": 4000, "add": True}),
    "400, 5-D": ("fixed", "two_phase_pipe", {"n": 400}),
    "10,000, 5-D": ("fixed", "two_phase_pipe", {"n": 10_000, "add": True}),
}


def measure(results: Results, case: str, seed: int, task: str, name: str, options: dict) -> dict:
    """Returns a case's row. Each has a process of its own, so its peak memory is its own too."""
    job = {"task": task, "simulator": name, "seed": seed} | options
    return run_jobs(results, [job], [{"case": case, "seed": seed}], one_thread=False)[0]


def large(results: Results, seeds: range) -> None:
    table = []
    for case, job in LARGE.items():
        row = measure(results, case, seeds[0], *job)
        table.append(
            [case, *(row.get(k, "") for k in ("seconds", "add", "gib", "error", "coverage"))]
        )
    results.print_table(
        ["runs", "fit, s", "adding a run, s", "peak GiB", "error", "coverage"], table
    )


def approximation(results: Results, seeds: range) -> None:
    """Against the exact model. Both vary severalfold with the seed."""
    table, figures = [], ("seconds", "gib", "error", "coverage")
    for case, without in {"1,000": [], "1,000, exact": ["approximation"]}.items():
        for seed in seeds:
            measure(results, case, seed, "fixed", "flash_vapour", {"n": 1000, "without": without})
        columns = (results.column(figure, seeds, case=case) for figure in figures)
        table.append([case, *map(geometric_mean, columns)])
    results.print_table(["runs", "fit, s", "peak GiB", "error", "coverage"], table)


def against_vecchia(n: int, low: str, iterations: int, seed: int) -> dict:
    """dgpsi on the runs that `LARGE` has."""
    simulator, rival = real.NAMED["flash_vapour"], Dgpsi(low)
    X, (U, truth) = hypercube(n, simulator.dim, seed), simulator.test_set
    rival.fit(X[:60], X[:60].sum(-1), seed, 2, vecchia=True)  # Has it compile.
    start = rival.seconds
    rival.fit(X, torch.from_numpy(simulator(X)), seed, iterations, vecchia=True)
    taken, (means, variances) = rival.seconds - start, rival.predict(torch.from_numpy(U))
    errors = means - torch.from_numpy(truth)
    return {
        "fit": taken,
        "error": errors.square().mean().sqrt().item() / (truth.max() - truth.min()),
        "coverage": (errors.square() <= 1.959964**2 * variances).double().mean().item(),
    }


def vecchia(results: Results, seeds: range) -> None:
    """dgpsi's better range gets its default 500 iterations too."""
    table = []

    def error_of(case: str) -> float:
        (row,) = results.rows(seeds[:1], case=case)
        table.append([case, row.get("seconds") or row["fit"], row["error"], row["coverage"]])
        return row["error"]

    def rival(low: str, iterations: int = 100) -> float:
        case = f"2,000, {low}, {iterations} iterations"
        job = partial(against_vecchia, 2000, low, iterations, seeds[0])
        results.ensure(job, case=case, seed=seeds[0])
        return error_of(case)

    measure(results, "2,000", seeds[0], "fixed", "flash_vapour", {"n": 2000})
    error_of("2,000")
    rival(min(RANGES, key=rival), 500)
    results.print_table(["runs", "fit, s", "error", "coverage"], table)


def main() -> None:
    tables = {table.__name__: table for table in (large, approximation, vecchia)}
    flags = parser("sizes", __doc__, seeds=1)
    flags.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    args = flags.parse_args()
    results = open_results(args)
    for name in args.tables:
        tables[name](results, seed_range(args))


if __name__ == "__main__":
    main()
