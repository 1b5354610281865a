"""Accuracy and coverage on fixed Latin hypercubes of 40 d points, beside dgpsi."""

from __future__ import annotations

from functools import partial
from statistics import geometric_mean, mean

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

import torchgradent as tg
from benchmarks.dgpsi_client import RANGES, Dgpsi
from benchmarks.metrics import value_scores
from benchmarks.problems import PROBLEMS, SHARP, SMOOTH, Problem, latin_hypercube
from benchmarks.results import RESULTS, Results, parser, print_table, seed_range


def fit_and_score(problem: Problem, method: str, seed: int, device: torch.device) -> dict:
    X, test = latin_hypercube(40 * problem.dim, problem.dim, seed), problem.test_set
    y = problem.f(X)
    if method in RANGES:
        rival = Dgpsi(method)
        rival.fit(X, y, seed)
        return value_scores(*rival.predict(test.X), test)
    X, Y = X.to(device), y[:, None].to(device)
    if method == "gp":
        torch.manual_seed(seed)
        model = SingleTaskGP(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    else:
        model = tg.SingleTaskDeepGP(X, Y).fit(seed)
    with torch.no_grad():
        posterior = model.posterior(test.X.to(device))
        scores = value_scores(posterior.mean, posterior.variance, test)
    if method == "gp":
        return scores
    check, span = model.leave_one_out(), (y.max() - y.min()) / (test.y.max() - test.y.min())
    return scores | {"loo_error": check.error * span.item(), "loo_coverage": check.coverage}


def better_range(problem: Problem, results: Results | None = None) -> str:
    """The input range at which dgpsi did better on this problem."""
    results = results or Results(RESULTS / "emulators.jsonl")

    def error(method: str) -> float:
        return geometric_mean(
            r["error"] for r in results.select(problem=problem.name, method=method)
        )

    return min(RANGES, key=error)


def report(results: Results, seeds: range) -> None:
    def summary(problem: Problem, method: str, name: str) -> float:
        values = results.column(name, seeds, problem=problem.name, method=method)
        return mean(values) if "coverage" in name else geometric_mean(values)

    rows = []
    for problem in SHARP:
        ours, rival = (
            partial(summary, problem, m) for m in ("ours", better_range(problem, results))
        )
        rows.append(
            [
                problem.name,
                ours("error"),
                rival("error"),
                ours("error") / rival("error"),
                ours("crps") / rival("crps"),
                ours("coverage"),
                rival("coverage"),
            ]
        )
    overall = [geometric_mean(row[i] for row in rows) for i in range(1, 5)]
    header = ["problem", "NRMSEP", "dgpsi", "ratio", "CRPS ratio", "coverage", "dgpsi"]
    print_table(header, [*rows, ["geometric mean", *overall, "", ""]])

    rows = []
    for problem in SMOOTH:
        errors = [
            summary(problem, m, "error") for m in ("ours", better_range(problem, results), "gp")
        ]
        rows.append([problem.name, *errors, errors[0] / min(errors[1:])])
    print_table(["problem", "NRMSEP", "dgpsi", "SingleTaskGP", "ratio to the better"], rows)

    rows = []
    for problem in PROBLEMS.values():
        ours = partial(summary, problem, "ours")
        rows.append(
            [
                problem.name,
                ours("error") / ours("loo_error"),
                ours("loo_coverage"),
                ours("coverage"),
            ]
        )
    print_table(
        ["problem", "test / leave-one-out error", "leave-one-out coverage", "test coverage"], rows
    )


def main() -> None:
    args = parser("emulators", __doc__).parse_args()
    results = Results(args.results)
    for seed in seed_range(args):
        for problem in PROBLEMS.values():
            for method in ["ours", *RANGES, *["gp"] * (problem in SMOOTH)]:
                run = partial(fit_and_score, problem, method, seed, args.device)
                results.ensure(run, problem=problem.name, method=method, seed=seed)
    report(results, seed_range(args))


if __name__ == "__main__":
    main()
