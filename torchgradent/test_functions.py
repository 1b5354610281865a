"""The paper's test functions, as BoTorch test problems.

Each is a callable simulator with `bounds` (`2 x d`). Those with a closed form also have
`gradient`.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from botorch.test_functions.base import BaseTestProblem
from torch import Tensor

__all__ = ["Lorenz63", "Plateau", "TwoStepPlateau", "Wavy"]


class _BoxProblem(BaseTestProblem):
    """A problem whose inputs are all continuous."""

    def __init__(self, box: list[tuple[float, float]], noise_std: float | None) -> None:
        if not box:
            raise ValueError("Expected dim >= 1.")
        self.dim = len(box)
        self._bounds = box
        self.continuous_inds = list(range(self.dim))
        super().__init__(noise_std=noise_std)


class Wavy(_BoxProblem):
    """`sin(1 / prod(0.7 x_i + 0.3))` on `[0, 1]^d`: fast near the origin, slow elsewhere.

    Args:
        dim: The number of inputs, `d`.
        noise_std: The standard deviation of any noise that a call adds.

    Example:
        >>> tg.test_functions.Wavy(dim=3)(torch.zeros(5, 3)).shape
        torch.Size([5])
    """

    def __init__(self, dim: int = 2, noise_std: float | None = None) -> None:
        super().__init__([(0.0, 1.0)] * dim, noise_std)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return (0.7 * X + 0.3).prod(-1).reciprocal().sin()

    def gradient(self, X: Tensor) -> Tensor:
        """Compute the true gradient.

        Args:
            X: `... x d` points.

        Returns:
            `... x d` partial derivatives.
        """
        factors = 0.7 * X + 0.3
        phase = factors.prod(-1, keepdim=True).reciprocal()
        return -0.7 * phase * phase.cos() / factors


class _Steps(_BoxProblem):
    """A sum of steps `height * erf(offset - 24 sum(x))` on `[-1, 1]^d`.

    The paper writes each step as `2 Phi(sqrt(2) t) - 1`, which is `erf(t)`.
    """

    _steepness = 24.0
    _heights_and_offsets: tuple[tuple[float, float], ...]

    def __init__(self, dim: int = 2, noise_std: float | None = None) -> None:
        super().__init__([(-1.0, 1.0)] * dim, noise_std)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        t = self._steepness * X.sum(-1)
        return torch.stack([h * (o - t).erf() for h, o in self._heights_and_offsets]).sum(0)

    def gradient(self, X: Tensor) -> Tensor:
        """Compute the true gradient.

        Args:
            X: `... x d` points.

        Returns:
            `... x d` partial derivatives.
        """
        t = self._steepness * X.sum(-1, keepdim=True)
        bumps = torch.stack([h * (-((o - t) ** 2)).exp() for h, o in self._heights_and_offsets])
        return (-2 * self._steepness / math.sqrt(math.pi) * bumps.sum(0)).expand_as(X).clone()


class Plateau(_Steps):
    """One cliff, from 1 down to -1, along `sum(x) = -1/6` in `[-1, 1]^d`.

    Args:
        dim: The number of inputs, `d`.
        noise_std: The standard deviation of any noise that a call adds.

    Example:
        >>> tg.test_functions.Plateau(dim=3)(torch.zeros(5, 3)).shape
        torch.Size([5])
    """

    _heights_and_offsets = ((1.0, -4.0),)


class TwoStepPlateau(_Steps):
    """Two cliffs of unequal height, along `sum(x) = 5/8` and `-5/8` in `[-1, 1]^d`.

    Args:
        dim: The number of inputs, `d`.
        noise_std: The standard deviation of any noise that a call adds.

    Example:
        >>> tg.test_functions.TwoStepPlateau(dim=3)(torch.zeros(5, 3)).shape
        torch.Size([5])
    """

    _heights_and_offsets = ((0.75, 15.0), (0.25, -15.0))


class Lorenz63(_BoxProblem):
    """The Nusselt number `1 + 2 mean(z) / Ra` of the Lorenz-63 system, over `(Ra, Pr)`.

    It drops where steady convection gives way to chaos. The mean is over a finite run, so in
    the chaotic region the value is repeatable but rough, and has no gradient.

    Args:
        noise_std: The standard deviation of any noise that a call adds.
    """

    def __init__(self, noise_std: float | None = None) -> None:
        super().__init__([(15.0, 115.0), (0.1, 100.1)], noise_std)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        points = X.detach().reshape(-1, 2).double().cpu()
        # Floats and arrays round alike, and floats are much the faster for a few points.
        if len(points) < 16:
            values = [_nusselt(*point) for point in points.tolist()]
        else:
            values = _nusselt(*points.T.contiguous().numpy())
        return torch.as_tensor(values, dtype=X.dtype, device=X.device).reshape(X.shape[:-1])


def _nusselt(rayleigh: Any, prandtl: Any) -> Any:
    """Returns the Nusselt number over times 50 to 200, by classical Runge-Kutta from (1, 1, 1)."""
    dt = 0.005
    transient = 10_000
    averaged = 30_000

    def velocity(x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
        return prandtl * (y - x), x * (rayleigh - z) - y, x * y - 8 / 3 * z

    x = y = z = 1.0
    total = 0.0
    for step in range(transient + averaged):
        a = velocity(x, y, z)
        b = velocity(x + dt / 2 * a[0], y + dt / 2 * a[1], z + dt / 2 * a[2])
        c = velocity(x + dt / 2 * b[0], y + dt / 2 * b[1], z + dt / 2 * b[2])
        d = velocity(x + dt * c[0], y + dt * c[1], z + dt * c[2])
        x = x + dt / 6 * (a[0] + 2 * (b[0] + c[0]) + d[0])
        y = y + dt / 6 * (a[1] + 2 * (b[1] + c[1]) + d[1])
        z = z + dt / 6 * (a[2] + 2 * (b[2] + c[2]) + d[2])
        if step >= transient:
            total = total + z
    return 1 + 2 * total / averaged / rayleigh
