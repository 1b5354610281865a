"""Two layers of nodes, for outputs that share a hidden layer and one factorisation."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Generator, Tensor

from torchgradent._internals import contents
from torchgradent.emulators.jumps import JumpEmulator
from torchgradent.emulators.linked import LinkedEmulator
from torchgradent.inference.hidden import Chains, Problem, output_inputs
from torchgradent.inference.layer import VARIANCE
from torchgradent.inference.leave_one_out import leave_one_out
from torchgradent.maths.saturation import JUMP
from torchgradent.models.cache import Cache
from torchgradent.models.data import Assignment, Scaled, TrainingData, on_grid
from torchgradent.models.nodes.modules import refuse
from torchgradent.models.nodes.node import GPNode
from torchgradent.training.components import band_basis, principal_components
from torchgradent.training.imputation import train
from torchgradent.training.priors import JITTER, LEARNED_NUGGET, fixed
from torchgradent.training.recipe import Architecture
from torchgradent.training.schedule import Schedule


class OutputGroup(torch.nn.Module):
    """The deep GP of some `columns` of the outputs. Its methods are handed the whole data.

    Attributes:
        W: `s x p x n` imputations of the hidden layer.
        slack: The variances of the sites of any jumps, whose means are in `W`.
        switch: The `s x p` kinds of the nodes' activations.
        deterministic: Whether what is learned as noise is detail, which widens the error bars.
        gain: `m x s` scales of the outputs, each a multiple of the last node's own.
        basis: Its `band_basis`, if it models one `band` of the outputs' principal components.
        conflict: Two runs with the same input and different outputs, if there are any.
    """

    W: Tensor
    slack: Tensor
    switch: Tensor
    deterministic: Tensor
    gain: Tensor
    basis: Tensor

    def __init__(
        self,
        data: TrainingData,
        assignment: Assignment,
        architecture: Architecture,
        exact: bool,
        noisy: bool,
    ) -> None:
        """Builds untrained nodes. If `noisy`, the nugget is learned even if the recipe fixes it."""
        super().__init__()
        self._clear_caches()
        self.columns = list(assignment.columns)
        self.band = assignment.band
        runs = data.scaled(self.columns)
        self.conflict = runs.conflict() if runs.noise is None else None
        self.architecture = architecture
        recipe = architecture.recipe
        nugget = LEARNED_NUGGET if noisy or self.conflict else recipe.output.nugget
        output = replace(recipe.output, nugget=nugget if runs.noise is None else fixed(JITTER))
        exact = exact and runs.noise is None and self.conflict is None
        self.register_buffer("deterministic", torch.tensor(exact, device=runs.X.device))
        self.register_buffer("basis", band_basis(runs.Y, self.band) if any(self.band) else None)
        self._prepare(data, assignment.inducing)

        runs = self.seen(data)
        s = architecture.draws * architecture.chains
        p = architecture.hidden_width
        X = runs.X
        d = runs.X.shape[1]
        self.register_buffer("W", X.new_zeros(s, p, len(X)))
        self.register_buffer("slack", X.new_zeros(s, p, len(X)))
        self.register_buffer("switch", X.new_zeros(s, p, dtype=torch.long))
        self.register_buffer("gain", X.new_ones(len(self.columns), s))
        self.hidden = GPNode(X, self._draws(), recipe.hidden.build(0, d, architecture.isotropic, X))
        self.output = GPNode(
            output_inputs(self.W, self.switch, X, architecture.connect_inputs),
            runs.Y.T[:, None].expand(-1, s, -1),
            output.build(p, d if architecture.connect_inputs else 0, architecture.isotropic, X),
            runs.noise,
        )

    def _prepare(self, data: TrainingData, inducing: int) -> None:
        """Registers whatever `seen` needs, in a subclass."""

    @property
    def assignment(self) -> Assignment:
        return Assignment(self.columns, self.band)

    @property
    def _has_gains(self) -> bool:
        return len(self.columns) > 1 or any(self.band)

    def runs(self, data: TrainingData) -> Scaled:
        """Returns the group's part of the outputs, at every run that has them."""
        runs = data.scaled(self.columns)
        if not any(self.band):
            return runs
        along = self.basis @ (self.basis.T @ runs.Y)
        return runs._replace(Y=along if self.band[1] else runs.Y - along)

    def seen(self, data: TrainingData) -> Scaled:
        """Returns the runs that the nodes are conditioned on."""
        return self.runs(data)

    # These methods deal with what the user may have changed.

    def check(self, data: TrainingData) -> None:
        self.hidden.check("hidden", known_noise=False)
        self.output.check("output", known_noise=data.has_known_noise(self.columns[0]))

    @property
    def is_customised(self) -> bool:
        return self.hidden.is_customised or self.output.is_customised

    def use_kernel(self, kernel: Kernel) -> None:
        """Gives the hidden nodes a copy of `kernel`. Unless it has a scale, they keep their own."""
        if not isinstance(kernel, Kernel):
            refuse("covar_module", kernel, "a GPyTorch kernel")
        kernel = copy.deepcopy(kernel)
        if type(kernel) is ScaleKernel:
            self.hidden.covar_module = kernel
        else:
            self.hidden.covar_module.base_kernel = kernel
            self.hidden.covar_module.active_dims = kernel.active_dims

    def take_modules(self, other: OutputGroup, data: TrainingData) -> None:
        self.hidden.take_modules(other.hidden)
        self.output.take_modules(other.output)
        runs = self.seen(data)
        self.output.set_noise(runs.noise, runs.noise_factors)

    # These methods serve training.

    def chains(self) -> Chains:
        hidden = self.hidden.theta().repeat(self.architecture.draws, 1, 1)
        output = self.output.theta()
        return Chains(self.W, self.switch, hidden.detach(), output.detach(), self.slack)

    def latest(self) -> Chains:
        """Returns the last imputation of each chain."""
        return self.chains().take(slice(self.architecture.chains))

    def train_chains(
        self,
        data: TrainingData,
        schedule: Schedule,
        generator: Generator,
        old: Chains | None,
        advance: Callable[[float], object],
    ) -> None:
        """Trains new chains, beside any `old` ones of the earlier runs."""
        runs = self.seen(data)
        problem = self._problem(runs)[0]
        with torch.inference_mode():
            chains = train(problem, old, self.architecture, schedule, generator, advance)
        if not self._has_gains:  # A group that was cut down to one output may have had a gain.
            self.gain = torch.ones_like(self.gain)
        self.set_chains(data, chains)
        if self._has_gains:
            self.gain = self._gains(runs.Y)
            self.sync_nodes(data)

    def set_chains(self, data: TrainingData, chains: Chains) -> None:
        self.W = chains.W.clone()
        self.switch = chains.switch.clone()
        self.slack = chains.slack.clone()
        self.sync_nodes(data, chains.hidden[: self.architecture.chains], chains.output)

    def sync_nodes(
        self, data: TrainingData, hidden: Tensor | None = None, output: Tensor | None = None
    ) -> None:
        """Hands the nodes their imputed data, and their hyperparameters if these have changed."""
        runs = self.seen(data)
        inputs = output_inputs(self.W, self.switch, runs.X, self.architecture.connect_inputs)
        self.hidden.set_data(runs.X, self._draws(), hidden)
        self.hidden.slack = self.slack[: self.architecture.chains]
        self.output.set_data(inputs, runs.Y.T[:, None] / self.gain[..., None], output)
        self.output.set_noise(runs.noise, runs.noise_factors)

    def _gains(self, Y: Tensor) -> Tensor:
        """Returns each output's maximum-likelihood scale, relative to the one that was trained."""
        cholesky = self.output.layer().cholesky
        roughness = torch.linalg.solve_triangular(cholesky, Y, upper=False).square().sum(1).T
        average = roughness.mean(0) / Y.square().mean()
        return (roughness / average).nan_to_num(1.0).clamp(min=1e-12).sqrt()

    def _problem(self, runs: Scaled) -> tuple[Problem, Tensor]:
        """Returns the training problem, and the loadings of the outputs on its components."""
        scores, loadings, effective_outputs = principal_components(runs.Y, rescale=self._has_gains)
        architecture = self.architecture
        output = self.output.prior
        if output.low.ndim > 1:  # The draws from a chain share its limits.
            output = replace(
                output,
                low=output.low[: architecture.chains],
                high=output.high[: architecture.chains],
            )
        priors = self.hidden.prior, output
        problem = Problem(
            runs.X,
            on_grid(scores),
            runs.noise,
            *priors,
            width=architecture.hidden_width,
            connected=architecture.connect_inputs,
            effective_outputs=effective_outputs,
            noise_factors=runs.noise_factors,
            exact=bool(self.deterministic),
        )
        return problem, loadings

    def _draws(self) -> Tensor:
        """Returns the imputations by draw and chain: `r x c x p x n`."""
        return self.W.unflatten(0, (self.architecture.draws, -1))

    # These methods serve prediction.

    def subset(
        self, data: TrainingData, columns: Sequence[int], kept: list[int], scale: Tensor
    ) -> Self:
        """Returns a copy with only the `kept` outputs, which are these `columns` of `data`.

        In `data`, their standardised values are `scale` times as large as here.
        """
        group = copy.deepcopy(self)
        group.columns = list(columns)
        group._keep(kept, scale)
        group.sync_nodes(data)
        return group

    def _keep(self, kept: list[int], scale: Tensor) -> None:
        self.gain = self.gain[kept] * scale[:, None]

    def emulator(self, data: TrainingData) -> LinkedEmulator:
        """Returns the emulator, factorised again only if something it depends on has changed."""

        def imputations() -> Iterator[Any]:
            return chain(self.buffers(recurse=False), contents(data))

        def everything() -> Iterator[Any]:
            nodes = self.hidden, self.output
            held = (
                t for n in nodes for t in (n.train_inputs[0][0], n.train_targets, n.known_noise)
            )
            return chain(contents(self), contents(data), held)

        def factorise() -> LinkedEmulator:
            self._synced.get(imputations, lambda: self.sync_nodes(data))
            return self._factorise(data)

        return self._factorised.get(everything, factorise)

    def _clear_caches(self) -> None:
        self._synced = Cache[None]()
        self._factorised = Cache[LinkedEmulator]()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # BoTorch calls `to` at every evaluation, though the model is already in place.
        if fn(probe := self.W.new_empty(1)) is probe and not (probe.is_cpu and probe.is_shared()):
            return self
        self._clear_caches()
        # `sync_nodes` sets these again before a prediction.
        self.output.noise_factors = self.hidden.slack = None
        return super()._apply(fn, recurse)

    def _factorise(self, data: TrainingData) -> LinkedEmulator:
        self.check(data)
        origin, width = data.input_map()
        centre, spread = (values[self.columns] for values in data.output_map())
        p = self.architecture.hidden_width
        k = self.output.train_inputs[0].shape[-1]
        last_origin = torch.cat([origin.new_zeros(p), origin])[:k]
        last_width = torch.cat([width.new_ones(p), width])[:k]
        gain = spread[:, None] * self.gain
        rows = ~data.Y[:, self.columns[0]].isnan()
        noise = (gain.square() * self.output.likelihood.noise.mean(-1)).mean(-1)
        return (JumpEmulator if (self.switch == JUMP).any() else LinkedEmulator)(
            train_X=data.X[rows],
            train_Y=data.Y[rows][:, self.columns],
            width=width,
            noise=noise * ~self.deterministic,
            first=(self.hidden.conditioned(origin, width),),
            last=self.output.conditioned(last_origin, last_width),
            centre=centre * (self.band[0] == 0),
            gain=gain,
            unresolved=noise * self.deterministic,
            switch=self.switch.clone(),
        )

    def leave_one_out(self, data: TrainingData) -> tuple[Tensor, Tensor]:
        """Returns standardised leave-one-out means and variances, with NaN for missing outputs."""
        self.check(data)
        results = data.Y.new_full((2, len(data.Y), len(self.columns)), torch.nan)
        runs = self.seen(data)
        results[:, runs.rows] = torch.stack(self._left_out(runs, self.chains()))
        return results[0], results[1]

    def _left_out(self, runs: Scaled, chains: Chains) -> tuple[Tensor, Tensor]:
        problem, loadings = self._problem(runs)
        # The variance is set to that of a typical output, which a subset may have changed.
        if runs.Y.any():
            trained = problem.Y.square().sum(1).mean() / problem.effective_outputs
            typical = self.gain.square().mean(0) * trained / runs.Y.square().mean()
            chains.output[:, VARIANCE] += typical[: len(chains.W)].log()
        return leave_one_out(problem, chains, runs.Y, loadings)
