"""The prior of a node's hyperparameters, and the step towards their posterior mode."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgradent.inference.layer import NUGGET, VARIANCE, AnyKernelLayer, Family, Layer, probed
from torchgradent.maths.moments import eye_like

# The noise is kept above this fraction of the variance, if the variance's limits allow.
LEAST_NUGGET = 1e-10
# A normal of this spread is uninformative. It is used where a user's prior takes its place.
FLAT = 1e3


@dataclass(frozen=True)
class Prior:
    """Independent normals on `theta`, cut off at `low` and `high`. Equal limits fix an entry.

    Attributes:
        rough: Whether the kernel has a roughness.
        absolute: Whether the limits on the nugget are on the noise itself, as a user's are.
        own: A user's log density of `... x k` values of `theta`, on top of the normals.
        family: A user's kernel, whose parameters follow the variance and the nugget in `theta`.
        initial: A user's initial values, with the noise in place of the nugget, and NaN where
            none is set.
    """

    centre: Tensor
    spread: Tensor
    low: Tensor
    high: Tensor
    rough: bool
    absolute: bool = False
    own: Callable[[Tensor], Tensor] | None = None
    family: Family | None = None
    initial: Tensor | None = None

    def log_density(self, theta: Tensor) -> Tensor:
        density = -((theta - self.centre) / self.spread).square().sum(-1) / 2
        return density if self.own is None else density + self.own(theta)

    def clip(self, theta: Tensor) -> Tensor:
        if not self.absolute:
            return theta.minimum(self.high).maximum(self.low)
        values = with_noise(theta).minimum(self.high).maximum(self.low)
        values[..., VARIANCE].clamp_(max=values[..., NUGGET] - math.log(LEAST_NUGGET))
        return with_nugget(values.maximum(self.low))

    def started(self, theta: Tensor) -> Tensor:
        """Returns `s x ... x k` guesses, with the user's initial values wherever those are set."""
        if self.initial is None:
            return theta
        initial = self.initial[torch.arange(len(theta), device=theta.device) % len(self.initial)]
        moved = theta.where(initial.isnan(), initial)
        return moved.where(initial.isnan(), with_nugget(moved))

    def layer(self, X: Tensor, theta: Tensor, noise: Tensor | None = None) -> Layer:
        """Builds the hidden nodes' `Layer` at `theta`, with the user's kernel if there is one."""
        if self.family:
            return AnyKernelLayer(X, theta, self.family, noise)
        return Layer(X, theta, self.rough, noise)


def with_noise(theta: Tensor, sign: int = 1) -> Tensor:
    """Returns `theta` with the logarithm of the noise in place of the nugget's."""
    values = theta.clone()
    values[..., NUGGET] += sign * theta[..., VARIANCE]
    return values


def with_nugget(values: Tensor) -> Tensor:
    """Undoes `with_noise`, so that the nugget is relative to the variance again."""
    return with_noise(values, -1)


class StepLimit(NamedTuple):
    """The most that an entry of `theta` moves in one step, and that the nugget falls."""

    most: float = 0.5
    fall: float = 0.5

    def shorten(self, step: Tensor) -> Tensor:
        parts = step.abs() / self.most
        parts[..., NUGGET] = (step[..., NUGGET] / self.most).maximum(-step[..., NUGGET] / self.fall)
        return step / parts.amax(-1, keepdim=True).clamp(min=1.0)


def maximise(layer: Layer, Y: Tensor, theta: Tensor, prior: Prior, limit: StepLimit) -> Tensor:
    """Takes one damped Newton step towards the mode of `theta`, at which `layer` was built."""
    score, information = layer.score_and_information(Y)
    score = score - (theta - prior.centre) / prior.spread.square()
    place = theta
    if prior.absolute:  # The step is taken in the noise, since the limits are on that.
        change = with_nugget(eye_like(theta))
        score = score @ change.T
        information = change @ information @ change.T
        place = with_noise(theta)
    back = with_nugget if prior.absolute else torch.positive
    if (own := prior.own) is not None:
        slopes, bends = zip(*probed(lambda at: own(back(at)), place), strict=True)
        score = score + torch.stack(slopes, -1)
        information = information + torch.diag_embed(torch.stack(bends, -1).abs())
    slack = 1e-9 * prior.absolute
    pinned = torch.where(score < 0, place <= prior.low + slack, place >= prior.high - slack)
    # Damping by the score keeps steps short far from the mode, where the curvature misleads.
    damping = prior.spread.pow(-2) + score.abs() / 2 + 1e12 * (pinned | (prior.low >= prior.high))
    step = torch.linalg.solve_ex(information + torch.diag_embed(damping), score)[0].nan_to_num(0.0)
    return prior.clip(back(place + limit.shorten(step)))
