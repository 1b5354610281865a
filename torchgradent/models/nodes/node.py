"""GP nodes: GPyTorch modules that own the kernels, the priors and the imputed data."""

from __future__ import annotations

import copy
import zlib
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ZeroMean
from gpytorch.models import ExactGP
from gpytorch.priors import NormalPrior
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torchgradent._internals import own_priors
from torchgradent.inference.hyperprior import FLAT, Prior, with_noise, with_nugget
from torchgradent.inference.layer import LENGTHSCALES, Layer
from torchgradent.inference.sides import at_fixed_amplitude
from torchgradent.maths.any_kernel import AnyKernelGP
from torchgradent.maths.conditioned import ConditionedGP
from torchgradent.maths.kernels import bounded, correlation
from torchgradent.models.nodes.hyperparameters import (
    Layout,
    Slot,
    for_any_kernel,
    slots_of,
    users_priors,
    with_settings,
)
from torchgradent.models.nodes.modules import (
    PairedKernel,
    check_smooth,
    give_batch,
    name_of,
    refuse,
)


def _logarithmic() -> Positive:
    return Positive(transform=torch.exp, inv_transform=torch.log)


class RoughRBFKernel(Kernel):
    """The kernel `(1 - roughness) * RBF + roughness * Matern-5/2`, with shared lengthscales."""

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
    Whatever is set on its modules is honoured by those, or refused by `check`.

    Args:
        train_X: `... x n x d` inputs.
        train_Y: `r x ... x n` outputs: `r` sets that share the hyperparameters of each GP.
        prior: The prior of each GP's `theta`. Its length says whether the kernel is isotropic.
        noise: `n` known noise variances.
    """

    likelihood: Any
    noise_factors: Tensor | None = None
    slack: Tensor | None = None
    # The hyperparameters as training last left them, and any that the user has set since.
    _trained: Tensor | None
    _initial: Tensor | None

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
        super().__init__(train_X.expand(*train_Y.shape, -1), train_Y, likelihood)
        count = len(prior.centre) - LENGTHSCALES - prior.rough
        kernel = (RoughRBFKernel if prior.rough else RBFKernel)(
            ard_num_dims=None if count == 1 else count,
            batch_shape=batch,
            lengthscale_constraint=_logarithmic(),
        )
        self.mean_module = ZeroMean(batch_shape=batch)
        self.covar_module = ScaleKernel(
            kernel, batch_shape=batch, outputscale_constraint=_logarithmic()
        )
        own = NormalPrior(prior.centre, prior.spread)
        self.register_prior("theta_prior", own, GPNode._under_own_prior)
        self.register_buffer("theta_limits", torch.stack([prior.low, prior.high]))
        for name in ("_trained", "_initial"):
            self.register_buffer(name, None, persistent=False)
        self.to(train_X)
        self.set_data(train_X, train_Y, prior.centre.expand(*batch, -1))

    def forward(self, X: Tensor) -> MultivariateNormal:
        covariance = self.covar_module(X)
        runs = self.train_inputs[0]
        n = runs.shape[-2]
        # A pooled run has less noise than the likelihood adds, and the site of a jump has more.
        is_uneven = self.noise_factors is not None or (self.slack is not None and self.slack.any())
        if is_uneven and X.shape[-2] >= n and (X[..., :n, :] == runs).all():
            layer = self.layer()
            change = layer.diagonal * layer.variance - self.likelihood.noise.detach()
            change = torch.nn.functional.pad(change, (0, X.shape[-2] - n))
            covariance = covariance + DiagLinearOperator(change)
        return MultivariateNormal(self.mean_module(X), covariance)

    @property
    def base_kernel(self) -> Kernel:
        kernel = self.covar_module
        return kernel.base_kernel if type(kernel) is ScaleKernel else kernel

    @property
    def rough(self) -> bool:
        return type(self.base_kernel) is RoughRBFKernel and self.has_own_kernel

    @property
    def has_own_kernel(self) -> bool:
        """Whether its kernel is of the kind and the shape that it was built with."""
        kernel = self.base_kernel
        d = self.train_inputs[0].shape[-1]
        if type(kernel) not in (RBFKernel, RoughRBFKernel) or kernel.active_dims is not None:
            return False
        count = kernel.raw_lengthscale.shape[-1]
        rough = type(kernel) is RoughRBFKernel
        return count in (1, d) and LENGTHSCALES + count + rough == self.theta_limits.shape[1]

    @property
    def known_noise(self) -> Tensor | None:
        fixed = isinstance(self.likelihood, FixedNoiseGaussianLikelihood)
        return self.likelihood.noise_covar.noise if fixed else None

    # These methods deal with what the user may have changed.

    @torch.inference_mode(False)
    def check(self, role: str, known_noise: bool) -> None:
        """Refuses modules that cannot be honoured, and gives the others the node's batch shape."""
        X = self.train_inputs[0][0]
        likelihood = self.likelihood
        if type(self.mean_module) is not ZeroMean:
            refuse(f"{role} node's mean", self.mean_module, "ZeroMean: the outputs are centred")
        wanted = FixedNoiseGaussianLikelihood if known_noise else GaussianLikelihood
        if type(likelihood) is not wanted or (
            known_noise and likelihood.second_noise_covar is None
        ):
            expected = "the one that it has with `train_Yvar`" if known_noise else wanted.__name__
            refuse(
                f"{role} node's likelihood",
                likelihood,
                f"{expected}. Known noise goes in `train_Yvar`",
            )
        if not isinstance(self.covar_module, Kernel):
            refuse(f"{role} node's kernel", self.covar_module, "a GPyTorch kernel")
        for module in (self.covar_module, likelihood):
            give_batch(module, X.shape[:-2], X)
        if role == "output" and not (self.has_own_kernel and type(self.base_kernel) is RBFKernel):
            count = self.theta_limits.shape[1] - LENGTHSCALES
            expected = f"RBFKernel(ard_num_dims={count}), whose expectations have a closed form"
            refuse(
                "output node's kernel", self.covar_module, f"{expected}, alone or in a ScaleKernel"
            )
        if not self.has_own_kernel:
            check_smooth(self.base_kernel, X)
        others = {*self.parameters()} - {slot.raw for slot, _ in self._layout().places}
        for name, value in self.named_parameters():
            if value in others:
                refuse(f"{role} node's parameter", name, "those of its kernel and likelihood alone")

    def _layout(self) -> Layout:
        has_scale = self.base_kernel is not self.covar_module
        noise = "noise_covar" if self.known_noise is None else "second_noise_covar"
        slots = slots_of(self, f"likelihood.{noise}")
        slots += slots_of(self, "covar_module" + ".base_kernel" * has_scale)
        if has_scale:
            slots.insert(0, Slot("covar_module", self.covar_module, "raw_outputscale"))
        return Layout(slots, self.train_targets.shape[1:-1], has_scale)

    def theta(self) -> Tensor:
        """Returns the hyperparameters as inference holds them: `... x k`."""
        return with_nugget(self._layout().read())

    def _under_own_prior(self) -> Tensor:
        """Returns `theta`, with the prior's centre wherever the user has set another prior."""
        centre = self.theta_prior.loc
        theta = self.theta()
        prior = self.prior
        count = len(centre) if self.has_own_kernel else LENGTHSCALES
        own = theta[..., :count].where(prior.spread[:count] < FLAT, centre[:count])
        return torch.cat([own, centre[count:].expand(*own.shape[:-1], -1)], -1)

    @property
    def prior(self) -> Prior:
        """The node's prior, with the user's constraints, priors, initial and frozen values."""
        layout = self._layout()
        low, high = self.theta_limits
        prior = Prior(self.theta_prior.loc, self.theta_prior.scale, low, high, self.rough)
        prior = prior if self.has_own_kernel else for_any_kernel(prior, layout.size)
        return with_settings(prior, self, layout, self._initial_values(layout))

    @torch.no_grad()
    def _initial_values(self, layout: Layout) -> Tensor:
        """Returns the values that the user has set, before or since training, and NaN elsewhere."""
        values = layout.read()
        if self._trained is None:
            return torch.full_like(values, torch.nan)
        before, earlier = (_resized(t, values) for t in (self._trained, self._initial))
        return earlier.where(values == before, values)

    @property
    def is_customised(self) -> bool:
        layout = self._layout()
        usual = all(slot.is_plain and slot.raw.requires_grad for slot, _ in layout.places)
        usual = usual and layout.scaled and self.has_own_kernel and not any(users_priors(self))
        return not usual or bool(self._initial_values(layout).isfinite().any())

    def take_modules(self, other: GPNode) -> None:
        """Copies another node's modules, with all that the user has set on them."""
        parts = copy.deepcopy((other.mean_module, other.covar_module, other.likelihood))
        self.mean_module, self.covar_module, self.likelihood = parts
        for name, (prior, *closures) in own_priors(other).items():
            if name != "theta_prior":
                self.register_prior(name, copy.deepcopy(prior), *closures)
        self._trained = other._trained
        self._initial = other._initial

    def forget_edits(self) -> None:
        """Records the present values as trained, so that they do not count as a user's edits."""
        self._trained = self._layout().read().detach().clone()

    def _save_to_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(state, prefix, *args)
        if not self.has_own_kernel:  # Different kernels may have the same parameters.
            state[prefix + "kernel_code"] = self.theta_limits.new_tensor(self._kernel_code)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if state.pop(prefix + "kernel_code", 0) != self._kernel_code:
            raise ValueError(
                f"The state dict is for another kernel than {name_of(self.base_kernel)}. Build the "
                "model with the same `covar_module`."
            )
        super()._load_from_state_dict(state, prefix, *args)

    @property
    def _kernel_code(self) -> int:
        return 0 if self.has_own_kernel else zlib.crc32(name_of(self.base_kernel).encode())

    # These methods set the node's data and factorise it.

    @torch.no_grad()
    def set_data(self, train_X: Tensor, train_Y: Tensor, theta: Tensor | None = None) -> None:
        """Sets new data, and new hyperparameters if any are given. Frozen ones stay as they are."""
        self.set_train_data(train_X.expand(*train_Y.shape, -1), train_Y, strict=False)
        if theta is not None:
            layout = self._layout()
            self._initial = self._initial_values(layout)
            layout.write(with_noise(theta))
            self.forget_edits()

    def set_noise(self, known: Tensor | None, noise_factors: Tensor | None) -> None:
        """Sets the runs' known noise, and the factor on all the noise of each run."""
        if known is not None and self.known_noise is not None:
            self.likelihood.noise_covar.noise = known
        self.noise_factors = noise_factors

    @torch.no_grad()
    def layer(self) -> Layer:
        X = self.train_inputs[0][0]
        theta = self.theta()
        noise = self.known_noise if self.slack is None else self.slack
        if self.has_own_kernel:
            return Layer(X, theta, self.rough, noise, noise_factors=self.noise_factors)
        return self.prior.layer(X, theta, noise)

    def conditioned(self, origin: Tensor, width: Tensor) -> ConditionedGP:
        """Returns the conditioned GPs, in units where the inputs are `origin + width x`."""
        layer = self.layer()
        X = self.train_inputs[0][0]
        if layer.failed.any() or not self.theta().isfinite().all():
            raise torch.linalg.LinAlgError(
                "A node's covariance is not positive definite. If you set its parameters, check "
                "that they are positive, and raise `likelihood.noise`."
            )
        cholesky, targets = layer.cholesky, self.train_targets
        if self.slack is not None and self.slack.any():
            cholesky, targets = at_fixed_amplitude(layer, targets, self.slack)
        fields = {
            "origin": origin,
            "variance": layer.variance,
            "cholesky": cholesky,
            "residual": targets.movedim(0, -1).clone(),
            "intercept": X.new_zeros(()),
        }
        if self.has_own_kernel:
            scale = layer.lengthscale * width
            return ConditionedGP(lengthscale=scale, Z=layer.Z, roughness=layer.roughness, **fields)
        scale = width.expand_as(X[..., :1, :])
        kernel = PairedKernel(self.base_kernel)
        return AnyKernelGP(lengthscale=scale, Z=X, roughness=None, kernel=kernel, **fields)


def _resized(entries: Tensor | None, like: Tensor) -> Tensor:
    """Returns `entries` in the shape of `like`, with NaN for those that no longer apply.

    After a change of kernel, only the variance and the noise keep their meaning.
    """
    if entries is not None and entries.shape == like.shape:
        return entries.to(like)
    resized = torch.full_like(like, torch.nan)
    if entries is not None:
        resized[..., :LENGTHSCALES] = entries[..., :LENGTHSCALES]
    return resized
