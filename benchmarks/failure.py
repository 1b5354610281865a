"""The chance of failure under normal inputs, against AK-MCS on a Matérn GP.

Each real simulator is centred on a safe design, with a spread that sets the probability's size.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import stats
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import torchgradent as tg
from benchmarks.results import Results, open_results, parser, seed_range, typical, with_interval
from benchmarks.simulators import NAMED, Simulator, cached

SLOW = "ignited", "toggle_switch", "stirred_tank", "power_price"


@dataclass(frozen=True)
class System:
    """It fails where its `margin`, at `n x d` standard normal inputs, is above 0."""

    name: str
    dim: int
    budget: int
    margin: Callable[[np.ndarray], np.ndarray]

    @cached_property
    def truth(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An importance sample of the simulator itself: points, weights, and marks of failure."""

        def sample() -> np.ndarray:
            rng, centres = np.random.default_rng(0), np.zeros((1, self.dim))
            for count, sd in ((2**11, 2.5), (2**11, 1.0), (2**14 if self.dim > 2 else 2**17, 1.0)):
                normal = stats.qmc.MultivariateNormalQMC(np.zeros(self.dim), seed=count).random(
                    count
                )
                Z = centres.repeat(count // len(centres), 0) + sd * normal
                density = logsumexp(
                    -cdist(Z, centres, "sqeuclidean") / 2 / sd**2, 1, 1 / len(centres)
                )
                weights = np.exp(-(Z**2).sum(1) / 2 - density) * sd**self.dim / count
                odds = np.sqrt(weights) * (fails := self.margin(Z) > 0)
                centres = 0.9 * Z[rng.choice(count, 256, p=odds / odds.sum())]
            return np.c_[Z, weights, fails]

        table = cached(f"failure-{self.name}", sample)
        return table[:, :-2], table[:, -2], table[:, -1] > 0

    @cached_property
    def replicates(self) -> np.ndarray:
        """Eight estimates of the probability. The emulator's intervals can be a hundredth wide, so
        these are from quasi-random points about the middles of a few clusters of failures."""

        def sample() -> np.ndarray:
            (Z, weights, fails), found = self.truth, []
            rng = np.random.default_rng(0)
            typical = Z[rng.choice(len(Z), 4096, p=weights * fails / (weights @ fails))]
            centres = kmeans2(typical, 4, minit="++", rng=0)[0]
            for _ in range(8):
                normals = [stats.qmc.MultivariateNormalQMC(c, seed=rng) for c in centres]
                Z = np.concatenate([normal.random(self.size // 32) for normal in normals])
                density = logsumexp(-cdist(Z, centres, "sqeuclidean") / 2, 1, 1 / 4)
                found.append(np.mean(np.exp(-(Z**2).sum(1) / 2 - density) * (self.margin(Z) > 0)))
            return np.array(found)

        return cached(f"probability-{self.name}", sample)

    @property
    def size(self) -> int:
        return 2**16 if self.name in SLOW else 2**19

    @property
    def probability(self) -> float:
        return float(self.replicates.mean())

    def misclassified(self, predict: Callable[[np.ndarray], np.ndarray]) -> float:
        Z, weights, fails = self.truth
        rows = slice(2**15)
        wrong = weights[rows] @ ((predict(Z[rows]) > 0) != fails[rows])
        return max(float(wrong / (weights[rows] @ fails[rows])), 0.01)


def four_branch(Z: np.ndarray) -> np.ndarray:
    along, across = Z.sum(1), Z[:, 0] - Z[:, 1]
    return -np.minimum(3 + 0.1 * across**2 - abs(along) / 2**0.5, 6 / 2**0.5 - abs(across))


def centred(simulator: Simulator, index: float, budget: int, side: int = 1) -> System:
    """It fails on one `side` of its level, at about `index` standard deviations from its centre."""
    name = simulator.name

    def excess(U: np.ndarray) -> np.ndarray:
        return side * (simulator(U.clip(0, 1)) - simulator.level)

    def nominal() -> np.ndarray:
        U, y = simulator.test_set
        safe = side * (y - simulator.level) < 0
        inner = U[safe][np.argsort(abs(U[safe] - 0.5).max(1))[:64]]
        centre = inner[np.argsort(KDTree(U[~safe]).query(inner)[0])[40]]
        near, rng = U[~safe], np.random.default_rng(0)
        for _ in range(12):  # Closes in on the nearest failure.
            near = near[np.argsort(((near - centre) ** 2).sum(1))[:16]]
            gap = np.linalg.norm(near[0] - centre)
            tried = centre + 0.9 * (near.repeat(8, 0) - centre)
            tried += rng.normal(0, 0.2 * gap / len(centre) ** 0.5, tried.shape)
            near = np.r_[near, tried[excess(tried) > 0]]
        return np.r_[centre, gap]

    def margin(Z: np.ndarray) -> np.ndarray:
        *centre, gap = cached(f"centre-{name}-{side}", nominal)
        return excess(centre + gap / index * Z)

    return System(name, simulator.dim, budget, margin)


FOUR_BRANCH, FOUR_BRANCH_TRUTH = System("four_branch", 2, 60, four_branch), 4.457e-3
TUNING = [
    centred(NAMED["steam_enthalpy"], 4.0, 40),
    centred(NAMED["stirred_tank"], 3.5, 60),
    centred(NAMED["pipe_friction"], 3.0, 60),
    centred(NAMED["power_price"], 3.0, 100),
]
REPORTING = [
    centred(NAMED["coolant_viscosity"], 4.2, 40),
    centred(NAMED["snap_through"], 3.7, 70),
    centred(NAMED["toggle_switch"], 2.4, 100),
    centred(NAMED["ignited"], 3.1, 60),
    centred(NAMED["tunnel_diode"], 2.6, 60),
    centred(NAMED["tube_column"], 3.7, 100, -1),
]


def normal_inputs(d: int) -> dict:
    return {f"z{i}": stats.norm() for i in range(d)}


def campaign(system: System, seed: int, budget: int) -> tg.SequentialDesign:
    return go_on(tg.SequentialDesign(normal_inputs(system.dim), seed, level=0.0), system, budget)


def go_on(design: tg.SequentialDesign, system: System, budget: int) -> tg.SequentialDesign:
    return design.run(lambda z: float(system.margin(z.numpy()[None])[0]), budget, progress=False)


def ours(system: System, seed: int) -> dict:
    design = campaign(system, seed, 40 if system is FOUR_BRANCH else system.budget)
    row = {"early": tg.analysis.exceedance(design, 0.0).mean} if system is FOUR_BRANCH else {}
    found = tg.analysis.exceedance(go_on(design, system, system.budget), 0.0)
    row["misclassified"] = system.misclassified(lambda Z: design.predict(Z)["y"].mean)
    return row | {"mean": found.mean, "lower": found.lower, "upper": found.upper}


def ak_mcs(system: System, seed: int) -> dict:
    """From our starting runs. Its population is the true sample, thinned to be like a Monte Carlo
    one with a thousand failures."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    (Z, weights, fails), start = system.truth, campaign(system, seed, 5 * system.dim)
    kept = np.random.default_rng(seed).random(len(Z)) < 1000 * weights / (weights @ fails)
    population, X, y = Z[kept][:8192], start.train_X.numpy(), start.train_Y.numpy()[:, 0]
    kernel = kernels.ConstantKernel() * kernels.Matern(np.full(system.dim, 3.0), (0.05, 1e3), 2.5)
    while True:
        restarts = 2 * (len(X) % 10 == 0)
        gp = GaussianProcessRegressor(
            kernel, alpha=1e-8, n_restarts_optimizer=restarts, normalize_y=True, random_state=seed
        )
        kernel = gp.fit(X, y).kernel_
        if len(X) == system.budget:
            return {"misclassified": system.misclassified(gp.predict)}
        mean, sd = gp.predict(population, return_std=True)
        row = (abs(mean) / sd.clip(min=1e-12)).argmin()
        X, y = np.r_[X, population[[row]]], np.r_[y, system.margin(population[[row]])]
        population = np.delete(population, row, 0)


def report(results: Results, seeds: range) -> None:
    rows = results.rows(seeds, system=FOUR_BRANCH.name, method="torchgradent")
    errors = [[abs(row[k] / FOUR_BRANCH_TRUTH - 1) for row in rows] for k in ("early", "mean")]
    table = [[n, np.mean(own), max(own)] for n, own in zip((40, 60), errors, strict=True)]
    results.print_table(["four-branch, runs", "mean relative error", "worst"], table)
    table = []
    for system in REPORTING:
        ours, rival = (results.rows(seeds, system=system.name, method=m) for m in METHODS)
        wrong = [typical(row["misclassified"] for row in rows) for rows in (ours, rival)]
        held = sum(row["lower"] <= system.probability <= row["upper"] for row in ours)
        widths = [row["upper"] / max(row["lower"], 1e-12) for row in ours]
        table.append([system.name, system.dim, system.budget, system.probability, *wrong])
        errors = [abs(row["mean"] / system.probability - 1) for row in ours]
        table[-1] += [wrong[0] / wrong[1], f"{np.median(errors):.1%} ({max(errors):.1%})"]
        table[-1] += [f"{held} of {len(ours)}", np.median(widths), max(widths)]
    table.append(["all", *[""] * 5, with_interval(np.array([row[6] for row in table]))])
    header = ["simulator", "inputs", "runs", "P", "misclassified / P", "AK-MCS", "ratio"]
    header.append("error of P (worst)")
    results.print_table([*header, "intervals that hold", "upper / lower", "at worst"], table)


METHODS = {"torchgradent": ours, "AK-MCS": ak_mcs}


def main() -> None:
    flags = parser("failure", __doc__)
    flags.add_argument("--only", nargs="*", choices=METHODS, default=METHODS, help="what to run")
    flags.set_defaults(first_seed=105)  # The five before were seen while the intervals were set.
    args = flags.parse_args()
    results, seeds = open_results(args), seed_range(args)
    warnings.simplefilter("ignore")
    for seed in seeds:
        for system in (FOUR_BRANCH, *REPORTING):
            for method in args.only:
                key = {"system": system.name, "method": method, "seed": seed}
                results.ensure(partial(METHODS[method], system, seed), **key)
    results.require_rows(seeds)
    report(results, seeds)


if __name__ == "__main__":
    main()
