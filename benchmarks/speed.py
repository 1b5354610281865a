"""Time beside dgpsi, in one run. Use a quiet machine."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean

import torch

import torchgradent as tg
from benchmarks import campaigns
from benchmarks.dgpsi_client import Dgpsi
from benchmarks.metrics import value_scores
from benchmarks.problems import PROBLEMS, latin_hypercube, on_unit_cube
from benchmarks.results import Results, parser, print_table, seed_range
from torchgradent.test_functions import Plateau

SIZES = ((100, 2), (300, 5))


def seconds(work: Callable[[], object], device: torch.device, repeats: int = 1) -> float:
    """The median time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        if device.type != "cpu":
            torch.accelerator.synchronize()
        times.append(time.perf_counter() - start)
    return sorted(times)[repeats // 2]


def whole_score(model: tg.SingleTaskDeepGP, X: torch.Tensor) -> object:
    """All that a step of GradEnt needs: the value, the gradient and the entropy."""
    return model.posterior(X).variance, tg.GradEnt(model, threshold=10.0)(X[:, None])


def warm_dgpsi() -> None:
    """Has dgpsi compile everything that is about to be timed."""
    X, rival = latin_hypercube(12, 2, 0), Dgpsi("dgpsi[0,1]")
    rival.fit(X[:10], X[:10].sum(-1), 0, iterations=5)
    rival.update(X, X.sum(-1))
    rival.predict(X)
    rival.vigf(X)


def fit_and_predict(n: int, d: int, seed: int, device: torch.device) -> dict:
    problem, rival = on_unit_cube(f"plateau-{d}d", Plateau(d)), Dgpsi("dgpsi[0,1]")
    X, test = latin_hypercube(n, d, seed), problem.test_set.X[:2000]
    y, there = problem.f(X), test.to(device)
    model = tg.SingleTaskDeepGP(X.to(device), y.to(device))
    times = {
        "fit": seconds(partial(model.fit, seed), device),
        "predict": seconds(lambda: model.posterior(there).variance, device, 3),
        "score": seconds(partial(whole_score, model, there), device, 3),
    }
    warm_dgpsi()
    rival.fit(X, y, seed)
    fit = rival.seconds
    rival.predict(test)
    posterior = model.posterior(problem.test_set.X)
    error = value_scores(posterior.mean, posterior.variance, problem.test_set)["error"]
    return times | {"dgpsi_fit": fit, "dgpsi_predict": rival.seconds - fit, "error": error}


def campaign(seed: int, device: torch.device) -> dict:
    warm_dgpsi()
    problem = PROBLEMS["plateau"]
    return {
        "campaign": campaigns.ours(problem, seed, device=device)["seconds"],
        "dgpsi_campaign": campaigns.dgpsi_vigf(problem, seed)["seconds"],
    }


def main() -> None:
    args = parser("speed", __doc__, seeds=1).parse_args()
    results, seeds, device = Results(args.results), seed_range(args), args.device
    for seed in seeds:
        for n, d in SIZES:
            results.ensure(
                partial(fit_and_predict, n, d, seed, device), n=n, seed=seed, device=str(device)
            )
        results.ensure(partial(campaign, seed, device), n=60, seed=seed, device=str(device))

    def row(task: str, n: int, rival: str) -> list:
        ours, theirs = (
            geometric_mean(results.column(k, seeds, n=n, device=str(device)))
            for k in (task, f"dgpsi_{rival}")
        )
        return [f"{task}, n = {n}", ours, theirs, theirs / ours]

    tasks = (("fit", "fit"), ("predict", "predict"), ("score", "predict"))
    rows = [row(task, n, rival) for task, rival in tasks for n, _ in SIZES]
    print_table(
        ["task", "seconds", "dgpsi", "times faster"], [*rows, row("campaign", 60, "campaign")]
    )


if __name__ == "__main__":
    main()
