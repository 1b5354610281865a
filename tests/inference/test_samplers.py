"""The contract of a sampler: it draws from the hidden layer's posterior."""

import numpy as np
import pytest
import torch
from scipy.special import erf

from tests.helpers import tensor
from torchgradent.inference.hidden import Chains, HiddenPosterior, Problem
from torchgradent.inference.hyperprior import Prior
from torchgradent.training.imputation import SAMPLERS

CHAINS = 3000
X, Y = np.array([-0.4, 0.0, 0.3]), np.array([-1.2, 0.9, 1.0])


def statistics(W):
    """Functions of `... x 2 x 3` hidden values. The posterior is even in each node."""
    steps = W[..., [0, 1, 0]] - W[..., [1, 2, 2]]
    return np.concatenate([np.abs(steps), np.abs(W)], -1).reshape(len(W), -1)


def by_importance_sampling():
    """The first node is a switch and the second is not."""
    K = np.exp(-((X[:, None] - X) ** 2) / (2 * 0.4**2)) + 1e-6 * np.eye(3)
    W = np.random.default_rng(0).multivariate_normal(np.zeros(3), K, (400_000, 2))
    U = np.stack([erf(W[:, 0]) / 0.8, W[:, 1] / 1.5], -1)
    C = 0.5 * (np.exp(-((U[:, :, None] - U[:, None]) ** 2).sum(-1) / 2) + 0.02 * np.eye(3))
    weights = np.exp(-np.einsum("i,sij,j->s", Y, np.linalg.inv(C), Y) / 2) / np.sqrt(
        np.linalg.det(C)
    )
    return np.average(statistics(W), 0, weights), statistics(W).mean(0)


@pytest.mark.parametrize("name", SAMPLERS)
def test_draws_from_the_posterior(name):
    prior = Prior(*torch.ones(4, 3, dtype=torch.float64), rough=False)
    problem = Problem(
        tensor(X)[:, None], tensor(Y)[:, None], None, prior, prior, width=2, connected=False
    )
    chains = Chains(
        W=tensor([[-0.5, 0.3, 0.5], [-0.3, 0.1, 0.2]]).repeat(CHAINS, 1, 1),
        switch=torch.tensor([1, 0]).repeat(CHAINS, 1),
        hidden=tensor([1.0, 1e-6, 0.4]).log().repeat(CHAINS, 2, 1),
        output=tensor([0.5, 0.02, 0.8, 1.5]).log().repeat(CHAINS, 1),
        slack=tensor(0.0).repeat(CHAINS, 2, 3),
    )
    target, W, generator = (
        HiddenPosterior(problem, chains),
        chains.W,
        torch.Generator().manual_seed(0),
    )
    for _ in range({"elliptical": 5}.get(name, 80)):
        W, _ = SAMPLERS[name](target, W, tensor(0.4).expand(CHAINS), generator)

    posterior, under_the_prior = by_importance_sampling()
    drawn = statistics(W.numpy())
    error = drawn.std(0) / CHAINS**0.5
    assert (np.abs(drawn.mean(0) - posterior) < 4 * error).all()
    assert (np.abs(under_the_prior - posterior) > 15 * error).any(), "the test could not fail"
