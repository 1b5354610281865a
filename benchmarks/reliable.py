"""Reliability-based design, beside a Matérn GP in the same loop, and the chance of a violation."""

from __future__ import annotations

import time
import warnings
from functools import partial

import numpy as np

import torchgradent as tg
from benchmarks.results import Results, open_results, parser, seed_range
from benchmarks.simulators import cached
from benchmarks.structures import REPORTING, SYSTEMS, TUNING, Structure

MODELS = {"design": ("deep", "stationary"), "violation": ("deep",)}
# OpenTURNS samples each system this many times.
SAMPLES = 10**7


def campaign(problem: Structure, model: str, seed: int, **goal) -> tg.SequentialDesign:
    def simulator(**inputs: float) -> dict[str, float]:
        found = problem.run(**{name: np.float64(value) for name, value in inputs.items()})
        return {name: float(value) for name, value in found.items()}

    middle = {name: sum(ends) / 2 for name, ends in problem.chosen.items()}
    middle |= {name: own.median() for name, own in problem.uncertain.items()}
    design = tg.SequentialDesign(
        {**problem.chosen, **problem.uncertain},
        seed,
        outputs=list(simulator(**middle)),
        outcome_constraints=problem.constraints,
        correlations=problem.correlations,
        model=model,
        **goal,
    )
    return design.run(simulator, problem.budget, progress=False)


def design(problem: Structure, model: str, seed: int) -> dict:
    """Returns the answer's true cost over the optimum's, and its true risk over the allowed."""
    start, goal = time.process_time(), {"objective": problem.objective}
    try:
        best = campaign(problem, model, seed, reliability=problem.reliability, **goal).best()
    except RuntimeError:
        return {"excess": None, "risk": None}
    seconds = time.process_time() - start
    cost, risk = problem.judged(best.inputs, problem.sample(2**19))
    allowed = 1 - problem.reliability
    row = {"excess": cost / problem.optimum - 1, "risk": risk / allowed}
    return row | {"claimed": (1 - best.prob_feasible) / allowed, "seconds": seconds}


def sampled_by_openturns(problem: Structure) -> float:
    """Returns the share of Monte Carlo draws at which the simulator breaks a constraint."""

    def marginal(own):
        import openturns as ot

        match own.dist.name:
            case "lognorm":
                return ot.LogNormal(float(np.log(own.median())), float(own.args[0]))
            case "gumbel_r":
                return ot.Gumbel(*own.args[::-1])
            case "beta":
                return ot.Beta(*own.args, 0, 1)
        return {"norm": ot.Normal}[own.dist.name](*own.args)

    def sample() -> np.ndarray:
        import openturns as ot

        ot.RandomGenerator.SetSeed(0)
        copula = ot.NormalCopula(ot.CorrelationMatrix(problem.correlation_matrix))
        joint = ot.JointDistribution([*map(marginal, problem.uncertain.values())], copula)
        draws = (np.array(joint.getSample(SAMPLES // 20)).T for _ in range(20))
        rows = (dict(zip(problem.uncertain, X, strict=True)) for X in draws)
        return np.mean([*map(problem.is_broken, rows)])

    return float(cached(f"violation-{problem.name}", sample))


def violation(problem: Structure, model: str, seed: int) -> dict:
    """Returns the estimate and the ends of its interval, each over the true probability."""
    found, truth = (
        tg.analysis.violation(campaign(problem, model, seed)),
        sampled_by_openturns(problem),
    )
    return {"truth": truth} | {k: getattr(found, k) / truth for k in ("mean", "lower", "upper")}


def _share(marks: list) -> str:
    return f"{sum(marks)} of {len(marks)}"


def _of_designs(rows: list[dict]) -> list:
    given = [row for row in rows if row["risk"] is not None]
    excess = 100 * np.array([row["excess"] for row in given] or [np.nan])
    is_safe = [row in given and row["risk"] <= 1.5 for row in rows]
    is_good = [safe and row["excess"] <= 0.02 for safe, row in zip(is_safe, rows, strict=True)]
    return [f"{np.median(excess):.1f}% ({excess.max():.1f}%)", _share(is_safe), _share(is_good)]


def _of_violations(rows: list[dict]) -> list:
    errors = np.array([abs(row["mean"] - 1) for row in rows] or [np.nan])
    # The interval is widened by the error of the truth, in quadrature.
    holds = [
        abs(row["lower"] + row["upper"] - 2)
        <= np.hypot(row["upper"] - row["lower"], 3.92 / (SAMPLES * row["truth"]) ** 0.5)
        for row in rows
    ]
    return [f"{np.median(errors):.1%} ({errors.max():.1%})", _share(errors <= 0.1), _share(holds)]


TASKS = {
    "design": (
        design,
        REPORTING,
        _of_designs,
        ["extra cost (worst)", "risk within 1.5 times", "and cost within 2%"],
    ),
    "violation": (
        violation,
        SYSTEMS,
        _of_violations,
        ["error (worst)", "within 10%", "intervals that hold"],
    ),
}


def report(results: Results, seeds: range) -> None:
    for task, (_, problems, scores, titles) in TASKS.items():
        keys = [({"problem": own.name}, [own.name, own.dim, own.budget]) for own in problems]
        table = []
        for key, row in (*keys, ({}, ["all", "", ""])):
            for model in MODELS[task]:
                row += scores(results.rows(seeds, task=task, model=model, **key))
            table.append(row)
        rivals = [f"Matérn GP: {titles[0]}", *titles[1:]] * (len(MODELS[task]) - 1)
        results.print_table([task, "inputs", "runs", *titles, *rivals], table)


def main() -> None:
    flags = parser("reliable", __doc__)
    flags.add_argument("--tasks", nargs="*", choices=TASKS, default=TASKS)
    flags.add_argument("--tuning", action="store_true", help="design the tuning problems")
    args = flags.parse_args()
    results, seeds = open_results(args), seed_range(args)
    warnings.simplefilter("ignore")
    for seed in seeds:
        for task in args.tasks:
            measure, problems, *_ = TASKS[task]
            for problem in TUNING if args.tuning and task == "design" else problems:
                for model in MODELS[task]:
                    key = {"task": task, "problem": problem.name, "model": model, "seed": seed}
                    results.ensure(partial(measure, problem, model, seed), **key)
    results.require_rows(seeds)
    report(results, seeds)


if __name__ == "__main__":
    main()
