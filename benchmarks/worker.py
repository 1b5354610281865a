"""One measurement, in a process of its own."""

from __future__ import annotations

import json
import resource
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import torchgradent as tg
from benchmarks import simulators as real
from benchmarks.compare_worker import unit_design
from benchmarks.metrics import value_scores
from torchgradent.training import inducing


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def hypercube(n: int, d: int, seed: int) -> torch.Tensor:
    return torch.from_numpy(real.latin_hypercube(n, d, seed))


def scores(model, simulator: real.Simulator, cliff=None) -> dict[str, float]:
    U, truth = simulator.test_set
    posterior = model.posterior(torch.from_numpy(U))
    return value_scores(posterior.mean, posterior.variance, truth, cliff)


def fixed(simulator: real.Simulator, seed: int, n: int) -> dict:
    X, design = hypercube(n, simulator.dim, seed), unit_design(simulator, seed)
    design.tell(X, simulator(X))
    row = {"fit": seconds(lambda: design.model)}
    return row | scores(design.model, simulator) | {"estimate": design.estimate_error()}


def straddle(model, level: float, X: torch.Tensor) -> torch.Tensor:
    posterior = model.posterior(X)
    return (1.96 * posterior.variance.sqrt() - (posterior.mean - level).abs()).flatten()


def use_alc(options: dict) -> None:
    """ALC with the default's own candidates and shortcuts: no entropy, no front and no distance."""
    from torchgradent.acquisition import objectives, optimize

    del options["strategy"]
    objectives.Benefit._closed = lambda _, X: 0 * X[:, 0]
    optimize._from_front = lambda _, second, *__: second.argmax()


def stages(simulator: real.Simulator, seed: int, sizes: list[int], **options) -> dict:
    """The scores of one campaign, as it reaches each of these sizes."""
    if options.get("strategy") == "alc":
        use_alc(options)
    if options.get("strategy") == "straddle":
        options["strategy"] = lambda model, _: partial(straddle, model, simulator.level)
    design, found = unit_design(simulator, seed, **options), {}
    (U, truth), slopes, level = simulator.test_set, simulator.slopes, simulator.level
    for n in sorted(sizes):
        model = design.run(lambda x: float(simulator(x)), n, progress=False).model
        row = scores(model, simulator, slopes >= np.quantile(slopes, 0.9))
        above = model.posterior(torch.from_numpy(U)).mean[:, 0].numpy() > level
        found[n] = row | {"estimate": design.estimate_error()}
        found[n]["wrong_side"] = float(np.mean(above != (truth > level)))
    # The map is compared with where the true slope is at least half its 99th percentile.
    threshold = np.quantile(slopes, 0.99) / 2
    mapped, true = design.prob_sharp(U, threshold).numpy() > 0.5, slopes >= threshold
    return {"stages": found, "overlap": float((mapped & true).sum() / (mapped | true).sum())}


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
    design = unit_design(simulator, seed)
    taken = seconds(lambda: design.run(lambda x: float(simulator(x)), n, progress=False).model)
    return {"campaign": taken} | scores(design.model, simulator)


def exact_fit(simulator: real.Simulator, seed: int, n: int) -> dict:
    inducing.MAX_EXACT = n
    return fit(simulator, seed, n)


if __name__ == "__main__":
    task, name, options = json.loads(sys.argv[1])
    chosen, warm = real.NAMED[name], hypercube(12, 2, 0)
    chosen(hypercube(1, chosen.dim, 0))  # Neither loading it nor importing torch is timed.
    tg.SingleTaskDeepGP(warm, warm.sum(-1))
    print(json.dumps(globals()[task](chosen, **options)))
