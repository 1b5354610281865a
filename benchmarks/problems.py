"""The benchmark problems, all on the unit cube, and their test sets."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from botorch.test_functions import Branin
from botorch.test_functions.base import BaseTestProblem
from CoolProp.CoolProp import PropsSI
from scipy.stats import qmc
from torch import Tensor

from torchgradent.test_functions import Lorenz63, Plateau, TwoStepPlateau

CACHE = Path(__file__).parent / ".cache"


def latin_hypercube(n: int, d: int, seed: int) -> Tensor:
    return torch.from_numpy(qmc.LatinHypercube(d, seed=seed).random(n))


@dataclass(frozen=True)
class TestSet:
    X: Tensor
    y: Tensor
    slope: Tensor

    @property
    def cliff(self) -> Tensor:
        """Marks the tenth of the points with the steepest true slope."""
        return self.slope >= self.slope.quantile(0.9)


@dataclass(frozen=True)
class Problem:
    name: str
    dim: int
    f: Callable[[Tensor], Tensor]

    @property
    def budget(self) -> int:
        return 20 * self.dim + 20

    @cached_property
    def test_set(self) -> TestSet:
        """2,048 Sobol points. Slopes are secants over 0.02, so that a jump has one."""
        path = CACHE / f"{self.name}.pt"
        if not path.exists():
            X = torch.from_numpy(qmc.Sobol(self.dim, seed=2048).random(2048))
            steps = 0.01 * torch.eye(self.dim, dtype=X.dtype)
            above, below = (X[:, None] + steps).clamp(max=1), (X[:, None] - steps).clamp(min=0)
            slope = ((self.f(above) - self.f(below)) / (above - below).sum(-1)).norm(dim=-1)
            CACHE.mkdir(exist_ok=True)
            torch.save((X, self.f(X), slope), path)
        return TestSet(*torch.load(path))


def on_unit_cube(name: str, problem: BaseTestProblem) -> Problem:
    low, high = problem.bounds
    return Problem(name, problem.dim, lambda X: problem.evaluate_true(torch.lerp(low, high, X)))


def co2(X: Tensor) -> Tensor:
    T, P = (X.reshape(-1, 2).numpy() * [50, 4.4e6] + [290, 7.6e6]).T
    density = [PropsSI("D", "T", t, "P", p, "CO2") for t, p in zip(T, P, strict=True)]
    return torch.tensor(density, dtype=X.dtype).reshape(X.shape[:-1])


def arc(X: Tensor) -> Tensor:
    """A front along three quarters of an ellipse, on a tilted plane."""
    a, b = X.unbind(-1)
    radius = ((a - 0.35) ** 2 + 0.6 * (b - 0.3) ** 2).sqrt()
    return (30 * (radius - 0.38)).tanh() + 0.4 * a


def kink(X: Tensor) -> Tensor:
    """Continuous, with a crease along a parabola."""
    a, b = X.unbind(-1)
    return (b - 0.25 - 0.6 * a**2).abs() * (1 + a) + 0.2 * (4 * a).sin()


def front_4d(X: Tensor) -> Tensor:
    """A curved front in three inputs. The fourth is idle."""
    a, b, c, _ = X.unbind(-1)
    return (12 * (a + 0.7 * b**2 + 0.3 * (3 * c).sin() - 0.95)).tanh() + 0.5 * b * c


def jump(X: Tensor) -> Tensor:
    """Two smooth surfaces, with a true jump along a sine curve."""
    a, b = X.unbind(-1)
    above = b > 0.5 + 0.18 * (1.6 * math.pi * a).sin()
    return torch.where(above, 1.5 + 0.4 * a * b, 0.3 * (3 * a).cos() + 0.3 * b)


def corner(X: Tensor) -> Tensor:
    """A smooth surface with one corner cut off by a cliff that covers 3% of the square."""
    a, b = X.unbind(-1)
    radius = ((a - 1) ** 2 + b**2).sqrt()
    return 0.5 * (2.5 * a + 1.5 * b).sin() - (60 * (0.36 - radius)).tanh()


def franke(X: Tensor) -> Tensor:
    a, b = (9 * X).unbind(-1)
    return (
        0.75 * (-((a - 2) ** 2 + (b - 2) ** 2) / 4).exp()
        + 0.75 * (-((a + 1) ** 2) / 49 - (b + 1) / 10).exp()
        + 0.5 * (-((a - 7) ** 2 + (b - 3) ** 2) / 4).exp()
        - 0.2 * (-((a - 4) ** 2) - (b - 7) ** 2).exp()
    )


SHARP = [
    on_unit_cube("plateau", Plateau()),
    on_unit_cube("two-step", TwoStepPlateau()),
    on_unit_cube("lorenz", Lorenz63()),
    Problem("co2", 2, co2),
    Problem("arc", 2, arc),
    Problem("kink", 2, kink),
    Problem("jump", 2, jump),
    Problem("corner", 2, corner),
    Problem("front-4d", 4, front_4d),
]
SMOOTH = [on_unit_cube("branin", Branin()), Problem("franke", 2, franke)]
PROBLEMS = {problem.name: problem for problem in SHARP + SMOOTH}
