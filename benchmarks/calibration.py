"""Calibration of two inputs, against the posterior on a grid of the simulator itself."""

from __future__ import annotations

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import torchgradent as tg
from benchmarks.measuring import unit_design
from benchmarks.results import open_results, parser, seed_range
from benchmarks.simulators import NAMED, cached

# The grid's side, the measurements' error as a share of the range, and the truths for each seed.
SIDE, NOISE, TRUTHS = 160, 0.03, 2


class Case(NamedTuple):
    """The `swept` input takes `rows` values. Any other that is known is at the middle."""

    name: str
    unknown: tuple[int, int]
    swept: int
    rows: int
    budget: int

    def points(self, theta: np.ndarray) -> np.ndarray:
        U = np.full((self.rows, NAMED[self.name].dim), 0.5)
        U[:, self.swept], U[:, self.unknown] = (np.arange(self.rows) + 0.5) / self.rows, theta
        return U


CASES = [
    Case("snap_through", (1, 3), 0, 6, 90),
    Case("etalon", (1, 2), 0, 5, 120),
    Case("tuned_damper", (1, 2), 0, 3, 120),
    Case("waterflood", (0, 2), 1, 1, 90),
]


def _interval(marginal: np.ndarray) -> np.ndarray:
    return np.interp([0.025, 0.975], np.r_[0, marginal.cumsum()], np.linspace(0, 1, SIDE + 1))


def compared(case: Case, design: tg.SequentialDesign, rng: np.random.Generator) -> dict:
    simulator, places = NAMED[case.name], (np.arange(SIDE) + 0.5) / SIDE
    every = lambda: np.array([[simulator(case.points((a, b))) for b in places] for a in places])  # noqa: E731
    grid = cached(f"calibration-{case.name}", every).reshape(SIDE, SIDE, -1)
    theta, sd = rng.random(2), NOISE * np.ptp(grid)
    Y = rng.normal(simulator(U := case.points(theta)), sd)
    known = [j for j in range(simulator.dim) if j not in case.unknown]
    rows = [{f"x{j}": u[j] for j in known} | {"y": y} for u, y in zip(U, Y, strict=True)]
    fit = tg.analysis.calibrate(design, rows, sd)

    squares = (((grid - Y.ravel()) / sd) ** 2).sum(-1)
    posterior = (density := np.exp((squares.min() - squares) / 2)) / density.sum()
    found = [fit.inputs[f"x{j}"] for j in case.unknown]
    widths = [np.ptp(_interval(posterior.sum(1 - i))) for i in range(2)]
    # A mode is a connected part of the posterior, with a twentieth of its mass or more.
    labels, count = ndimage.label(ndimage.binary_dilation(density > 0.01, iterations=2))
    cells = tuple((SIDE * fit.samples[f"x{j}"]).astype(int).clip(0, SIDE - 1) for j in case.unknown)
    modes = [k for k in range(1, count + 1) if posterior[labels == k].sum() > 0.05]
    return {
        "held": [bool(own.lower <= t <= own.upper) for own, t in zip(found, theta, strict=True)],
        "widths": [(own.upper - own.lower) / w for own, w in zip(found, widths, strict=True)],
        "found": [bool(np.mean(labels[cells] == k) > 0.01) for k in modes],
    }


def measure(case: Case, seed: int) -> dict:
    simulator, rng = NAMED[case.name], np.random.default_rng(seed)
    design = unit_design(simulator, seed).run(lambda x: simulator(x), case.budget, progress=False)
    found = [compared(case, design, rng) for _ in range(TRUTHS)]
    return {name: [value for row in found for value in row[name]] for name in found[0]}


def main() -> None:
    args = parser("calibration", __doc__).parse_args()
    results, seeds, table = open_results(args), seed_range(args), []
    warnings.simplefilter("ignore")
    for case in CASES:
        for seed in seeds:
            results.ensure(partial(measure, case, seed), simulator=case.name, seed=seed)
        held, widths, found = (
            np.concatenate(results.column(name, seeds, simulator=case.name))
            for name in ("held", "widths", "found")
        )
        counts = [f"{marks.sum()} of {len(marks)}" for marks in (held, found)]
        table.append([case.name, case.budget, *counts, np.median(widths), widths.max()])
    header = ["simulator", "runs", "intervals that hold", "modes found"]
    results.print_table([*header, "width / the true posterior's", "at worst"], table)


if __name__ == "__main__":
    main()
