import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.stats import norm

from tests.helpers import assert_close, points, tensor
from torchgradent.test_functions import Lorenz63, Plateau, TwoStepPlateau, Wavy


def step(t):
    return 2 * norm.cdf(2**0.5 * t) - 1


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize(
    ("problem", "formula"),
    [
        (Wavy, lambda x: np.sin(1 / (0.7 * x + 0.3).prod(-1))),
        (Plateau, lambda x: step(-4 - 24 * x.sum(-1))),
        (
            TwoStepPlateau,
            lambda x: 0.75 * step(15 - 24 * x.sum(-1)) + 0.25 * step(-15 - 24 * x.sum(-1)),
        ),
    ],
)
def test_values_and_gradients(problem, formula, d):
    f = problem(d)
    X = torch.lerp(*f.bounds, points(100, d)).requires_grad_()
    assert_close(f(X), formula(X.detach().numpy()), 1e-9, 1e-12)
    assert_close(f.gradient(X), torch.autograd.grad(f(X).sum(), X)[0], 1e-9, 1e-12)


def test_lorenz_in_steady_convection_and_in_chaos():
    def velocity(_, state):
        x, y, z = state
        return [10 * (y - x), x * (60 - z) - y, x * y - 8 / 3 * z]

    path = solve_ivp(velocity, (0, 120), [1, 1, 1], t_eval=np.arange(20, 120, 0.01), rtol=1e-6).y
    steady, chaotic = Lorenz63()(tensor([[20.0, 60.0], [60.0, 10.0]]))
    assert_close(steady, 1 + 2 * 19 / 20, 1e-4)
    assert_close(chaotic, 1 + 2 * path[2].mean() / 60, 0.01)
