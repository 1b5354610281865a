"""Time beside dgpsi, in one run. Use a quiet machine."""

from __future__ import annotations

from functools import partial
from statistics import geometric_mean

import torch

import torchgradent as tg
from benchmarks import simulators as real
from benchmarks.dgpsi_client import Dgpsi
from benchmarks.measuring import hypercube, seconds
from benchmarks.results import open_results, parser, seed_range
from benchmarks.worker import campaign

CASES = {100: real.NAMED["supercritical_cp"], 300: real.NAMED["two_phase_pipe"]}


def whole_score(model: tg.SingleTaskDeepGP, X: torch.Tensor) -> object:
    """The value, the gradient and the entropy, at every point."""
    return model.posterior(X).variance, tg.GradEnt(model, threshold=10.0)(X[:, None])


def warm_dgpsi() -> Dgpsi:
    """Has it compile everything that is about to be timed."""
    X, rival = hypercube(12, 2, 0), Dgpsi("dgpsi[0,1]")
    rival.fit(X[:10], X[:10].sum(-1), 0, iterations=5)
    rival.update(X, X.sum(-1))
    rival.predict(X)
    rival.vigf(X)
    rival.seconds = 0.0
    return rival


def fit_and_predict(n: int, seed: int, device: torch.device) -> dict:
    simulator = CASES[n]
    X, test = hypercube(n, simulator.dim, seed), torch.from_numpy(simulator.test_set[0])
    y, there = torch.from_numpy(simulator(X)), test.to(device)
    model = tg.SingleTaskDeepGP(X.to(device), y.to(device))
    times = {
        "fit": seconds(partial(model.fit, seed)),
        "predict": seconds(lambda: model.posterior(there).variance, 3),
    }
    (rival := warm_dgpsi()).fit(X, y, seed)
    fit = rival.seconds
    rival.predict(test)
    return times | {"dgpsi_fit": fit, "dgpsi_predict": rival.seconds - fit}


def campaigns(seed: int) -> dict:
    """dgpsi has VIGF on 200 candidates, 50 iterations a step, and a fresh fit every ten runs."""
    simulator, X, rival = CASES[100], hypercube(10, 2, seed), warm_dgpsi()
    rival.fit(X, torch.from_numpy(simulator(X)), seed)
    while len(X) < 60:
        candidates = hypercube(200, 2, 1000 * seed + len(X))
        X = torch.cat([X, candidates[rival.vigf(candidates).argmax()][None]])
        y = torch.from_numpy(simulator(X))
        rival.update(X, y) if len(X) % 10 else rival.fit(X, y, seed)
    ours = campaign(simulator, seed, [60], refit=False)
    return {"campaign": ours["campaign"], "dgpsi_campaign": rival.seconds}


def main() -> None:
    args = parser("speed", __doc__, seeds=1).parse_args()
    results, seeds, device = open_results(args), seed_range(args), args.device
    for seed in seeds:
        for n in CASES:
            job = partial(fit_and_predict, n, seed, device)
            results.ensure(job, n=n, seed=seed, device=str(device))
        results.ensure(partial(campaigns, seed), n=60, seed=seed, device="cpu")

    def row(task: str, n: int, device: str) -> list:
        times = (results.column(k, seeds, n=n, device=device) for k in (task, f"dgpsi_{task}"))
        ours, theirs = map(geometric_mean, times)
        return [f"{task}, {n} runs", ours, theirs, theirs / ours]

    rows = [row(task, n, str(device)) for task in ("fit", "predict") for n in CASES]
    results.print_table(
        ["task", "seconds", "dgpsi", "times faster"], [*rows, row("campaign", 60, "cpu")]
    )


if __name__ == "__main__":
    main()
