import numpy as np
import pytest
import torch

from tests import oracles
from tests.helpers import assert_close, cliff, points, tensor
from torchgradent.inference.hyperprior import Prior, StepLimit, maximise
from torchgradent.inference.layer import Layer

X = points(12)
Y, NOISE = cliff(X), 0.01 * points(12, 1)[:, 0]
CASES = [
    ([0.7, 1e-3, 0.3, 0.5], False),
    ([0.7, 1e-3, 0.4], False),
    ([0.7, 1e-3, 0.3, 0.5, 0.2], True),
]


def covariance(X, theta, rough):
    variance, nugget, *rest = theta.exp()
    roughness = rest.pop() if rough else 0.0
    r2 = ((X[:, None] - X) / torch.stack(rest)).square().sum(-1)
    s = (5 * r2 + 1e-40).sqrt()
    k = (1 - roughness) * (-r2 / 2).exp() + roughness * (1 + s + s**2 / 3) * (-s).exp()
    return variance * k + torch.diag(variance * nugget + NOISE)


def log_density(X, theta, rough):
    normal = torch.distributions.MultivariateNormal(0 * Y, covariance(X, theta, rough))
    return normal.log_prob(Y) + len(Y) / 2 * tensor(2 * torch.pi).log()


@pytest.mark.parametrize(("values", "rough"), CASES)
def test_density_and_derivatives_match_autograd(values, rough):
    theta = tensor(values).log()
    layer = Layer(X, theta, rough, NOISE)
    by_X, by_theta = torch.autograd.functional.jacobian(
        lambda *a: log_density(*a, rough), (X, theta)
    )
    assert_close(layer.log_density(Y[:, None]), log_density(X, theta, rough))
    assert_close(layer.input_gradient(Y[:, None]), by_X)
    assert_close(layer.score_and_information(Y[:, None])[0], by_theta)


def test_several_outputs_count_as_independent_draws():
    theta, outputs = tensor(CASES[2][0]).log(), torch.stack([Y, X[:, 0], X.prod(-1)], -1)

    def total(X, theta):
        normal = torch.distributions.MultivariateNormal(0 * Y, covariance(X, theta, True))
        return normal.log_prob(outputs.T).sum() + outputs.numel() / 2 * tensor(2 * torch.pi).log()

    layer = Layer(X, theta, True, NOISE, effective_outputs=3)
    by_X, by_theta = torch.autograd.functional.jacobian(total, (X, theta))
    assert_close(layer.log_density(outputs), total(X, theta))
    assert_close(layer.input_gradient(outputs), by_X)
    score, information = layer.score_and_information(outputs)
    assert_close(score, by_theta)
    alone, columns = Layer(X, theta, True, NOISE), outputs.split(1, -1)
    assert_close(information, sum(alone.score_and_information(y)[1] for y in columns))
    smooth = [
        Layer(X, theta[:-1], noise=NOISE, effective_outputs=effective_outputs)
        for effective_outputs in (3, 1)
    ]
    expected = sum(smooth[1].input_information(y, 2) for y in columns)
    assert_close(smooth[0].input_information(outputs, 2), expected, 1e-6, 1e-6)


def test_input_information_is_the_slopes_products_and_variances_times_the_precision():
    theta, step = tensor(CASES[0][0]).log(), 1e-4
    gp = oracles.GP(X.numpy(), Y.numpy(), np.array([0.3, 0.5]), 0.7, 0.7e-3 + NOISE.numpy())
    shifts = step * np.eye(2)[:, None]
    mean, joint = gp.joint(np.concatenate([gp.X + shifts, gp.X - shifts]).reshape(-1, 2))
    difference = np.hstack([np.eye(24), -np.eye(24)]) / (2 * step)
    moment = tensor(difference @ np.outer(mean, mean) @ difference.T)
    moment += tensor(difference @ joint @ difference.T).diagonal().diag()
    expected = moment * covariance(X, theta, False).inverse().repeat(2, 2)
    assert_close(
        Layer(X, theta, noise=NOISE).input_information(Y[:, None], 2), expected, 1e-4, 1e-3
    )


def test_only_a_falling_nugget_takes_a_long_step():
    steps = tensor([[0.4, -2.0, 0.1], [0.4, 2.0, 0.1], [1.0, -2.0, 0.1], [0.4, -4.0, 0.1]])
    assert_close(StepLimit(0.5, fall=2.0).shorten(steps), steps / tensor([[1], [4], [2], [2]]))


@pytest.mark.parametrize("limit", [StepLimit(), StepLimit(1.0, fall=2.0)])
def test_maximise_reaches_the_mode_and_leaves_fixed_entries(limit):
    centre, spread = tensor([1.0, 1e-3, 1.0, 1.0]).log(), tensor([2.0, 1.0, 1.0, 1.0])
    low, high = centre - tensor([9, 0, 9, 9]), centre + tensor([9, 0, 9, 9])
    theta, prior = centre, Prior(centre, spread, low, high, False)
    for _ in range(150):
        theta = maximise(Layer(X, theta, noise=NOISE), Y[:, None], theta, prior, limit)
    theta.requires_grad_()
    objective = log_density(X, theta, False) - ((theta - centre) / spread).square().sum() / 2
    assert torch.autograd.grad(objective, theta)[0][[0, 2, 3]].abs().max() < 1e-3
    assert theta[1] == centre[1]
