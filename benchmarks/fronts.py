"""Several objectives: the hypervolume that a campaign's front misses, against Ax's."""

from __future__ import annotations

import logging
import time
import warnings
from functools import partial

import numpy as np

import torchgradent as tg
from benchmarks.measuring import unit_box
from benchmarks.results import Results, open_results, parser, seed_range, typical, with_interval
from benchmarks.tradeoffs import CLIFFS, PROBLEMS, SMOOTH, TradeOff


def goal_of(problem: TradeOff) -> tuple[list[str], str, list[str]]:
    """Returns the outputs' names, the objective and the constraints, as both tools spell them."""
    objectives = [f"f{j}" for j in range(problem.objectives)]
    limits = [f"c{j}" for j in range(problem.limits)]
    objective = ", ".join(f"-{name}" for name in objectives)
    return objectives + limits, objective, [f"{name} <= 0" for name in limits]


def ours(problem: TradeOff, seed: int) -> list[np.ndarray]:
    outputs, objective, limits = goal_of(problem)
    design = tg.SequentialDesign(
        unit_box(problem.dim),
        seed,
        outputs=outputs,
        objective=objective,
        outcome_constraints=limits,
    )
    while len(design.runs) < problem.budget:
        X = design.ask()
        design.tell(X, [problem.run(X[0].numpy())])
    return [np.array([*own.inputs.values()]) for own in design.front()]


def ax(problem: TradeOff, seed: int) -> list[np.ndarray]:
    """Runs Ax with its defaults. It has no model of failure, so a failed run is told as a little
    worse than the worst so far, which keeps it away."""
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig

    logging.disable(logging.WARNING)
    names, (outputs, objective, limits) = [*unit_box(problem.dim)], goal_of(problem)
    client, points, seen = Client(random_seed=seed), [], []
    client.configure_experiment([RangeParameterConfig(k, (0.0, 1.0), "float") for k in names])
    client.configure_optimization(objective, limits)
    for _ in range(problem.budget):
        ((index, setting),) = client.get_next_trials(1).items()
        points.append(np.array([setting[name] for name in names]))
        values = problem.run(points[-1])
        if np.isfinite(values).all():
            seen.append(values)
        elif len(seen) < 2:
            client.mark_trial_failed(index)
            continue
        else:
            values = np.max(seen, 0) + 0.1 * np.ptp(seen, axis=0)
        client.complete_trial(index, dict(zip(outputs, map(float, values), strict=True)))
    return points


METHODS = {"torchgradent": ours, "Ax": ax}


def measure(method: str, problem: TradeOff, seed: int) -> dict:
    start = time.process_time()
    points = METHODS[method](problem, seed)
    seconds = time.process_time() - start
    return {"missing": problem.missing(np.array([*map(problem.run, points)])), "seconds": seconds}


def report(results: Results, seeds: range) -> None:
    for problems in (CLIFFS, SMOOTH):
        table = []
        for problem in problems:
            both = [
                results.column("missing", seeds, problem=problem.name, method=m) for m in METHODS
            ]
            first, second = map(typical, both)
            sizes = problem.dim, problem.objectives, problem.budget
            table.append([problem.name, *sizes, first, second, first / second])
        table.append(["all", *[""] * 5, with_interval(np.array([row[-1] for row in table]))])
        header = ["missing hypervolume", "inputs", "objectives", "runs", *METHODS, "ratio"]
        results.print_table(header, table)


def main() -> None:
    flags = parser("fronts", __doc__)
    flags.add_argument("--only", nargs="*", choices=METHODS, default=METHODS, help="what to run")
    reported = [problem.name for problem in (*CLIFFS, *SMOOTH)]
    flags.add_argument("--problems", nargs="*", choices=PROBLEMS, default=reported)
    args = flags.parse_args()
    results, seeds = open_results(args), seed_range(args)
    warnings.simplefilter("ignore")
    for seed in seeds:
        for name in args.problems:
            for method in args.only:
                key = {"problem": name, "method": method, "seed": seed}
                results.ensure(partial(measure, method, PROBLEMS[name], seed), **key)
    results.require_rows(seeds)
    report(results, seeds)


if __name__ == "__main__":
    main()
