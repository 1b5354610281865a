"""The expected improvement of the hypervolume. With one objective, it is expected improvement."""

from __future__ import annotations

from typing import NamedTuple

import torch
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from torch import Tensor
from torch.nn.functional import pad

from torchgradent._internals import log_expected_excess
from torchgradent.maths.tiles import in_a_tile, in_tiles

# The reference point lies beyond the front's worst values by this share of its extent. That extent
# is taken to be at least `LEAST_EXTENT` of the runs' own, so that a short front can grow.
MARGIN, LEAST_EXTENT = 0.5, 0.3


class Improvement(NamedTuple):
    """The region that no run dominates, cut into `b` boxes.

    Attributes:
        levels: For each of `o` objectives, the finite ends of the boxes, in rising order.
        ends: The `2 x b x o` places of the boxes' lower and upper ends among those. The place after
            the last stands for infinity.
    """

    levels: list[Tensor]
    ends: Tensor

    @classmethod
    def over(cls, safe: Tensor, runs: Tensor) -> Improvement:
        """Returns the improvement over `n x o` `safe` gains. Those of all `runs` set its scale."""
        if safe.shape[1] == 1:
            return cls([safe.amax(0)], torch.arange(2, device=safe.device).view(2, 1, 1))
        front, runs = safe[is_non_dominated(safe)], runs[runs.isfinite().all(1)]
        worst = front.amin(0)
        extent = (front.amax(0) - worst).maximum(LEAST_EXTENT * (runs.amax(0) - runs.amin(0)))
        reference = worst - MARGIN * extent.where(extent > 0, 1.0)
        bounds = FastNondominatedPartitioning(reference, front).get_hypercell_bounds().unbind(-1)
        levels = [own[own.isfinite()].unique() for own in bounds]
        places = [
            torch.searchsorted(a, b.contiguous()) for a, b in zip(levels, bounds, strict=True)
        ]
        return cls(levels, torch.stack(places, -1))

    def log_expected(self, mean: Tensor, sd: Tensor) -> Tensor:
        """Returns the log expected improvement by independent Gaussian gains, `... x o`: `...`.

        Within a box, it is the product over the objectives of `E(y - lower)+ - E(y - upper)+`.
        """
        rows = in_a_tile(self.ends.shape[1], mean.device)
        return in_tiles(self._of_tile, torch.cat([mean, sd], -1), rows)

    def _of_tile(self, moments: Tensor) -> Tensor:
        log_scale, volumes = moments.new_zeros(()), moments.new_ones(())
        means, sds = moments.T[..., None].chunk(2)
        for levels, ends, mean, sd in zip(
            self.levels, self.ends.unbind(-1), means, sds, strict=True
        ):
            sd = sd.maximum((mean - levels).abs() / 1e6)
            excess = sd.log() + log_expected_excess((mean - levels) / sd)
            shares = pad((excess - excess[:, :1]).exp(), (0, 1))
            log_scale = log_scale + excess[:, 0]
            volumes = volumes * (shares[:, ends[0]] - shares[:, ends[1]]).clamp(min=0.0)
        return log_scale + volumes.sum(1).clamp(min=1e-300).log()
