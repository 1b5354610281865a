"""Optimisers. Each spends a problem's budget, and gives the best value that it ran.

A rival that has no model of failure is told the worst value so far for a failed run.
"""

from __future__ import annotations

import logging
import math
import warnings

import numpy as np
import torch

import torchgradent as tg
from benchmarks.edges import Problem
from benchmarks.measuring import unit_box
from benchmarks.simulators import latin_hypercube


def design_for(problem: Problem, seed: int, **options) -> tg.SequentialDesign:
    limits = [f"c{j}" for j in range(problem.limits)]
    design = tg.SequentialDesign(
        unit_box(problem.dim),
        seed,
        outputs=["y", *limits],
        objective="y",
        outcome_constraints=[f"{name} <= 0" for name in limits],
        **options,
    )
    return design.run(lambda x: problem.run(x.numpy()), problem.budget, progress=False)


def ours(problem: Problem, seed: int) -> float:
    try:
        return design_for(problem, seed).best().outputs["y"].mean
    except RuntimeError:
        return -math.inf


def _imputed(Y: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(Y), np.nanmin(Y) if np.isfinite(Y).any() else 0.0, Y)


def ax(problem: Problem, seed: int) -> float:
    """With its defaults."""
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig

    logging.disable(logging.WARNING)
    names, limits = [f"x{i}" for i in range(problem.dim)], [f"c{j}" for j in range(problem.limits)]
    client, best, seen = Client(random_seed=seed), -math.inf, []
    client.configure_experiment([RangeParameterConfig(k, (0.0, 1.0), "float") for k in names])
    client.configure_optimization("y", [f"{name} <= 0" for name in limits])
    for _ in range(problem.budget):
        ((index, setting),) = client.get_next_trials(1).items()
        values = problem.run(u := np.array([setting[name] for name in names]))
        best = max(best, problem.value(u))
        seen += values[:1] * math.isfinite(values[0])
        if not seen:
            client.mark_trial_failed(index)
            continue
        values[0] = values[0] if math.isfinite(values[0]) else min(seen) - 0.1 * np.ptp(seen)
        client.complete_trial(index, dict(zip(["y", *limits], map(float, values), strict=True)))
    return best


def matern(problem: Problem, seed: int) -> float:
    """BoTorch's log expected improvement, on Matérn-5/2 GPs with a noise floor of 1e-6."""
    from botorch.acquisition import analytic
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    X = latin_hypercube(2 * problem.dim + 4, problem.dim, seed)
    Y, box = np.array([*map(problem.run, X)]), torch.tensor([[0.0], [1.0]]).double()
    values, limits = [*map(problem.value, X)], {1 + j: (None, 0.0) for j in range(problem.limits)}
    while len(X) < problem.budget:
        train_Y, best = torch.from_numpy(_imputed(Y)), max(values)
        batch = train_Y.shape[1:] if limits else torch.Size()
        kernel = get_covar_module_with_dim_scaled_prior(problem.dim, batch, use_rbf_kernel=False)
        noise = 1e-6 * train_Y.var(0).expand_as(train_Y)
        model = SingleTaskGP(torch.from_numpy(X), train_Y, noise, covar_module=kernel)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if not limits:
            criterion = analytic.LogExpectedImprovement(model, train_Y.max())
        elif math.isfinite(best):
            criterion = analytic.LogConstrainedExpectedImprovement(model, best, 0, limits)
        else:
            criterion = analytic.LogProbabilityOfFeasibility(model, limits)
        # Some of its starts are near the best run, without which it misses a narrow edge.
        leader = torch.from_numpy(X[np.argmax(values)])
        near = leader + torch.logspace(-4, -1, 256)[:, None] * torch.randn(256, problem.dim)
        tried = torch.cat([near.clamp(0, 1), torch.rand(512, problem.dim).double()])[:, None]
        starts = tried[criterion(tried).topk(8).indices]
        options = {"batch_initial_conditions": starts, "options": {"maxiter": 100}}
        u = optimize_acqf(criterion, box.expand(2, problem.dim), 1, 8, **options)[0]
        X, Y = np.r_[X, u.numpy()], np.r_[Y, [problem.run(u[0].numpy())]]
        values.append(problem.value(X[-1]))
    return max(values)


def egobox(problem: Problem, seed: int) -> float:
    """Its Egor, with a Matérn-5/2 kernel."""
    import egobox as egx

    X = latin_hypercube(2 * problem.dim + 4, problem.dim, seed)
    Y, kernel = np.array([*map(problem.run, X)]), egx.CorrelationSpec.MATERN52
    while len(X) < problem.budget:
        costs = _imputed(Y) * np.r_[-1.0, np.ones(problem.limits)]
        optimiser = egx.Egor(
            [[0.0, 1.0]] * problem.dim,
            n_cstr=problem.limits,
            gp_config=egx.GpConfig(corr_spec=kernel),
        )
        u = optimiser.suggest(X, costs, seed=seed + len(X))[0]
        X, Y = np.r_[X, [u]], np.r_[Y, [problem.run(u)]]
    return max(map(problem.value, X))


def quietly(optimiser, problem: Problem, seed: int) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return optimiser(problem, seed)


RIVALS = {"Ax": ax, "Matérn GP": matern, "egobox": egobox}
