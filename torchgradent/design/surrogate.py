"""The model of a campaign: fitting it, carrying it from step to step, and reading it."""

from __future__ import annotations

import warnings
from typing import Any, TypeAlias

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior
from numpy.random import SeedSequence

from torchgradent.design.campaign import Campaign
from torchgradent.models.deep_gp import SingleTaskDeepGP
from torchgradent.models.stock import read_stock_gp
from torchgradent.posteriors.leave_one_out import LeaveOneOut

Surrogate: TypeAlias = SingleTaskDeepGP | SingleTaskGP


def derived_seed(*keys: int) -> int:
    return int(SeedSequence(keys).generate_state(1)[0])


def fit_surrogate(campaign: Campaign, device: torch.device) -> Surrogate:
    """The model of every successful run, in model coordinates, warm from the stored one."""
    space, settings, state = campaign.record.space, campaign.settings, campaign.model_state
    X = space.to_model(campaign.record.inputs("ok")).to(device)
    Y, bounds = campaign.record.outputs.to(device), space.to_model(space.bounds).to(device)
    seed = derived_seed(settings.seed, len(X))
    if settings.model == "stationary":
        return _fit_stationary(X, Y, bounds, seed)

    def build(n: int) -> SingleTaskDeepGP:
        return SingleTaskDeepGP(
            X[:n], Y[:n], bounds=bounds, deterministic=True, preset=settings.preset
        )

    if state is None:
        return build(len(X)).fit(seed)
    known = len(state["data.X"])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Runs .* have the same input")  # Said at the time.
        model = build(known)
    own = model.state_dict()
    model.load_state_dict(
        own | {name: own[name].new_tensor(value) for name, value in state.items()}
    )
    return model.eval() if known >= len(X) else model.update(X[known:], Y[known:], seed=seed)


def lessons(campaign: Campaign, model: Surrogate) -> dict[str, Any]:
    """The fields of `campaign` that change once `model` has been used for a proposal."""
    errors = dict(campaign.errors) | {len(campaign.record.outputs): leave_one_out(model).error}
    fields: dict[str, Any] = {"errors": tuple(sorted(errors.items()))}
    if isinstance(model, SingleTaskDeepGP):
        # GPyTorch's constraints never change, and hold an infinity, which JSON does not have.
        state = model.state_dict().items()
        fields["model_state"] = {k: v.tolist() for k, v in state if "_constraint." not in k}
    return fields


@torch.enable_grad()
def _fit_stationary(
    X: torch.Tensor, Y: torch.Tensor, bounds: torch.Tensor, seed: int
) -> SingleTaskGP:
    """BoTorch's GP, without its floors on ranges, and with noise low enough for a simulator."""
    noise = GreaterThan(1e-6, transform=None, initial_value=1e-3)
    model = SingleTaskGP(
        X,
        Y,
        likelihood=GaussianLikelihood(LogNormalPrior(-6.0, 2.0), noise),
        input_transform=Normalize(X.shape[1], bounds=bounds, min_range=1e-300),
        outcome_transform=Standardize(1, min_stdv=1e-150),
    )
    with torch.random.fork_rng([X.device] if X.is_cuda else []):  # A retry draws from the priors.
        torch.default_generator.manual_seed(seed)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def leave_one_out(model: Surrogate) -> LeaveOneOut:
    if isinstance(model, SingleTaskDeepGP):
        return model.leave_one_out()
    emulator = read_stock_gp(model)
    gp, y = emulator.gp, emulator.train_Y
    assert y is not None
    precision = torch.cholesky_inverse(gp.root[0]).diagonal()
    return LeaveOneOut(y, y - gp.weights[0, :, 0] / precision, gp.variance[0] / precision)
