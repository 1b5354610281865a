"""An emulator's sample paths, in the shapes that BoTorch's own have."""

from __future__ import annotations

import torch
from botorch.sampling.pathwise import SamplePath
from torch import Tensor

from torchgradent.emulators.base import Emulator
from torchgradent.emulators.paths import draw_paths
from torchgradent.maths.paths import FEATURES
from torchgradent.maths.random import new_seed
from torchgradent.maths.tiles import in_a_block
from torchgradent.space.points import PointReader


class EmulatorPaths(SamplePath):
    """A batch of `sample_shape` functions, drawn from an emulator with torch's global seed."""

    def __init__(self, emulator: Emulator, reader: PointReader, sample_shape: torch.Size) -> None:
        super().__init__()
        device = emulator.width.device
        count = sample_shape.numel()
        generator = torch.Generator(device).manual_seed(new_seed(torch.default_generator))
        self.reader = reader
        self.paths = draw_paths(emulator, count, generator)
        self.has_outputs = len(emulator.noise) > 1
        index = torch.arange(count, dtype=torch.long, device=device).view(sample_shape)
        self.index = index[..., None] if self.has_outputs else index

    def forward(self, X: Tensor) -> Tensor:
        """Evaluate the paths, in float64 and the user's units.

        Args:
            X: `... x q x d` points. Their batch shape is broadcast with `sample_shape`, or for
                `m > 1` outputs with `sample_shape x m`.

        Returns:
            The `... x q` values, with that broadcast batch shape.
        """
        X = torch.atleast_2d(self.reader.read(X, "X", self.index.device))
        count = self.index.numel()
        batch = torch.broadcast_shapes(self.index.shape, X.shape[:-2])
        order = self.index.expand(batch).flatten().argsort(stable=True)
        points = X.expand(*batch, -1, -1).reshape(len(order), *X.shape[-2:])[order]
        points = points.unflatten(0, (count, -1)).flatten(1, 2)
        rows = max(in_a_block(count * FEATURES, X.device), 4)
        Y = torch.cat([self.paths(tile) for tile in points.split(rows, 1)], 1)
        shape = X.shape[-2], Y.shape[-1]
        Y = Y.reshape(len(order), *shape)[order.argsort()].view(*batch, *shape)
        if not self.has_outputs:
            return Y[..., 0]
        return Y.expand(*batch[:-1], Y.shape[-1], -1, -1).diagonal(dim1=-3, dim2=-1).mT

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Does nothing, as for any model that is not an ensemble. Each path has one imputation."""
