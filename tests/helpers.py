"""Small problems and models that many tests use."""

from unittest.mock import patch

import torch
from botorch.models import SingleTaskGP
from scipy.stats import qmc

from torchgradent.training.recipe import RECIPES

UNIT_SQUARE = [[0.0, 0.0], [1.0, 1.0]]
WIDTH = torch.tensor([50.0, 4.4e6], dtype=torch.float64)
LOWER = torch.tensor([290.0, 7.6e6], dtype=torch.float64)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def points(n, d=2, seed=0):
    return torch.from_numpy(qmc.LatinHypercube(d, seed=seed).random(n))


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def cliff(X):
    """A curved front on a gentle slope, over the unit square."""
    return torch.tanh(15 * (X[..., 1] - 0.3 - 0.4 * X[..., 0] ** 2)) + 0.3 * X[..., 0]


def without_jumps():
    """A context in which a cliff stays a switch, as tests of the smooth formulas need."""
    return patch.dict(RECIPES, default=RECIPES["default"].without("jumps"))


def stock_gp(X, y, lengthscale=0.3, noise=1e-3, **options):
    """A SingleTaskGP with set hyperparameters."""
    model = SingleTaskGP(X, y[:, None], **options)
    kernel = getattr(model.covar_module, "base_kernel", model.covar_module)
    kernel.lengthscale = tensor(lengthscale)
    if "train_Yvar" not in options:
        model.likelihood.noise = tensor(noise)
    return model.eval().requires_grad_(False)


def assert_close(actual, expected, rtol=1e-6, atol=0.0):
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual, expected, rtol=rtol, atol=atol)
