"""Measures one setting, with whichever torchgradent is first on the path: a job for each line."""

from __future__ import annotations

import json
import sys
import time
import warnings
from types import SimpleNamespace

import numpy as np

import torchgradent as tg
from benchmarks import faulty
from benchmarks.metrics import value_scores
from benchmarks.simulators import NAMED, Simulator, cached, latin_hypercube
from benchmarks.simulators.xfoil import AEROFOILS


def fixed_runs(simulator: Simulator, seed: int) -> tuple[np.ndarray, np.ndarray]:
    X = latin_hypercube(simulator.fixed_size, simulator.dim, seed)
    return X, cached(f"{simulator.name}-{seed}", lambda: simulator(X))


def unit_design(simulator: Simulator, seed: int, **options) -> tg.SequentialDesign:
    return tg.SequentialDesign({f"x{i}": (0, 1) for i in range(simulator.dim)}, seed, **options)


def scores(design: tg.SequentialDesign, simulator: Simulator) -> dict[str, float]:
    U, truth = simulator.test_set
    found = design.predict(U)["y"]
    return value_scores(found.mean, found.sd**2, truth) | {"estimate": design.estimate_error()}


def fitted(
    simulator: Simulator, seed: int, X: np.ndarray, y: np.ndarray, model: str = "deep"
) -> dict:
    design, start = unit_design(simulator, seed, model=model), time.process_time()
    design.tell(X, y)
    _ = design.model
    return {"seconds": time.process_time() - start} | scores(design, simulator)


def fixed(simulator: Simulator, seed: int) -> dict:
    return fitted(simulator, seed, *fixed_runs(simulator, seed))


def campaign(simulator: Simulator, seed: int) -> dict:
    """Scored at a third, two thirds and the end of its runs after the start, and fitted afresh."""
    design, start, stages, seconds = unit_design(simulator, seed), 5 * simulator.dim, [], 0.0

    def run(x) -> float:
        nonlocal seconds
        before, y = time.process_time(), float(simulator(x))
        seconds -= time.process_time() - before
        return y

    for third in (1, 2, 3):
        before = time.process_time()
        _ = design.run(run, start + (simulator.budget - start) * third // 3, progress=False).model
        seconds += time.process_time() - before
        stages.append(scores(design, simulator))
    fresh = fitted(simulator, seed, design.train_X.numpy(), design.train_Y.numpy())
    return stages[-1] | {
        "seconds": seconds,
        "stages": [[stage["error"], stage["coverage"]] for stage in stages],
        "fresh_error": fresh["error"],
    }


def many(simulator: Simulator, seed: int) -> dict:
    """From 300 runs in 50 inputs, of which the simulator's are the first. The error is also given
    for those alone, and for a Matern GP on them all."""
    (U, truth), d = simulator.test_set, simulator.dim
    X, others = latin_hypercube(300, 50, seed), latin_hypercube(len(U), 50 - d, seed + 1)
    y = cached(f"{simulator.name}-many-{seed}", lambda: simulator(X[:, :d]))
    padded = SimpleNamespace(dim=50, test_set=(np.hstack([U, others]), truth))
    return fitted(padded, seed, X, y) | {
        "alone_error": fitted(simulator, seed, X[:, :d], y)["error"],
        "stationary_error": fitted(padded, seed, X, y, "stationary")["error"],
    }


def measure(task: str, without: list[str], simulator: str, seed: int) -> dict:
    run = ({"fixed": fixed, "campaign": campaign, "many": many} | faulty.TASKS)[task]
    if not without:
        return run((NAMED | AEROFOILS)[simulator], seed)
    from benchmarks import switches  # Only this version of the package has what it names.

    with switches.without(*without):
        return run(NAMED[simulator], seed)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(json.dumps(measure(**json.loads(line))), flush=True)
