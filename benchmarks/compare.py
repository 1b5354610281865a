"""Compares settings in pairs, on the same runs, with a bootstrap interval over simulators.

A setting is a commit, or `checkout`, and then any training steps to switch off, as in
`checkout-steepness_move`. The first is the baseline. Results are kept by commit, so times compare
only if they were taken under the same load.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence

import numpy as np

from benchmarks.jobs import run_jobs
from benchmarks.results import (
    FIRST_REPORTED_SEED,
    Results,
    by_simulator,
    print_table,
    with_interval,
)
from benchmarks.simulators import REPORTING, SHAPES, TUNING
from benchmarks.simulators.base import CACHE
from benchmarks.versions import commit_of

COMPARISONS = CACHE / "comparisons.jsonl"
SETS = {"tuning": TUNING, "reporting": REPORTING}
# For each task, the other models whose errors it measures.
OTHERS = {
    "fixed": {},
    "campaign": {"/ a fresh fit's": "fresh_error"},
    "many": {"/ with its own inputs": "alone_error", "/ a Matérn GP's": "stationary_error"},
}


def measured(
    results: Results,
    steps: Sequence[str],
    task: str,
    names: Sequence[str],
    seeds: Sequence[int],
    workers: int,
) -> dict[str, list[dict]]:
    """Returns each simulator's row of scores for each seed, with these steps switched off."""
    key = {"task": task, "without": sorted(steps)}
    jobs = [key | {"simulator": name, "seed": seed} for seed in seeds for name in names]
    rows = run_jobs(results, jobs, workers=workers)
    return {name: [row for row in rows if row["simulator"] == name] for name in names}


def stages_of(row: dict) -> list[dict]:
    """Returns the scores of each stage of a campaign. A fit counts as one stage."""
    return [*row["stages"].values()] if "stages" in row else [row]


def summary(setting: str, rows: dict[str, list[dict]], baseline: dict[str, list[dict]]) -> list:
    error, crps, seconds = (
        by_simulator(rows, score) / by_simulator(baseline, score)
        for score in ("error", "crps", "seconds")
    )
    every = [row for own in rows.values() for row in own]
    stages = np.array([stage["coverage"] for row in every for stage in stages_of(row)])
    line = [setting, with_interval(error), with_interval(crps), error.max()]
    line += [np.exp(np.log(seconds).mean()), np.mean(stages >= 0.85), stages.min()]
    line.append(max(row["error"] / row["estimate"] for row in every))
    ratios = [s["error"] / s["estimate"] for row in every for s in stages_of(row)]
    line.append(np.mean(np.abs(np.log2(ratios)) <= 1))
    if every[0]["task"] == "campaign":
        line.append(np.mean([s["sure_and_wrong"] for row in every for s in stages_of(row)]))
    for other in OTHERS[every[0]["task"]].values():
        line.append(with_interval(by_simulator(rows, "error") / by_simulator(rows, other)))
    return line


def parser(name: str, description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
    flags.add_argument("--task", choices=OTHERS, default="fixed")
    flags.add_argument("--set", choices=SETS, default="tuning")
    flags.add_argument("--only", nargs="+", help="only these simulators, or shapes")
    flags.add_argument("--inputs", type=int, default=12, help="the most that a simulator may have")
    flags.add_argument("--workers", type=int, default=2)
    return flags


def chosen_names(args: argparse.Namespace) -> list[str]:
    names = [simulator.name for simulator in SETS[args.set] if simulator.dim <= args.inputs]
    return [name for name in names if not args.only or {name, SHAPES[name]} & {*args.only}]


def main() -> None:
    flags = parser("compare", __doc__)
    flags.add_argument("settings", nargs="+")
    flags.add_argument("--seeds", type=int, default=3)
    flags.add_argument("--each", action="store_true", help="show each simulator's ratio too")
    args = flags.parse_args()
    names, first = chosen_names(args), FIRST_REPORTED_SEED * (args.set == "reporting")
    seeds = range(first, first + args.seeds)
    versions = [setting.split("-")[0] for setting in args.settings]
    commits = {version: commit_of(version) for version in versions}
    caption = " ".join(f"`{version}` is commit {commit}." for version, commit in commits.items())
    found = {}
    for setting in args.settings:
        version, *steps = setting.split("-")
        results = Results(COMPARISONS, commits[version])
        found[setting] = measured(results, steps, args.task, names, seeds, args.workers)
    baseline = found[args.settings[0]]
    if args.each:
        errors = [by_simulator(rows, "error") for rows in found.values()]
        columns = [names, errors[0], *(own / errors[0] for own in errors[1:])]
        print_table(caption, ["simulator", *found], zip(*columns, strict=True))
    header = ["setting", "error", "CRPS", "worst", "time", "cover 0.85", "least", "error/estimate"]
    header += ["within 2x", *["sure and wrong"] * (args.task == "campaign"), *OTHERS[args.task]]
    print_table(
        caption, header, (summary(setting, rows, baseline) for setting, rows in found.items())
    )


if __name__ == "__main__":
    main()
