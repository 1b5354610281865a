"""The paper's Table 1: gradients of the wavy function, analytic and by finite differences."""

from __future__ import annotations

import time
from functools import partial
from statistics import mean, median

import torch
from botorch.models.model import Model
from torch import Tensor

import torchgradent as tg
from benchmarks.measuring import hypercube
from benchmarks.metrics import coverage, crps
from benchmarks.results import Results, open_results, parser, seed_range
from torchgradent.test_functions import Wavy

RUNS = {1: 10, 2: 25, 3: 100, 4: 300}
MODELS = {"gp": "GP", "paper": "Published DGP", "default": "Default DGP"}
PUBLISHED = {
    ("gp", "error"): (0.25, 0.42, 0.55, 0.63),
    ("gp", "crps"): (0.30, 0.32, 0.35, 0.40),
    ("paper", "error"): (0.07, 0.15, 0.26, 0.41),
    ("paper", "difference_error"): (0.08, 0.16, 0.29, 0.45),
    ("paper", "crps"): (0.32, 0.24, 0.31, 0.45),
}
SCORES = {
    "error": "NRMSE",
    "pooled_error": "mean error / mean norm",
    "difference_error": "NRMSE, finite differences",
    "crps": "NCRPS",
    "coverage": "coverage",
}
STEP = 1e-6
# The two covariances are compared on this many test points, because the exact one is slow.
COMPARED = 50


def fitted(name: str, X: Tensor, wavy: Wavy, seed: int) -> Model:
    if name != "gp":
        return tg.SingleTaskDeepGP(X, wavy(X), preset=name).fit(seed)
    design = tg.SequentialDesign(wavy.bounds, seed, model="stationary")
    design.tell(X, wavy(X))
    return design.model


def relative_error(estimate: Tensor, truth: Tensor) -> float:
    return ((estimate - truth).norm(dim=-1) / truth.norm(dim=-1)).mean().item()


def pooled_error(estimate: Tensor, truth: Tensor) -> float:
    """Returns the mean error over the mean norm, which stays finite where the gradient vanishes."""
    return ((estimate - truth).norm(dim=-1).mean() / truth.norm(dim=-1).mean()).item()


def fit_and_score(name: str, d: int, seed: int, device: torch.device) -> dict:
    wavy = Wavy(d).to(device)
    X, test = (hypercube(n, d, s).to(device) for n, s in ((RUNS[d], seed), (200 * d, seed + 10**6)))
    model, truth = fitted(name, X, wavy, seed), wavy.gradient(test)

    def scores(prefix: str, count: int, covariance: str) -> dict:
        start = time.perf_counter()
        gradient = tg.gradient_posterior(model, test[:count], covariance=covariance)
        moments = gradient.mean, gradient.variance, truth[:count]
        return {
            f"{prefix}error": relative_error(gradient.mean, truth[:count]),
            f"{prefix}pooled_error": pooled_error(gradient.mean, truth[:count]),
            f"{prefix}crps": (crps(*moments) / truth.std(0)).mean().item(),
            f"{prefix}coverage": coverage(*moments),
            f"{prefix}seconds": time.perf_counter() - start,
        }

    found = scores("", len(test), "linearised")
    if name == "paper":
        steps = STEP * torch.eye(d).to(test)
        above, below = (model.posterior(test[:, None] + s).mean[..., 0] for s in (steps, -steps))
        found["difference_error"] = relative_error((above - below) / (2 * STEP), truth)
    if name == "default" and seed % 40 == 20:
        for covariance in ("linearised", "exact"):
            found |= scores(f"{covariance}_", COMPARED, covariance)
    return found


def report(results: Results, seeds: range) -> None:
    def average(score: str, d: int, name: str = "default") -> float:
        return mean(row[score] for row in results.rows(seeds, model=name, d=d) if score in row)

    def cell(name: str, score: str, d: int) -> str:
        published = f" ({PUBLISHED[name, score][d - 1]:.2f})" if (name, score) in PUBLISHED else ""
        figure = f"{average(score, d, name):.3f}"
        if score in ("error", "difference_error"):
            figure = f"{median(results.column(score, seeds, model=name, d=d)):.3f}; mean {figure}"
        return figure + published

    results.print_table(
        ["model", "ours (the paper's)", *(f"d = {d}" for d in RUNS)],
        [
            [label, title, *(cell(name, score, d) for d in RUNS)]
            for name, label in MODELS.items()
            for score, title in SCORES.items()
            if name == "paper" or score != "difference_error"
        ],
    )
    results.print_table(
        ["d", "coverage, linearised", "exact", "NCRPS, exact / linearised", "time, the same"],
        [
            [d, average("linearised_coverage", d), average("exact_coverage", d)]
            + [
                average(f"exact_{x}", d) / average(f"linearised_{x}", d)
                for x in ("crps", "seconds")
            ]
            for d in RUNS
        ],
    )


def main() -> None:
    args = parser("gradients", __doc__, seeds=40).parse_args()
    results, seeds = open_results(args), seed_range(args)
    for seed in seeds:
        for d in RUNS:
            for name in MODELS if seed in seeds[:5] else ["default"]:  # The others are slow.
                run = partial(fit_and_score, name, d, seed, args.device)
                results.ensure(run, model=name, d=d, seed=seed)
    report(results, seeds)


if __name__ == "__main__":
    main()
