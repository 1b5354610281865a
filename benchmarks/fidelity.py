"""A cheap solver beside the dear one: against co-kriging, and against the dear solver alone."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import torchgradent as tg
from benchmarks import edges, failure
from benchmarks.measuring import scores, unit_box
from benchmarks.metrics import value_scores
from benchmarks.results import Results, open_results, parser, seed_range, typical, with_interval
from benchmarks.simulators import latin_hypercube
from benchmarks.simulators.pairs import REPORTING, Pair

Solver = Callable[[np.ndarray], float]
# For each input, the cheap and the dear runs of a fixed design.
CHEAP, DEAR = 25, 5


def new_design(inputs: dict, ratio: int, seed: int, **options) -> tg.SequentialDesign:
    """With no `ratio` of costs, it has the dear solver alone."""
    level = {"solver": tg.Fidelity({"cheap": 1, "dear": ratio})} if ratio else {}
    return tg.SequentialDesign(inputs | level, seed, **options)


def simulator(dear: Solver, cheap: Solver, d: int) -> Callable[[torch.Tensor], float]:
    return lambda x: (cheap if len(x) > d and not x[d] else dear)(x[:d].numpy())


def spend(design: tg.SequentialDesign, budget: float, run: Callable, parts: int) -> None:
    """To save time, a campaign with two levels is asked at once for as many runs as it has, over
    `parts`. The last batch is cut to the budget."""
    if (levels := design.inputs.get("solver")) is None or not parts:
        design.run(run, budget, progress=False)
        return
    while budget >= 0:
        X = design.ask(max(len(design.runs) // parts, 1))
        costs = (X[:, -1] + (1 - X[:, -1]) / levels.costs[1]).cumsum(0)
        if len(kept := X[costs <= budget + 1e-9]):
            design.tell(kept, [*map(run, kept)])
        budget -= costs[-1].item()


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


def unrelated(pair: Pair, seed: int) -> Solver:
    """Four random waves, with the truth's mean and spread."""
    d, truth, rng = pair.dear.dim, pair.dear.test_set[1], np.random.default_rng(seed)
    waves, phases = rng.normal(0, 4 / d**0.5, (4, d)), rng.uniform(0, 2 * np.pi, 4)
    return lambda u: truth.mean() + truth.std() * np.sin(waves @ u + phases).sum() / 2**0.5


def emulate(ratio: int, is_related: bool, pair: Pair, seed: int) -> dict:
    design = new_design(unit_box(pair.dear.dim), ratio, seed)
    d = pair.dear.dim
    run = simulator(pair.dear, pair.cheap if is_related else unrelated(pair, seed), d)
    spend(design, 10 * d, run, parts=5 if ratio > 10 else 0)
    return scores(design, pair.dear) | {"runs": sum(own.status == "ok" for own in design.runs)}


def optimise(ratio: int, pair: Pair, seed: int) -> dict:
    """The cheapest design beyond the cliff."""
    problem, cheap = (edges.at_edge(pair.dear, "jump", 0, solver=own) for own in pair)
    design = new_design(unit_box(problem.dim), ratio, seed, objective="y")
    spend(design, 5 * problem.dim + 5, simulator(problem.value, cheap.value, problem.dim), 10)
    return {"error": problem.regret(design.best().outputs["y"].mean)}


def fail(ratio: int, pair: Pair, seed: int) -> dict:
    """The probability that is misclassified, over the true one."""
    system, cheap = (failure.centred(pair.dear, 3.0, 0, solver=own) for own in pair)
    design = new_design(failure.normal_inputs(system.dim), ratio, seed, level=0.0)
    margins = (lambda z, own=own: float(own.margin(z[None])[0]) for own in (system, cheap))
    spend(design, 5 * system.dim + 10, simulator(*margins, system.dim), 10)
    return {"error": system.misclassified(lambda Z: design.predict(Z)["y"].mean)}


def proposal_time(pair: Pair, seed: int) -> dict:
    """Of five proposals after 100 runs, over a plain campaign's."""
    d, seconds = pair.dear.dim, []
    run = simulator(pair.dear, pair.cheap, d)
    for ratio in (10, 0):
        design, U = new_design(unit_box(d), ratio, seed), latin_hypercube(100, d, seed)
        X = torch.from_numpy(np.c_[U, np.arange(100) < 20] if ratio else U)
        design.tell(X, [*map(run, X)])
        for turn in range(6):
            start = time.process_time()
            X = design.ask()
            seconds += [time.process_time() - start] * (turn > 0)
            design.tell(X, [*map(run, X)])
    return {"error": np.median(seconds[:5]) / np.median(seconds[5:])}


CAMPAIGNS = {
    "alone": partial(emulate, 0, True),
    "1:10": partial(emulate, 10, True),
    "1:50": partial(emulate, 50, True),
    "unrelated": partial(emulate, 10, False),
}
GOALS = {
    "optimum alone": partial(optimise, 0),
    "optimum": partial(optimise, 10),
    "failure alone": partial(fail, 0),
    "failure": partial(fail, 10),
    "time": proposal_time,
}
CASES = FIXED | CAMPAIGNS | GOALS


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
    ratios = {f"{case} / alone": column(case) / alone for case in [*CAMPAIGNS][1:]}
    covered = {f"coverage, {k}": column(k, "coverage", np.mean) for k in ("1:10", "1:50")}
    ratios |= {f"{k} / alone": column(k) / column(f"{k} alone") for k in ("optimum", "failure")}
    show("campaigns", {"alone": alone} | ratios | covered | {"time / plain": column("time")})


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
                if case != "time" or seed == seeds[0]:
                    job = partial(CASES[case], pair, seed)
                    results.ensure(job, case=case, pair=pair.name, seed=seed)
    results.require_rows(seeds)
    report(results, seeds)


if __name__ == "__main__":
    main()
