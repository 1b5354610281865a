"""The priors of a node's hyperparameters, as a recipe states them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgradent.inference.hyperprior import Prior


class LogNormal(NamedTuple):
    """A prior with this median, and this standard deviation of its logarithm, between limits."""

    median: float
    spread: float
    low: float
    high: float


def fixed(value: float) -> LogNormal:
    return LogNormal(value, 1.0, value, value)


def length(median: float, spread: float) -> LogNormal:
    return LogNormal(median, spread, 5e-3, 1e4)


# Below this, Cholesky factors and predictive variances start to lose their last good digits.
JITTER = 1e-8


LEARNED_NUGGET = LogNormal(1e-5, 4.0, JITTER, 100.0)


@dataclass(frozen=True)
class NodePriors:
    """The priors of one node, for inputs in the unit square and standardised outputs."""

    variance: LogNormal
    nugget: LogNormal
    along_inputs: LogNormal
    along_hidden: LogNormal = length(1.0, 1.0)  # noqa: RUF009 (immutable)
    roughness: LogNormal | None = None

    def build(self, p: int, d: int, isotropic: bool, like: Tensor) -> Prior:
        """Returns the prior of a node that sees `p` hidden nodes and `d` inputs."""
        # Distances in the unit cube grow with the root of its dimension.
        stretched = self.along_inputs._replace(median=self.along_inputs.median * math.sqrt(d / 2))
        lengthscales = [self.along_hidden] * p + [stretched] * d
        entries = [self.variance, self.nugget, *lengthscales[: 1 if isotropic else None]]
        entries += [self.roughness] if self.roughness else []
        median, spread, low, high = torch.tensor(entries, dtype=like.dtype, device=like.device).T
        return Prior(median.log(), spread.clone(), low.log(), high.log(), bool(self.roughness))
