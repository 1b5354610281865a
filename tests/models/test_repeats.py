"""That what the batches of a posterior share is computed once, with the same result."""

import pytest
import torch

from tests.helpers import assert_close, points
from torchgradent._internals import constant_points
from torchgradent.emulators.linked import LinkedEmulator

BASELINE, OWN = points(12, seed=2), points(12, seed=3).view(6, 2, 2)


def after_the_baseline(X, baseline=BASELINE):
    return torch.cat([baseline.expand(*X.shape[:-2], -1, -1), X], -2)


def moments_and_slope(posterior, X):
    covariance = posterior.covariance_matrix
    (slope,) = torch.autograd.grad(posterior.mean.sum() + covariance.sum(), X)
    return posterior.mean, covariance, slope


@pytest.mark.parametrize("in_baseline", [False, True])
def test_each_batch_has_the_posterior_and_the_gradient_that_it_has_alone(model, in_baseline):
    X = (after_the_baseline(OWN) if in_baseline else OWN.clone()).requires_grad_()
    whole = (lambda x: x) if in_baseline else after_the_baseline
    together = moments_and_slope(model.posterior(whole(X)), X)
    for i, x in enumerate(X):
        for found, alone in zip(together, moments_and_slope(model.posterior(whole(x)), x)):  # noqa: B905
            assert_close(found[i], alone, 1e-4, 1e-4 * alone.abs().max().item())


def test_the_baseline_is_predicted_once(model, monkeypatch):
    sizes, hidden = [], LinkedEmulator.hidden
    monkeypatch.setattr(LinkedEmulator, "hidden", lambda e, X: sizes.append(len(X)) or hidden(e, X))
    model.posterior(after_the_baseline(OWN.clone().requires_grad_())).rsample()
    assert max(sizes) == len(BASELINE) + 12


def test_only_points_that_need_no_gradient_count_as_constant():
    X = OWN.clone().requires_grad_()
    assert constant_points(after_the_baseline(X)) == len(BASELINE)
    assert constant_points(after_the_baseline(X, BASELINE.clone().requires_grad_())) == 0
    assert constant_points(torch.cat([OWN, X])) == constant_points(torch.cat([OWN, X], -1)) == 0


def test_moving_a_model_to_where_it_is_keeps_its_factors(model):
    emulator = model._emulator()
    assert model.to(OWN)._emulator() is model.to(OWN.float())._emulator() is emulator
