"""Sample paths, against Monte Carlo through both layers and against the closed forms."""

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from gpytorch.kernels import MaternKernel

import torchgradent as tg
from tests.helpers import assert_close, cliff, points, stock_gp, tensor
from tests.models.test_deep_gp import monte_carlo
from tests.models.test_jumps import NEAR, jump
from tests.models.test_outputs import front, outputs
from tests.test_devices import RequireDevice

X = points(30)


@pytest.fixture(scope="module")
def jumping():
    return tg.SingleTaskDeepGP(X, jump(X)).fit(seed=0)


def paths(model, *shape, seed=0):
    torch.manual_seed(seed)
    return get_matheron_path_model(model, torch.Size(shape))


@pytest.mark.parametrize("name", ["model", "jumping"])
def test_paths_have_the_moments_of_both_layers(name, request):
    model = request.getfixturevalue(name)
    at = NEAR[:3]
    Y = paths(model, 3000)(at)[..., 0]
    mean, covariance = monte_carlo(model, at)
    sd = covariance.diagonal().sqrt()
    assert_close(Y.mean(0) / sd, mean / sd, 0, 0.1)
    assert_close(Y.T.cov() / sd.outer(sd), covariance / sd.outer(sd), 0, 0.25)


def chain():
    first = [stock_gp(X, cliff(X)), stock_gp(X, X[:, 0], covar_module=MaternKernel())]
    return tg.LinkedGP(first, stock_gp(X, X.prod(-1))), NEAR


def curve():
    return tg.SingleTaskDeepGP(X, front(X), deterministic=True).fit().subset_output([6, 9]), NEAR


def with_gaps():
    Y = outputs(X)
    Y[:5, 1] = torch.nan
    return tg.SingleTaskDeepGP(X, Y).fit(), NEAR


def fidelities():
    mesh = tg.Fidelity({"coarse": 1, "fine": 5})
    design = tg.SequentialDesign({"a": (0, 1), "b": (0, 1), "mesh": mesh})
    names = ["fine"] * 10 + ["coarse"] * 20
    rows = [[*x, name] for x, name in zip(X.tolist(), names, strict=True)]
    design.tell(rows, (cliff(X) + 0.3 * X[:, 0] * (torch.arange(30) >= 10)).tolist())
    return design.model, torch.cat([NEAR, design.train_X[[0, 0, 0, -1, -1], 2:]], 1)


@pytest.mark.parametrize("build", [chain, curve, with_gaps, fidelities])
def test_paths_have_the_moments_of_the_posterior(build, brief_training):
    model, at = build()
    with RequireDevice():
        Y = paths(model, 400)(at)
    posterior = model.posterior(at)
    standard = (Y - posterior.mean) / posterior.variance.sqrt()
    assert standard.mean(0).abs().max() < 0.2
    # The variance far from a jump comes from crossings that are too rare for so few paths.
    assert standard.std(0).log().abs().median() < 0.1


def test_paths_of_a_log_output_are_positive_about_its_median(brief_training):
    design = tg.SequentialDesign({"a": (1, 2), "b": (1, 2)}, log_scale=["a", "y"])
    design.tell(X[:12] + 1, (3 * cliff(X[:12])).exp())
    Y = paths(design.model, 500)(NEAR + 1)
    assert (Y > 0).all()
    found = design.predict(NEAR + 1)["y"]
    sd = tensor(found.sd / found.mean)
    assert_close(Y.log().mean(0)[:, 0] / sd, tensor(found.mean).log() / sd, 0, 0.2)


def test_a_path_keeps_its_cliff_sharp(jumping):
    line = torch.lerp(
        tensor([0.5, 0.2]), tensor([0.5, 0.7]), torch.linspace(0, 1, 400).double()[:, None]
    )
    steps = paths(jumping, 20)(line).diff(dim=1).abs().amax(1)
    assert steps.median() > 1.5
    assert jumping.posterior(line).mean.diff(dim=0).abs().max() < 0.5
    assert (paths(jumping, 50)(X)[..., 0] - jump(X)).abs().max() < 0.2


def test_a_path_is_one_differentiable_function_that_follows_the_seed(model):
    drawn = paths(model, 2, 3)
    Y = drawn(NEAR)
    own = drawn(NEAR[:3, None].expand(4, 1, 3, 1, 2))
    assert_close(own[3, :, :, 0, 0], Y[..., 0].diagonal(dim1=1, dim2=2), 0, 1e-7)
    assert paths(model, 2, 3)(NEAR).equal(Y)
    assert not paths(model, 2, 3, seed=1)(NEAR).equal(Y)
    at = NEAR[:2].clone().requires_grad_()
    assert torch.autograd.gradcheck(paths(model), at, eps=1e-5, atol=1e-3, rtol=1e-2)


def test_what_cannot_be_honoured_is_refused(model, brief_training):
    with pytest.raises(UnsupportedError, match="prior_sampler"):
        draw_matheron_paths(model, torch.Size(), prior_sampler=lambda **_: None)
    custom = tg.SingleTaskDeepGP(X[:8], cliff(X[:8]), covar_module=MaternKernel(nu=1.5)).fit()
    with pytest.raises(UnsupportedError, match="MaternKernel"):
        paths(custom)
