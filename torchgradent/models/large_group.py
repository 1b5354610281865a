"""An output group of more runs than can be used exactly. `inducing` describes the method."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchgradent.emulators.base import Effort
from torchgradent.models.data import Assignment, Scaled, TrainingData
from torchgradent.models.group import OutputGroup
from torchgradent.training import inducing


class LargeOutputGroup(OutputGroup):
    """An output group whose nodes are conditioned only on its inducing runs.

    Attributes:
        rows: The indices of the `M` inducing runs, among the runs that have its outputs.
        shifts: `M x m`: how far pooling has moved their standardised outputs.
        noise_factors: The factor by which pooling has lowered the noise of each.
    """

    rows: Tensor
    shifts: Tensor
    noise_factors: Tensor

    def _prepare(self, data: TrainingData, count: int) -> None:
        runs = self.runs(data)
        rows = torch.arange(count, device=runs.X.device)
        self.register_buffer("rows", rows)
        self.register_buffer("shifts", torch.zeros_like(runs.Y[rows]))
        self.register_buffer("noise_factors", runs.X.new_ones(count))

    @property
    def assignment(self) -> Assignment:
        return Assignment(self.columns, self.band, len(self.rows))

    def seen(self, data: TrainingData) -> Scaled:
        runs = self.runs(data)
        rows = self.rows
        noise = None if runs.noise is None else runs.noise[rows]
        return Scaled(
            runs.rows[rows], runs.X[rows], runs.Y[rows] + self.shifts, noise, self.noise_factors
        )

    def _induce(
        self, rows: Tensor, shifts: Tensor | None = None, noise_factors: Tensor | None = None
    ) -> None:
        self.rows = rows
        self.shifts = self.W.new_zeros(len(rows), len(self.columns)) if shifts is None else shifts
        self.noise_factors = self.W.new_ones(len(rows)) if noise_factors is None else noise_factors

    def _keep(self, kept: list[int], scale: Tensor) -> None:
        super()._keep(kept, scale)
        self.shifts = self.shifts[:, kept] * scale

    def begin(self, data: TrainingData) -> None:
        """Chooses the first stage's inducing runs. `train_chains` must be called next."""
        runs = self.runs(data)
        self._induce(inducing.spread_out(runs.X, runs.Y, inducing.FIRST_STAGE))

    def enlarge(self, data: TrainingData, size: int, generator: Generator) -> None:
        """Adds inducing runs, up to `size`. `train_chains` must be called next."""
        runs = self.runs(data)
        mean, variance, noise = self._predicted(data, Effort.ROUGH)
        self._induce(
            *inducing.enlarged(self.rows, size, runs.X, runs.Y - mean, variance, noise, generator)
        )

    def _predicted(self, data: TrainingData, effort: Effort) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the standardised means, variances and noise at every run: `n x m` each."""
        emulator = self.emulator(data)
        runs = self.runs(data)
        spread = data.output_map()[1][self.columns]
        quick = emulator.thinned()
        mean, variance = quick.moments(emulator.train_X, effort)
        noise = ((emulator.noise + emulator.unresolved) / spread.square()).expand_as(mean)
        noise = noise if runs.noise is None else runs.noise[:, None] + 1e-8
        variance = (variance - emulator.unresolved).clamp(min=0.0)
        return (mean - emulator.centre) / spread, variance / spread.square(), noise

    def inherit(self, parent: OutputGroup, data: TrainingData) -> None:
        """Takes over the inducing runs and chains of `parent`, whose runs come first in `data`."""
        if isinstance(parent, LargeOutputGroup):
            self._induce(parent.rows, parent.shifts, parent.noise_factors)
        else:
            self._induce(torch.arange(parent.W.shape[-1], device=self.W.device))
        self.gain = parent.gain
        self.set_chains(data, parent.chains())

    def append(
        self, data: TrainingData, parent: OutputGroup, before: TrainingData, generator: Generator
    ) -> None:
        """Makes inducing runs of the runs that are new since `parent`, without training."""
        runs = self.runs(data)
        emulator = parent.emulator(before)
        nugget = self.output.likelihood.noise.detach().mean(-1)
        known = len(emulator.train_X)
        for row in range(known, len(runs.X)):
            emulator = self.emulator(data) if row > known else emulator
            x = data.X[runs.rows[row]]
            y = runs.Y[row, :, None] / self.gain
            if row == known and not any(self.band):  # That emulator has its own standard units.
                offset = data.Y[runs.rows[row], self.columns] - emulator.centre
                y = offset[:, None] / emulator.gain
            values, slack, factor = inducing.hidden_values_at(emulator, x, y, nugget, generator)
            self.W = torch.cat([self.W, values[..., None]], -1)
            self.slack = torch.cat([self.slack, slack[..., None]], -1)
            rows = torch.cat([self.rows, self.rows.new_tensor([row])])
            shifts = torch.cat([self.shifts, torch.zeros_like(self.shifts[:1])])
            self._induce(rows, shifts, torch.cat([self.noise_factors, factor[None]]))
            self.sync_nodes(data)

    def prune(self, data: TrainingData, size: int) -> None:
        """Keeps the `size` inducing runs that the others predict worst."""
        last = self.emulator(data).last
        misses = last.weights.square().sum(-1) / last.inverse.diagonal(dim1=1, dim2=2).square()
        kept = misses.mean(0).topk(min(size, len(self.rows))).indices.sort().values
        self._induce(self.rows[kept], self.shifts[kept], self.noise_factors[kept])
        self.W, self.slack = self.W[..., kept], self.slack[..., kept]
        self.sync_nodes(data)

    def leave_one_out(self, data: TrainingData) -> tuple[Tensor, Tensor]:
        """Returns standardised leave-one-out means and variances, with NaN for missing outputs.

        Only the inducing runs are left out. Each other run has only a small part in the model, and
        is predicted as it stands.
        """
        results = data.Y.new_full((2, len(data.Y), len(self.columns)), torch.nan)
        mean, variance, noise = self._predicted(data, Effort.FULL)
        seen = self.seen(data)
        results[:, self.runs(data).rows] = torch.stack([mean, variance + noise])
        mean, variance = self._left_out(seen, self.latest())
        results[:, seen.rows] = torch.stack(
            [mean, variance + noise[self.rows] * (1 - self.noise_factors).clamp(min=0.0)[:, None]]
        )
        return results[0], results[1]
