"""A GP of the logarithm of the noise's variance, learned from repeats and leave-one-out errors.

Noise usually changes at the cliff. So beside the inputs, the GP sees the predicted response.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgradent.inference.hyperprior import StepLimit, maximise
from torchgradent.inference.layer import Layer
from torchgradent.maths.distances import spread_indices
from torchgradent.maths.kernels import correlation, exponents
from torchgradent.maths.tiles import in_a_block, in_tiles
from torchgradent.posteriors.leave_one_out import HEAVY_TAILS
from torchgradent.training.priors import JITTER, LogNormal, NodePriors, fixed, length

PRIORS = NodePriors(
    variance=LogNormal(4.0, 1.5, 0.1, 400.0),
    nugget=fixed(1e-6),
    along_inputs=length(1.0, 1.0),
    along_hidden=length(0.7, 1.0),
    roughness=fixed(1.0),
)
# The GP is fitted to at most `MOST_POINTS` points, by `STEPS` steps of Fisher scoring.
MOST_POINTS, STEPS = 400, 24
# The response's rank is taken among this many of its quantiles.
KNOTS = 16


class Scatter(NamedTuple):
    """What `n` points say of the noise. Squares and variances are shares of the output's variance.

    Attributes:
        squares: The squared error of each point's mean, when the point is left out.
        gain: The factor on one run's noise in the variance of that error.
        doubt: The rest of that variance, which is not from noise and may have heavy tails.
        repeats: How many runs the point has beyond its first.
        within: The sum of the runs' squared distances from their mean.
    """

    squares: Tensor
    gain: Tensor
    doubt: Tensor
    repeats: Tensor
    within: Tensor

    def likelihood(self, log_noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the log likelihood, its derivative and its Fisher information: `... x n` each."""
        scales, odds = self.doubt.new_tensor([*HEAVY_TAILS.items()]).T
        of_mean = (log_noise.exp() * self.gain)[..., None]
        total = of_mean + self.doubt[:, None] * scales**2
        ratios, shares = (self.squares[:, None] + JITTER) / total, of_mean / total
        terms = odds.log() - (total.log() + ratios) / 2
        weights, repeats = terms.softmax(-1), self.repeats
        within = (self.within + repeats * JITTER) / log_noise.exp()
        return (
            terms.logsumexp(-1) - (repeats * log_noise + within) / 2,
            ((weights * shares * (ratios - 1)).sum(-1) + within - repeats) / 2,
            ((weights * shares.square()).sum(-1) + repeats) / 2,
        )


@dataclass(frozen=True)
class NoiseMap:
    """The logarithm of the noise's variance: `centre`, plus a GP if the noise varies.

    Attributes:
        knots: Quantiles of the predicted response.
        Z: The GP's `n x (2 + d)` inputs.
        theta: Its hyperparameters.
        values, slack: The means and the variances of Laplace's approximation at each input.
    """

    centre: Tensor
    knots: Tensor | None = None
    Z: Tensor | None = None
    theta: Tensor | None = None
    values: Tensor | None = None
    slack: Tensor | None = None

    @property
    def varies(self) -> bool:
        return self.Z is not None

    @property
    def state(self) -> dict[str, Any]:
        given = ((own.name, getattr(self, own.name)) for own in fields(self))
        return {name: value.tolist() for name, value in given if value is not None}

    @cached_property
    def _layer(self) -> Layer:
        assert self.Z is not None and self.theta is not None
        return Layer(self.Z, self.theta, True, self.slack)

    def __call__(self, U: Tensor, response: Tensor) -> Tensor:
        """Returns the expected variance at `m x d` points of the unit cube, given the response."""
        if self.knots is None or self.values is None:
            return self.centre.exp().expand(len(U))
        layer, values = self._layer, self.values

        def of_tile(Z: Tensor) -> Tensor:
            k = correlation(exponents(Z / layer.lengthscale, layer.Z), layer.roughness)
            weights = k @ layer.inverse
            return weights @ values + layer.variance * (1 - (weights * k).sum(-1)) / 2

        rows = in_a_block(len(values), U.device)
        return (self.centre + in_tiles(of_tile, _features(U, response, self.knots), rows)).exp()


def _features(U: Tensor, response: Tensor, knots: Tensor) -> Tensor:
    """Returns the response, its rank and the inputs, each on a scale from 0 to 1."""
    steps = ((response[:, None] - knots[:-1]) / knots.diff().clamp(min=1e-300)).clamp(0.0, 1.0)
    height = steps @ knots.diff() / (knots[-1] - knots[0]).clamp(min=1e-300)
    return torch.cat([height[:, None], steps.mean(1, keepdim=True), U], 1)


def fit_noise(U: Tensor, response: Tensor, scatter: Scatter, least_gain: float) -> NoiseMap:
    """Fits the noise at `n x d` points, where the other points predict this `response`.

    It has one level, unless a GP raises the log evidence by `least_gain`.
    """
    levels = torch.arange(math.log(JITTER), 5, 0.05, dtype=U.dtype, device=U.device)
    fits = in_tiles(lambda own: scatter.likelihood(own)[0].sum(-1), levels[:, None], 64)
    constant = NoiseMap(levels[fits.argmax()])
    if len(U) < 3:
        return constant
    rows = spread_indices(len(U), MOST_POINTS, U.device)
    scatter = Scatter(*(field[rows] for field in scatter))
    knots = response.quantile(torch.linspace(0, 1, KNOTS, dtype=U.dtype, device=U.device))
    Z, prior = _features(U[rows], response[rows], knots), PRIORS.build(2, U.shape[1], False, U)
    theta, log_noise = prior.centre, constant.centre.expand(len(Z))
    for step in range(STEPS, 0, -1):
        _, score, information = scatter.likelihood(log_noise)
        slack = 1 / information.clamp(min=1e-4)
        layer, targets = Layer(Z, theta, True, slack), log_noise + score * slack
        pull = layer.inverse.sum(-1)
        centre = pull @ targets / pull.sum()
        values = targets - centre
        weights = layer.inverse @ values / layer.variance
        fitted = targets - slack * weights
        log_noise = log_noise + (fitted - log_noise).clamp(-1.5, 1.5) * 0.7
        if step > 4:  # The last steps only settle the values.
            theta = maximise(layer, values[..., None], theta, prior, StepLimit())

    volume = (layer.cholesky.diagonal().square() * layer.variance / slack).log()
    terms = scatter.likelihood(fitted)[0] - (weights * (fitted - centre) + volume) / 2
    gain = (terms - scatter.likelihood(constant.centre)[0]).sum() + prior.log_density(theta)
    return NoiseMap(centre, knots, Z, theta, values, slack) if gain > least_gain else constant
