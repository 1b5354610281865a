"""The emulator at work: Sobol indices, and the frozen and exported forms."""

from __future__ import annotations

import math
import tempfile
from functools import partial
from statistics import mean

import numpy as np
import onnxruntime
import torch
from scipy import stats

import torchgradent as tg
from benchmarks import simulators as real
from benchmarks.measuring import hypercube, seconds, unit_design
from benchmarks.results import open_results, parser, seed_range

FROZEN = "steam_enthalpy", "flash_vapour", "tube_column", "power_price"


@real.base.over(*[(-math.pi, math.pi)] * 3)
def ishigami(x, y, z):
    return math.sin(x) * (1 + 0.1 * z**4) + 7 * math.sin(y) ** 2


def fitted(simulator: real.Simulator, n: int, seed: int) -> tg.SequentialDesign:
    X, design = hypercube(n, simulator.dim, seed), unit_design(simulator, seed)
    design.tell(X, simulator(X))
    return design


def indices(simulator: real.Simulator, seed: int) -> dict:
    def on_the_simulator() -> np.ndarray:
        options = {"n": 2**14, "dists": [stats.uniform()] * simulator.dim, "rng": 0}
        found = stats.sobol_indices(func=lambda U: simulator(U.T), **options)
        return np.r_[found.first_order, found.total_order]

    truth = real.cached(f"{simulator.name}-sobol", on_the_simulator)
    found = tg.analysis.sensitivity(fitted(simulator, 200, seed))
    estimates = [*found.first.values(), *found.total.values()]
    centre, lower, upper = np.array([(e.mean, e.lower, e.upper) for e in estimates]).T
    held = (lower - 1e-3 <= truth) & (truth <= upper + 1e-3)  # The truth is sampled too.
    return {"worst": float(abs(centre - truth).max()), "held": float(held.mean())}


def forms(simulator: real.Simulator, seed: int) -> dict:
    design, U = fitted(simulator, min(40 * simulator.dim, 200), seed), simulator.test_set[0]
    frozen, X, expected = design.model.freeze(), torch.from_numpy(U), design.predict(U)["y"]
    with tempfile.TemporaryDirectory() as folder:
        tg.export(design, f"{folder}/a.onnx")
        run = partial(onnxruntime.InferenceSession(f"{folder}/a.onnx").run, None, {"X": U})
    means, sds = (column[:, 0] for column in run())
    return {
        "mean / both": seconds(lambda: frozen(X), 3) / seconds(lambda: frozen.moments(X), 3),
        "ONNX, ms a point": 1e3 * seconds(run) / len(U),
        "its mean, off by": float(abs(means - expected.mean).max() / np.ptp(expected.mean)),
        "its sd": float(abs(sds / expected.sd - 1).max()),
    }


def main() -> None:
    args = parser("answers", __doc__, seeds=2).parse_args()
    results, seeds = open_results(args), seed_range(args)

    def rows(task, simulator: real.Simulator, seeds: range = seeds) -> list[dict]:
        key = {"task": task.__name__, "simulator": simulator.name}
        for seed in seeds:
            results.ensure(partial(task, simulator, seed), **key, seed=seed)
        return results.rows(seeds, **key)

    table = []
    for simulator in (
        ishigami,
        real.NAMED["two_phase_pipe"],
        real.NAMED["power_price"],
        real.NAMED["etalon"],
    ):
        found = rows(indices, simulator)
        table.append(
            [simulator.name, max(r["worst"] for r in found), mean(r["held"] for r in found)]
        )
    results.print_table(["Sobol indices", "largest error", "intervals that hold"], table)

    found = [rows(forms, real.NAMED[name], seeds[:1])[0] for name in FROZEN]
    names = ["simulator", *list(found[0])[3:]]
    results.print_table(names, ([row[name] for name in names] for row in found))


if __name__ == "__main__":
    main()
