"""Hamiltonian Monte Carlo, with the Gauss-Newton curvature as its mass matrix.

The runs pin some directions of the hidden layer a million times more tightly than others.
A sampler that proposes from the prior must step by the tightest; this one steps by each.
"""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchgradent.inference.hidden import HiddenPosterior
from torchgradent.inference.layer import Layer
from torchgradent.maths.random import normal, uniform

LEAPS = 3
TARGET_ACCEPTANCE = 0.7
MAX_STEP_SIZE = 0.5


def hamiltonian(
    target: HiddenPosterior, W: Tensor, step_size: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Runs one trajectory of every chain. Returns the new `W`, and a tuned step size for each."""
    cholesky = target.curvature_cholesky
    step = (step_size * (0.7 + 0.6 * uniform(W, generator, len(W))))[:, None, None]

    def force(position: Tensor, output: Layer) -> Tensor:
        gradient = target.gradient(position, output).reshape(len(W), -1, 1)
        return torch.linalg.solve_triangular(cholesky, gradient, upper=False)

    output = start = target.output_at(W)
    momentum = normal(W, generator, len(W), cholesky.shape[-1], 1)
    before = target.log_density(W, output) - momentum.square().sum((1, 2)) / 2
    position = W
    momentum = momentum + step / 2 * force(position, output)
    for leap in range(1, LEAPS + 1):
        velocity = torch.linalg.solve_triangular(cholesky.mT, momentum, upper=True)
        position = position + step * velocity.view_as(W) * target.is_free
        output = target.output_layer(position)
        momentum = momentum + (step / 2 if leap == LEAPS else step) * force(position, output)
    after = target.log_density(position, output) - momentum.square().sum((1, 2)) / 2

    acceptance = (after - before).clamp(max=0.0).exp().nan_to_num(0.0)
    accepted = uniform(W, generator, len(W)) < acceptance
    tuned = step_size * (0.8 * (acceptance - TARGET_ACCEPTANCE)).exp()
    W = torch.where(accepted[:, None, None], position, W)
    target.latest = W, output.where(accepted, start)
    return W, tuned.clamp(1e-3, MAX_STEP_SIZE)
