"""The tasks that can measure any commit. They use whichever torchgradent is first on the path.

As a program, it reads a job from each line of its input, and answers with a line of scores.
In those, `seconds` is processor time without the simulator's, and other times are by the clock.
"""

from __future__ import annotations

import json
import resource
import sys
import time
import warnings
from collections.abc import Sequence
from functools import partial
from types import SimpleNamespace

import numpy as np
import torch

import torchgradent as tg
from benchmarks import faulty, uses
from benchmarks.generated import answers
from benchmarks.measuring import fixed_runs, hypercube, scores, seconds, unit_design
from benchmarks.simulators import NAMED, Simulator, cached, latin_hypercube
from benchmarks.simulators.xfoil import aerofoil


def _fit(
    simulator: Simulator, seed: int, X: np.ndarray, y: np.ndarray, **options
) -> tuple[tg.SequentialDesign, dict]:
    """Returns a design that is fitted to these runs, with its times and scores."""
    design = unit_design(simulator, seed, **options)
    start = time.process_time()
    design.tell(X, y)
    row = {"fit": seconds(lambda: design.model), "seconds": time.process_time() - start}
    return design, row | scores(design, simulator) | {"estimate": design.estimate_error()}


def _error(simulator: Simulator, seed: int, X: np.ndarray, y: np.ndarray, **options) -> float:
    return _fit(simulator, seed, X, y, **options)[1]["error"]


def _step_times(model, candidates: torch.Tensor) -> dict:
    """Times one GradEnt step on the candidates, and a prediction at one point."""
    points = iter(candidates.split(1))

    def step() -> object:
        criterion = tg.GradEnt(model, tg.estimate_threshold(model, candidates))
        return tg.optimize_acqf_pareto(criterion, 1, candidates)

    return {"step": seconds(step), "point": seconds(lambda: model.posterior(next(points)).mean, 41)}


def fixed(
    simulator: Simulator, seed: int, n: int = 0, candidates: int = 0, add: bool = False
) -> dict:
    """Fits a Latin hypercube of runs, and scores the fit.

    Args:
        n: The number of runs. By default it is the simulator's `fixed_size`.
        candidates: If given, a GradEnt step on so many candidates is timed too.
        add: Whether to time the update for one more run, which the design chooses.
    """
    design, row = _fit(simulator, seed, *fixed_runs(simulator, seed, n))
    if candidates:
        row |= _step_times(design.model, hypercube(candidates, simulator.dim, seed + 1))
    if add:
        x = design.ask().numpy()  # An update starts from the model behind the last proposal.
        design.tell(x, simulator(x))
        row["add"] = seconds(partial(design.predict, x))
    return row | {"gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}


def _straddle(model, level: float, X: torch.Tensor) -> torch.Tensor:
    posterior = model.posterior(X)
    return (1.96 * posterior.variance.sqrt() - (posterior.mean - level).abs()).flatten()


def _wrong_side(design: tg.SequentialDesign, simulator: Simulator) -> float:
    U, truth = simulator.test_set
    above = design.predict(U)["y"].mean > simulator.level
    return float(np.mean(above != (truth > simulator.level)))


def _sure_and_wrong(design: tg.SequentialDesign, simulator: Simulator) -> float:
    """Returns the share of the box that is on the wrong side of the level at 99% confidence."""
    U, truth = simulator.test_set
    chances = tg.analysis.prob_above(design, U, simulator.level)
    return float(np.mean(np.abs(chances - (truth > simulator.level)) > 0.99))


def _overlap(design: tg.SequentialDesign, simulator: Simulator) -> float:
    """Compares the map with where the true slope is at least half its 99th percentile."""
    threshold = np.quantile(simulator.slopes, 0.99) / 2
    mapped = design.prob_sharp(simulator.test_set[0], threshold).numpy() > 0.5
    true = simulator.slopes >= threshold
    return float((mapped & true).sum() / (mapped | true).sum())


def campaign(
    simulator: Simulator,
    seed: int,
    sizes: Sequence[int] = (),
    maps: bool = False,
    refit: bool = True,
    **options,
) -> dict:
    """Runs a campaign. Its scores are those of its last stage, and `stages` has every stage's.

    Args:
        sizes: The numbers of runs at which it is scored. By default they are a third, two thirds
            and all of the simulator's budget after the starting design.
        maps: Whether to score the cliff, its map and the simulator's level too.
        refit: Whether to score a fresh fit to the campaign's runs too.
        options: These go to the design. The strategy may also be `"straddle"`.
    """
    start = 5 * simulator.dim
    sizes = sizes or [start + (simulator.budget - start) * third // 3 for third in (1, 2, 3)]
    if options.get("strategy") == "straddle":
        options["strategy"] = lambda model, _: partial(_straddle, model, simulator.level)
    design = unit_design(simulator, seed, **options)
    cliff = simulator.slopes >= np.quantile(simulator.slopes, 0.9) if maps else None
    row = {"campaign": 0.0, "seconds": 0.0, "stages": {}}

    def run(x: torch.Tensor) -> float:
        before = time.process_time()
        y = float(simulator(x))
        row["seconds"] -= time.process_time() - before
        return y

    for n in sorted(sizes):
        before = time.process_time()
        row["campaign"] += seconds(lambda n=n: design.run(run, n, progress=False).model)
        row["seconds"] += time.process_time() - before
        stage = scores(design, simulator, cliff) | {"estimate": design.estimate_error()}
        stage["sure_and_wrong"] = _sure_and_wrong(design, simulator)
        if maps:
            stage["wrong_side"] = _wrong_side(design, simulator)
        row["stages"][n] = stage
    if maps:
        row["overlap"] = _overlap(design, simulator)
    if refit:
        row["fresh_error"] = _error(simulator, seed, design.train_X.numpy(), design.train_Y.numpy())
    return stage | row


def many(simulator: Simulator, seed: int) -> dict:
    """Fits 300 runs in 50 inputs, of which the simulator's are the first.

    The error is also given for those inputs alone, and for a Matern GP on them all.
    """
    d = simulator.dim
    U, truth = simulator.test_set
    X = latin_hypercube(300, 50, seed)
    y = cached(f"{simulator.name}-many-{seed}", lambda: simulator(X[:, :d]))
    others = latin_hypercube(len(U), 50 - d, seed + 1)
    padded = SimpleNamespace(dim=50, test_set=(np.hstack([U, others]), truth))
    return _fit(padded, seed, X, y)[1] | {
        "alone_error": _error(simulator, seed, X[:, :d], y),
        "stationary_error": _error(padded, seed, X, y, model="stationary"),
    }


TASKS = {"fixed": fixed, "campaign": campaign, "many": many, "generated": answers.measure}
TASKS |= faulty.TASKS | uses.TASKS


def measure(
    task: str, seed: int, simulator: str | None = None, without: Sequence[str] = (), **options
) -> dict:
    """Runs one job, with the steps that `without` names switched off.

    A task that draws its own simulator from the seed is given none.
    """
    given = [(NAMED | {"aerofoil": aerofoil})[simulator]] if simulator else []
    run = partial(TASKS[task], *given, seed, **options)
    if simulator in NAMED:
        # A first run loads the simulator's libraries, which must not be timed.
        NAMED[simulator](latin_hypercube(1, NAMED[simulator].dim, 0))
    if not without:
        return run()
    # The switches name private parts of the package, which an older commit may not have.
    from benchmarks import switches

    with switches.without(*without):
        return run()


def main() -> None:
    warnings.simplefilter("ignore")
    # A first model loads the package's modules, which must not be timed.
    X = hypercube(12, 2, 0)
    tg.SingleTaskDeepGP(X, X.sum(-1))
    for line in sys.stdin:
        print(json.dumps(measure(**json.loads(line))), flush=True)


if __name__ == "__main__":
    main()
