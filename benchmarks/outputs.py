"""Several outputs, curves, choices and noise, each against fitting the simple way."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood

import torchgradent as tg
from benchmarks import simulators as real
from benchmarks.measuring import unit_box
from benchmarks.results import open_results, parser, seed_range

FLUIDS = ["Propane", "R134a", "Ammonia"]
COMPONENTS = 16


def error(mean: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((mean - truth) ** 2)) / np.ptp(truth))


def covered(prediction, truth: np.ndarray) -> float:
    return float(np.mean((prediction.lower <= truth) & (truth <= prediction.upper)))


def fitted(X, Y, seed: int, bounds=None, **options) -> tuple[tg.SequentialDesign, float]:
    """A design that has been told these runs, and the seconds that its fit took."""
    design = tg.SequentialDesign(bounds or unit_box(len(X[0])), seed, **options)
    design.tell(X, Y)
    start = time.perf_counter()
    assert design.model is not None
    return design, time.perf_counter() - start


def botorch_mean(X: np.ndarray, y: np.ndarray, U: np.ndarray, exact: bool) -> np.ndarray:
    """Of BoTorch's own GP, or for exact data of a Matern GP whose noise may be far lower."""
    options = {}
    if exact:
        options["covar_module"] = get_covar_module_with_dim_scaled_prior(X.shape[1], None, False)
        options["likelihood"] = GaussianLikelihood(None, GreaterThan(1e-7, initial_value=1e-3))
    gp = SingleTaskGP(torch.from_numpy(X), torch.from_numpy(y)[:, None], **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    return gp.posterior(torch.from_numpy(U)[:, None]).mean.flatten().detach().numpy()


def unrelated(U: np.ndarray) -> np.ndarray:
    """Three real responses on one square, each with its sharp feature somewhere else."""
    turned = np.column_stack([U[:, 1], 1 - U[:, 0]])
    parts = (
        real.NAMED["steam_enthalpy"](U),
        real.NAMED["supercritical_cp"](turned),
        real.NAMED["refrigerant_density"](1 - turned[:, ::-1] ** 2),
    )
    return np.column_stack(parts)


def several(simulator: Callable, seed: int) -> dict[str, float]:
    X, U = real.latin_hypercube(80, 2, seed), real.NAMED["steam_props"].test_set[0]
    Y, truth = simulator(X), simulator(U)
    names = [f"y{j}" for j in range(Y.shape[1])]
    design, seconds = fitted(X, Y, seed, outputs=names)
    together, apart = design.predict(U), [fitted(X, y, seed) for y in Y.T]
    ratios = [
        error(together[name].mean, y) / error(alone.predict(U)["y"].mean, y)
        for name, y, (alone, _) in zip(names, truth.T, apart, strict=True)
    ]
    return {
        "error": geometric_mean(ratios),
        "time": seconds / np.mean([t for _, t in apart]),
        "coverage": min(covered(together[n], y) for n, y in zip(names, truth.T, strict=True)),
    }


def campaign(seed: int, budget: int = 60) -> dict[str, float]:
    (U, truth), names = real.NAMED["steam_props"].test_set, list("abcd")
    design = tg.SequentialDesign(unit_box(2), seed, outputs=names)
    together = design.run(real.NAMED["steam_props"], budget, progress=False).predict(U)
    ratios = {}
    for j, name in enumerate(names):
        own = tg.SequentialDesign(unit_box(2), seed)
        own.run(lambda x, j=j: real.NAMED["steam_props"](x)[j], budget, progress=False)
        alone = error(own.predict(U)["y"].mean, truth[:, j])
        ratios[f"output {j}"] = error(together[name].mean, truth[:, j]) / alone
    return ratios


def curve(simulator: real.Simulator, seed: int) -> dict[str, float]:
    X, (U, truth) = real.latin_hypercube(80, simulator.dim, seed), simulator.test_set
    Y, U, truth = simulator(X), U[:512], truth[:512]
    design, seconds = fitted(X, Y, seed)
    ours = design.predict(U)["y"]
    axes = np.linalg.svd(Y - Y.mean(0), full_matrices=False)[2][:COMPONENTS]
    scores = ((Y - Y.mean(0)) @ axes.T).T
    one_fit = fitted(X, scores[0], seed)[1]

    def against(means: list[np.ndarray]) -> float:
        """The rival keeps whichever number of components turns out best."""
        rebuilt = (Y.mean(0) + np.transpose(means[:k]) @ axes[:k] for k in range(1, len(axes) + 1))
        return error(ours.mean, truth) / min(error(mean, truth) for mean in rebuilt)

    return {
        "against Matern": against([botorch_mean(X, score, U, True) for score in scores]),
        "coverage": covered(ours, truth),
        "time": seconds / one_fit,
    }


def hundred(seed: int) -> dict[str, float]:
    """The values of a curve, shuffled and rescaled, and so not known to be one."""
    X, generator = real.latin_hypercube(200, 4, seed), np.random.default_rng(seed)
    Y = generator.permutation(real.NAMED["ignition"](X), axis=1) * 10 ** generator.uniform(
        -3, 3, 100
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds = fitted(X, Y, seed, outputs=[f"y{j}" for j in range(100)])[1]
        return {"time": seconds / fitted(X, Y[:, 0], seed)[1]}


def fluids(each: int, seed: int) -> dict[str, float]:
    U, runs = (
        real.NAMED["steam_props"].test_set[0],
        [real.latin_hypercube(each, 2, 3 * seed + k) for k in range(3)],
    )
    outputs = [
        real.NAMED["refrigerant_density"](X, fluid=f) for X, f in zip(runs, FLUIDS, strict=True)
    ]
    points = [[*x, fluid] for X, fluid in zip(runs, FLUIDS, strict=True) for x in X]
    design, _ = fitted(
        points, np.concatenate(outputs), seed, unit_box(2) | {"fluid": tg.Choice(FLUIDS)}
    )
    ratios = []
    for X, y, fluid in zip(runs, outputs, FLUIDS, strict=True):
        truth = real.NAMED["refrigerant_density"](U, fluid=fluid)
        ours = design.predict({"x0": U[:, 0], "x1": U[:, 1], "fluid": fluid})["y"].mean
        ratios.append(error(ours, truth) / error(fitted(X, y, seed)[0].predict(U)["y"].mean, truth))
    return {"error": geometric_mean(ratios)}


def noise(seed: int) -> dict[str, float]:
    X, (U, truth) = real.latin_hypercube(100, 2, seed), real.NAMED["steam_enthalpy"].test_set
    y = real.NAMED["steam_enthalpy"](X) + np.random.default_rng(seed).normal(
        0, 0.05 * np.ptp(truth), len(X)
    )
    ours = fitted(X, y, seed, noisy=True)[0].predict(U)["y"]
    rival = error(botorch_mean(X, y, U, False), truth)
    return {"error": error(ours.mean, truth) / rival, "coverage": covered(ours, truth)}


CASES = {
    "shared": partial(several, real.NAMED["steam_props"]),
    "unrelated": partial(several, unrelated),
    "campaign": campaign,
    "ignition": partial(curve, real.NAMED["ignition"]),
    "boiling": partial(curve, real.NAMED["boiling_channel"]),
    "hundred": hundred,
    "fluids-40": partial(fluids, 40),
    "fluids-8": partial(fluids, 8),
    "noise": noise,
}


def main() -> None:
    flags = parser("outputs", __doc__, seeds=2)
    flags.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    args = flags.parse_args()
    results, seeds, table = open_results(args), seed_range(args), []
    for case in args.cases:
        for seed in seeds:
            results.ensure(partial(CASES[case], seed), case=case, seed=seed)
        for name in sorted(results.rows(seeds, case=case)[0].keys() - {"case", "seed"}):
            values = results.column(name, seeds, case=case)
            table.append([case, name, geometric_mean(values), min(values), max(values)])
    results.print_table(["case", "figure", "geometric mean", "least", "most"], table)


if __name__ == "__main__":
    main()
