"""Campaigns on simulators that fail: here and there, throughout a region, or as XFOIL does."""

from __future__ import annotations

import math
import time
import zlib
from collections.abc import Callable

import numpy as np

from benchmarks.measuring import unit_design
from benchmarks.metrics import value_scores
from benchmarks.simulators import Simulator, latin_hypercube
from benchmarks.simulators.xfoil import OUTPUTS

# The chance that a run fails off the cliff, and on it.
SCATTERED, ON_THE_CLIFF = 0.07, 0.3
XFOIL_RUNS = 100


def _campaign(
    simulator: Simulator,
    seed: int,
    fails: Callable[[np.ndarray], bool],
    scored: np.ndarray | slice = slice(None),
) -> dict:
    """Runs a campaign, and measures its error at the test points that `scored` marks."""
    design = unit_design(simulator, seed)
    start = time.process_time()
    while len(design.runs) < simulator.budget:
        x = design.ask()[0].numpy()
        design.tell([x], [math.nan if fails(x) else simulator(x)])
    U, truth = (part[scored] for part in simulator.test_set)
    found = design.predict(U)["y"]
    return value_scores(found.mean, found.sd**2, truth) | {
        "lost": 1 - len(design.train_X) / simulator.budget,
        "seconds": time.process_time() - start,
    }


def no_failures(simulator: Simulator, seed: int) -> dict:
    return _campaign(simulator, seed, lambda x: False)


def scattered(simulator: Simulator, seed: int) -> dict:
    """The cliff is the steepest tenth of the box, less any part with under a fifth of its slope.
    Whether a run fails is a function of its point, as with a real solver."""
    ninth, steepest = np.quantile(simulator.slopes, [0.9, 0.995])
    steps = 0.01 * np.eye(simulator.dim)

    def fails(x: np.ndarray) -> bool:
        above, below = (x + steps).clip(0, 1), (x - steps).clip(0, 1)
        slope = np.linalg.norm((simulator(above) - simulator(below)) / (above - below).sum(1))
        chance = ON_THE_CLIFF if slope >= max(ninth, steepest / 5) else SCATTERED
        return np.random.default_rng([seed, zlib.crc32(x.tobytes())]).random() < chance

    return _campaign(simulator, seed, fails)


def region(simulator: Simulator, seed: int) -> dict:
    """A quarter of the box fails: beyond a plane at even seeds, and inside a ball at odd ones."""
    rng = np.random.default_rng([seed, zlib.crc32(simulator.name.encode())])
    direction, centre = rng.normal(size=simulator.dim), rng.random(simulator.dim)

    def depth(U: np.ndarray) -> np.ndarray:
        return -np.linalg.norm(U - centre, axis=-1) if seed % 2 else U @ direction

    depths = depth(simulator.test_set[0])
    edge = np.quantile(depths, 0.75)
    return _campaign(simulator, seed, lambda x: depth(x) > edge, depths <= edge)


def _xfoil(aerofoil: Simulator, seed: int, U: np.ndarray | None) -> dict:
    """With the runs `U`, or else a campaign's. The error is the outputs' geometric mean."""
    design = unit_design(aerofoil, seed, outputs=OUTPUTS)
    if U is None:
        design.run(aerofoil, XFOIL_RUNS, progress=False)
    else:
        design.tell(U, aerofoil(U))
    points, truth = aerofoil.test_set
    works = ~np.isnan(truth[:, 0])
    found = design.predict(points[works])
    scores = {
        name: value_scores(found[name].mean, found[name].sd ** 2, column)
        for name, column in zip(OUTPUTS, truth[works].T, strict=True)
    }
    errors = {name: own["error"] for name, own in scores.items()}
    return errors | {
        "error": float(np.exp(np.log([*errors.values()]).mean())),
        "coverage": float(np.mean([own["coverage"] for own in scores.values()])),
        "lost": 1 - len(design.train_X) / XFOIL_RUNS,
    }


def xfoil_campaign(aerofoil: Simulator, seed: int) -> dict:
    return _xfoil(aerofoil, seed, None)


def xfoil_hypercube(aerofoil: Simulator, seed: int) -> dict:
    return _xfoil(aerofoil, seed, latin_hypercube(XFOIL_RUNS, aerofoil.dim, seed))


TASKS = {
    task.__name__: task
    for task in (no_failures, scattered, region, xfoil_campaign, xfoil_hypercube)
}
