import numpy as np
import pytest
import torch

from tests.helpers import assert_close, randn, tensor
from tests.oracles import gauss_hermite
from torchgradent.maths import expectations

Z, MEAN = randn(6, 3), randn(1, 3, seed=1)


def quadrature(v):
    """I and J, when the first two of three inputs are uncertain."""
    nodes, weights = gauss_hermite(2, 120)
    w = MEAN.numpy() + np.pad(np.sqrt(v) * nodes, ((0, 0), (0, 1)))
    k = np.exp(-((w[:, None] - Z.numpy()) ** 2).sum(-1) / 2)
    I = weights @ k
    return I, ((k - I).T * weights) @ (k - I)


@pytest.mark.parametrize("v", [(1e-12, 1e-10), (1e-3, 0.02), (0.5, 2.0)])
def test_I_and_J_match_quadrature(v):
    I, J_less_II = quadrature(v)
    ours = expectations.kernel_mean(MEAN, tensor([v]), Z)[0]
    assert_close(ours, I, 1e-9)
    excess = expectations.kernel_excess(MEAN, tensor([v]), Z)[0]
    assert_close(excess * ours.outer(ours), J_less_II, 1e-6)


def test_hermite_terms_sum_to_J():
    I, J_less_II = quadrature((0.05, 0.1))
    terms = expectations.hermite_terms(MEAN, tensor([[0.05, 0.1]]), Z, order=12)
    assert_close(sum(c.T @ c for _, c in terms), J_less_II + np.outer(I, I), 1e-8, 1e-12)


def test_remainder_is_the_prior_variance_beyond_the_kept_terms():
    v, (nodes, weights) = 0.4, gauss_hermite(1, 60)
    z = nodes[:, 0]
    K = np.exp(-v * (z[:, None] - z) ** 2 / 2)
    polynomials = np.array([np.ones_like(z), z, (z**2 - 1) / np.sqrt(2)]) * weights
    expected = 1 - np.trace(polynomials @ K @ polynomials.T)
    assert_close(expectations.hermite_remainder(tensor([[v]]), 2), [expected], 1e-9)


def test_distant_runs_do_not_overflow():
    far = torch.cat([Z, 300 + Z])
    assert expectations.kernel_excess(MEAN, tensor([[3.0, 3.0]]), far).isfinite().all()
