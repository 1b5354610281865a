"""Inducing runs, with the sizes scaled down so that a few hundred runs count as many."""

import copy
import pickle

import pytest
import torch

import torchgradent as tg
from tests.helpers import UNIT_SQUARE, assert_close, cliff, points, randn
from torchgradent.models import fitting
from torchgradent.models.fitting import Trainer
from torchgradent.training import inducing

X, TEST = points(500), points(300, seed=1)


@pytest.fixture(scope="module", autouse=True)
def scaled_down():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inducing, "MAX_EXACT", 45)
        patch.setattr(inducing, "FIRST_STAGE", 30)
        yield


@pytest.fixture(scope="module")
def large(scaled_down):
    return tg.SingleTaskDeepGP(X, cliff(X), deterministic=True).fit()


def scores(model, truth=cliff):
    posterior = model.posterior(TEST)
    errors = posterior.mean - truth(TEST).view(len(TEST), -1)
    covered = errors.abs() < 1.96 * posterior.variance.sqrt()
    return errors.square().mean().sqrt(), covered.double().mean()


def test_it_trains_more_than_as_many_runs_taken_as_they_come(large, monkeypatch):
    count = large.W.shape[-1]
    assert count == inducing.stage_sizes(500)[-1] < 90
    monkeypatch.setattr(inducing, "MAX_EXACT", 600)
    error, coverage = scores(large)
    assert error < scores(tg.SingleTaskDeepGP(X[:count], cliff(X[:count])).fit())[0] / 2
    assert coverage > 0.85
    check = large.leave_one_out()
    assert check.mean.shape == (500,)
    assert check.error < 0.01


@pytest.mark.parametrize("known", [False, True])
def test_every_run_helps_to_average_noise(known):
    y, variance = X.sum(-1) + 0.3 * randn(500), torch.full((500,), 0.09) if known else None
    model = tg.SingleTaskDeepGP(X, y, variance).fit()
    error, coverage = scores(model, lambda X: X.sum(-1))
    assert error < 0.05  # From its 83 inducing runs alone, even a plane would be off by 0.057.
    assert coverage > 0.85
    clean, noisy = (
        model.posterior(TEST, observation_noise=flag).variance for flag in (False, True)
    )
    assert_close((noisy - clean).mean().sqrt(), 0.3, 0.25)


def test_gradients_and_gradent_work_on_it(large):
    at = TEST[:5].clone().requires_grad_()
    (expected,) = torch.autograd.grad(large.posterior(at).mean.sum(), at)
    assert_close(tg.gradient_posterior(large, at).mean, expected, 1e-4, 1e-5)
    criterion = tg.GradEnt(large, tg.estimate_threshold(large, TEST))
    assert len(tg.optimize_acqf_pareto(criterion, 3, TEST)[0].unique(dim=0)) == 3


@pytest.mark.parametrize(("count", "trains"), [(2, False), (40, True)])
def test_a_few_runs_are_added_without_training(large, count, trains, monkeypatch):
    calls, learn = [], Trainer._train
    monkeypatch.setattr(Trainer, "_train", lambda *a: calls.append(a) or learn(*a))
    new = TEST[large.posterior(TEST).variance[:, 0].topk(count).indices]
    grown = large.condition_on_observations(new, cliff(new))
    assert bool(calls) == trains
    assert trains or grown.posterior(new[:1]).variance < large.posterior(new[:1]).variance
    assert scores(grown)[0] < 2 * scores(large)[0]
    assert (len(grown.train_X), len(large.train_X)) == (500 + count, 500)


def test_a_run_that_nothing_explains_does_not_wreck_it(large):
    grown = large.condition_on_observations(X[:1] + 1e-3, cliff(X[:1]) + 1)
    assert scores(grown)[0] < 0.05


def test_an_exact_model_grows_into_a_large_one_and_a_stored_one_stays_exact(monkeypatch):
    small = tg.SingleTaskDeepGP(X[:45], cliff(X[:45])).fit()
    assert scores(copy.deepcopy(small).update(X[45:47], cliff(X[45:47])))[0] < 2 * scores(small)[0]
    monkeypatch.setattr(inducing, "MAX_EXACT", 40)
    again = tg.SingleTaskDeepGP(X[:45], cliff(X[:45]))
    again.load_state_dict(small.state_dict())
    assert again.posterior(TEST).mean.equal(small.posterior(TEST).mean)


def test_several_outputs_are_saved_and_subset(brief_training):
    Y = torch.stack([cliff(X), 3 - 2 * cliff(X), X[:, 0].where(X[:, 1] > 0.1, torch.nan)], -1)
    model = tg.SingleTaskDeepGP(X, Y).fit().update(TEST[:1], [[0.0, 3.0, 0.5]])
    expected = model.posterior(TEST).mean
    fresh = tg.SingleTaskDeepGP(model.train_X, model.train_Y)
    fresh.load_state_dict(model.state_dict())
    for other in (fresh, pickle.loads(pickle.dumps(model))):
        assert other.posterior(TEST).mean.equal(expected)
    assert_close(model.subset_output([2, 1]).posterior(TEST).mean, expected[:, [2, 1]], 1e-5, 1e-6)


def test_a_campaign_goes_on_from_many_runs_and_from_its_file(tmp_path, brief_training):
    design = tg.SequentialDesign(UNIT_SQUARE, checkpoint=tmp_path / "c.json")
    design.tell(X, torch.stack([k * cliff(X) + X[:, 0] ** k for k in range(15)], -1))
    design.run(lambda x: [k * cliff(x) + x[0] ** k for k in range(15)], 502, progress=False)
    assert tg.SequentialDesign.load(tmp_path / "c.json").ask().equal(design.ask())


def test_a_long_fit_shows_a_bar(brief_training, monkeypatch, capsys):
    tg.SingleTaskDeepGP(X[:9], cliff(X[:9])).fit()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(fitting, "PATIENCE", 0.0)
    tg.SingleTaskDeepGP(X, cliff(X)).fit()
    assert "Fitting:" in capsys.readouterr().err
