"""Fantasies: what a model would predict after runs that have not been made."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NoReturn

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from torchgradent._internals import let_hypervolume_mix_dtypes
from torchgradent.emulators.fantasy import Observed, correlation_root
from torchgradent.models.arguments import added_noise, checked_noise, checked_outputs, observations
from torchgradent.posteriors.joint import joint_posterior
from torchgradent.space.points import PointReader


class FantasizingModel(Model):
    """A BoTorch model that conditions its joint Gaussian on batches of observations."""

    @abstractmethod
    def _point_reader(self) -> tuple[PointReader, torch.device]:
        """Returns the reader of the model's points, and the device that they go to."""

    @abstractmethod
    def _observe(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> Observed:
        """Conditions the model on checked observations. By default, they have its own noise."""

    def _points(self, X: Tensor) -> Tensor:
        if isinstance(X, Tensor) and X.dtype != torch.float64:
            let_hypervolume_mix_dtypes()
        reader, device = self._point_reader()
        return torch.atleast_2d(reader.read(X, "X", device))

    def _fantasy(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> Fantasy:
        X = self._points(X)
        observed = self._observe(X, *observations(self, X, Y, noise))
        return Fantasy(observed, self._point_reader()[0], getattr(self, "likelihood", None))

    def _draw(self, X: Tensor, sampler: MCSampler, noise: Tensor | None) -> Tensor:
        """Draws observations, with the same relative jitter that conditioning on them assumes.

        The sampler gives standard normals. Its own jitter would swamp an output in small units.
        """
        m = self.num_outputs
        like = X.new_zeros(*torch.broadcast_shapes(self.batch_shape, X.shape[:-2]), X.shape[-2], m)
        if not X.shape[-2]:
            return like.expand(*sampler.sample_shape, *like.shape)
        draws = []
        noise = added_noise(noise, None, like)
        for j, normals in enumerate(_standard_normals(sampler, like).split(1, -1)):
            posterior = self.posterior(X, [j], True if noise is None else noise[..., j, None])
            sd = posterior.variance.sqrt()
            root = correlation_root(posterior.distribution.covariance_matrix / (sd * sd.mT))
            draws.append(posterior.mean + sd * (root @ normals))
        return torch.cat(draws, -1)

    def fantasize(
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        propagate_grads: bool = False,
    ) -> Fantasy:
        """Draw outputs at some points, and condition the posterior on each draw.

        This approximates a refit. The hyperparameters and the imputations are held fixed, and what
        is conditioned is the Gaussian that `posterior` gives. So the means move linearly with the
        draws and the variances do not depend on them, even where a real run would move a cliff.

        Args:
            X: `... x q x d` points.
            sampler: It draws the outputs.
            observation_noise: `... x q x m` variances, in units of Y squared. By default, the
                model's own noise, which for known noise is that of an average run.
            propagate_grads: Whether gradients in the points of earlier fantasies are needed. They
                are always kept.

        Returns:
            A model whose batch shape is the sampler's `sample_shape`, and then that of the
            posterior at `X`. It is differentiable in `X`.
        """
        if not isinstance(observation_noise, Tensor | None):
            raise ValueError(
                f"Expected a tensor or None as `observation_noise`, but got {observation_noise!r}."
            )
        X = self._points(X)
        if observation_noise is not None:
            checked_noise(observation_noise, "observation_noise", X.device)
        return self._fantasy(X, self._draw(X, sampler, observation_noise), observation_noise)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Model:
        """Condition the posterior on a batch of observations, as `fantasize` does on its draws.

        Args:
            X: `... x q x d` inputs.
            Y: Their `... x q x m` outputs. NaN marks a missing one.
            noise: Their `... x q x m` noise variances, in units of Y squared.

        Returns:
            A model with the broadcast batch shape of these.
        """
        if not (isinstance(self, Fantasy) or is_batched(X, Y)):
            raise NotImplementedError(
                f"A {type(self).__name__} cannot train on more runs. If it is a campaign's, `tell` "
                "them to the design, and read `design.model` again. To condition its posterior "
                "with the hyperparameters held fixed, pass a batch of one: `Y[None]`."
            )
        return self._fantasy(X, Y, noise)

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **options: Any) -> Model:
        """Conditions one output. `ModelListGP.condition_on_observations` calls this."""
        X = inputs[0] if isinstance(inputs, list | tuple) else inputs
        if (noise := options.pop("noise", None)) is not None:
            options["noise"] = noise[..., None]
        return self.condition_on_observations(X, targets[..., None], **options)


def _standard_normals(sampler: MCSampler, zeros: Tensor) -> Tensor:
    """Draws a sampler's `sample_shape` of standard normals, each like `... x q x m` zeros."""
    flat = zeros.flatten(-2)
    normal = MultivariateNormal(flat, torch.diag_embed(flat + 1))
    return sampler(GPyTorchPosterior(normal)).reshape(sampler.sample_shape + zeros.shape)


def is_batched(X: Any, Y: Any) -> bool:
    return getattr(X, "ndim", 2) > 2 or getattr(Y, "ndim", 2) > 2


class Fantasy(FantasizingModel):
    """A batch of conditioned posteriors, which later changes to their parent do not affect."""

    def __init__(self, observed: Observed, reader: PointReader, likelihood: Any) -> None:
        super().__init__()
        self.observed = observed
        self.reader = reader
        self.likelihood = likelihood  # `ModelListGP` asks for one. No prediction uses it.

    @property
    def num_outputs(self) -> int:
        return len(self.observed.outputs)

    @property
    def batch_shape(self) -> torch.Size:
        return self.observed.innovations.shape[:-3]

    def _point_reader(self) -> tuple[PointReader, torch.device]:
        return self.reader, self.observed.X.device

    def _observe(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> Observed:
        old = self.observed
        new = X, Y, old.emulator.noise.expand(Y.shape[-2:]) if noise is None else noise
        return Observed(old.emulator, *map(_joined, (old.X, old.Y, old.noise), new))

    def subset_output(self, idcs: list[int]) -> Fantasy:
        """Returns the fantasy of the outputs with these indices."""
        chosen = checked_outputs(self, idcs, "idcs")
        old = self.observed
        parts = old.emulator.select(chosen), old.X, old.Y[..., chosen], old.noise[..., chosen]
        return Fantasy(Observed(*parts), self.reader, self.likelihood)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Computes the parent's `posterior`, for points that broadcast with `batch_shape`."""
        if output_indices is not None:
            own = self.subset_output(checked_outputs(self, output_indices, "output_indices"))
            return own.posterior(X, None, observation_noise, posterior_transform)
        X = self._points(X)
        mean, variance, tagged = self.observed.predict(X)
        noise = added_noise(observation_noise, self.observed.emulator.noise, variance)
        posterior = joint_posterior(tagged, mean, variance, self.observed.correlation, noise)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)


def _joined(old: Tensor, new: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(old.shape[:-2], new.shape[:-2])
    return torch.cat([rows.expand(*batch, -1, -1) for rows in (old, new)], -2)


@DrawMatheronPaths.register(Fantasy)
def _refuse_paths(*args: Any, **kwargs: Any) -> NoReturn:
    raise UnsupportedError(
        "A fantasy has no hidden layer to draw sample paths from. Draw them from its parent, or "
        "use MaxPosteriorSampling over candidates."
    )
