"""The designs, timer and scores that the benchmarks share. They use the public interface only."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
import torch

import torchgradent as tg
from benchmarks.metrics import value_scores
from benchmarks.simulators import Simulator, cached, latin_hypercube


def seconds(
    work: Callable[[], object], repeats: int = 1, clock: Callable[[], float] = time.perf_counter
) -> float:
    """Returns the median time that the work takes."""
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(clock() - start)
    return float(np.median(times))


def hypercube(n: int, d: int, seed: int) -> torch.Tensor:
    return torch.from_numpy(latin_hypercube(n, d, seed))


def unit_box(d: int) -> dict[str, tuple[float, float]]:
    return {f"x{i}": (0, 1) for i in range(d)}


def unit_design(simulator: Simulator, seed: int, **options) -> tg.SequentialDesign:
    return tg.SequentialDesign(unit_box(simulator.dim), seed, **options)


def fixed_runs(simulator: Simulator, seed: int, n: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Returns `n` Latin hypercube runs, by default as many as the simulator's `fixed_size`."""
    X = latin_hypercube(n or simulator.fixed_size, simulator.dim, seed)
    return X, cached(f"{simulator.name}-{len(X)}-runs-{seed}", lambda: simulator(X))


def scores(
    design: tg.SequentialDesign, simulator: Simulator, cliff: np.ndarray | None = None
) -> dict[str, float]:
    """Scores a design on the simulator's test set, and on the points that `cliff` marks."""
    U, truth = simulator.test_set
    found = design.predict(U)["y"]
    return value_scores(found.mean, found.sd**2, truth, cliff)
