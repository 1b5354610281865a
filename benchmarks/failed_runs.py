"""What failed runs cost a campaign: when they are scattered, in a region, and XFOIL's own.

XFOIL needs a display, so run this as `xvfb-run -s -noreset python -m benchmarks.failed_runs`.
"""

from __future__ import annotations

import numpy as np

from benchmarks.jobs import run_jobs
from benchmarks.results import (
    Published,
    Results,
    by_simulator,
    open_results,
    parser,
    seed_range,
    with_interval,
)
from benchmarks.simulators import SHARP
from benchmarks.simulators.xfoil import OUTPUTS

SIMULATORS = [simulator.name for simulator in SHARP]
# Version 0.3.0, which kept away from failures by their distance.
BEFORE = "dfa2d44"
Rows = dict[str, list[dict]]


def main() -> None:
    flags = parser("failed_runs", __doc__, seeds=2)
    flags.add_argument("--workers", type=int, default=2)
    args = flags.parse_args()
    results, seeds = open_results(args), seed_range(args)
    earlier = Published(args.results, [BEFORE]) if args.published else Results(args.results, BEFORE)

    def measured(task: str, names: list[str], source: Results = results) -> Rows:
        jobs = [{"task": task, "simulator": name, "seed": s} for s in seeds for name in names]
        run_jobs(source, jobs, workers=args.workers)
        return {name: source.rows(seeds, task=task, simulator=name) for name in names}

    def mean(rows: Rows, score: str) -> float:
        return float(np.mean([row[score] for own in rows.values() for row in own]))

    def line(case: str, rows: Rows, ratios: np.ndarray) -> list:
        return [
            case,
            with_interval(ratios),
            ratios.max(),
            mean(rows, "lost"),
            mean(rows, "coverage"),
        ]

    clean, scattered = (measured(task, SIMULATORS) for task in ("no_failures", "scattered"))
    region, before = (measured("region", SIMULATORS, source) for source in (results, earlier))
    table = [
        line(
            "scattered", scattered, by_simulator(scattered, "error") / by_simulator(clean, "error")
        ),
        line("region", region, by_simulator(region, "error") / by_simulator(before, "error")),
    ]
    campaign, hypercube = (measured(t, ["aerofoil"]) for t in ("xfoil_campaign", "xfoil_hypercube"))
    pairs = list(zip(campaign["aerofoil"], hypercube["aerofoil"], strict=True))
    ratios = [ours[name] / theirs[name] for ours, theirs in pairs for name in OUTPUTS]
    table.append(line("aerofoil", campaign, np.array(ratios)))
    results.print_table(["case", "ratio of errors", "worst", "runs lost", "coverage"], table)
    print(f"In the region, {BEFORE} lost {mean(before, 'lost'):.1%} of its runs.")


if __name__ == "__main__":
    main()
