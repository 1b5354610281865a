"""Whole campaigns from 5 d starting points, to 60 runs in 2-D and 100 in 4-D."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean, mean, median

import torch

import torchgradent as tg
from benchmarks.dgpsi_client import Dgpsi
from benchmarks.emulators import better_range
from benchmarks.metrics import value_scores
from benchmarks.problems import SHARP, SMOOTH, Problem, latin_hypercube
from benchmarks.results import Results, parser, print_table, seed_range

CPU = torch.device("cpu")


def started(problem: Problem, seed: int, n: int, **options: object) -> tg.SequentialDesign:
    """A design that has been told the same Latin hypercube as every other method."""
    design = tg.SequentialDesign(
        torch.tensor([[0.0], [1.0]]).repeat(1, problem.dim), seed, **options
    )
    X = latin_hypercube(n, problem.dim, seed)
    design.tell(X, problem.f(X))
    return design


def ours(problem: Problem, seed: int, q: int = 1, initial: int = 0, **options: object) -> dict:
    design, seconds = started(problem, seed, initial or 5 * problem.dim, **options), 0.0
    while left := problem.budget - len(design.runs):
        start = time.perf_counter()
        X = design.ask(min(q, left))
        seconds += time.perf_counter() - start
        design.tell(X, problem.f(X))
    start = time.perf_counter()
    model, test = design.model, problem.test_set
    seconds += time.perf_counter() - start
    posterior = model.posterior(test.X)
    # The true sharp region is where the slope is at least half of the cliff's.
    level = test.slope.quantile(0.99).item() / 2
    found, true = design.prob_sharp(test.X, level).cpu() > 0.5, test.slope >= level
    overlap = ((found & true).sum() / (found | true).sum()).item()
    return value_scores(posterior.mean, posterior.variance, test) | {
        "iou": overlap,
        "seconds": seconds,
    }


def dgpsi_vigf(problem: Problem, seed: int) -> dict:
    """50 iterations a step, a fresh fit every ten runs, 100 d candidates, the better range."""
    X, rival = latin_hypercube(5 * problem.dim, problem.dim, seed), Dgpsi(better_range(problem))
    y = problem.f(X)
    rival.fit(X, y, seed)
    while len(X) < problem.budget:
        candidates = latin_hypercube(100 * problem.dim, problem.dim, 1000 * seed + len(X))
        x = candidates[rival.vigf(candidates).argmax()][None]
        X, y = torch.cat([X, x]), torch.cat([y, problem.f(x)])
        if len(X) % 10 == 0:
            rival.fit(X, y, seed)
        else:
            rival.update(X, y)
    seconds = rival.seconds
    return value_scores(*rival.predict(problem.test_set.X), problem.test_set) | {"seconds": seconds}


def methods(problem: Problem, device: torch.device) -> dict[str, Callable[[int], dict]]:
    run = partial(ours, problem, device=device)
    if problem in SMOOTH:
        return {"default": run, "hypercube": partial(run, initial=problem.budget)}
    return {
        "default": run,
        "vigf": partial(run, strategy="vigf"),
        "alc": partial(run, strategy="alc"),
        "batches": partial(run, q=4),
        "dgpsi": partial(dgpsi_vigf, problem),
    }


def report(results: Results, seeds: range, problems: list[Problem]) -> None:
    sharp, smooth = ([p for p in group if p in problems] for group in (SHARP, SMOOTH))

    def values(problem: Problem, method: str, name: str) -> list[float]:
        return results.column(name, seeds, problem=problem.name, method=method)

    names = list(methods(SHARP[0], CPU))
    for score in ("error", "cliff_error"):
        table = [[geometric_mean(values(p, method, score)) for method in names] for p in sharp]
        overall = [geometric_mean(column) for column in zip(*table, strict=True)]
        rows = [[p.name, *row] for p, row in zip(sharp, table, strict=True)]
        rows += [
            ["geometric mean", *overall],
            ["default / this", *(overall[0] / e for e in overall)],
        ]
        print_table([score.replace("_", " "), *names], rows)

    rows = []
    for p in sharp:
        errors, own = values(p, "default", "error"), partial(values, p, "default")
        rows.append([p.name, mean(own("coverage")), max(errors) / median(errors), mean(own("iou"))])
    print_table(["problem", "coverage", "worst seed / median", "map IoU"], rows)

    rows = []
    for p in smooth:
        errors = [geometric_mean(values(p, method, "error")) for method in ("default", "hypercube")]
        rows.append([p.name, *errors, errors[0] / errors[1]])
    print_table(["problem", "default", "Latin hypercube", "ratio"], rows)


def main() -> None:
    flags = parser("campaigns", __doc__)
    flags.add_argument("--only", nargs="+", metavar="METHOD", help="run these, and print no table")
    flags.add_argument("--dim", type=int, choices=(2, 4), help="only the problems of this size")
    args = flags.parse_args()
    results = Results(args.results)
    problems = [p for p in SHARP + SMOOTH if args.dim in (None, p.dim)]
    for seed in seed_range(args):
        for problem in problems:
            for method, run in methods(problem, args.device).items():
                if args.only is None or method in args.only:
                    results.ensure(
                        partial(run, seed), problem=problem.name, method=method, seed=seed
                    )
    if args.only is None:
        report(results, seed_range(args), problems)


if __name__ == "__main__":
    main()
