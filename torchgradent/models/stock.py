"""Reads a stock `SingleTaskGP`, through its transforms, into the user's units."""

from __future__ import annotations

from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import AffineInputTransform, InputStandardize, Normalize
from botorch.models.transforms.outcome import Standardize
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, Mean, ZeroMean
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from torchgradent.emulators.stationary import StationaryEmulator
from torchgradent.maths.conditioned import ConditionedGP
from torchgradent.maths.kernels import correlation, exponents
from torchgradent.models.nodes.modules import refuse


@torch.no_grad()
def read_stock_gp(model: Any) -> StationaryEmulator:
    """Returns the emulator of a stock `SingleTaskGP`.

    Anything that would change the answer and is not understood is refused by name.
    """
    if not isinstance(model, SingleTaskGP):
        refuse("model", model, "a SingleTaskDeepGP, a LinkedGP or a SingleTaskGP")
    for method in ("posterior", "forward", "transform_inputs", "__call__"):
        if method in vars(model) or getattr(type(model), method) != getattr(SingleTaskGP, method):
            found = f"{type(model).__name__}, which overrides `{method}`,"
            refuse("model", found, "a SingleTaskGP that predicts as BoTorch's own does")
    if model.num_outputs != 1 or model.batch_shape:
        found = f"with {model.num_outputs} outputs and batch shape {list(model.batch_shape)}"
        refuse("SingleTaskGP", found, "one output and no batch")
    if type(model.likelihood) not in (GaussianLikelihood, FixedNoiseGaussianLikelihood):
        refuse("likelihood", model.likelihood, "a Gaussian one, learned or fixed")
    model.eval()  # Puts the training inputs through the input transform.
    X = model.train_inputs[0].double()
    y = model.train_targets.double()
    origin, width = _input_map(getattr(model, "input_transform", None), X)
    centre, spread = _outcome_map(getattr(model, "outcome_transform", None), y)
    lengthscale, variance, roughness = _kernel(model.covar_module, X)
    intercept, trend = _mean(model.mean_module, X)

    Z = (X / lengthscale)[None]
    noise = model.likelihood.noise.double().expand_as(y)
    R = correlation(exponents(Z, Z), roughness) + torch.diag(noise / variance)
    gp = ConditionedGP(
        origin=origin,
        lengthscale=(lengthscale * width).view(1, 1, -1),
        Z=Z,
        roughness=roughness,
        variance=(variance * spread.square()).view(1, 1),
        cholesky=psd_safe_cholesky(R),
        residual=spread * (y - intercept - (0.0 if trend is None else X @ trend))[None, :, None],
        intercept=centre + spread * intercept,
        trend=None if trend is None else spread * trend / width,
    )
    train_X = origin + width * X
    extent = train_X.amax(0) - train_X.amin(0)
    return StationaryEmulator(
        train_X=train_X,
        train_Y=centre + spread * y[:, None],
        width=width if hasattr(model, "input_transform") else extent.where(extent > 0, 1.0),
        noise=spread.square() * noise.mean()[None],
        gp=gp,
    )


def _input_map(transform: Any, X: Tensor) -> tuple[Tensor, Tensor]:
    origin = torch.zeros_like(X[0])
    width = torch.ones_like(X[0])
    if transform is None:
        return origin, width
    if type(transform) not in (Normalize, InputStandardize, AffineInputTransform):
        refuse("input transform", transform, "Normalize, InputStandardize or none")
    if transform.reverse or not (transform.transform_on_train and transform.transform_on_eval):
        found = f"{type(transform).__name__}, reversed or partly switched off,"
        refuse("input transform", found, "one that applies in training and in evaluation")
    columns = getattr(transform, "indices", slice(None))
    origin[columns] = transform.offset.double().flatten()
    width[columns] = transform.coefficient.double().flatten()
    return origin, width


def _outcome_map(transform: Any, y: Tensor) -> tuple[Tensor, Tensor]:
    if transform is None:
        return y.new_zeros(()), y.new_ones(())
    if type(transform) is not Standardize:
        refuse("outcome transform", transform, "Standardize or none")
    return transform.means.double().view(()), transform.stdvs.double().view(())


def _kernel(kernel: Kernel, X: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Returns a kernel's lengthscales, variance and roughness."""
    expected = "RBFKernel or MaternKernel(nu=2.5) on all inputs, alone or in a ScaleKernel"
    if kernel.active_dims is not None and kernel.active_dims.tolist() != list(range(X.shape[1])):
        refuse("kernel", f"{type(kernel).__name__} with active_dims", expected)
    if type(kernel) is ScaleKernel:
        lengthscale, variance, roughness = _kernel(kernel.base_kernel, X)
        return lengthscale, variance * kernel.outputscale.double().view(()), roughness
    if type(kernel) not in (RBFKernel, MaternKernel) or getattr(kernel, "nu", 2.5) != 2.5:
        refuse("kernel", kernel, expected)
    lengthscale = kernel.lengthscale.double().flatten().expand_as(X[0])
    return lengthscale, X.new_ones(()), None if type(kernel) is RBFKernel else X.new_ones(1)


def _mean(mean: Mean, X: Tensor) -> tuple[Tensor, Tensor | None]:
    """Returns a mean function's value at the origin, and its gradient if it has one."""
    if type(mean) not in (ZeroMean, ConstantMean, LinearMean):
        refuse("mean", mean, "ZeroMean, ConstantMean or LinearMean")
    if type(mean) is LinearMean:
        bias = X.new_zeros(()) if mean.bias is None else mean.bias.double().view(())
        return bias, mean.weights.double().flatten()
    return X.new_zeros(()) if type(mean) is ZeroMean else mean.constant.double().view(()), None
