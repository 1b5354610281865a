"""What each question costs at 100 runs in 5-D, against a plain proposal or a fit."""

from __future__ import annotations

import time
import warnings
from functools import partial

import numpy as np
from scipy import stats

import torchgradent as tg
from benchmarks import measuring
from benchmarks.results import open_results, parser, seed_range, typical
from benchmarks.simulators import NAMED, latin_hypercube

SIMULATOR = NAMED["snap_through"]
BOX = measuring.unit_box(5)
UNCERTAIN = {name: stats.truncnorm(-3, 7, 0.3, 0.1) for name in BOX}
MIXED = BOX | {name: UNCERTAIN[name] for name in ("x0", "x2", "x4")}
LIMITS = {"outcome_constraints": ["y <= 0.1", "y / x2 <= 0.5"]}
GOALS = {
    "plain": (BOX, {}),
    "objective": (BOX, {"objective": "y", "outcome_constraints": ["y <= 0.1"]}),
    "tolerances": (BOX, {"objective": "y", "tolerances": dict.fromkeys(BOX, 0.02)}),
    "reliability": (MIXED, {"objective": "-x1 * x3", "reliability": 0.999} | LIMITS),
    "violation": (UNCERTAIN, LIMITS),
    "front": (BOX, {"objective": "-y, x0, -x1 * x3"}),
    "probability": (UNCERTAIN, {"level": SIMULATOR.level}),
}
seconds = partial(measuring.seconds, clock=time.process_time)


def measure(seed: int) -> dict:
    X, found = latin_hypercube(100, 5, seed), {}
    for name, (inputs, goal) in GOALS.items():
        design = tg.SequentialDesign(inputs, seed, **goal)
        design.tell(X, SIMULATOR(X))
        found["fit"] = seconds(partial(getattr, design, "model"))
        step = partial(design.run, lambda x: float(SIMULATOR(x)), progress=False)
        found[name] = np.median([seconds(partial(step, n)) for n in range(101, 107)][1:])
    design.predict(X)
    found["exceedance"] = seconds(partial(tg.analysis.exceedance, design, SIMULATOR.level))
    U = np.c_[np.linspace(0.1, 0.9, 6), np.full((6, 4), 0.3)]
    rows = [{"x0": u[0], "x2": u[2], "x4": u[4], "y": SIMULATOR(u)} for u in U]
    return found | {"calibrate": seconds(partial(tg.analysis.calibrate, design, rows, 0.005))}


def main() -> None:
    args = parser("question_times", __doc__, seeds=2).parse_args()
    results, seeds = open_results(args), seed_range(args)
    warnings.simplefilter("ignore")
    for seed in seeds:
        results.ensure(partial(measure, seed), seed=seed)
    against = dict.fromkeys([*GOALS][1:], "plain") | {"exceedance": "fit", "calibrate": "fit"}
    rows = results.rows(seeds)
    table = [[k, base, typical(row[k] / row[base] for row in rows)] for k, base in against.items()]
    results.print_table(["work", "against", "time"], table)


if __name__ == "__main__":
    main()
