"""Hidden nodes that stand for a true jump, and so tell the last layer only their sign.

Such a node is a GP classifier of the runs' sides. Each side is imputed, and the node's values are
integrated out by expectation propagation (Rasmussen and Williams, 3.6). In a chain, `W` holds the
means of its sites, whose signs are the sides, and `slack` holds their variances. To the rest of the
model, the sites are ordinary data with known noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr

from torchgradent.inference.layer import Layer
from torchgradent.maths.moments import outer

# All the sites move at once, so each moves only this part of the way.
DAMPING = 0.6
# A site removes at least this share of its cavity's variance. With less, rounding would hide that.
LEAST_BEND = 1e-4


class Cavity(NamedTuple):
    """The nodes' moments at each run, given the other runs: `... x n` each."""

    mean: Tensor
    variance: Tensor

    @classmethod
    def of(cls, layer: Layer, W: Tensor, slack: Tensor) -> Cavity:
        """Returns the cavities of a `layer` whose known noise is the `slack`."""
        precision = layer.inverse.diagonal(dim1=-2, dim2=-1)
        mean = W - (layer.inverse @ W[..., None])[..., 0] / precision
        variance = layer.variance / precision - slack
        return cls(mean, variance.maximum(layer.variance * layer.nugget))

    def score(self, side: Tensor) -> Tensor:
        """Returns the probit of each run's probability of being on this `side`."""
        return side * self.mean * self.variance.rsqrt()

    def sites(self, side: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the sites' means and variances that match the moments, given each `side`."""
        z = self.score(side).clamp(min=-30.0)
        ratio = (-z.square() / 2 - log_ndtr(z)).exp() / math.sqrt(2 * math.pi)
        bend = (ratio * (z + ratio)).clamp(min=LEAST_BEND)
        return side * self.variance.sqrt() * (z + ratio / bend), self.variance * (1 / bend - 1)

    def damped(self, side: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """Moves sites with these `means` and `variances` part of the way to the matching ones."""
        mean, variance = self.sites(side)
        share = DAMPING * variances / (DAMPING * variances + (1 - DAMPING) * variance)
        return means.lerp(mean, share), share * variance / DAMPING


def swept(layer: Layer, W: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the sites' means and variances after one sweep of expectation propagation."""
    return Cavity.of(layer, W, slack).damped(W.sign(), W, slack)


def log_normaliser(layer: Layer, W: Tensor, slack: Tensor) -> Tensor:
    """Returns the log probability of the sides, less the `layer`'s log density of `W`: `...`."""
    cavity = Cavity.of(layer, W, slack)
    total = cavity.variance + slack
    misfit = total.log() + (W - cavity.mean).square() / total
    return (log_ndtr(cavity.score(W.sign())) + misfit / 2).sum(-1)


def at_fixed_amplitude(layer: Layer, W: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
    """Conditions the nodes on their amplitudes, and returns their Cholesky factors and their data.

    The sides say nothing of a node's amplitude, and the Gaussian's doubt of it would leave a chance
    of the other side everywhere. So the node's inner product with its own mean is taken as known.
    That keeps the mean, and takes one direction out of the sites' noise. `W` has a first
    dimension for the draws from each chain, which share their sites.
    """
    weights = torch.cholesky_solve(W[0, ..., None], layer.cholesky)[..., 0]
    noise = slack / layer.variance
    errors = noise * weights
    size = (errors * weights).sum(-1, keepdim=True).clamp(min=1e-300)
    R = layer.k + torch.diag_embed(layer.nugget + noise) - outer(errors * size.rsqrt())
    cholesky, failed = torch.linalg.cholesky_ex(R)
    is_fixed = (slack.any(-1) & (failed == 0))[..., None]
    return cholesky.where(is_fixed[..., None], layer.cholesky), W - errors * is_fixed
