"""Two layers of nodes, for outputs that share a hidden layer and one factorisation."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchgradent.inference.components import band_basis, principal_components
from torchgradent.inference.hidden import Chains, Problem, output_inputs
from torchgradent.inference.imputation import SAMPLERS, Schedule, impute
from torchgradent.inference.layer import VARIANCE
from torchgradent.inference.leave_one_out import leave_one_out
from torchgradent.inference.starts import extended
from torchgradent.models.linked_emulator import LinkedEmulator
from torchgradent.models.node import GPNode
from torchgradent.models.presets import Preset
from torchgradent.models.training_data import Scaled, Share, TrainingData, on_grid


class Stack(torch.nn.Module):
    """The deep GP of some `columns` of the outputs. Its methods are handed the whole data.

    Attributes:
        W: `s x p x n` imputations of the hidden layer.
        switch: `s x p` marks of the nodes that pass through `erf`.
        deterministic: Whether what is learned as noise is detail, which widens the error bars.
        gain: `m x s` scales of the outputs, each a multiple of the last node's own.
        basis: Its `band_basis`, if it models one `band` of the outputs' principal components.
        conflict: Two runs with the same input and different outputs, if there are any.
    """

    W: Tensor
    switch: Tensor
    deterministic: Tensor
    gain: Tensor
    basis: Tensor

    def __init__(
        self, data: TrainingData, share: Share, preset: Preset, deterministic: bool
    ) -> None:
        super().__init__()
        columns, self.band = share
        runs = data.scaled(columns)
        self.columns, self.conflict = list(columns), runs.conflict() if runs.noise is None else None
        self.preset = preset = preset.adapted(runs.noise is not None, self.conflict is not None)
        X, s, p = runs.X, preset.draws * preset.chains, preset.hidden_width
        exact = deterministic and runs.noise is None and self.conflict is None
        self.register_buffer("deterministic", torch.tensor(exact, device=X.device))
        self.register_buffer("W", X.new_zeros(s, p, len(X)))
        self.register_buffer("switch", X.new_zeros(s, p, dtype=torch.bool))
        self.register_buffer("gain", X.new_ones(len(columns), s))
        basis = band_basis(runs.Y, self.band) if any(self.band) else None
        self.register_buffer("basis", basis)
        d = X.shape[1]
        self.hidden = GPNode(X, self._draws(), preset.hidden.build(0, d, preset.isotropic, X))
        self.output = GPNode(
            output_inputs(self.W, self.switch, X, preset.connect_inputs),
            runs.Y.T[:, None].expand(-1, s, -1),
            preset.output.build(p, d if preset.connect_inputs else 0, preset.isotropic, X),
            runs.noise,
        )

    def chains(self) -> Chains:
        hidden = self.hidden.theta().repeat(self.preset.draws, 1, 1)
        return Chains(self.W, self.switch, hidden.detach(), self.output.theta().detach())

    def latest(self) -> Chains:
        """The last imputation of each chain."""
        return self.chains().take(slice(self.preset.chains))

    def learn(
        self, data: TrainingData, schedule: Schedule, generator: Generator, old: Chains | None
    ) -> None:
        """Train new chains, beside any `old` ones of the earlier runs."""
        preset, runs = self.preset, self._runs(data)
        problem = self._problem(runs)[0]
        with torch.inference_mode():
            groups = [] if old is None else [extended(problem, old, generator)]
            if schedule.starts:
                groups.append(preset.starts(problem, schedule.starts, generator))
            sampler, starts = SAMPLERS[preset.sampler], Chains.join(*groups)
            chains = impute(
                problem, starts, schedule, sampler, preset.chains, preset.draws, generator
            )
        self.W, self.switch = chains.W.clone(), chains.switch.clone()
        self.feed(data, chains.hidden[: preset.chains], chains.output)
        if len(self.columns) > 1 or any(self.band):
            self.gain = self._gains(runs.Y)
            self.feed(data)

    def _gains(self, Y: Tensor) -> Tensor:
        """Each output's own scale, by maximum likelihood, about the one that was trained."""
        root = self.output.layer().root
        roughness = torch.linalg.solve_triangular(root, Y, upper=False).square().sum(1).T
        average = roughness.mean(0) / Y.square().mean()
        return (roughness / average).nan_to_num(1.0).clamp(min=1e-12).sqrt()

    def feed(
        self, data: TrainingData, hidden: Tensor | None = None, output: Tensor | None = None
    ) -> None:
        """Hand the nodes their imputed data, and their hyperparameters if these have changed."""
        runs = self._runs(data)
        inputs = output_inputs(self.W, self.switch, runs.X, self.preset.connect_inputs)
        self.hidden.adopt(runs.X, self._draws(), hidden)
        self.output.adopt(inputs, runs.Y.T[:, None] / self.gain[..., None], output)

    def subset(self, data: TrainingData, columns: Sequence[int], gain: Tensor) -> Stack:
        """A copy with some of its outputs, which are these `columns` of `data`."""
        stack = copy.deepcopy(self)
        stack.columns, stack.gain = list(columns), gain
        stack.feed(data)
        return stack

    def emulator(self, data: TrainingData) -> LinkedEmulator:
        origin, width = data.input_map()
        centre, spread = (values[self.columns] for values in data.output_map())
        p, k = self.preset.hidden_width, self.output.train_inputs[0].shape[-1]
        last_origin = torch.cat([origin.new_zeros(p), origin])[:k]
        last_width = torch.cat([width.new_ones(p), width])[:k]
        gain, rows = spread[:, None] * self.gain, ~data.Y[:, self.columns[0]].isnan()
        noise = (gain.square() * self.output.likelihood.noise.mean(-1)).mean(-1)
        return LinkedEmulator(
            train_X=data.X[rows],
            train_Y=data.Y[rows][:, self.columns],
            width=width,
            noise=noise * ~self.deterministic,
            first=(self.hidden.conditioned(origin, width),),
            last=self.output.conditioned(last_origin, last_width),
            centre=centre * (self.band[0] == 0),
            gain=gain,
            unresolved=noise * self.deterministic,
            switch=self.switch,
        )

    def leave_one_out(self, data: TrainingData) -> tuple[Tensor, Tensor]:
        """Standardised means and variances at every run, with NaN at those that it lacks."""
        runs = self._runs(data)
        problem, loadings = self._problem(runs)
        chains = self.chains()
        if runs.Y.any():  # The variance of a typical output, which a subset may have changed.
            chains.output[:, VARIANCE] += (
                self.gain.square().mean(0) / runs.Y.square().mean()
            ).log()
        mean, variance = (
            data.Y.new_full((len(data.Y), len(self.columns)), torch.nan) for _ in "mv"
        )
        mean[runs.rows], variance[runs.rows] = leave_one_out(problem, chains, runs.Y, loadings)
        return mean, variance

    def _runs(self, data: TrainingData) -> Scaled:
        runs = data.scaled(self.columns)
        if not any(self.band):
            return runs
        along = self.basis @ (self.basis.T @ runs.Y)
        return runs._replace(Y=along if self.band[1] else runs.Y - along)

    def _problem(self, runs: Scaled) -> tuple[Problem, Tensor]:
        """What training sees, and the loadings of the outputs on its components."""
        scores, loadings, copies = principal_components(runs.Y)
        priors, preset = (self.hidden.prior, self.output.prior), self.preset
        shape = preset.hidden_width, preset.connect_inputs
        return Problem(runs.X, on_grid(scores), runs.noise, *priors, *shape, copies), loadings

    def _draws(self) -> Tensor:
        """The imputations by draw and chain: `r x c x p x n`."""
        return self.W.unflatten(0, (self.preset.draws, -1))
