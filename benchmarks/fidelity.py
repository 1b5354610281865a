"""A cheap solver beside the dear one: against co-kriging, and against the dear solver alone."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import torchgradent as tg
from benchmarks.measuring import scores, unit_box
from benchmarks.metrics import value_scores
from benchmarks.results import Results, open_results, parser, seed_range, typical, with_interval
from benchmarks.simulators import latin_hypercube
from benchmarks.simulators.pairs import REPORTING, Pair

# For each input, the cheap and the dear runs of a fixed design.
CHEAP, DEAR = 25, 5


# The same runs.


def fixed_runs(pair: Pair, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The last column is 1 for a dear run. Co-kriging needs those to be among the cheap points."""
    d = pair.dear.dim
    dear = latin_hypercube(DEAR * d, d, seed)
    cheap = np.r_[latin_hypercube((CHEAP - DEAR) * d, d, seed + 1000), dear]
    X = np.c_[np.r_[cheap, dear], np.arange((CHEAP + DEAR) * d) >= CHEAP * d]
    return X, np.r_[pair.cheap(cheap), pair.dear(dear)]


def ours(pair: Pair, seed: int, level: object = None) -> dict:
    d, (U, truth) = pair.dear.dim, pair.dear.test_set
    design = tg.SequentialDesign(
        unit_box(d) | {"solver": level or tg.Fidelity({0: 1, 1: 10})}, seed
    )
    design.tell(*fixed_runs(pair, seed))
    found = design.predict(np.c_[U, np.ones(len(U))])["y"]
    return value_scores(found.mean, found.sd**2, truth)


def smt(kernel: str, pair: Pair, seed: int) -> dict:
    from smt.applications import MFK

    (X, y), (U, truth) = fixed_runs(pair, seed), pair.dear.test_set
    options = {"theta0": [0.3], "theta_bounds": [1e-4, 100], "n_start": 3, "nugget": 1e-8}
    model = MFK(corr=kernel, hyper_opt="Cobyla", print_global=False, seed=seed, **options)
    dear = X[:, -1] == 1
    model.set_training_values(X[~dear, :-1], y[~dear], name=0)
    model.set_training_values(X[dear, :-1], y[dear])
    model.train()
    return value_scores(model.predict_values(U), model.predict_variances(U), truth)


def botorch(is_truncated: bool, pair: Pair, seed: int) -> dict:
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskMultiFidelityGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    (X, y), (U, truth) = map(torch.from_numpy, fixed_runs(pair, seed)), pair.dear.test_set
    model = SingleTaskMultiFidelityGP(
        X, y[:, None], data_fidelities=[pair.dear.dim], linear_truncated=is_truncated
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        found = model.posterior(torch.from_numpy(np.c_[U, np.ones(len(U))]))
    return value_scores(found.mean, found.variance, truth)


FIXED = {
    "torchgradent": ours,
    "Choice": partial(ours, level=tg.Choice([0, 1])),
    "MFK matern32": partial(smt, "matern32"),
    "MFK matern52": partial(smt, "matern52"),
    "BoTorch truncated": partial(botorch, True),
    "BoTorch downsampling": partial(botorch, False),
}


# Campaigns.


def emulate(has_cheap: bool, pair: Pair, seed: int) -> dict:
    """Scores a campaign that costs as much as `10 d` dear runs."""
    d = pair.dear.dim
    level = {"solver": tg.Fidelity({"cheap": 1, "dear": 10})} if has_cheap else {}
    design = tg.SequentialDesign(unit_box(d) | level, seed)

    def run(x: torch.Tensor) -> float:
        return (pair.cheap if has_cheap and not x[d] else pair.dear)(x[:d].numpy())

    design.run(run, 10 * d, progress=False)
    return scores(design, pair.dear) | {"runs": sum(own.status == "ok" for own in design.runs)}


CAMPAIGNS = {"alone": partial(emulate, False), "1:10": partial(emulate, True)}
CASES = FIXED | CAMPAIGNS
# Campaigns are slow, so they have only the first few seeds.
CAMPAIGN_SEEDS = 2


def report(results: Results, seeds: range) -> None:
    def column(case: str, score: str = "error", average: Callable = typical) -> np.ndarray:
        found = (results.column(score, seeds, case=case, pair=pair.name) for pair in REPORTING)
        return np.array([average(values) if values else np.nan for values in found])

    def show(title: str, columns: dict[str, np.ndarray]) -> None:
        rows = [
            [f"{p.name}, {p.dear.dim}-D", *row]
            for p, *row in zip(REPORTING, *columns.values(), strict=True)
        ]
        last = (with_interval(v) if "/" in k else typical(v) for k, v in columns.items())
        results.print_table([title, *columns], [*rows, ["all", *last]])

    own, alone = column("torchgradent"), column("alone")
    best = {k: np.fmin(*(column(c) for c in FIXED if c.startswith(k))) for k in ("MFK", "BoTorch")}
    ratios = {"ours / better": own / np.fmin(*best.values()), "/ a Choice": own / column("Choice")}
    covered = {"coverage": column("torchgradent", "coverage", np.mean)}
    show("the same runs", {"torchgradent": own} | best | ratios | covered)
    covered = {"coverage": column("1:10", "coverage", np.mean)}
    show("campaigns", {"alone": alone, "1:10 / alone": column("1:10") / alone} | covered)


def main() -> None:
    flags = parser("fidelity", __doc__)
    flags.add_argument("--only", nargs="*", choices=CASES, default=CASES, help="what to run")
    # The ten seeds before were seen while the rules for levels were set.
    flags.set_defaults(first_seed=110)
    args = flags.parse_args()
    results, seeds = open_results(args), seed_range(args)
    warnings.simplefilter("ignore")
    for seed in seeds:
        for pair in REPORTING:
            for case in args.only:
                if case in FIXED or seed in seeds[:CAMPAIGN_SEEDS]:
                    job = partial(CASES[case], pair, seed)
                    results.ensure(job, case=case, pair=pair.name, seed=seed)
    results.require_rows(seeds)
    report(results, seeds)


if __name__ == "__main__":
    main()
