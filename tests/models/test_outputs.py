"""The deep GP with several outputs."""

import copy
import math
import pickle
from types import SimpleNamespace

import numpy as np
import pandas
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.multi_objective import logei
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP

import torchgradent as tg
from tests import oracles
from tests.helpers import assert_close, cliff, points, randn, tensor, without_jumps
from tests.models.test_deep_gp import layers

X, TEST = points(30), points(300, seed=1)


def outputs(X):
    """The first and the last share a cliff. The second has another, and tiny units."""
    other = 1e-9 * torch.tanh(12 * (X[:, 0] - 0.7))
    return torch.stack([cliff(X), other, 300 - 40 * cliff(X) + 9 * X[:, 1]], -1)


def front(X):
    """A curve of 20 values, with a drop that moves."""
    place = torch.linspace(0, 1, 20, dtype=X.dtype)
    return (1 + X[:, 1:]) * torch.sigmoid(15 * (0.3 + 0.4 * X[:, :1] - place))


@pytest.fixture(scope="module")
def several():
    with without_jumps():
        return tg.SingleTaskDeepGP(X, outputs(X)).fit()


@pytest.fixture(scope="module")
def curve():
    return tg.SingleTaskDeepGP(X, front(X), deterministic=True).fit()


@pytest.fixture(params=["several", "curve"])
def either(request):
    return request.getfixturevalue(request.param)


def test_outputs_that_share_a_cliff_share_a_hidden_layer(several):
    assert [stack.columns for stack in several.groups] == [[0, 2], [1]]
    truth, posterior = outputs(TEST), several.posterior(TEST)
    errors = posterior.mean - truth
    assert (errors.square().mean(0).sqrt() < 0.03 * (truth.amax(0) - truth.amin(0))).all()
    assert ((errors.abs() < 1.96 * posterior.variance.sqrt()).double().mean(0) > 0.85).all()


def test_a_curve_is_predicted_whole(curve):
    assert [stack.band[0] for stack in curve.groups] == [0, 1, 3, 8]
    posterior = curve.posterior(TEST)
    errors = posterior.mean - front(TEST)
    assert errors.square().mean().sqrt() < 0.004
    assert (errors.abs() < 1.96 * posterior.variance.sqrt()).double().mean() > 0.9


def test_an_output_that_shares_its_factors_matches_monte_carlo(several):
    at, rng = tensor([[0.5, 0.4], [0.53, 0.43], [0.9, 0.1]]), np.random.default_rng(0)
    low, high = X.aminmax(dim=0)
    y, parts = outputs(X)[:, 2].numpy(), []
    for (nodes, g, switch), gain in zip(layers(several), several.groups[0].gain[1], strict=True):
        scale = gain.item() ** 2 * y.var()
        last = oracles.GP(g.X, y, g.lengthscale, scale * g.variance, scale * g.noise, mean=y.mean())
        scaled = ((at - (low + high) / 2) / (high - low)).numpy()
        parts.append(oracles.through_layers(nodes, last, scaled, rng, 2000, switch))
    mean, covariance = map(
        tensor, oracles.total_moments(*map(np.concatenate, zip(*parts, strict=True)))
    )
    ours, sd = several.posterior(at).distribution, covariance.diagonal().sqrt()
    assert_close(ours.mean[:, 2] / sd, mean / sd, 0, 0.03)
    assert_close(ours.covariance_matrix[6:, 6:] / sd.outer(sd), covariance / sd.outer(sd), 0, 0.05)


def test_leave_one_out_takes_a_run_out_of_every_output_at_once(several):
    """Against the linearised model of both principal components, written out in full."""
    Y = outputs(X)[:, [0, 2]].numpy()
    U, sizes, axes = np.linalg.svd((Y - Y.mean(0)) / Y.std(0), full_matrices=False)
    scaled, means = several.hidden.train_inputs[0][0, 0, 0].numpy(), []
    for nodes, g, switch in layers(several):
        parts = [oracles.GP(g.X, y, g.lengthscale, g.variance, g.noise) for y in (U * sizes).T]
        roughness = np.array([part.y @ part.alpha for part in parts])
        K = np.kron(np.diag(2 * roughness / roughness.sum()), g.k(g.X, g.X) + g.noise * np.eye(30))
        shifted = y = np.concatenate([part.y for part in parts])
        for j, node in enumerate(nodes):
            step, rate = 1e-4 * np.eye(4)[j], oracles.activate(node.y, switch[j])[1]
            slopes = [p.marginals(g.X + step)[0] - p.marginals(g.X - step)[0] for p in parts]
            D = np.vstack([np.diag(s / 2e-4 * rate) for s in slopes])
            K = K + D @ (node.k(scaled, scaled) + node.noise * np.eye(30)) @ D.T
            shifted = shifted + D @ node.y
        out, rest = [0, 30], [i for i in range(60) if i % 30]
        weights = np.linalg.solve(K[np.ix_(rest, rest)], K[np.ix_(rest, out)])
        means.append((y[out] - shifted[out] + shifted[rest] @ weights) @ axes)
    ours = several.leave_one_out()
    assert ours.mean.shape == (30, 3)
    assert_close(
        tensor((ours.mean[0, [0, 2]].numpy() - Y.mean(0)) / Y.std(0)), np.mean(means, 0), 0, 1e-4
    )
    assert several.leave_one_out(output=2).mean.equal(ours.mean[:, 2])


@pytest.mark.parametrize("q", [1, 3])
def test_the_posterior_has_botorchs_shapes_and_its_samples_its_moments(either, q):
    at, m = TEST[: 2 * q].view(2, q, 2), either.num_outputs
    posterior = either.posterior(at)
    assert posterior.mean.shape == posterior.variance.shape == (2, q, m)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = posterior.rsample(torch.Size([4000]))
    assert_close(draws.var(0), posterior.variance, 0.12)
    noisy = either.posterior(at, observation_noise=posterior.variance)
    assert_close(noisy.variance, 2 * posterior.variance)


def test_every_way_to_choose_outputs_agrees(either):
    at, whole = TEST[:4], either.posterior(TEST[:4])
    subset = either.subset_output([2, 1])
    for part in (either.posterior(at, output_indices=[2, 1]), subset.posterior(at)):
        assert_close(part.mean, whole.mean[:, [2, 1]], 1e-5)
        assert_close(part.variance, whole.variance[:, [2, 1]], 1e-3)
    weights = torch.zeros(either.num_outputs, dtype=torch.float64)
    weights[[0, 2]] = tensor([2.0, -1.0])
    transform = ScalarizedPosteriorTransform(weights)
    assert_close(
        either.posterior(at, posterior_transform=transform).mean[:, 0], whole.mean @ weights
    )
    assert LogExpectedImprovement(either, 0.0, transform)(at[:, None]).isfinite().all()


def test_each_output_has_a_gradient(either):
    at = TEST[:5].clone().requires_grad_()
    for j in range(3):
        (expected,) = torch.autograd.grad(either.posterior(at).mean[:, j].sum(), at)
        ours = tg.gradient_posterior(either, at, output=j).mean
        assert_close(ours, expected, 1e-5, 1e-5 * expected.abs().max().item())
    threshold = tg.estimate_threshold(either, TEST, output=2)
    assert tg.optimize_acqf_pareto(tg.GradEnt(either, threshold, output=2), 2, TEST)[0].shape == (
        2,
        2,
    )
    for call in (lambda: tg.gradient_posterior(either, at), lambda: tg.ALC(either, TEST)):
        with pytest.raises(ValueError, match="Choose one with `output=`"):
            call()
    with pytest.raises(ValueError, match="but got 99"):
        tg.gradient_posterior(either, at, output=99)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("listed", [False, True])
def test_hypervolume_improvement_with_float32_baselines(several, listed, monkeypatch):
    def compiled(draws, lower, upper, *_):  # The real kernel takes a minute to compile.
        assert draws.dtype == lower.dtype == upper.dtype
        raise InterruptedError

    monkeypatch.setattr(logei, "_try_load_fused_kernel", lambda: None)
    members = several.subset_output([0]), several.subset_output([2])
    model = ModelListGP(*members) if listed else several.subset_output([0, 2])
    criterion = logei.qLogNoisyExpectedHypervolumeImprovement(model, [-2.0, 200.0], X[:6].float())
    assert criterion(TEST[:4].view(2, 2, 2).float()).isfinite().all()
    monkeypatch.setattr(logei, "_C", SimpleNamespace(forward=compiled))
    with pytest.raises(InterruptedError):
        criterion(TEST[:4].view(2, 2, 2).float())


def test_a_list_of_models_is_conditioned(several, brief_training):
    models, new = ModelListGP(several.subset_output([0]), several.subset_output([1])), TEST[:2]
    grown = models.condition_on_observations([new, new], outputs(new)[:, :2])
    assert_close(grown.models[1].train_Y[30:], outputs(new)[:, 1:2])
    assert len(models.models[1].train_Y) == 30
    grown.models[0].load_state_dict(grown.models[0].state_dict(), keep_transforms=False)


def test_copies_and_state_dicts_predict_the_same(either, brief_training):
    grown = either.condition_on_observations(TEST[:1], either.posterior(TEST[:1]).mean)
    assert (len(grown.train_X), len(either.train_X)) == (31, 30)
    for model in (grown, either.subset_output([2])):
        exact = bool(model.deterministic)
        fresh = tg.SingleTaskDeepGP(model.train_X, model.train_Y, deterministic=exact)
        fresh.load_state_dict(model.state_dict())
        for other in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
            assert_close(
                other.posterior(TEST[:5]).variance, model.posterior(TEST[:5]).variance, 1e-4
            )


def test_a_run_that_lacks_an_output_trains_the_others(several):
    worst = TEST[several.posterior(TEST).variance[:, 0].argmax()][None]
    Y = outputs(worst).index_fill(1, torch.tensor([2]), torch.nan)
    grown = several.condition_on_observations(worst, Y)
    assert [stack.W.shape[-1] for stack in grown.groups] == [31, 31, 30]
    assert_close(grown.posterior(worst).mean[0, 0], Y[0, 0], 0, 0.01)
    assert len(grown.leave_one_out(2).mean) == len(grown.subset_output([2]).train_X) == 30
    assert_close(
        grown.subset_output([2]).posterior(worst).mean[0], grown.posterior(worst).mean[:, 2]
    )
    with pytest.raises(ValueError, match="finite"):
        several.condition_on_observations(worst, Y * torch.nan)


def test_units_do_not_change_the_fit(brief_training):
    scale = tensor([1e6, 1e9, 1e-4])
    plain, scaled = (tg.SingleTaskDeepGP(X, k * outputs(X)).fit() for k in (1, scale))
    assert_close(scaled.posterior(TEST).mean / scale, plain.posterior(TEST).mean, 1e-4, 1e-12)


def test_known_noise_and_constant_outputs(brief_training):
    Y = torch.stack([cliff(X), cliff(X) + 0.1 * randn(30), torch.full_like(X[:, 0], 7.0)], -1)
    noise = tensor([1e-4, 1e-2, 0.0]).expand(30, 3)
    model = tg.SingleTaskDeepGP(X, Y, noise).fit()
    clean, noisy = (model.posterior(X, observation_noise=flag) for flag in (False, True))
    assert_close(noisy.variance - clean.variance, noise, 0.01, 1e-5)
    posterior = tg.SingleTaskDeepGP(X, Y).fit().posterior(TEST[:3])
    assert_close(posterior.rsample()[0, :, 2], [7.0] * 3, 1e-3)


def test_many_unrelated_outputs_cost_a_bounded_number_of_fits():
    assert len(tg.SingleTaskDeepGP(points(60), randn(60, 100)).groups) <= 6


def test_outputs_that_came_in_a_frame_are_matched_by_name(brief_training):
    model = tg.SingleTaskDeepGP(X, pandas.DataFrame({"u": X[:, 0], "v": X[:, 1]})).fit()
    model.update(TEST[:1], pandas.DataFrame({"v": [0.25], "u": [0.75]}))
    assert model.train_Y[-1].tolist() == [0.75, 0.25]
    with pytest.raises(ValueError, match=r"lacks \['v'\]"):
        model.update(TEST[1:2], pandas.DataFrame({"w": [0.25], "u": [0.75]}))


@pytest.mark.parametrize("shape", [(6,), (3, 2), (4, 1)])
def test_a_model_list_keeps_each_outputs_variance(shape, brief_training):
    X, at = points(12), points(math.prod(shape), seed=1).view(*shape, 2)
    pair = tg.SingleTaskDeepGP(X, torch.stack([cliff(X), 50 * X[:, 0].sin()], 1)).fit()
    lone = tg.SingleTaskDeepGP(X, X[:, 1]).fit()
    joint, own = ModelListGP(pair, lone).posterior(at), pair.posterior(at)
    assert_close(joint.variance[..., :2], own.variance.clamp(min=1e-10))
    q, covariance = shape[-1], pair.posterior(at, output_indices=[1]).mvn.covariance_matrix
    assert_close(joint.mvn.covariance_matrix[..., q : 2 * q, q : 2 * q], covariance)


def test_one_output_of_a_group_is_refitted_as_if_it_had_been_alone(brief_training):
    Y = outputs(X)[:, :1]
    pair = tg.SingleTaskDeepGP(X, torch.cat([Y, Y + 0.3 * Y.square()], 1)).fit(0)
    assert len(pair.groups) == 1
    refitted, alone = pair.subset_output([0]).fit(1), tg.SingleTaskDeepGP(X, Y).fit(1)
    assert_close(refitted.posterior(TEST[:5]).variance, alone.posterior(TEST[:5]).variance, 1e-4)


def test_any_true_value_asks_for_the_observation_noise(several):
    variances = [several.posterior(X[:3], observation_noise=k).variance for k in (False, True, 1)]
    assert variances[2].equal(variances[1]) and not variances[2].equal(variances[0])
