import gpytorch
import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from gpytorch.kernels import MaternKernel, RBFKernel

import torchgradent as tg
from tests import oracles
from tests.helpers import assert_close, points, stock_gp, tensor


def pair(X, y, lengthscale, noise, matern=False):
    """The same GP for BoTorch and for the oracle."""
    with gpytorch.settings.min_fixed_noise(double_value=0.0):
        model = stock_gp(
            X,
            y,
            lengthscale,
            train_Yvar=torch.full_like(y[:, None], noise),
            covar_module=(MaternKernel if matern else RBFKernel)(),
            outcome_transform=None,
        )
    return model, oracles.GP(
        X.numpy(), y.numpy(), lengthscale, noise=noise, roughness=float(matern)
    )


def chain(n_first, n_second, noise=1e-6, connected=False, first_length=0.45, second_length=0.5):
    X1, X2 = points(n_first, seed=1), points(n_first + 2, seed=2)
    W = 3 * points(n_second, 4 if connected else 2, seed=3) - 1.5
    first = [
        pair(X1, (4 * X1[:, 0]).sin() * X1[:, 1], first_length, noise),
        pair(X2, X2[:, 0] - X2[:, 1] ** 2, 2 * first_length, noise, matern=True),
    ]
    second = pair(W, (3 * W[:, 0]).tanh() + W[:, 1] * W[:, -1] / 2, second_length, noise)
    return tg.LinkedGP([f[0] for f in first], second[0]), [f[1] for f in first], second[1]


pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


@pytest.mark.parametrize(
    ("n_first", "n_second", "noise"),
    [(300, 300, 1e-6), (300, 300, 1e-8), (20, 300, 1e-6), (4, 300, 1e-6), (4, 30, 1e-2)],
)
def test_moments_match_quadrature(n_first, n_second, noise):
    model, first, last = chain(n_first, n_second, noise)
    X = torch.cat([points(9, seed=4), tensor(first[0].X[:1])])
    expected = np.array(
        [oracles.by_quadrature(first, last, x, 50 if n_first < 9 else 14) for x in X.numpy()]
    )
    posterior = model.posterior(X)
    assert_close(posterior.mean[:, 0], expected[:, 0], 0, 1e-4)
    assert_close(posterior.variance[:, 0], expected[:, 1], 0.01)


@pytest.mark.parametrize("connected", [False, True])
def test_joint_covariance_matches_monte_carlo(connected):
    model, first, last = chain(7, 40, connected=connected, second_length=0.8)
    X = tensor([[0.3, 0.4], [0.35, 0.45], [0.9, 0.1], [0.3, 0.4]])
    draws = oracles.through_layers(first, last, X.numpy(), np.random.default_rng(0))
    mean, covariance = oracles.total_moments(*draws)
    ours, sd = model.posterior(X).distribution, tensor(covariance).diagonal().sqrt()
    assert_close(ours.mean / sd, tensor(mean) / sd, 0, 0.03)
    assert_close(ours.covariance_matrix / sd.outer(sd), tensor(covariance) / sd.outer(sd), 0, 0.04)


@pytest.mark.parametrize("connected", [False, True])
@pytest.mark.parametrize(
    ("covariance", "n_first", "tolerance"), [("exact", 5, 0.05), ("linearised", 5, 0.03)]
)
def test_gradient_covariance_matches_sampled_paths(connected, covariance, n_first, tolerance):
    model, first, last = chain(n_first, 40, connected=connected, second_length=0.7)
    x, rng = np.array([0.6, 0.35]), np.random.default_rng(0)
    stencil, difference = oracles.central_differences(x, 2e-3)
    if covariance == "exact":
        means, covariances = oracles.through_layers(first, last, stencil, rng, 40_000)
    else:  # Each hidden path is shifted to pass through its mean at x.
        paths = [
            rng.multivariate_normal(*gp.joint(stencil), 40_000, check_valid="ignore")
            for gp in first
        ]
        centres = [gp.marginals(x)[0] for gp in first]
        U = np.stack(
            [w - w.mean(1, keepdims=True) + c for w, c in zip(paths, centres, strict=True)], -1
        )
        inputs = np.concatenate([U, np.broadcast_to(stencil, U.shape)], -1) if connected else U
        means, covariances = last.joint(inputs)
    expected = difference @ oracles.total_moments(means, covariances)[1] @ difference.T
    ours = tg.gradient_posterior(model, tensor(x), covariance=covariance).covariance
    assert_close(ours, expected, 0, tolerance * expected.diagonal().min())


def test_exact_gradient_covariance_is_stable_at_a_small_nugget():
    model, first, last = chain(300, 300, 1e-8)
    x = np.array([0.6, 0.35])
    stencil, difference = oracles.central_differences(x, 1e-3)
    draws = oracles.through_layers(first, last, stencil, np.random.default_rng(0), 6000)
    expected = difference @ oracles.total_moments(*draws)[1] @ difference.T
    ours = tg.gradient_posterior(model, tensor(x), covariance="exact")
    assert_close(ours.variance, expected.diagonal().copy(), 0.08)


def test_gradient_mean_matches_autograd():
    model, *_ = chain(6, 40, connected=True)
    X = points(5, seed=6).requires_grad_()
    (expected,) = torch.autograd.grad(model.posterior(X).mean.sum(), X)
    assert_close(tg.gradient_posterior(model, X).mean, expected)


def test_accepts_lists_of_models_and_models_of_several_outputs():
    X, W = points(10), points(12, seed=1)
    outputs = torch.stack([X.sum(-1) / 2, X.prod(-1)], -1)
    second, singles = stock_gp(W, W.sum(-1).sin()), [SingleTaskGP(X, y[:, None]) for y in outputs.T]
    forms = singles, ModelListGP(*singles), SingleTaskGP(X, outputs)
    means = [tg.LinkedGP(first, second).posterior(W).mean for first in forms]
    assert_close(means[1], means[0])
    assert_close(means[2], means[0])


def test_works_with_gradent():
    model, *_ = chain(10, 40)
    candidates = points(50, seed=7)
    acqf = tg.GradEnt(model, tg.gradient_posterior(model, candidates).mean.norm(dim=-1).median())
    X, entropy = tg.optimize_acqf_pareto(acqf, 2, candidates)
    assert len(X.unique(dim=0)) == 2
    assert_close(entropy[0], acqf(X[:1, None])[0])


def test_refusals():
    X = points(8)
    gp, wide = stock_gp(X, X.sum(-1)), stock_gp(points(8, 5), X.sum(-1))
    with pytest.raises(ValueError, match=r"to have 1 inputs.* got 5"):
        tg.LinkedGP(gp, wide)
    with pytest.raises(ValueError, match="same number of inputs"):
        tg.LinkedGP([gp, wide], gp)
    with pytest.raises(UnsupportedError, match="MaternKernel"):
        tg.LinkedGP([gp, gp], stock_gp(X, X.sum(-1), covar_module=MaternKernel()))
