"""GP nodes: GPyTorch modules that own the kernels, the priors and the imputed data."""

from __future__ import annotations

import gpytorch
import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ZeroMean
from gpytorch.models import ExactGP
from gpytorch.priors import NormalPrior
from torch import Tensor

from torchgradent.inference.layer import LENGTHSCALES, NUGGET, VARIANCE, Layer, Prior
from torchgradent.maths.conditioned import ConditionedGP
from torchgradent.maths.kernels import bounded, correlation


def _logarithmic() -> Positive:
    return Positive(transform=torch.exp, inv_transform=torch.log)


class RoughRBFKernel(Kernel):
    """`(1 - roughness) * RBF + roughness * Matern-5/2`, with shared lengthscales."""

    has_lengthscale = True

    def __init__(self, **kwargs: object) -> None:
        super().__init__(**kwargs)
        zeros = torch.zeros(self.batch_shape, device="cpu")
        self.register_parameter("raw_roughness", torch.nn.Parameter(zeros))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        z1, z2 = x1 / self.lengthscale, x2 / self.lengthscale
        e = bounded(self.covar_dist(z1, z2, square_dist=True, diag=diag) / -2)
        k = correlation(e[..., None] if diag else e, self.raw_roughness.exp())
        return k[..., 0] if diag else k


class GPNode(ExactGP):
    """A batch of independent zero-mean GPs, each with its own hyperparameters.

    Calling it gives GPyTorch's predictions. Training and the linked formulas need factors and
    derivatives that GPyTorch does not expose, and get them from `layer` and `conditioned`.

    Args:
        train_X: `... x n x d` inputs.
        train_Y: `r x ... x n` outputs: `r` sets that share the hyperparameters of each GP.
        prior: The prior of each GP's `theta`. Its length says whether the kernel is isotropic.
        noise: `n` known noise variances.
    """

    shares: Tensor | None = None

    def __init__(
        self, train_X: Tensor, train_Y: Tensor, prior: Prior, noise: Tensor | None = None
    ) -> None:
        batch = train_Y.shape[1:-1]
        options = {"batch_shape": batch, "noise_constraint": _logarithmic()}
        with gpytorch.settings.min_fixed_noise(double_value=0.0):
            likelihood = (
                GaussianLikelihood(**options)
                if noise is None
                else FixedNoiseGaussianLikelihood(noise, learn_additional_noise=True, **options)
            )
        super().__init__(train_X, train_Y, likelihood)
        kernel = (RoughRBFKernel if prior.rough else RBFKernel)(
            ard_num_dims=None if (k := _count_lengthscales(prior)) == 1 else k,
            batch_shape=batch,
            lengthscale_constraint=_logarithmic(),
        )
        self.mean_module = ZeroMean(batch_shape=batch)
        self.covar_module = ScaleKernel(
            kernel, batch_shape=batch, outputscale_constraint=_logarithmic()
        )
        self.register_prior("theta_prior", NormalPrior(prior.centre, prior.spread), GPNode.theta)
        self.register_buffer("theta_limits", torch.stack([prior.low, prior.high]))
        self.to(train_X)
        self.adopt(train_X, train_Y, prior.clip(prior.centre).expand(*batch, -1))

    def forward(self, X: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(X), self.covar_module(X))

    @property
    def rough(self) -> bool:
        return isinstance(self.covar_module.base_kernel, RoughRBFKernel)

    @property
    def prior(self) -> Prior:
        low, high = self.theta_limits
        return Prior(self.theta_prior.loc, self.theta_prior.scale, low, high, self.rough)

    @property
    def known_noise(self) -> Tensor | None:
        fixed = isinstance(self.likelihood, FixedNoiseGaussianLikelihood)
        return self.likelihood.noise_covar.noise if fixed else None

    def _logarithms(self) -> list[Tensor]:
        """Views of the parameters in the order of `theta`, with the noise for the nugget."""
        kernel, fixed = self.covar_module.base_kernel, self.known_noise is not None
        noise = self.likelihood.second_noise_covar if fixed else self.likelihood.noise_covar
        views = [
            self.covar_module.raw_outputscale[..., None],
            noise.raw_noise,
            kernel.raw_lengthscale[..., 0, :],
        ]
        return [*views, kernel.raw_roughness[..., None]] if self.rough else views

    def theta(self) -> Tensor:
        """The log hyperparameters as inference holds them: `... x k`."""
        variance, noise, *rest = self._logarithms()
        return torch.cat([variance, noise - variance, *rest], -1)

    @torch.no_grad()
    def adopt(self, train_X: Tensor, train_Y: Tensor, theta: Tensor | None = None) -> None:
        """Take new data, and new hyperparameters if there are any."""
        self.set_train_data(train_X.expand(*train_Y.shape, -1), train_Y, strict=False)
        if theta is not None:
            values, views = theta.clone(), self._logarithms()
            values[..., NUGGET] += values[..., VARIANCE]
            for view, value in zip(
                views, values.split([v.shape[-1] for v in views], -1), strict=True
            ):
                view.copy_(value)

    def adopt_noise(self, known: Tensor | None, shares: Tensor | None) -> None:
        """Take the runs' known noise, and the share of all their noise that each has."""
        if known is not None:
            self.likelihood.noise_covar.noise = known
        self.shares = shares

    def layer(self) -> Layer:
        X, theta = self.train_inputs[0][0], self.theta().detach()
        return Layer(X, theta, self.rough, self.known_noise, shares=self.shares)

    def conditioned(self, origin: Tensor, width: Tensor) -> ConditionedGP:
        """The GPs in units where the inputs are `origin + width x`."""
        layer = self.layer()
        return ConditionedGP(
            origin=origin,
            lengthscale=layer.lengthscale * width,
            Z=layer.Z,
            roughness=layer.roughness,
            variance=layer.variance,
            root=layer.root,
            residual=self.train_targets.movedim(0, -1).clone(),
            intercept=layer.Z.new_zeros(()),
        )


def _count_lengthscales(prior: Prior) -> int:
    return len(prior.centre) - LENGTHSCALES - prior.rough
