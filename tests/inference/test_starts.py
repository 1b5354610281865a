"""Parametric starts, and the move that changes a cliff's steepness."""

import math

import pytest
import torch

import torchgradent as tg
from tests.helpers import assert_close, points, randn, tensor
from torchgradent.inference.hidden import Chains, Problem
from torchgradent.inference.hyperprior import Prior
from torchgradent.maths.saturation import HINGE, SWITCH
from torchgradent.training.parametric import Bends, Bumps, fit_parametric
from torchgradent.training.steepness import steepness_move


@pytest.mark.parametrize(("form", "p"), [(Bends(torch.tensor([[SWITCH, HINGE]])), 2), (Bumps(), 1)])
def test_a_forms_slopes_are_those_of_its_terms(form, p):
    W, plane = randn(1, p, 7).requires_grad_(), randn(7, 3, seed=1)
    weights = randn(1, (terms := form.terms(W, plane)).shape[-1], seed=2)
    (expected,) = torch.autograd.grad((terms @ weights[0]).sum(), W)
    assert_close(form.slopes(W, plane, weights), expected, 1e-9, 1e-12)


def test_a_ridge_start_finds_its_curved_coordinate():
    X = points(80) - 0.5
    phase = 9 * (X[:, 0] + 0.5 * X[:, 1] + 0.4 * X[:, 1] ** 2)
    found = fit_parametric(
        X, phase.sin(), (10 * X[:, 0] + 4 * X[:, 1]).view(1, 1, -1), Bumps(), tensor([0.5])
    )
    assert torch.stack([found.W[0, 0], phase]).corrcoef()[0, 1] > 0.9999
    assert found.noise < 1e-3


def test_noise_is_not_taken_for_a_ridge():
    X, test = points(60), points(200, seed=9)
    model = tg.SingleTaskDeepGP(X, X.sum(-1) + 0.3 * randn(60)).fit()
    assert (model.posterior(test).mean[:, 0] - test.sum(-1)).std() < 0.15


@pytest.mark.parametrize("kind", [SWITCH, HINGE])
def test_steepness_is_drawn_from_its_posterior(kind):
    X, y, shape = (
        tensor([[-0.3], [0.05], [0.4]]),
        tensor([-1.0, 0.4, 1.0]),
        tensor([-1.0, 0.2, 1.2]),
    )

    def prior(*medians):
        centre = tensor(medians).log()
        return Prior(centre, torch.ones_like(centre), centre - 20, centre + 20, False)

    priors = prior(1.0, 1e-6, 0.5), prior(1.0, 0.01, 1.5)
    problem, s = Problem(X, y[:, None], None, *priors, width=1, connected=False), 3000
    fields = shape[None], torch.tensor([kind]), priors[0].centre[None], priors[1].centre
    fields += (0 * shape[None],)
    chains, generator = Chains(*(f.expand(s, *f.shape) for f in fields)), torch.Generator()
    for _ in range(40):
        chains = steepness_move(problem, chains, generator.manual_seed(_))

    log_variance = torch.linspace(-6, 6, 601, dtype=torch.float64)
    factor = (log_variance[:, None] / 2).exp()
    u = (w := factor * shape).erf()
    if kind == HINGE:  # Its lengthscale moves by the same factor, under a prior of its own.
        u = (w * (1 + u) / 2 + (-(w**2)).exp() / (2 * math.sqrt(math.pi))) / factor
    K = (-(((u[:, None] - u[..., None]) / 1.5) ** 2) / 2).exp() + 0.01 * torch.eye(3)
    density = torch.distributions.MultivariateNormal(0 * u, K).log_prob(y) - log_variance**2 / 2
    density -= (kind == HINGE) * factor[:, 0].log() ** 2 / 2
    mean = density.softmax(0) @ log_variance
    sd = math.sqrt(density.softmax(0) @ (log_variance - mean) ** 2)
    drawn = chains.hidden[:, 0, 0]
    assert abs(mean) > 0.3
    assert (drawn.mean().item(), drawn.std().item()) == pytest.approx((mean.item(), sd), abs=0.05)
    assert_close(chains.W[:, 0], (drawn[:, None] / 2).exp() * shape)
