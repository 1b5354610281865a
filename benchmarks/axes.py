"""Curves with a front, on a solver's adaptive steps, against the same curves on one fixed grid."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import qmc

import torchgradent as tg
from benchmarks.measuring import unit_box
from benchmarks.results import open_results, parser, seed_range, typical, with_interval

RUNS, POINTS = 40, 64
GRID = np.linspace(0, 1, 201)
# Under `cut`, this share of the runs end early, at a random time in the second half.
CUT = 0.3
WAYS = "fixed", "adaptive", "cut"


def ignition(x: np.ndarray):
    """The radius of a ball of flame, which smoulders and then flares."""
    return lambda _, y: 60 * y**2 * (1 + 0.3 * x[1] - y), [0.025 + 0.04 * x[0]]


def outbreak(x: np.ndarray):
    """The share of people who are infected, in Kermack and McKendrick's epidemic."""
    spread, recovery = 30 + 40 * x[0], 6 + 8 * x[1]
    rates = lambda _, y: [spread * y[0] * y[1] - recovery * y[0], -spread * y[0] * y[1]]  # noqa: E731
    return rates, [10 ** (-5 + 2 * x[2]), 1.0]


def runaway(x: np.ndarray):
    """The temperature of a cooled batch reactor, which runs away in a part of the box."""

    def rates(_: float, y: np.ndarray) -> list:
        burning = (0.15 + 0.3 * x[0]) * y[1] * np.exp(y[0] / (1 + 0.05 * y[0]))
        return [(7 + 3 * x[1]) * burning - (1 + 4 * x[2]) * y[0], -burning]

    return rates, [0.0, 1.0]


SOLVERS = (ignition, 2), (outbreak, 3), (runaway, 3)


def solved(system, x: np.ndarray):
    rates, start = system(x)
    return solve_ivp(rates, (0, 1), start, rtol=1e-6, atol=1e-10, dense_output=True)


def measure(system, dim: int, way: str, seed: int) -> dict:
    rng = np.random.default_rng(seed)
    design = tg.SequentialDesign(unit_box(dim), seed, axes=None if way == "fixed" else {"y": "t"})
    X, results = qmc.LatinHypercube(dim, rng=seed).random(RUNS), []
    for run in (solved(system, x) for x in X):
        is_kept = run.t <= (rng.uniform(0.5, 1) if way == "cut" and rng.random() < CUT else 1)
        own = {"t": run.t[is_kept], "y": run.y[0, is_kept]}
        results.append({"y": run.sol(GRID)[0]} if way == "fixed" else own)
    design.tell(X, results)
    points = qmc.Sobol(dim, rng=0).random(POINTS)
    found, truth = (
        design.predict(points)["y"],
        np.array([solved(system, x).sol(GRID)[0] for x in points]),
    )
    axis = GRID if found.axis is None else found.axis
    mean, sd = (
        np.array([np.interp(GRID, axis, row) for row in own]) for own in (found.mean, found.sd)
    )
    return {
        "error": float(np.sqrt(np.mean((mean - truth) ** 2)) / np.ptp(truth)),
        "coverage": float(np.mean(abs(mean - truth) <= 1.96 * sd + 1e-6 * np.ptp(truth))),
        "places": len(axis),
    }


def main() -> None:
    args = parser("axes", __doc__).parse_args()
    results, seeds, table = open_results(args), seed_range(args), []
    warnings.simplefilter("ignore")
    for system, dim in SOLVERS:
        for seed in seeds:
            for way in WAYS:
                key = {"simulator": system.__name__, "way": way, "seed": seed}
                results.ensure(partial(measure, system, dim, way, seed), **key)
    for key in [*({"simulator": system.__name__} for system, _ in SOLVERS), {}]:
        errors = [np.array(results.column("error", seeds, way=way, **key)) for way in WAYS]
        ratios = ((typical if key else with_interval)(own / errors[0]) for own in errors[1:])
        coverages = (float(np.mean(results.column("coverage", seeds, way=w, **key))) for w in WAYS)
        table.append([key.get("simulator", "all"), typical(errors[0]), *ratios, *coverages])
    header = ["simulator", "error, fixed", "adaptive / fixed", "cut / fixed"]
    results.print_table([*header, *(f"coverage, {way}" for way in WAYS)], table)


if __name__ == "__main__":
    main()
