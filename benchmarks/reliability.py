"""Small probabilities from `min(10 d + 30, 120)` runs, on problems with closed-form limit states.

They are the reliability problems of uqtestfuns, and others with outputs over many decades, a thin
wedge, many inputs, a jump, a plateau or long tails. A violation is a limit state below 0.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

import torchgradent as tg
from benchmarks.failure import System
from benchmarks.results import Results, open_results, parser, seed_range

PUBLISHED = (
    "CantileverBeam2D",
    "ConvexFailDomain",
    "FourBranch",
    "GaytonHat",
    "HyperSphere",
    "RSCircularBar",
    "RSCircularPipeCrack",
    "RSDampedOscillator",
    "RSQuadratic",
    "RSSpeedReducerShaft",
    "UndampedOscillator",
)


@dataclass(frozen=True)
class Problem:
    """Independent `inputs`, and a limit state that takes an array of values for each.

    Its probability is `exact` if that is known, and otherwise comes from importance sampling.
    """

    name: str
    inputs: list[Any]
    limit_state: Callable[..., np.ndarray]
    exact: float | None = None

    @property
    def budget(self) -> int:
        return min(10 * len(self.inputs) + 30, 120)

    @property
    def probability(self) -> float:
        def margin(Z: np.ndarray) -> np.ndarray:
            fractions = ndtr(Z.T).clip(1e-15, 1 - 1e-15)
            pairs = zip(self.inputs, fractions, strict=True)
            return -self.limit_state(*(own.ppf(u) for own, u in pairs))

        return self.exact or System(self.name, len(self.inputs), self.budget, margin).probability


def published(name: str) -> Problem:
    """Returns a problem of uqtestfuns, with its inputs as SciPy's distributions."""
    import uqtestfuns

    function = getattr(uqtestfuns, name)()
    families = {
        "normal": stats.norm,
        "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
        "gumbel": stats.gumbel_r,
        "uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
    }
    inputs = [families[own.distribution](*own.parameters) for own in function.prob_input.marginals]
    # The function refuses points beyond the limits that uqtestfuns puts on each distribution.
    limits = np.array([[own.lower, own.upper] for own in function.prob_input.marginals]).T
    return Problem(name, inputs, lambda *x: function(np.column_stack(x).clip(*limits)))


NORMAL = stats.norm()
OWN = (
    Problem("quartic_wall", [NORMAL] * 2, lambda a, b: 2 - b + 256 * a**4),
    Problem(
        "quartic_valley",
        [stats.norm(10, 3)] * 2,
        lambda a, b: 2.5 - 0.2357 * (a - b) + 0.00463 * (a + b - 20) ** 4,
    ),
    Problem("exponential", [NORMAL] * 3, lambda a, b, c: np.exp(2 * a + 6) - np.exp(b - c) - 0.2),
    Problem("wedge", [NORMAL] * 2, lambda a, b: np.maximum(a**2 - 8 * b + 16, b - 16 * a + 32)),
    Problem("thin_wedge", [NORMAL] * 2, lambda a, b: np.maximum(3 - a + 4 * b, 3 - a - 6 * b)),
    Problem("jump", [NORMAL] * 2, lambda a, b: 3 + 0.3 * b - 40 * (a + 0.2 * b**2 > 3.2)),
    Problem(
        "plateau",
        [stats.norm(10, 1), stats.norm(14, 1)],
        lambda load, capacity: np.minimum(capacity - load, 0),
        NORMAL.cdf(-4 / 2**0.5),
    ),
    Problem(
        "sum_of_20", [stats.expon()] * 20, lambda *x: sum(x) - 8.951, stats.gamma(20).cdf(8.951)
    ),
    Problem(
        "paraboloid_of_20",
        [NORMAL] * 20,
        lambda *x: 3 - sum(x) / 20**0.5 + 0.05 * (x[0] - x[1]) ** 2,
        NORMAL.expect(lambda t: NORMAL.sf(3 + 0.1 * t**2)),
    ),
    Problem("pareto", [stats.pareto(2)], lambda a: 1000**0.5 - a, 1e-3),
    Problem("cauchy", [stats.cauchy()] * 2, lambda a, b: 200 - a - b, stats.cauchy(0, 2).sf(200)),
    Problem("student", [stats.t(3), NORMAL], lambda a, b: 12 + b - a),
    Problem(
        "lognormal",
        [stats.lognorm(1.5), stats.lognorm(2)],
        lambda load, capacity: 2000 - load / capacity,
        stats.lognorm(2.5).sf(2000),
    ),
    Problem("frechet", [stats.invweibull(2.5), stats.norm(20, 2)], lambda a, b: b - a),
    Problem("weibull", [stats.weibull_min(0.4), NORMAL], lambda a, b: 10 + b - a**0.5),
)
NAMES = (*PUBLISHED, *(problem.name for problem in OWN))


def named(name: str) -> Problem:
    return published(name) if name in PUBLISHED else next(p for p in OWN if p.name == name)


def campaign(problem: Problem, seed: int) -> tg.SequentialDesign:
    inputs = {f"x{i}": own for i, own in enumerate(problem.inputs)}
    return tg.SequentialDesign(inputs, seed, level=0.0).run(
        lambda x: problem.limit_state(*x.numpy()[:, None]).item(), problem.budget, progress=False
    )


def estimate(name: str, seed: int) -> dict:
    """Returns the estimate and the ends of its interval, each over the true probability."""
    problem = named(name)
    found = tg.analysis.exceedance(campaign(problem, seed), 0.0, below=True)
    truth = problem.probability
    ratios = {key: getattr(found, key) / truth for key in ("mean", "lower", "upper")}
    return {"inputs": len(problem.inputs), "runs": problem.budget, "truth": truth} | ratios


def scores(rows: list[dict]) -> list[Any]:
    errors = np.array([abs(row["mean"] - 1) for row in rows])
    marks = errors <= 0.05, errors >= 0.25, [row["lower"] <= 1 <= row["upper"] for row in rows]
    width = np.median([row["upper"] - row["lower"] for row in rows])
    return [errors.max(), *(f"{sum(own)} of {len(rows)}" for own in marks), width]


def report(results: Results, seeds: range) -> None:
    table = [
        [name, *(rows[0][key] for key in ("inputs", "runs", "truth")), *scores(rows)]
        for name in NAMES
        if (rows := results.rows(seeds, problem=name))
    ]
    table.append(["all", "", "", "", *scores(results.rows(seeds))])
    header = ["problem", "inputs", "runs", "P", "worst relative error", "within 5%"]
    results.print_table([*header, "off by a quarter", "intervals that hold", "width / P"], table)


def main() -> None:
    flags = parser("reliability", __doc__, seeds=1)
    flags.add_argument("--only", nargs="*", choices=NAMES, default=NAMES, help="what to run")
    args = flags.parse_args()
    results, seeds = open_results(args), seed_range(args)
    warnings.simplefilter("ignore")
    for seed in seeds:
        for name in args.only:
            results.ensure(partial(estimate, name, seed), problem=name, seed=seed)
    results.require_rows(seeds)
    report(results, seeds)


if __name__ == "__main__":
    main()
