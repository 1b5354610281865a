"""One measurement, by whichever torchgradent is first on the path. It uses only what 0.1.0 has."""

from __future__ import annotations

import json
import resource
import sys
import time
from collections.abc import Callable

import numpy as np
import torch
from scipy.stats import qmc

import torchgradent as tg
from benchmarks import simulators as real


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def hypercube(n: int, d: int, seed: int) -> torch.Tensor:
    return torch.from_numpy(qmc.LatinHypercube(d, seed=seed).random(n))


def scores(model, simulator: real.Simulator) -> dict[str, float]:
    U, truth = simulator.test_set
    posterior = model.posterior(torch.from_numpy(U))
    errors, sd = posterior.mean[:, 0].numpy() - truth, posterior.variance[:, 0].sqrt().numpy()
    error = np.sqrt(np.mean(errors**2)) / np.ptp(truth)
    return {"error": float(error), "coverage": float(np.mean(abs(errors) <= 1.959964 * sd))}


def fit(
    simulator: real.Simulator, seed: int, n: int, candidates: int = 0, add: bool = False
) -> dict:
    X = hypercube(n, simulator.dim, seed)
    model = tg.SingleTaskDeepGP(X, simulator(X), deterministic=True)
    row = {"fit": seconds(lambda: model.fit(seed))} | scores(model, simulator)
    if candidates:
        C = hypercube(candidates, simulator.dim, seed + 1)
        points = iter(C.split(1))

        def step() -> object:
            criterion = tg.GradEnt(model, tg.estimate_threshold(model, C))
            return tg.optimize_acqf_pareto(criterion, 1, C)

        row["step"] = seconds(step)
        row["point"] = seconds(lambda: model.posterior(next(points)).mean, 41)
    if add:
        x = hypercube(1, simulator.dim, seed + 1)
        row["add"] = seconds(lambda: model.update(x, simulator(x)).posterior(x).mean)
    return row | {"gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}


def campaign(simulator: real.Simulator, seed: int, n: int) -> dict:
    design = tg.SequentialDesign({f"x{i}": (0, 1) for i in range(simulator.dim)}, seed)
    taken = seconds(lambda: design.run(lambda x: float(simulator(x)), n, progress=False).model)
    return {"campaign": taken} | scores(design.model, simulator)


def means(_: real.Simulator, seed: int, path: str) -> dict:
    """The predictions of a fit to each of some stored outputs."""
    X, outputs, U = map(np.load(path).get, ("X", "outputs", "U"))
    box = [[0] * X.shape[1], [1] * X.shape[1]]
    models = (tg.SingleTaskDeepGP(X, y, bounds=box, deterministic=True).fit(seed) for y in outputs)
    return {"means": [model.posterior(U).mean[:, 0].tolist() for model in models]}


def exact_fit(simulator: real.Simulator, seed: int, n: int) -> dict:
    from torchgradent.models import inducing

    inducing.MAX_EXACT = n
    return fit(simulator, seed, n)


if __name__ == "__main__":
    task, name, options = json.loads(sys.argv[1])
    chosen, warm = getattr(real, name), hypercube(12, 2, 0)
    chosen(hypercube(1, chosen.dim, 0))  # Neither loading it nor importing torch is timed.
    tg.SingleTaskDeepGP(warm, warm.sum(-1))
    print(json.dumps(globals()[task](chosen, **options)))
