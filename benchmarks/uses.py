"""The work that `speed` times, as a user meets it. Each task returns seconds by the clock."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

import torchgradent as tg
from benchmarks.measuring import fixed_runs, hypercube, seconds, unit_design
from benchmarks.simulators import Simulator
from torchgradent.report.page import page

# An optimiser evaluates an acquisition function at this many starts at once.
STARTS = 8


def _stock(X: torch.Tensor, y: torch.Tensor) -> SingleTaskGP:
    model = SingleTaskGP(X, y[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def _evaluation(criterion: Callable[[torch.Tensor], torch.Tensor], q: int, d: int) -> float:
    """Times a criterion with its gradient, at new points each time."""
    batches = iter(hypercube(21 * STARTS * q, d, 1).view(-1, STARTS, q, d))

    def evaluate() -> object:
        X = next(batches).clone().requires_grad_()
        return torch.autograd.grad(criterion(X).sum(), X)

    return seconds(evaluate, 21)


def in_botorch(simulator: Simulator, seed: int, n: int) -> dict:
    """Times a fit of `n` runs, a prediction, and three acquisition functions."""
    X, y = map(torch.from_numpy, fixed_runs(simulator, seed, n))
    d, test = simulator.dim, torch.from_numpy(simulator.test_set[0])
    ours = tg.SingleTaskDeepGP(X, y)
    row = {"fit": seconds(partial(ours.fit, seed))}
    row["predict"] = seconds(lambda: ours.posterior(test).variance, 3)
    with torch.no_grad():
        candidates = hypercube(5000, d, seed + 1)
        criterion = tg.GradEnt(ours, tg.estimate_threshold(ours, candidates))
        row["gradent"] = seconds(partial(criterion, candidates[:, None]), 3)
    for prefix, model in {"": ours, "stock_": _stock(X, y)}.items():
        torch.manual_seed(seed)
        sampler = SobolQMCNormalSampler(torch.Size([512]))
        row[prefix + "logei"] = _evaluation(LogExpectedImprovement(model, y.max()), 1, d)
        row[prefix + "lognei"] = _evaluation(qLogNoisyExpectedImprovement(model, X, sampler), 2, d)
    return row


@contextmanager
def _one_core_held() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as solver:
        try:
            yield
        finally:
            solver.kill()


def campaign_time(simulator: Simulator, seed: int, n: int) -> dict:
    """Times a campaign of `n` runs on a quiet machine, and while another process holds a core."""

    def run() -> object:
        design = unit_design(simulator, seed)
        return design.run(lambda x: float(simulator(x)), n, progress=False).model

    quiet = seconds(run)
    with _one_core_held():
        return {"campaign": quiet, "beside": seconds(run)}


def report_time(simulator: Simulator, seed: int, n: int) -> dict:
    """Times the report of a fitted campaign of `n` runs, with a second output that is smooth."""
    X, y = fixed_runs(simulator, seed, n)
    design = unit_design(simulator, seed)
    design.tell(X, {"y": y, "z": (X[:, 0] + X[:, 1] ** 2) * (1 + X[:, -1])})
    design.predict(X[:1])
    return {"report": seconds(partial(page, design, "report"))}


TASKS = {task.__name__: task for task in (in_botorch, campaign_time, report_time)}
