"""The posterior of the hidden layer, which the samplers draw from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgradent._threads import unlocked_property
from torchgradent.inference.hyperprior import Prior
from torchgradent.inference.layer import Layer
from torchgradent.inference.sides import log_normaliser
from torchgradent.maths.saturation import JUMP, activate, activation_slope, barrier


@dataclass(frozen=True)
class Problem:
    """Scaled training data, and the priors of both layers."""

    X: Tensor  # n x d, centred on the unit cube
    Y: Tensor  # n x r: the principal components of the standardised outputs
    noise: Tensor | None  # n known noise variances
    hidden_prior: Prior
    output_prior: Prior
    width: int
    connected: bool
    effective_outputs: float = 1.0  # How many independent outputs the components amount to.
    noise_factors: Tensor | None = None  # n factors on the noise, if runs are pooled
    exact: bool = False  # Whether the simulator is known to have no noise.
    barrier: bool = False  # Whether the curvature has a `barrier` at saturated values.
    active: Tensor | None = None  # The indices of the inputs that matter, if they were screened.

    @property
    def active_X(self) -> Tensor:
        return self.X if self.active is None else self.X[:, self.active]

    @property
    def y(self) -> Tensor:
        """The leading component, standardised: `n`."""
        lead = self.Y[:, 0]
        return lead if self.Y.shape[1] == 1 else lead / lead.std(correction=0)

    @property
    def ties_chains(self) -> bool:
        """Whether a user has frozen some hyperparameter at a different value in each chain."""
        return self.hidden_prior.low.ndim > 2 or self.output_prior.low.ndim > 1

    def started(self, chains: Chains) -> Chains:
        """Returns the chains with any initial values that a user has set."""
        hidden = self.hidden_prior.started(chains.hidden)
        return chains._replace(hidden=hidden, output=self.output_prior.started(chains.output))


class Chains(NamedTuple):
    """A batch of `s` imputations of `p` hidden nodes, each with hyperparameters of its own."""

    W: Tensor  # s x p x n
    switch: Tensor  # s x p: the kinds of the nodes' activations
    hidden: Tensor  # s x p x k log hyperparameters
    output: Tensor  # s x k' log hyperparameters
    slack: Tensor  # s x p x n: the variances of a jump's sites, and 0 at any other node

    def take(self, index: Tensor | slice) -> Chains:
        return Chains(*(field[index] for field in self))

    def at_runs(self, rows: Tensor) -> Chains:
        return self._replace(W=self.W[..., rows], slack=self.slack[..., rows])

    def where(self, kept: Tensor, others: Chains) -> Chains:
        """Returns these chains where `kept` is true, and the `others` elsewhere."""
        index = torch.arange(len(kept), device=kept.device)
        return Chains.join(self, others).take(index + len(kept) * ~kept)

    @staticmethod
    def join(*groups: Chains) -> Chains:
        return Chains(*map(torch.cat, zip(*groups, strict=True)))


def output_inputs(W: Tensor, switch: Tensor, X: Tensor, connected: bool) -> Tensor:
    """Returns the last layer's inputs: `s x n x p`, or `s x n x (p + d)` if it is connected."""
    U = activate(W, switch).mT
    return torch.cat([U, X.expand(*U.shape[:-1], -1)], -1) if connected else U


def hidden_layer(problem: Problem, chains: Chains) -> Layer:
    return problem.hidden_prior.layer(problem.X, chains.hidden, chains.slack)


def output_layer(problem: Problem, chains: Chains, W: Tensor) -> Layer:
    inputs = output_inputs(W, chains.switch, problem.X, problem.connected)
    return Layer(
        inputs,
        chains.output,
        False,
        problem.noise,
        problem.effective_outputs,
        problem.noise_factors,
    )


class HiddenPosterior:
    """The posterior `p(W | X, y)`, up to a constant, at each chain's hyperparameters."""

    def __init__(self, problem: Problem, chains: Chains) -> None:
        self.problem = problem
        self.chains = chains
        self.prior = hidden_layer(problem, chains)
        self.is_free = (chains.switch != JUMP)[..., None]
        self.latest: tuple[Tensor, Layer] | None = None

    def output_at(self, W: Tensor) -> Layer:
        """Returns `output_layer(W)`, and reuses `latest` or `start` if either is for this `W`."""
        if self.latest is not None and self.latest[0] is W:
            return self.latest[1]
        return self.start if W is self.chains.W else self.output_layer(W)

    def output_layer(self, W: Tensor) -> Layer:
        return output_layer(self.problem, self.chains, W)

    def log_likelihood(self, W: Tensor) -> Tensor:
        return self.output_layer(W).log_density(self.problem.Y)

    def log_density(self, W: Tensor, output: Layer) -> Tensor:
        """Returns the log density at `W`, given `output_layer(W)`."""
        return output.log_density(self.problem.Y) + self.prior.log_density(W[..., None]).sum(-1)

    def gradient(self, W: Tensor, output: Layer) -> Tensor:
        """Returns the gradient of the log density at `W`, given `output_layer(W)`."""
        pull = output.input_gradient(self.problem.Y)[..., : self.problem.width].mT
        restoring = self.prior.weights(W[..., None])[..., 0] * self.prior.variance.rsqrt()
        return pull * activation_slope(W, self.chains.switch) - restoring * self.is_free

    @unlocked_property
    def start(self) -> Layer:
        """The last layer at the chains' own `W`."""
        return self.output_layer(self.chains.W)

    @unlocked_property
    def curvature_cholesky(self) -> Tensor:
        """The Cholesky factor of the Gauss-Newton curvature at the chains' `W`: `s x pn x pn`."""
        W = self.chains.W
        s, p, n = W.shape
        slope = activation_slope(W, self.chains.switch).flatten(1)
        curvature = self.start.input_information(self.problem.Y, p)
        curvature.mul_(slope[..., None]).mul_(slope[:, None])
        if self.problem.barrier:
            curvature.diagonal(dim1=1, dim2=2).add_(barrier(W, self.chains.switch).flatten(1))
        blocks = curvature.view(s, p, n, p, n).diagonal(dim1=1, dim2=3)
        blocks.add_((self.prior.inverse / self.prior.variance[..., None]).permute(0, 2, 3, 1))
        upper, failed = torch.linalg.cholesky_ex(curvature, upper=True)
        if failed.any():
            # Rounding made it indefinite. Its diagonal is a cautious stand-in.
            diagonal = torch.diag_embed(curvature.diagonal(dim1=1, dim2=2).abs().sqrt())
            upper = torch.where(failed[:, None, None] > 0, diagonal, upper)
        return upper.mT

    def log_evidence(self) -> Tensor:
        """Returns Laplace's estimate of `log p(y, theta)`, without `W` and up to a constant."""
        problem = self.problem
        chains = self.chains
        volume = -self.curvature_cholesky.diagonal(dim1=1, dim2=2).log().view_as(chains.W).sum(-1)
        if not self.is_free.all():
            # Any other node is at a draw, whose log density is under the mode's by a half a run.
            sides = log_normaliser(self.prior, chains.W, chains.slack) - len(problem.X) / 2
            volume = volume.where(self.is_free[..., 0], sides)
        return (
            self.log_density(chains.W, self.start)
            + volume.sum(-1)
            + problem.hidden_prior.log_density(chains.hidden).sum(-1)
            + problem.output_prior.log_density(chains.output)
        ).nan_to_num(-1e12, neginf=-1e12)
