"""Time and memory, from a hundred runs to thousands. Time on a quiet machine."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import torch

from benchmarks import simulators as real
from benchmarks.dgpsi_client import RANGES, Dgpsi
from benchmarks.results import Results, parser, print_table, seed_range
from benchmarks.worker import hypercube

TIMED = {
    "100 runs, 2-D": ("fit", "supercritical_cp", {"n": 100}),
    "300 runs, 5-D": ("fit", "two_phase_pipe", {"n": 300, "candidates": 5000}),
    "120 runs, 20-D": ("fit", "power_price_20", {"n": 120, "candidates": 1500}),
    "60 runs, 2-D": ("campaign", "supercritical_cp", {"n": 60}),
}
LARGE = {
    "400": ("fit", "flash_vapour", {"n": 400}),
    "4,000": ("fit", "flash_vapour", {"n": 4000, "add": True}),
    "400, 5-D": ("fit", "two_phase_pipe", {"n": 400}),
    "4,000, 5-D": ("fit", "two_phase_pipe", {"n": 4000}),
    "10,000, 5-D": ("fit", "two_phase_pipe", {"n": 10_000, "add": True}),
}


def measure(task: str, name: str, options: dict, seed: int) -> dict:
    """In a process of its own, so that its peak memory is its own too."""
    request = json.dumps([task, name, options | {"seed": seed}])
    command = [sys.executable, "-m", "benchmarks.worker", request]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[1], check=True, stdout=subprocess.PIPE
    )
    return json.loads(done.stdout)


def speed(results: Results, seeds: range) -> None:
    table = []
    for case, job in TIMED.items():
        for seed in seeds:
            results.ensure(partial(measure, *job, seed), case=case, seed=seed)
        for figure in ("fit", "step", "point", "campaign"):
            if figure in results.rows(seeds, case=case)[0]:
                times = results.column(figure, seeds, case=case)
                table.append([f"{figure}, {case}", geometric_mean(times)])
    print_table(["work", "seconds"], table)


def large(results: Results, seeds: range) -> None:
    table = []
    for case, job in LARGE.items():
        results.ensure(partial(measure, *job, seeds[0]), case=case, seed=seeds[0])
        (row,) = results.rows(seeds[:1], case=case)
        table.append([case, *(row.get(k, "") for k in ("fit", "add", "gib", "error", "coverage"))])
    print_table(["runs", "fit, s", "adding a run, s", "peak GiB", "error", "coverage"], table)


def approximation(results: Results, seeds: range) -> None:
    """Against the exact model. Both vary severalfold with the seed, so this takes them all."""
    table, figures = [], ("fit", "gib", "error", "coverage")
    for case, task in {"1,000": "fit", "1,000, exact": "exact_fit"}.items():
        for seed in seeds:
            job = partial(measure, task, "flash_vapour", {"n": 1000}, seed)
            results.ensure(job, case=case, seed=seed)
        columns = (results.column(figure, seeds, case=case) for figure in figures)
        table.append([case, *map(geometric_mean, columns)])
    print_table(["runs", "fit, s", "peak GiB", "error", "coverage"], table)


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

    def error_of(case: str, job: Callable[[int], dict]) -> float:
        results.ensure(partial(job, seeds[0]), case=case, seed=seeds[0])
        (row,) = results.rows(seeds[:1], case=case)
        table.append([case, row["fit"], row["error"], row["coverage"]])
        return row["error"]

    def rival(low: str, iterations: int = 100) -> float:
        job = partial(against_vecchia, 2000, low, iterations)
        return error_of(f"2,000, {low}, {iterations} iterations", job)

    error_of("2,000", partial(measure, "fit", "flash_vapour", {"n": 2000}))
    rival(min(RANGES, key=rival), 500)
    print_table(["runs", "fit, s", "error", "coverage"], table)


def main() -> None:
    tables = {table.__name__: table for table in (speed, large, approximation, vecchia)}
    flags = parser("sizes", __doc__, seeds=2)
    flags.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    args = flags.parse_args()
    for name in args.tables:
        tables[name](Results(args.results), seed_range(args))


if __name__ == "__main__":
    main()
