"""Fantasies, against the textbook conditioning of the parent's joint Gaussian."""

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths

import torchgradent as tg
from tests.helpers import assert_close, cliff, points, randn, stock_gp, tensor

X = points(14)
NEW = tensor([[0.5, 0.4], [0.9, 0.65]])
TEST = tensor([[0.53, 0.43], [0.1, 0.32], [0.95, 0.7]])


def sampler(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def joint(model, at):
    normal = model.posterior(at).distribution
    return normal.mean, normal.covariance_matrix


def textbook(model, new, y, noise, at):
    mean, K = (t.numpy() for t in joint(model, torch.cat([new, at])))
    k = len(new)
    gain = K[k:, :k] @ np.linalg.inv(K[:k, :k] + noise * np.eye(k))
    return mean[k:] + gain @ (y.numpy() - mean[:k]), K[k:, k:] - gain @ K[:k, k:]


def test_fantasies_average_to_the_posterior(model):
    mean, covariance = joint(model, TEST)
    means, left = joint(model.fantasize(NEW, sampler(1024)), TEST)
    sd = covariance.diagonal().sqrt()
    assert_close(means.mean(0) / sd, mean / sd, 0, 0.01)
    assert_close((left[0] + means.T.cov()) / sd.outer(sd), covariance / sd.outer(sd), 0, 0.01)
    assert left[0, 0, 0] < 0.8 * covariance[0, 0]


def test_each_member_of_a_batch_is_conditioned_on_its_own(model):
    new, at = points(12, seed=3).view(2, 3, 2, 2), points(24, seed=4).view(4, 1, 3, 2, 2)
    Y = model.posterior(new).mean + 0.01 * randn(4, 2, 3, 2, 1)
    fantasy = model.condition_on_observations(new, Y, tensor(1e-4))
    assert fantasy.batch_shape == (4, 2, 3)
    found = joint(fantasy, at)
    for i, j, k in [(0, 0, 0), (3, 1, 0), (1, 0, 2), (2, 1, 1)]:
        expected = textbook(model, new[j, k], Y[i, j, k, :, 0], 1e-4, at[i, 0, k])
        for ours, theirs in zip(found, expected, strict=True):
            assert_close(ours[i, j, k], theirs, 1e-3, 1e-9)


def test_conditioning_twice_is_conditioning_on_both(model):
    Y = cliff(NEW)[None, :, None]
    first = model.condition_on_observations(NEW[:1], Y[:, :1])
    found = joint(first.condition_on_observations(NEW[1:], Y[0, 1:]), TEST)
    expected = joint(model.condition_on_observations(NEW, Y), TEST)
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs)
    assert first.fantasize(TEST, sampler(5)).batch_shape == (5, 1)


def test_it_is_differentiable_in_both_sets_of_points(model):
    def draws(new, at):
        return sampler(2)(model.fantasize(new, sampler(2)).posterior(at))

    torch.manual_seed(0)
    inputs = NEW.clone().requires_grad_(), TEST[:2].clone().requires_grad_()
    assert torch.autograd.gradcheck(draws, inputs, eps=1e-5, atol=1e-3, rtol=1e-2, fast_mode=True)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_points_may_coincide_in_any_units(unit, brief_training):
    model = tg.SingleTaskDeepGP(X, unit * cliff(X), deterministic=True).fit()
    new = torch.cat([NEW, NEW, X[:1]]).requires_grad_()
    after = model.fantasize(new, sampler(4)).posterior(new)
    assert (after.variance < 1e-4 * model.posterior(new).variance).all()
    assert_close(after.mean, sampler(4)(model.posterior(new)), 0, 1e-2 * unit)
    assert torch.autograd.grad(sampler(2)(after).sum(), new)[0].isfinite().all()


def test_each_output_has_its_own_noise_and_may_go_unobserved(brief_training):
    model = tg.SingleTaskDeepGP(X, torch.stack([cliff(X), 50 * cliff(X.flip(1))], 1)).fit()
    noise = tensor([[1e-3, 2.0]])
    Y = sampler(3)(model.posterior(NEW))
    Y[:, 0, 1] = torch.nan
    fantasy = model.condition_on_observations(NEW, Y, noise)
    posterior = fantasy.posterior(TEST)
    for j, own in enumerate([slice(3), slice(3, 6)]):
        one = model.subset_output([j])
        mean, covariance = textbook(one, NEW[j:], Y[2, j:, j], noise[0, j].item(), TEST)
        assert_close(posterior.mean[2, :, j], mean, 1e-3)
        assert_close(posterior.distribution.covariance_matrix[2, own, own], covariance, 1e-3, 1e-6)
        assert_close(fantasy.posterior(TEST, [j]).mean[2, :, 0], mean, 1e-3)


def test_a_list_of_models(model):
    both = ModelListGP(model, stock_gp(X, X.sum(-1)))
    Y = torch.stack([cliff(NEW), NEW.sum(-1)], -1).expand(3, -1, -1)
    for fantasy, alone in [
        (both.fantasize(NEW, sampler(3)), model.fantasize(NEW, sampler(3))),
        (
            both.condition_on_observations([NEW, NEW], Y),
            model.condition_on_observations(NEW, Y[..., :1]),
        ),
    ]:
        assert_close(fantasy.posterior(TEST).mean[..., :1], alone.posterior(TEST).mean)
    nothing = model.fantasize(NEW[:0], sampler(3)).posterior(TEST)
    assert_close(nothing.variance, model.posterior(TEST).variance.expand(3, -1, -1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.fantasize(NEW, sampler(2), True), "a tensor or None"),
        (lambda m: m.fantasize(NEW, sampler(2), tensor(torch.nan)), "finite"),
        (lambda m: m.fantasize(NEW, sampler(2), evaluation_mask=NEW > 0), "evaluation_mask"),
        (lambda m: m.condition_on_observations(NEW, randn(4, 3, 1)), "2 x 1"),
        (lambda m: m.condition_on_observations(NEW, randn(4, 2, 1), tensor(-1)), "negative"),
        (lambda m: m.condition_on_observations(NEW, randn(4, 2, 1), seed=1), "seed"),
        (lambda m: draw_matheron_paths(m.fantasize(NEW, sampler(2)), torch.Size()), "its parent"),
        (lambda m: tg.gradient_posterior(m.fantasize(NEW, sampler(2)), TEST), "Fantasy"),
    ],
)
def test_what_cannot_be_honoured_is_refused(model, call, message):
    with pytest.raises((ValueError, TypeError, UnsupportedError), match=message):
        call(model)
