"""Many inputs, of which few matter."""

import gpytorch
import pytest
import torch

import torchgradent as tg
from tests.helpers import points
from torchgradent.inference.hidden import Problem
from torchgradent.training.recipe import RECIPES
from torchgradent.training.screening import screened

D, ACTIVE = 30, [3, 17, 25]


def cliff(X):
    return (12 * (X[..., 3] + X[..., 17] ** 2 - 0.8)).tanh() + X[..., 25]


@pytest.fixture(scope="module")
def model():
    X = points(110, D)
    return tg.SingleTaskDeepGP(X, cliff(X)).fit()


def test_idle_inputs_cost_little(model):
    X, test = model.train_X, points(300, D, seed=5)
    alone = tg.SingleTaskDeepGP(X[:, ACTIVE], cliff(X)).fit().posterior(test[:, ACTIVE])
    posterior = model.posterior(test)
    error, least = ((p.mean[:, 0] - cliff(test)).std() for p in (posterior, alone))
    assert error < max(3 * least, 0.02)


def test_only_the_active_inputs_have_slopes(model):
    slopes = tg.gradient_posterior(model, points(50, D, seed=5)).mean.abs().mean(0)
    assert (slopes > 1e-2).nonzero()[:, 0].tolist() == ACTIVE


@pytest.mark.parametrize(("count", "steepness", "most"), [(30, 0.01, 0.05), (15, 2.0, 0.5)])
def test_many_weak_inputs_are_kept(count, steepness, most, brief_training):
    X, test = points(200, D), points(100, D, seed=5)
    y, truth = ((steepness * (P[:, :count] - 0.5).sum(-1)).tanh() for P in (X, test))
    model = tg.SingleTaskDeepGP(X, y).fit()
    assert (model.posterior(test).mean[:, 0] - truth).std() < most * truth.std()


def test_a_users_prior_is_not_screened(brief_training):
    X = points(60, D)
    model = tg.SingleTaskDeepGP(X, cliff(X))
    kernel = model.hidden.covar_module.base_kernel
    kernel.register_prior("own", gpytorch.priors.LogNormalPrior(1.0, 0.01), "lengthscale")
    assert model.fit().hidden.covar_module.base_kernel.lengthscale.max() < 10


def test_a_campaign_with_several_outputs_and_a_choice_is_saved(tmp_path, brief_training):
    inputs = {f"x{i}": (0, 1) for i in range(D)} | {"kind": tg.Choice(["a", "b"])}
    design, X = tg.SequentialDesign(inputs, outputs=["f", "g"], num_initial=60), points(60, D)
    columns = {f"x{i}": X[:, i] for i in range(D)} | {"kind": ["a", "b"] * 30}
    design.tell(columns, torch.stack([cliff(X), X[:, 0] + torch.arange(60) % 2], -1))
    asked = design.ask()
    design.save(tmp_path / "c.json")
    again = tg.SequentialDesign.load(tmp_path / "c.json")
    assert again.predict(asked)["f"].mean == pytest.approx(design.predict(asked)["f"].mean)
    found = design.predict({f"x{i}": 0.5 for i in range(D)} | {"kind": ["a", "b"]})["g"]
    assert found.mean == pytest.approx([0.5, 1.5], abs=0.05)


@pytest.mark.parametrize(("real", "expected"), [(3, None), (D, [0, *range(D, D + 20)])])
def test_levels_are_never_screened_out(real, expected):
    X = torch.cat([points(80, real), torch.eye(20).double().repeat(4, 1)], 1)
    recipe, d = RECIPES["default"], X.shape[1]
    priors = recipe.hidden.build(0, d, False, X), recipe.output.build(2, d, False, X)
    active = screened(Problem(X - 0.5, (9 * X[:, :1]).sin(), None, *priors, 2, True)).active
    assert (active if active is None else active.tolist()) == expected


@pytest.mark.parametrize(("n", "height"), [(3, 1.0), (40, 0.0)])
def test_too_few_runs_or_a_constant_output_still_fit(n, height, brief_training):
    X = points(n, D)
    posterior = tg.SingleTaskDeepGP(X, height * cliff(X), deterministic=True).fit().posterior(X)
    assert (
        (posterior.mean[:, 0] - height * cliff(X)).abs()
        < 4 * posterior.variance[:, 0].sqrt() + 1e-9
    ).all()
