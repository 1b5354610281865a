"""Stochastic simulators from 150 runs, against hetGPy and against one level of noise."""

from __future__ import annotations

import time
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.stats import qmc

import torchgradent as tg
from benchmarks.results import Results, open_results, parser, seed_range, typical, with_interval
from benchmarks.stochastic import REPORTING, TUNING, Stochastic
from torchgradent.design.access import ledger_of

RUNS = 150
# Constant noise has this share of the response's range as its sd.
CONSTANT = 0.05
# The methods of each task. All but a `campaign` have the same Latin hypercube.
METHODS = {"varied": ("ours", "one level", "hetGPy", "campaign"), "constant": ("ours", "one level")}


def _design(simulator: Stochastic, seed: int, varied_noise: bool) -> tg.SequentialDesign:
    inputs = {f"x{j}": (0, 1) for j in range(simulator.dim)}
    design = tg.SequentialDesign(inputs | {"seed": tg.Seed()}, seed)
    campaign = ledger_of(design).campaign  # A campaign of version 0.3 has one level.
    settings = replace(campaign.settings, varied_noise=varied_noise)
    ledger_of(design).campaign = replace(campaign, settings=settings)
    return design


def _hetgpy(U: np.ndarray, y: np.ndarray, points: np.ndarray, kernel: str) -> tuple:
    from hetgpy import hetGP

    model, ones = hetGP(), np.ones(U.shape[1])
    lower, upper = (0.03 * ones, 10 * ones) if kernel == "Matern5_2" else (1e-3 * ones, 20 * ones)
    model.mleHetGP(U, (y - y.mean()) / y.std(), lower, upper, covtype=kernel, maxit=200)
    found = model.predict(points)
    sds = (y.std() * np.sqrt(found[key].clip(0)) for key in ("sd2", "nugs"))
    return y.mean() + y.std() * found["mean"], *sds


def _scores(runs: np.ndarray, truth: np.ndarray, mean, sd, noise) -> dict:
    """Scores a prediction against the true mean, and against many `runs` at each point."""
    is_held = abs(runs - mean[:, None]) <= 1.96 * np.hypot(sd, noise)[:, None]
    is_noisiest = runs.std(1) >= np.quantile(runs.std(1), 0.8)
    return {
        "error": float(np.sqrt(np.mean((mean - truth) ** 2)) / np.ptp(truth)),
        "covered": float(is_held.mean()),
        "noisiest": float(is_held[is_noisiest].mean()),
    }


def measure(task: str, simulator: Stochastic, method: str, seed: int) -> dict:
    (points, runs), rng = simulator.truth(), np.random.default_rng(seed)
    truth, U = runs.mean(1), qmc.LatinHypercube(simulator.dim, rng=seed).random(RUNS)
    if task == "constant":
        y = simulator.run(U.repeat(200, 0), rng).reshape(RUNS, -1).mean(1)
        y, runs = (rng.normal(m, CONSTANT * np.ptp(truth)) for m in (y, truth[:, None] + 0 * runs))
    else:
        y = simulator.run(U, rng)
    score, start = partial(_scores, runs, truth), time.process_time()
    if method == "hetGPy":
        fits = (score(*_hetgpy(U, y, points, kernel)) for kernel in ("Matern5_2", "Gaussian"))
        return min(fits, key=lambda own: own["error"])
    design = _design(simulator, seed, method != "one level")

    def run(seed: int, **x: float) -> float:
        return simulator.run(np.array([[*x.values()]]), np.random.default_rng(seed))[0]

    if method == "campaign":  # To save time, a tenth more runs are asked for at once.
        while (count := len(design.runs)) < RUNS:
            rows = design.suggest(min(count // 10 + 1, RUNS - count))
            design.tell([row | {"y": run(**row)} for row in rows])
    else:
        design.tell(U, y)
    found = design.predict(points)["y"]
    return score(found.mean, found.sd, found.noise) | {"seconds": time.process_time() - start}


def report(results: Results, simulators: list[Stochastic], seeds: range) -> None:
    def column(name: str, method: str, key: dict, task: str = "varied") -> np.ndarray:
        rows = results.rows(seeds, task=task, method=method, **key)
        return np.array(
            [row[name] for row in sorted(rows, key=lambda r: (r["simulator"], r["seed"]))]
        )

    errors, coverages = [], []
    for title, key in [*((own.name, {"simulator": own.name}) for own in simulators), ("all", {})]:
        rival, summed = column("error", "hetGPy", key), typical if key else with_interval
        ratios = [column("error", own, key) / rival for own in ("ours", "one level", "campaign")]
        ours, level = (column("error", own, key, "constant") for own in METHODS["constant"])
        errors.append([title, typical(rival), *map(summed, [*ratios, ours / level])])
        pairs = (
            (column(k, own, key).mean() for k in ("covered", "noisiest"))
            for own in METHODS["varied"]
        )
        coverages.append([title, *("{:.2f} ({:.2f})".format(*pair) for pair in pairs)])
    ratios = ["ours / hetGPy", "one level / hetGPy", "campaign / hetGPy"]
    results.print_table(["error", "hetGPy", *ratios, "constant noise: ours / one level"], errors)
    results.print_table(["new runs covered (in the noisiest fifth)", *METHODS["varied"]], coverages)


def main() -> None:
    flags = parser("noise", __doc__)
    flags.add_argument("--tuning", action="store_true", help="use the tuning simulators")
    args = flags.parse_args()
    results, seeds = open_results(args), seed_range(args)
    simulators = TUNING if args.tuning else REPORTING
    warnings.simplefilter("ignore")
    for seed in seeds:
        for simulator in simulators:
            for task, methods in METHODS.items():
                for method in methods:
                    key = {
                        "task": task,
                        "simulator": simulator.name,
                        "method": method,
                        "seed": seed,
                    }
                    results.ensure(partial(measure, task, simulator, method, seed), **key)
    report(results, simulators, seeds)


if __name__ == "__main__":
    main()
