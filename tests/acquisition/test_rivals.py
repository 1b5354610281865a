import numpy as np
import pytest
import torch
from botorch.models.transforms import Normalize

import torchgradent as tg
from tests import oracles
from tests.helpers import UNIT_SQUARE, assert_close, cliff, points, stock_gp, tensor

X, REFERENCE = points(12), points(25, seed=1)
Y = (cliff(X) - cliff(X).mean()) / cliff(X).std()
TEST = torch.cat([points(4, seed=2), REFERENCE[:2]])
GP = stock_gp(X, Y, input_transform=Normalize(2, bounds=tensor(UNIT_SQUARE)))


def oracle(X, noise=1e-3):
    return oracles.GP(np.asarray(X), np.resize(Y.numpy(), len(X)), 0.3, noise=noise)


@pytest.mark.parametrize("deep", [False, True])
def test_vigf_is_the_variance_of_the_squared_gap_to_the_nearest_output(model, deep):
    model, runs, outputs = (model, model.train_X, model.train_Y[:, 0]) if deep else (GP, X, Y)
    posterior, (nodes, weights) = model.posterior(TEST), map(tensor, oracles.gauss_hermite(1, 8))
    nearest = outputs[torch.cdist(TEST, runs).argmin(-1), None]
    improvement = (posterior.mean + posterior.variance.sqrt() * nodes.T - nearest).square()
    expected = (improvement - (improvement @ weights)[:, None]).square() @ weights
    assert_close(tg.VIGF(model)(TEST[:, None]), expected)


def test_alc_is_the_fall_in_variance_when_the_gp_is_refitted():
    def mean_variance(runs):
        return oracle(runs).marginals(REFERENCE.numpy())[1].mean()

    expected = [mean_variance(X) - mean_variance(torch.cat([X, x[None]])) for x in TEST]
    assert_close(tg.ALC(GP, REFERENCE)(TEST[:, None]), expected, 1e-5)


def test_alc_conditions_the_deep_gps_joint_posterior(model):
    noise = (
        model.posterior(TEST[:1], observation_noise=True).variance
        - model.posterior(TEST[:1]).variance
    )
    joint = model.posterior(torch.cat([TEST, REFERENCE])).distribution.covariance_matrix
    expected = joint[:6, 6:].square().mean(-1) / (joint.diagonal()[:6] + noise[0])
    assert_close(tg.ALC(model, REFERENCE)(TEST[:, None]), expected, 1e-3)


def test_mice_is_the_ratio_of_the_variances_of_two_gps():
    expected = []
    for x in TEST.numpy():
        others = [r for r in REFERENCE.numpy() if (r != x).any()]
        expected.append(oracle(X).marginals(x)[1] / (1 + oracle(others, 1.0).marginals(x)[1]))
    assert_close(tg.MICE(GP, REFERENCE)(TEST[:, None]), expected, 1e-5)


def test_mice_of_the_deep_gp_weighs_by_the_last_layers_kernel(model):
    ratio = model.posterior(TEST).variance[:, 0] / tg.MICE(model, REFERENCE)(TEST[:, None])
    assert ((ratio > 1) & (ratio < 2)).all()
    crowded = tg.MICE(model, torch.cat([REFERENCE, TEST[:1].repeat(50, 1) + 1e-6]))
    assert_close(model.posterior(TEST[:1]).variance[0] / crowded(TEST[:1]), [1.02], 0, 0.01)
