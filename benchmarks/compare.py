"""Compares settings in pairs, on the same runs, with a bootstrap interval over simulators.

A setting is a commit, or `checkout`, and then any training steps to switch off, as in
`checkout-steepness_move`. The first is the baseline. Results are kept by the content of the code,
so times compare only if they were taken under the same load.
"""

from __future__ import annotations

import argparse
import hashlib
import io
import json
import os
import queue
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.results import FIRST_REPORTED_SEED, Results, print_table
from benchmarks.simulators import REPORTING, SHAPES, TUNING
from benchmarks.simulators.base import CACHE

ROOT = Path(__file__).parents[1]
SETS = {"tuning": TUNING, "reporting": REPORTING}
# For each task, the other models whose errors it measures.
OTHERS = {
    "fixed": {},
    "campaign": {"/ a fresh fit's": "fresh_error"},
    "many": {"/ with its own inputs": "alone_error", "/ a Matérn GP's": "stationary_error"},
}


def snapshot(version: str) -> Path:
    """A folder with a copy of that version's package, so that later edits do not disturb it."""
    with tempfile.TemporaryDirectory() as scratch:
        if version == "checkout":
            ignored = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / "torchgradent", Path(scratch, "torchgradent"), ignore=ignored)
        else:
            archive = subprocess.check_output(["git", "archive", version, "torchgradent"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(scratch, filter="data")
        content = b"".join(path.read_bytes() for path in sorted(Path(scratch).rglob("*.py")))
        if not (folder := CACHE / "versions" / hashlib.sha1(content).hexdigest()[:12]).exists():
            shutil.copytree(scratch, folder)
    return folder


def run_jobs(version: str, wanted: Sequence[dict], workers: int) -> list[dict]:
    """The scores of each job: a `task`, the steps to go `without`, a `simulator` and a `seed`."""
    folder = snapshot(version)
    results, jobs = Results(folder / "results.jsonl"), queue.SimpleQueue[dict | None]()
    missing = [job for job in wanted if not results.select(**job)]
    for job in [*missing, *[None] * workers]:
        jobs.put(job)

    def work(_: int) -> None:
        command = [sys.executable, "-m", "benchmarks.compare_worker"]
        settings = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, cwd=folder, env=settings, text=True, **pipes) as worker:
            while job := jobs.get():
                print(json.dumps(job), file=worker.stdin, flush=True)
                if not (line := worker.stdout.readline()):
                    raise RuntimeError(f"The worker for {version} failed on {job}.")
                results.ensure(lambda line=line: json.loads(line), **job)

    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(work, range(min(workers, len(missing)))))
    return [results.select(**job)[0] for job in wanted]


def measured(
    setting: str, task: str, names: Sequence[str], seeds: Sequence[int], workers: int
) -> dict[str, list[dict]]:
    """By simulator, a row of scores for each seed."""
    version, *steps = setting.split("-")
    key = {"task": task, "without": sorted(steps)}
    jobs = [key | {"simulator": name, "seed": seed} for seed in seeds for name in names]
    rows = run_jobs(version, jobs, workers)
    return {name: [row for row in rows if row["simulator"] == name] for name in names}


def typical(rows: dict[str, list[dict]], score: str) -> np.ndarray:
    """For each simulator, the geometric mean over seeds."""
    return np.exp([np.mean(np.log([row[score] for row in own])) for own in rows.values()])


def with_interval(ratios: np.ndarray) -> str:
    """Their geometric mean, with its 95% bootstrap interval."""
    logs = np.log(ratios)
    draws = np.random.default_rng(0).choice(logs, (4000, len(logs))).mean(1)
    low, high = np.exp(np.quantile(draws, [0.025, 0.975]))
    return f"{np.exp(logs.mean()):.2f} ({low:.2f} to {high:.2f})"


def summary(setting: str, rows: dict[str, list[dict]], baseline: dict[str, list[dict]]) -> list:
    error, crps, seconds = (
        typical(rows, score) / typical(baseline, score) for score in ("error", "crps", "seconds")
    )
    every = [row for own in rows.values() for row in own]
    stages = np.array([s[1] for row in every for s in row.get("stages", [[0, row["coverage"]]])])
    line = [setting, with_interval(error), with_interval(crps), error.max()]
    line += [np.exp(np.log(seconds).mean()), np.mean(stages >= 0.85), stages.min()]
    line.append(max(row["error"] / row["estimate"] for row in every))
    for other in OTHERS[every[0]["task"]].values():
        line.append(with_interval(typical(rows, "error") / typical(rows, other)))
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
    found = {
        setting: measured(setting, args.task, names, seeds, args.workers)
        for setting in args.settings
    }
    baseline = found[args.settings[0]]
    if args.each:
        errors = [typical(rows, "error") for rows in found.values()]
        columns = [names, errors[0], *(own / errors[0] for own in errors[1:])]
        print_table(["simulator", *found], zip(*columns, strict=True))
    header = ["setting", "error", "CRPS", "worst", "time", "cover 0.85", "least", "error/estimate"]
    header += OTHERS[args.task]
    print_table(header, (summary(setting, rows, baseline) for setting, rows in found.items()))


if __name__ == "__main__":
    main()
