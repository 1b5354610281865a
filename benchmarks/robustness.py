"""Campaigns that are killed, a solver that fails over a region, and warnings on good data."""

from __future__ import annotations

import multiprocessing
import random
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import torchgradent as tg
from benchmarks import simulators as real
from benchmarks.measuring import unit_box
from benchmarks.results import open_results, parser, seed_range

KILLS, FRESH_FILE_EVERY = 200, 10
INPUTS = {"a": (0, 1), "b": (0, 1), "mesh": tg.Choice(["coarse", "fine"])}


def quick(a: float, b: float, mesh: str) -> dict | None:
    return None if a > 0.9 else {"y": a + b + len(mesh), "profile": [a, b, a * b]}


def keep_running(path: Path, log: Path) -> None:
    """Its starting design is endless, so that its time goes on saving, where a kill could harm."""
    design = tg.SequentialDesign(INPUTS, outputs=["y", "profile"], checkpoint=path, num_initial=900)
    with log.open("a", buffering=1) as file:
        design.run(quick, 900, callback=lambda _, run: print(repr(run), file=file), progress=False)


def kills(seed: int) -> dict[str, int]:
    context, moments = multiprocessing.get_context("forkserver"), random.Random(seed)
    context.set_forkserver_preload(["benchmarks.outputs", "torchgradent.design.sequential_design"])
    counts = dict.fromkeys(["kills", "reported", "lost", "doubled", "unreadable", "mid-write"], 0)
    with tempfile.TemporaryDirectory() as folder:
        for kill in range(KILLS):
            path, log = (
                Path(folder, f"{kill // FRESH_FILE_EVERY}.{end}") for end in ("json", "log")
            )
            log.touch()
            before = log.read_text()
            process = context.Process(target=keep_running, args=(path, log))
            process.start()
            while log.read_text() == before and process.is_alive():
                time.sleep(0.002)
            time.sleep(moments.uniform(0, 0.1))
            process.kill()
            process.join()
            counts["kills"] += process.exitcode == -9
            counts["mid-write"] += path.with_name(f".{path.name}.tmp").exists()
            try:
                runs = tg.SequentialDesign.load(path).runs
            except ValueError:
                counts["unreadable"] += 1
                continue
            reported = log.read_text().split("\n")[:-1]
            counts["reported"] += len(reported) - before.count("\n")
            counts["lost"] += len(set(reported) - set(map(repr, runs)))
            counts["doubled"] += len(runs) - len({run.x for run in runs})
    return counts


def failure_map(seed: int) -> dict[str, float]:
    design = tg.SequentialDesign(unit_box(3), seed).run(
        real.NAMED["voltage_collapse"], 80, progress=False
    )
    U, truth = real.NAMED["voltage_collapse"].test_set
    right = np.mean((design.prob_failure(U) > 0.5) == np.isnan(truth))
    return {"classified rightly": float(right), "failed runs": 80 - len(design.train_X)}


def false_alarms(seed: int) -> dict[str, int]:
    counts = {}
    for simulator in (real.NAMED[name] for name in real.AWKWARD):
        outputs = list("abcd") if simulator is real.NAMED["steam_props"] else None
        design = tg.SequentialDesign(unit_box(simulator.dim), seed, outputs=outputs)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            design.run(simulator, 5 * simulator.dim + 30, progress=False)
        counts[simulator.name] = len(caught)
    return counts


CASES = {"kills": kills, "failure_map": failure_map, "false_alarms": false_alarms}


def main() -> None:
    flags = parser("robustness", __doc__, seeds=5)
    flags.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    args = flags.parse_args()
    results = open_results(args)
    for case in args.cases:
        seeds = seed_range(args)[: None if case == "failure_map" else 1]
        for seed in seeds:
            results.ensure(partial(CASES[case], seed), case=case, seed=seed)
        rows = results.rows(seeds, case=case)
        results.print_table(list(rows[0]), [list(row.values()) for row in rows])


if __name__ == "__main__":
    main()
