import pickle

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from scipy.special import ndtr
from scipy.stats import norm

import torchgradent as tg
from tests import oracles
from tests.helpers import assert_close, points, tensor
from tests.models.test_deep_gp import layers, monte_carlo
from torchgradent.design.bisection import EMPHASIS, on_jump
from torchgradent.maths.saturation import JUMP
from torchgradent.models.base import whole_emulator
from torchgradent.training import inducing


def margin(X):
    return X[..., 1] - 0.3 - 0.5 * X[..., 0] ** 2


def jump(X):
    return (2 + X[..., 0].sin()).where(margin(X) > 0, X[..., 0] * X[..., 1])


X, TEST = points(30), points(2000, seed=1)
NEAR = tensor([[0.5, 0.42], [0.53, 0.45], [0.1, 0.32], [0.9, 0.1], [0.95, 0.72]])


def has_jump(model):
    return bool((model.switch == JUMP).any())


@pytest.fixture(scope="module")
def model():
    model = tg.SingleTaskDeepGP(X, jump(X)).fit(seed=0)
    assert has_jump(model)
    return model


def test_a_kink_gets_no_jump():
    assert not has_jump(tg.SingleTaskDeepGP(X, 3 * margin(X).relu()).fit(seed=0))


def test_the_joint_posterior_matches_monte_carlo(model):
    (mean, covariance), ours = monte_carlo(model, NEAR), model.posterior(NEAR).distribution
    sd = covariance.diagonal().sqrt()
    assert_close(ours.mean / sd, mean / sd, 0, 0.03)
    assert_close(ours.covariance_matrix / sd.outer(sd), covariance / sd.outer(sd), 0, 0.15)


def test_the_probability_of_a_level_has_both_peaks(model):
    rng, low, high = np.random.default_rng(0), *X.aminmax(dim=0)
    scaled = ((NEAR - (low + high) / 2) / (high - low)).numpy()
    parts = [oracles.through_layers(f, g, scaled, rng, 2000, s) for f, g, s in layers(model)]
    means, covariances = map(np.concatenate, zip(*parts, strict=True))
    for level in (0.8, 1.9):
        standard = ((level - jump(X).mean()) / jump(X).std(correction=0)).item()
        expected = ndtr((means - standard) / covariances.diagonal(0, 1, 2) ** 0.5).mean(0)
        assert tg.analysis.prob_above(model, NEAR, level) == pytest.approx(expected, abs=0.015)


def test_the_gradient_is_that_of_the_mean_and_its_error_bars_hold_the_truth(model):
    at = torch.cat([NEAR, TEST[:200]]).requires_grad_()
    (expected,) = torch.autograd.grad(model.posterior(at).mean.sum(), at)
    (truth,) = torch.autograd.grad(jump(at).sum(), at)
    for covariance in ("linearised", "exact"):
        gradient = tg.gradient_posterior(model, at.detach(), covariance=covariance)
        assert_close(gradient.mean, expected, 1e-5, 1e-5)
        sd = gradient.covariance.diagonal(dim1=1, dim2=2).sqrt()
        assert ((gradient.mean - truth).abs() < 2 * sd).double().mean() > 0.9


def test_it_passes_through_its_runs_and_is_seldom_sure_and_wrong(model):
    assert_close(model.posterior(X).mean[:, 0], jump(X), 0, 0.02)
    chance, is_above = tg.analysis.prob_above(model, TEST, 1.3), (margin(TEST) > 0).numpy()
    assert np.mean((chance > 0.5) != is_above) < 0.06
    assert np.mean(np.abs(chance - is_above) > 0.99) < 0.002


@pytest.mark.filterwarnings("ignore:Sparse invariant")  # From GPyTorch's predictions.
def test_the_hidden_node_predicts_in_gpytorch_as_it_does_for_us(model):
    low, high = X.aminmax(dim=0)
    theirs = model.hidden((NEAR - (low + high) / 2) / (high - low))
    ours = whole_emulator(model).hidden(NEAR)
    assert_close(theirs.mean.flatten(0, 1), ours.mean, 1e-3, 1e-3)


def test_it_is_stored_whole(model):
    loaded = tg.SingleTaskDeepGP(X, jump(X))
    loaded.load_state_dict(model.state_dict())
    expected = model.posterior(NEAR)
    for copy in (loaded, pickle.loads(pickle.dumps(model))):
        assert copy.posterior(NEAR).variance.equal(expected.variance)


def test_an_onnx_export_has_the_jump(model, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    tg.export(model, tmp_path / "jump.onnx")
    at = torch.cat([NEAR, X[:3]])
    mean, sd = runtime.InferenceSession(tmp_path / "jump.onnx").run(None, {"X": at.numpy()})
    posterior = model.posterior(at)
    assert_close(tensor(mean), posterior.mean, 1e-6, 1e-6)
    assert_close(tensor(sd), posterior.variance.sqrt(), 1e-3, 1e-5)


def test_a_batch_beside_the_jump_is_put_on_the_right_sides(model):
    x = points(6, 1, seed=2)[:, 0]
    new = torch.stack([x, 0.3 + 0.5 * x**2 + 0.002 * tensor([1, -1] * 3)], 1)
    grown = pickle.loads(pickle.dumps(model)).update(new, jump(new)[:, None])
    assert has_jump(grown)
    assert_close(grown.posterior(new).mean[:, 0], jump(new), 0, 0.05)


@pytest.mark.parametrize(
    "options", [{"covar_module": MaternKernel(2.5)}, {"sampler": "elliptical"}]
)
def test_other_kernels_and_samplers_have_jumps_too(options):
    model = tg.SingleTaskDeepGP(X, jump(X), **options).fit(seed=0)
    assert has_jump(model)
    assert_close(model.posterior(X).mean[:, 0], jump(X), 0, 0.1)


def test_a_large_model_takes_new_runs_on_both_sides(monkeypatch):
    monkeypatch.setattr(inducing, "MAX_EXACT", 40)
    monkeypatch.setattr(inducing, "FIRST_STAGE", 30)
    monkeypatch.setattr(inducing, "stage_sizes", lambda *_: [50])
    runs, new = points(70, seed=5), tensor([[0.5, 0.428], [0.6, 0.477]])
    model = tg.SingleTaskDeepGP(runs, jump(runs)).fit(seed=0).update(new, jump(new)[:, None])
    assert has_jump(model)
    assert model.W.shape[-1] == 52
    emulator = whole_emulator(model)
    for chain in (model.switch[:8] == JUMP).any(-1).nonzero()[:, 0].tolist():
        assert_close(emulator.thinned(chain).value(new)[0], jump(new), 0, 0.1)


def test_candidates_on_the_jump_stand_for_its_share_of_the_variance(model):
    emulator = whole_emulator(model).thinned(0)
    space = tg.SequentialDesign({"a": (0, 1), "b": (0, 1)})._fitted.space
    found, volumes = on_jump(emulator, space, TEST, torch.Generator().manual_seed(0))
    variance = emulator.value(found)[1]
    assert margin(found[variance > 0.5]).abs().median() < 0.05
    share = volumes @ variance / emulator.value(TEST)[1].sum()
    assert 0.5 < share / EMPHASIS < 1.6


def test_a_campaign_closes_in_on_the_jump():
    design = tg.SequentialDesign({"a": (0, 1), "b": (0, 1)}, 0)
    design.run(lambda a, b: jump(tensor([a, b])).item(), 36, progress=False)
    assert (margin(design.train_X[20:]).abs() < 0.03).sum() >= 8
    wrong = (design.predict(TEST)["y"].mean > 1.3) != (margin(TEST) > 0).numpy()
    assert wrong.mean() < 0.01


def test_a_small_probability_beyond_a_jump():
    def simulator(a, b):
        return 2.0 * (0.8 * a + 0.6 * b > 2.7) + 0.05 * a

    design = tg.SequentialDesign({"a": norm(), "b": norm()}, 0, level=1.0)
    found = tg.analysis.exceedance(design.run(simulator, 36, progress=False), 1.0)
    assert found.lower < ndtr(-2.7) < found.upper < 1.3 * found.lower


def test_a_fresh_fit_finds_the_sides_of_runs_that_crowd_a_wavy_jump():
    def wavy(X):
        return jump(X + tensor([0.0, 0.08]) * (7 * X[:, :1]).sin())

    x = points(30, 1, seed=2)[:, 0]
    edge = 0.3 + 0.5 * x**2 - 0.08 * (7 * x).sin()
    runs = torch.cat([X[:16], torch.stack([x, edge + 0.001 * tensor([1, -1] * 15)], 1)])
    model = tg.SingleTaskDeepGP(runs, wavy(runs)).fit(seed=0)
    assert has_jump(model)
    assert ((model.posterior(TEST).mean[:, 0] - wavy(TEST)).abs() > 1).double().mean() < 0.005
