"""The paper's problems, on the unit cube, and their test sets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from botorch.test_functions.base import BaseTestProblem
from scipy.stats import qmc
from torch import Tensor

from torchgradent.test_functions import Lorenz63, Plateau, TwoStepPlateau

CACHE = Path(__file__).parent / ".cache"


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


PROBLEMS = {
    name: on_unit_cube(name, problem)
    for name, problem in {
        "plateau": Plateau(),
        "two-step": TwoStepPlateau(),
        "lorenz": Lorenz63(),
    }.items()
}
