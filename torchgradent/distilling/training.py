"""Fitting gated layers in float32."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Generator, Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torchgradent.distilling.layers import (
    DEPTH,
    VARIANCE_DEPTH,
    affine,
    failure_log_odds,
    gated,
    log_variance,
)
from torchgradent.distilling.soap import Soap
from torchgradent.maths.random import normal

BATCH = 512
RATE = 1e-2
WARM_UP = 50
VARIANCE_WIDTH = 16
FAILURE_WIDTH = 24

Advance = Callable[[int], object]


def _new_layers(
    sizes: Sequence[int], outputs: int, like: Tensor, generator: Generator
) -> list[Tensor]:
    shapes = [(n + 1, 2 * width) for n, width in pairwise(sizes)]
    layers = [normal(like, generator, *shape) / shape[0] ** 0.5 for shape in shapes]
    return [*layers, like.new_zeros(sizes[-1] + 1, outputs)]


def _descend(
    loss: Callable[[Tensor], Tensor],
    layers: list[Tensor],
    count: int,
    steps: int,
    generator: Generator,
    advance: Advance,
) -> None:
    """Trains the layers in place. `loss` takes the indices of a batch of the `count` rows.

    After a warm-up, the learning rate falls linearly to zero.
    """
    optimisers = [Soap(weights.requires_grad_()) for weights in layers]
    for step in range(steps):
        with torch.enable_grad():
            rows = torch.randint(count, (BATCH,), generator=generator, device="cpu")
            gradients = torch.autograd.grad(loss(rows), layers)
        for optimiser, gradient in zip(optimisers, gradients, strict=True):
            optimiser.step(gradient, RATE * min((step + 1) / WARM_UP, 1 - step / steps))
        advance(1)
    for weights in layers:
        weights.requires_grad_(False)


def fit_mean(
    u: Tensor,
    Y: Tensor,
    weights: Tensor,
    width: int,
    steps: int,
    generator: Generator,
    advance: Advance,
) -> list[Tensor]:
    """Fits the mean's layers to standardised outputs. `weights` has one for each output's error."""
    u = u.float()
    Y = Y.float()
    weights = weights.float()
    layers = _new_layers([u.shape[1], *[width] * DEPTH], Y.shape[1], u, generator)

    def loss(rows: Tensor) -> Tensor:
        errors = affine(gated(u[rows], layers[:-1]), layers[-1]) - Y[rows]
        # The square root keeps the gradient's size as the errors fall.
        return (errors.square().mean(0) @ weights + 1e-12).sqrt()

    _descend(loss, layers, len(u), steps, generator, advance)
    return _in_decimals(layers)


def fit_variance(
    u: Tensor, h: Tensor, squares: Tensor, steps: int, generator: Generator, advance: Advance
) -> list[Tensor]:
    """Fits the variance's layers to expected squared errors, by the normal likelihood.

    The optimum is their local mean. Least squares on their logarithms would fall short of it.
    """
    u = u.float()
    h = h.float()
    squares = squares.float().clamp(min=1e-14)
    sizes = [h.shape[1] + u.shape[1], *[VARIANCE_WIDTH] * VARIANCE_DEPTH]
    layers = _new_layers(sizes, squares.shape[1], u, generator)
    layers[0][: h.shape[1]] /= 1 + h.square().mean(0).sqrt()[:, None]
    layers[-1][-1] = squares.mean(0).log()
    logs = squares.log()

    def loss(rows: Tensor) -> Tensor:
        excess = logs[rows] - log_variance(u[rows], h[rows], layers)
        # Past a factor of 50 the loss grows linearly, so that no one point throws the weights off.
        return (excess.clamp(max=4.0).exp() * (1 + (excess - 4).relu()) - excess).mean()

    _descend(loss, layers, len(u), steps, generator, advance)
    return _in_decimals(layers)


def fit_probability(
    u: Tensor, chances: Tensor, steps: int, generator: Generator, advance: Advance
) -> list[Tensor]:
    """Fits log odds by the cross-entropy, whose optimum is the probabilities themselves."""
    u = u.float()
    chances = chances.float()
    layers = _new_layers([u.shape[1], *[FAILURE_WIDTH] * DEPTH], 1, u, generator)
    layers[-1][-1] = chances.mean().logit(1e-6)

    def loss(rows: Tensor) -> Tensor:
        return binary_cross_entropy_with_logits(failure_log_odds(u[rows], layers), chances[rows])

    _descend(loss, layers, len(u), steps, generator, advance)
    return _in_decimals(layers)


def _in_decimals(layers: list[Tensor]) -> list[Tensor]:
    """Converts weights to float64 with float32's few digits, so source code holds them exactly."""
    return [torch.from_numpy(w.numpy().astype(str).astype(float)) for w in layers]
