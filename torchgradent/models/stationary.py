"""The stationary GP that a campaign can use in place of the deep one, for comparison."""

from __future__ import annotations

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize, Standardize
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from torchgradent.emulators.frozen import Frozen
from torchgradent.models.base import freeze
from torchgradent.models.stock import read_stock_gp
from torchgradent.posteriors.leave_one_out import LeaveOneOut
from torchgradent.space.points import PointReader


class StationaryGP(SingleTaskGP):
    """BoTorch's GP, which knows the names of its inputs too."""

    reader: PointReader

    def freeze(self) -> Frozen:
        return freeze(self)


class StationaryGPs(ModelListGP):
    """A list of stationary GPs, one for each output."""

    def freeze(self) -> Frozen:
        return freeze(self)


def fit(X: Tensor, Y: Tensor, bounds: Tensor, reader: PointReader, seed: int) -> Model:
    """Fits a GP to each output, on the runs that have it."""
    models = [_fit_one(X[~y.isnan()], y[~y.isnan(), None], bounds, reader, seed) for y in Y.T]
    return models[0] if len(models) == 1 else StationaryGPs(*models)


@torch.enable_grad()
def _fit_one(X: Tensor, Y: Tensor, bounds: Tensor, reader: PointReader, seed: int) -> StationaryGP:
    """Fits BoTorch's GP with no floors on ranges, and with noise low enough for a simulator."""
    noise = GreaterThan(1e-6, transform=None, initial_value=1e-3)
    model = StationaryGP(
        X,
        Y,
        likelihood=GaussianLikelihood(LogNormalPrior(-6.0, 2.0), noise),
        input_transform=Normalize(X.shape[1], bounds=bounds, min_range=1e-300),
        outcome_transform=Standardize(1, min_stdv=1e-150),
    )
    model.reader = reader
    with torch.random.fork_rng([X.device] if X.is_cuda else []):  # A retry draws from the priors.
        torch.default_generator.manual_seed(seed)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def leave_one_out(model: Model, Y: Tensor) -> LeaveOneOut:
    mean = Y.clone()
    variance = Y.clone()
    for j, member in enumerate(model.models if isinstance(model, ModelListGP) else [model]):
        gp = read_stock_gp(member).gp
        rows = ~Y[:, j].isnan()
        precision = gp.inverse[0].diagonal()
        mean[rows, j] -= gp.weights[0, :, 0] / precision
        variance[rows, j] = gp.variance[0] / precision
    return LeaveOneOut(Y, mean, variance)
