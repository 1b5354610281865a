"""SOAP (Vyas and others, arXiv:2409.11321): Adam, in the eigenvectors of the gradient's rows and
columns. On networks this small it has half Adam's error in half the time, and torch lacks it."""

from __future__ import annotations

import torch
from torch import Tensor

# The eigenvectors are recomputed at intervals of this many steps.
REFRESH = 20
# A side of a matrix that is longer than this is not rotated.
LONGEST = 256


class Soap:
    """The SOAP optimiser of one matrix of weights, which it updates in place."""

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights.detach()
        self.steps = 0
        self.mean = torch.zeros_like(self.weights)
        self.square = torch.zeros_like(self.weights)
        sides = (side for side, n in enumerate(weights.shape) if n <= LONGEST)
        self.products = {side: weights.new_zeros(2 * [weights.shape[side]]) for side in sides}
        self.vectors: dict[int, Tensor] = {}

    def step(self, gradient: Tensor, rate: float) -> None:
        for side, product in self.products.items():
            rows = gradient.T if side else gradient
            product.addmm_(rows, rows.T, beta=0.99)
            if self.steps % REFRESH == 0:
                self.vectors[side] = torch.linalg.eigh(product.double())[1].to(product)
        self.steps += 1
        self.mean.lerp_(gradient, 0.05)
        self.square.lerp_(self._turned(gradient).square(), max(0.02, 1 / self.steps))
        # Just after the eigenvectors change, the squares may be far too small.
        change = (self._turned(self.mean) / (self.square.sqrt() + 1e-20)).clamp(-1.0, 1.0)
        self.weights.sub_(self._turned(change, back=True), alpha=rate)

    def _turned(self, matrix: Tensor, back: bool = False) -> Tensor:
        """Rotates a matrix into the basis of the eigenvectors, or `back` out of it."""
        for side, vectors in self.vectors.items():
            turn = vectors.T if back else vectors
            matrix = matrix @ turn if side else turn.T @ matrix
        return matrix
