"""What failed runs cost a campaign: when they are scattered, in a region, and XFOIL's own.

XFOIL needs a display, so run this as `xvfb-run -s -noreset python -m benchmarks.failed_runs`.
"""

from __future__ import annotations

import subprocess

import numpy as np

from benchmarks.compare import ROOT, run_jobs, typical, with_interval
from benchmarks.results import Results, parser, print_table, seed_range
from benchmarks.simulators.xfoil import AEROFOILS, OUTPUTS

# These are the held-out simulators of up to five inputs that have a cliff, a kink or a ridge.
SIMULATORS = ["coolant_viscosity", "budworm", "snap_through", "ignited", "drag_crisis"]
SIMULATORS += ["ice_line", "condensate", "tunnel_diode"]
# Version 0.3.0, which kept away from failures by their distance.
BEFORE = "dfa2d44"
Rows = dict[str, list[dict]]


def main() -> None:
    flags = parser("failed_runs", __doc__)
    flags.add_argument("--commit", default="HEAD", help="the version to measure")
    flags.add_argument("--workers", type=int, default=2)
    args = flags.parse_args()
    results, seeds = Results(args.results), seed_range(args)
    command = ["git", "rev-parse", "--short=7", args.commit]
    commit = subprocess.check_output(command, cwd=ROOT, text=True).strip()

    def measured(task: str, names: list[str], version: str = commit) -> Rows:
        keys = [{"task": task, "simulator": name, "seed": s} for s in seeds for name in names]
        missing = [key for key in keys if not results.select(commit=version, **key)]
        if missing:
            jobs = [key | {"without": []} for key in missing]
            for key, row in zip(missing, run_jobs(version, jobs, args.workers), strict=True):
                results.ensure(lambda row=row: row, commit=version, **key)
        return {k: results.rows(seeds, commit=version, task=task, simulator=k) for k in names}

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
    region, before = (measured("region", SIMULATORS, version) for version in (commit, BEFORE))
    table = [
        line("scattered", scattered, typical(scattered, "error") / typical(clean, "error")),
        line("region", region, typical(region, "error") / typical(before, "error")),
    ]
    for name in AEROFOILS:
        campaign, hypercube = (measured(t, [name]) for t in ("xfoil_campaign", "xfoil_hypercube"))
        pairs = list(zip(campaign[name], hypercube[name], strict=True))
        table.append(line(name, campaign, np.array([a["error"] / b["error"] for a, b in pairs])))
        for output in OUTPUTS:
            table.append(
                line(output, campaign, np.array([a[output] / b[output] for a, b in pairs]))
            )
    print(
        f"Commit {commit}. In the region, {BEFORE} lost {mean(before, 'lost'):.1%} of its runs.\n"
    )
    print_table(["case", "ratio of errors", "worst", "runs lost", "coverage"], table)


if __name__ == "__main__":
    main()
