"""Why the published design loses: its runs, threshold and error, beside the default's."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from benchmarks.campaigns import started
from benchmarks.metrics import value_scores
from benchmarks.problems import PROBLEMS
from benchmarks.results import Results, parser, print_table

PROBLEM = PROBLEMS["plateau"]
STRATEGIES = ("paper", "default")


def trace(strategy: str, seed: int, device: torch.device) -> dict:
    design, test = started(PROBLEM, seed, 10, strategy=strategy, device=device), PROBLEM.test_set
    thresholds, errors = [], []
    while len(design.runs) < PROBLEM.budget:
        X = design.ask()
        design.tell(X, PROBLEM.f(X))
        thresholds.append(design._ledger.campaign.last_threshold)
        if len(design.runs) % 5 == 0:
            posterior = design.model.posterior(test.X)
            errors.append(value_scores(posterior.mean, posterior.variance, test)["error"])
    return {"X": design.train_X.tolist(), "thresholds": thresholds, "errors": errors}


def main() -> None:
    args = parser("diagnosis", __doc__, seeds=1).parse_args()
    results, seed, rows = Results(args.results), args.first_seed, []
    figure, (*maps, thresholds, errors) = plt.subplots(
        1, 4, figsize=(15, 3.6), layout="constrained"
    )
    test = PROBLEM.test_set
    for strategy, ax in zip(STRATEGIES, maps, strict=True):
        results.ensure(partial(trace, strategy, seed, args.device), method=strategy, seed=seed)
        (row,) = results.select(method=strategy, seed=seed)
        X = torch.tensor(row["X"], dtype=torch.float64)
        ax.tricontourf(*test.X.T, test.y, [-2, -0.99, 0.99, 2], cmap="coolwarm", alpha=0.3)
        figure.colorbar(ax.scatter(*X.T, c=range(1, 61), s=16, clip_on=False), label="Run")
        ax.set_title(f"Runs: {strategy}")
        thresholds.plot(range(11, 61), row["thresholds"], ".-", label=strategy)
        errors.semilogy(range(15, 61, 5), row["errors"], ".-", label=strategy)
        on_cliff = (PROBLEM.f(X[10:]).abs() < 0.99).double().mean().item()
        rows.append(
            [strategy, on_cliff, torch.tensor(row["thresholds"]).median().item(), row["errors"][-1]]
        )
    thresholds.axhline(test.slope.max(), color="grey", linestyle="--", label="true steepest slope")
    thresholds.set(title="Threshold", xlabel="Run", yscale="log")
    errors.set(title="NRMSEP", xlabel="Runs")
    thresholds.legend()
    figure.savefig(Path(__file__).parents[1] / "docs" / "diagnosis.png", dpi=75)
    print_table(
        ["strategy", "share of chosen runs on the cliff", "median threshold", "NRMSEP"], rows
    )


if __name__ == "__main__":
    main()
