"""Calibration of two inputs: with aimed runs, a learned error, a discrepancy and a coarse mesh."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import torchgradent as tg
from benchmarks.measuring import unit_box, unit_design
from benchmarks.meshes import MESHED, Meshed
from benchmarks.results import Results, open_results, parser, seed_range
from benchmarks.simulators import NAMED, cached

# The side of the true posterior's grid, and the measurements' error as a share of the range.
SIDE, NOISE = 160, 0.03
# A sheet from which an error is learned has this many rows. The solver is then wrong by `WRONG`.
ROWS, WRONG = 12, 0.05
# Each campaign over the whole box is calibrated to this many further truths.
TRUTHS = 4


class Case(NamedTuple):
    """The `swept` input takes `rows` values. Any other that is known is at the middle."""

    name: str
    unknown: tuple[int, int]
    swept: int
    rows: int

    def points(self, theta: Any) -> np.ndarray:
        U = np.full((self.rows, NAMED[self.name].dim), 0.5)
        U[:, self.swept], U[:, self.unknown] = (np.arange(self.rows) + 0.5) / self.rows, theta
        return U

    def sheet(self, Y: np.ndarray) -> list[dict]:
        known = [j for j in range(NAMED[self.name].dim) if j not in self.unknown]
        pairs = zip(self.points((0, 0)), Y, strict=True)
        return [{f"x{j}": u[j] for j in known} | {"y": y} for u, y in pairs]

    def grid(self) -> np.ndarray:
        """Returns the simulator's values for each pair of the unknown inputs."""
        places, simulator = (np.arange(SIDE) + 0.5) / SIDE, NAMED[self.name]
        every = lambda: np.array([[simulator(self.points((a, b))) for b in places] for a in places])  # noqa: E731
        return cached(f"calibration-{self.name}", every).reshape(SIDE, SIDE, -1)


CASES = [
    Case("snap_through", (1, 3), 0, 6),
    Case("etalon", (1, 2), 0, 5),
    Case("tuned_damper", (1, 2), 0, 3),
    Case("waterflood", (0, 2), 1, 1),
]


def _calibrated(
    design: tg.SequentialDesign, theta: np.ndarray, *given: Any, **options: Any
) -> dict:
    """Returns whether each interval holds, its width, and whether the solver was said to be
    wrong."""
    with warnings.catch_warnings(record=True, action="always") as said:
        found = tg.analysis.calibrate(design, *given, **options).inputs.values()
    return {
        "held": [bool(own.lower <= t <= own.upper) for own, t in zip(found, theta, strict=True)],
        "widths": [own.upper - own.lower for own in found],
        "warned": any("`discrepancy`" in str(own.message) for own in said),
    }


def _true_widths(grid: np.ndarray, Y: np.ndarray, sd: float) -> np.ndarray:
    squares = (((grid - Y.ravel()) / sd) ** 2).sum(-1)
    density = np.exp((squares.min() - squares) / 2)
    marginals = (np.r_[0, density.sum(1 - i).cumsum()] / density.sum() for i in range(2))
    return np.array(
        [np.ptp(np.interp([0.025, 0.975], own, np.linspace(0, 1, SIDE + 1))) for own in marginals]
    )


def _smoothly_wrong(Y: np.ndarray, rng: Generator) -> np.ndarray:
    """Adds a wave of up to one period over the sheet, whose root mean square is `WRONG`."""
    phases = 2 * np.pi * (rng.random() + rng.random() * np.linspace(0, 1, Y.size))
    return Y * (1 + WRONG * 2**0.5 * np.sin(phases).reshape(Y.shape))


def campaigns(case: Case, seed: int) -> dict:
    """Calibrates to one truth from aimed runs, and from runs over the whole box."""
    simulator, grid = NAMED[case.name], case.grid()
    rng = np.random.default_rng([seed, CASES.index(case)])
    theta, sd = rng.random(2), NOISE * np.ptp(grid)
    Y, row = rng.normal(simulator(case.points(theta)), sd), {}
    for task in ("aimed", "box"):
        design = unit_design(simulator, seed)
        if task == "aimed":
            design.observe(case.sheet(Y), sd)
        design.run(lambda x: simulator(x), 15 * simulator.dim, progress=False)
        row[task] = own = _calibrated(design, theta, case.sheet(Y), sd)
        own["widths"] = (own["widths"] / _true_widths(grid, Y, sd)).tolist()
    case = case._replace(rows=ROWS if case.rows > 1 else 1)
    for theta in rng.random((TRUTHS, 2)):
        exact = simulator(case.points(theta))
        wrong = case.sheet(rng.normal(_smoothly_wrong(exact, rng), sd / 10))
        tasks = {
            "learned": _calibrated(design, theta, case.sheet(rng.normal(exact, sd))),
            "stated": _calibrated(design, theta, wrong, sd / 10, discrepancy=WRONG),
            "unstated": _calibrated(design, theta, wrong, sd / 10),
        }
        for task, scores in tasks.items():
            for name, score in scores.items():
                row.setdefault(task, {}).setdefault(name, []).extend(np.ravel(score).tolist())
    return row


def meshes(solver: Meshed, seed: int) -> dict:
    """Calibrates a coarse mesh to a sheet from a fine one, whose error is learned."""

    def coarse(x0: float, x1: float) -> dict:
        return dict(zip("uy", solver.solve(x0, x1, solver.coarse), strict=True))

    design = tg.SequentialDesign(unit_box(2), seed, axes={"y": "u"}).run(coarse, 25, progress=False)
    rng = np.random.default_rng([seed, MESHED.index(solver)])
    theta, u = rng.uniform(0.1, 0.9, 2), np.linspace(0.05, 0.95, 20)
    fine, rough = (np.interp(u, *solver.solve(*theta, n)) for n in (solver.fine, solver.coarse))
    sheet = {"u": u, "y": rng.normal(fine, 0.002 * np.ptp(fine))}
    return {
        "wrong": float(np.sqrt(np.mean((fine / rough - 1) ** 2))),
        "stated": _calibrated(design, theta, sheet, discrepancy=WRONG),
        "unstated": _calibrated(design, theta, sheet),
    }


def report(results: Results, seeds: range) -> None:
    def rows_of(names: list[str]) -> list[tuple[str, list[dict]]]:
        each = [(name, results.rows(seeds, simulator=name)) for name in names]
        return [*each, ("all", [row for _, rows in each for row in rows])]

    def count(rows: list[dict], task: str, what: str = "held") -> str:
        marks = np.hstack([row[task][what] for row in rows])
        return f"{marks.sum()} of {len(marks)}"

    def width(rows: list[dict], task: str) -> str:
        widths = np.hstack([row[task]["widths"] for row in rows])
        return f"{np.median(widths):.2f} ({widths.max():.1f})"

    cases = rows_of([case.name for case in CASES])
    titles = ["aimed: hold", "width (worst)", "whole box: hold", "width (worst)"]
    results.print_table(
        ["runs", *titles],
        [[k, *(f(rows, t) for t in ("aimed", "box") for f in (count, width))] for k, rows in cases],
    )
    titles = ["stated: hold", "not stated: hold", "and warn"]

    def wrong(rows: list[dict]) -> list[str]:
        return [count(rows, "stated"), count(rows, "unstated"), count(rows, "unstated", "warned")]

    results.print_table(
        ["errors", "learned sd: hold", *(f"discrepancy {own}" for own in titles[:1]), *titles[1:]],
        [[name, count(rows, "learned"), *wrong(rows)] for name, rows in cases],
    )
    results.print_table(
        ["coarse mesh", "its error", f"5% {titles[0]}", *titles[1:]],
        [
            [name, f"{np.mean([row['wrong'] for row in rows]):.1%}", *wrong(rows)]
            for name, rows in rows_of([own.solve.__name__ for own in MESHED])
        ],
    )


def main() -> None:
    args = parser("calibration", __doc__).parse_args()
    results, seeds = open_results(args), seed_range(args)
    warnings.simplefilter("ignore")
    for seed in seeds:
        for case in CASES:
            results.ensure(partial(campaigns, case, seed), simulator=case.name, seed=seed)
        for own in MESHED:
            results.ensure(partial(meshes, own, seed), simulator=own.solve.__name__, seed=seed)
    report(results, seeds)


if __name__ == "__main__":
    main()
