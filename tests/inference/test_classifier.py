import numpy as np
import torch
from scipy.stats import norm

from tests.helpers import assert_close, points, tensor
from torchgradent.inference.classifier import classifier, propagate


def test_the_sites_give_the_posterior_that_importance_sampling_does():
    x, sign = np.array([0.0, 0.3, 0.5, 0.9]), np.array([1.0, 1.0, -1.0, -1.0])
    K = 4 * np.exp(-((x[:, None] - x) ** 2) / 0.2)
    f = np.random.default_rng(0).multivariate_normal(np.zeros(4), K, 400_000)
    weights = norm.cdf(sign * f).prod(-1)
    precision, shift, _ = propagate(tensor(K)[None], tensor(sign))
    covariance = (tensor(K).inverse() + precision[0].diag()).inverse()
    assert_close(covariance @ shift[0], np.average(f, 0, weights), 0, 0.02)
    assert_close(covariance, np.cov(f.T, aweights=weights), 0, 0.08)


def test_a_region_is_mapped_from_few_points_or_from_many():
    test = points(500, seed=1)
    for n in (60, 900):
        U = points(n)
        inside = U.sum(-1) > 1.2
        chance = classifier(U[inside], U[~inside])(test)
        assert ((chance > 0.5) == (test.sum(-1) > 1.2)).double().mean() > 0.95


def test_failures_that_come_at_random_make_no_region():
    U = points(80)
    inside = torch.arange(80) % 10 == 0
    assert classifier(U[inside], U[~inside])(points(200, seed=1)).max() < 0.5
