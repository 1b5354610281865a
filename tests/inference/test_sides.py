import numpy as np
import pytest
import torch
from scipy.special import ndtr
from scipy.stats import t as student

from tests import oracles
from tests.helpers import points, randn, tensor
from torchgradent.inference.hidden import Problem
from torchgradent.inference.layer import Layer
from torchgradent.inference.sides import log_normaliser, swept
from torchgradent.training import jumps

X = points(7, seed=3)
SIDES = (X[:, 1] - 0.3 - 0.5 * X[:, 0] ** 2).sign()
THETA = tensor([4.0, 1e-9, 0.8, 1.1]).log()


@pytest.fixture(scope="module")
def sites():
    W, slack = SIDES, torch.ones_like(SIDES)
    for _ in range(60):
        W, slack = swept(Layer(X, THETA, noise=slack), W, slack)
    return W, slack


def test_the_sites_give_the_probabilities_that_rejection_sampling_does(sites):
    (W, slack), at = sites, points(12, seed=4).numpy()
    prior = oracles.GP(X.numpy(), W.numpy(), np.array([0.8, 1.1]), 4.0, slack.numpy())
    every = np.vstack([X.numpy(), at])
    paths = np.random.default_rng(0).multivariate_normal(
        np.zeros(len(every)), prior.k(every, every), 400_000, check_valid="ignore"
    )
    agrees = (np.sign(paths[:, : len(X)]) == SIDES.numpy()).all(1)
    mean, variance = prior.marginals(at)
    assert ndtr(mean / variance**0.5) == pytest.approx((paths[agrees, 7:] > 0).mean(0), abs=0.06)
    layer = Layer(X, THETA, noise=slack)
    evidence = layer.log_density(W[:, None]) + log_normaliser(layer, W, slack)
    assert evidence.item() == pytest.approx(np.log(agrees.mean()), abs=0.15)
    assert W.sign().equal(SIDES)


def problem_of(X, y):
    return Problem(X, y[:, None], None, None, None, width=1, connected=True)


def test_a_run_is_judged_on_either_side_by_a_gp_of_the_other_runs():
    U, y = torch.cat([SIDES[:, None], X], 1).numpy(), (SIDES + X.sum(-1).sin()).numpy()
    misfits, variances = np.zeros((2, 2, len(X)))
    for i in range(len(X)):
        gp = oracles.GP(np.delete(U, i, 0), np.delete(y, i), np.ones(3), 1.0, 1e-3, roughness=1.0)
        mean, variance = gp.marginals(U[i] * np.array([[1, 1, 1], [-1, 1, 1]]))
        misfits[:, i], variances[:, i] = y[i] - mean, variance + 1e-3
    sd = (variances * np.median(misfits[0] ** 2 / variances[0])) ** 0.5
    staying, moving = student.logpdf(misfits, jumps.FREEDOM, scale=sd)
    found = jumps._gain_from_flips(problem_of(X, tensor(y)), SIDES[None])[0]
    assert found.numpy() == pytest.approx(moving - staying)


def test_only_a_jump_has_contrast():
    X = points(80)
    margin = X[:, 0] + X[:, 1] - 1
    W = torch.stack([margin, X[:, 0] - X[:, 1], margin + 5])[None]
    at_jump, elsewhere, one_sided = jumps.contrast(problem_of(X, X[:, 0] + (margin > 0)), W)[0]
    assert at_jump > 2 * jumps.CONTRAST > 2 * elsewhere
    assert one_sided == 0
    noisy = (X[:, 0] + (margin > 0)).repeat(2) + 0.01 * randn(160)
    assert (
        jumps.contrast(problem_of(X.repeat(2, 1), noisy), W.repeat(1, 1, 2))[0, 0] > jumps.CONTRAST
    )
    for y in (margin.abs(), margin.relu(), margin):
        assert jumps.contrast(problem_of(X, y), W)[0, 0] < jumps.CONTRAST
