"""Kept factors are never stale, and gradients flow through them."""

import copy
import pickle

import pytest
import torch

import torchgradent as tg
from tests.helpers import assert_close, cliff, points

X, TEST = points(30), points(6, seed=1)


def moments(model):
    posterior = model.posterior(TEST)
    return torch.cat(
        [posterior.mean, posterior.variance, tg.gradient_posterior(model, TEST).mean], 1
    )


def test_a_second_prediction_factorises_nothing(model, monkeypatch):
    expected = moments(model)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda *a, **k: pytest.fail("Factorised."))
    assert moments(model).equal(expected)


def shifted(tensor):
    tensor.data += 0.05


def replaced(tensor):
    tensor.data = tensor.data + 0.05


CHANGES = {
    "refit": lambda m: m.fit(seed=5),
    "update": lambda m: m.update(TEST[:1], cliff(TEST[:1])),
    "load": lambda m: m.load_state_dict(tg.SingleTaskDeepGP(X, cliff(X)).fit(7).state_dict()),
    "setter": lambda m: setattr(m.output.covar_module, "outputscale", 3.0),
    "imputations": lambda m: m.W.data.mul_(1.1),
    "outputs": lambda m: m.train_Y.data.mul_(torch.linspace(1, 2, 30)[:, None]),
    "optimiser": lambda m: (
        m.hidden.theta().sum().backward(),
        torch.optim.SGD(m.hidden.parameters(), 0.1).step(),
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_reaches_the_next_prediction(model, change, brief_training):
    used = copy.deepcopy(model)
    before = moments(used)
    CHANGES[change](used)
    assert not moments(used).allclose(before, 1e-4, 0)
    assert moments(used).equal(moments(pickle.loads(pickle.dumps(used))))


@pytest.mark.parametrize("edit", [shifted, replaced])
def test_an_edit_of_any_parameter_through_data_does_too(model, edit):
    used = copy.deepcopy(model)
    for name, parameter in used.named_parameters():
        before = moments(used)
        edit(parameter)
        assert not moments(used).equal(before), name
        assert moments(used).equal(moments(copy.deepcopy(used))), name


def test_conditioning_and_moving_leave_the_original_right(model, brief_training):
    used = copy.deepcopy(model)
    before = moments(used)
    grown = used.condition_on_observations(TEST[:1], cliff(TEST[:1]))
    assert moments(grown)[0, 1] < before[0, 1]
    assert moments(used).equal(before)
    assert moments(used.to(torch.float32).to("cpu")).equal(before)


def test_factors_that_were_made_in_inference_mode_still_pass_gradients(model):
    used = copy.deepcopy(model)
    with torch.inference_mode():
        moments(used)
        tg.gradient_posterior(used, TEST, covariance="exact")
        tg.estimate_threshold(used, TEST)
    for _ in range(2):
        at = TEST.clone().requires_grad_()
        posterior = used.posterior(at)
        (slope,) = torch.autograd.grad(posterior.mean.sum(), at, retain_graph=True)
        assert_close(slope, tg.gradient_posterior(model, TEST).mean, 1e-5, 1e-6)
        assert torch.autograd.grad(posterior.variance.sum(), at)[0].any()
