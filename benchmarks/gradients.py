"""The paper's Table 1: gradients of the wavy function, with both gradient covariances."""

from __future__ import annotations

import time
from functools import partial
from statistics import mean

import torch

import torchgradent as tg
from benchmarks.metrics import coverage, crps
from benchmarks.problems import latin_hypercube
from benchmarks.results import Results, parser, print_table, seed_range
from torchgradent.test_functions import Wavy

RUNS = {1: 10, 2: 25, 3: 100, 4: 300}
PUBLISHED = {1: (0.07, 0.32), 2: (0.15, 0.24), 3: (0.26, 0.31), 4: (0.41, 0.45)}
# The two covariances are compared on this many test points, because the exact one is slow.
COMPARED = 50


def fit_and_score(d: int, seed: int, device: torch.device) -> dict:
    wavy = Wavy(d).to(device)
    X, test = (
        latin_hypercube(n, d, s).to(device) for n, s in ((RUNS[d], seed), (200 * d, seed + 10**6))
    )
    model, truth = tg.SingleTaskDeepGP(X, wavy(X)).fit(seed), wavy.gradient(test)

    def scores(prefix: str, count: int, covariance: str) -> dict:
        start = time.perf_counter()
        gradient = tg.gradient_posterior(model, test[:count], covariance=covariance)
        moments = gradient.mean, gradient.variance, truth[:count]
        errors = (gradient.mean - truth[:count]).norm(dim=-1) / truth[:count].norm(dim=-1)
        return {
            f"{prefix}error": errors.mean().item(),
            f"{prefix}crps": (crps(*moments) / truth.std(0)).mean().item(),
            f"{prefix}coverage": coverage(*moments),
            f"{prefix}seconds": time.perf_counter() - start,
        }

    both = (scores(f"{name}_", COMPARED, name) for name in ("linearised", "exact"))
    return scores("", len(test), "linearised") | next(both) | next(both)


def main() -> None:
    args = parser("gradients", __doc__).parse_args()
    results, seeds = Results(args.results), seed_range(args)
    for seed in seeds:
        for d in RUNS:
            results.ensure(partial(fit_and_score, d, seed, args.device), d=d, seed=seed)

    def average(name: str, d: int) -> float:
        return mean(results.column(name, seeds, d=d))

    print_table(
        ["d", "runs", "NRMSE", "paper", "NCRPS", "paper", "coverage"],
        [
            [
                d,
                RUNS[d],
                average("error", d),
                error,
                average("crps", d),
                ncrps,
                average("coverage", d),
            ]
            for d, (error, ncrps) in PUBLISHED.items()
        ],
    )
    print_table(
        [
            "d",
            "coverage, linearised",
            "exact",
            "NCRPS, exact / linearised",
            "time, exact / linearised",
        ],
        [
            [d, average("linearised_coverage", d), average("exact_coverage", d)]
            + [
                average(f"exact_{x}", d) / average(f"linearised_{x}", d)
                for x in ("crps", "seconds")
            ]
            for d in RUNS
        ],
    )


if __name__ == "__main__":
    main()
