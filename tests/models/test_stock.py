import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Warp
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.means import LinearMean, ZeroMean

import torchgradent as tg
from tests.helpers import LOWER, WIDTH, assert_close, cliff, points, stock_gp, tensor
from tests.oracles import central_differences
from torchgradent.models.base import emulator_of

U = points(15)
X, Y = LOWER + WIDTH * U, 500 + 300 * cliff(U)
TEST = LOWER + WIDTH * points(3, seed=1)
OPTIONS = {
    "default": lambda: {},
    "matern": lambda: {"covar_module": MaternKernel(ard_num_dims=2)},
    "scaled": lambda: {"covar_module": ScaleKernel(RBFKernel())},
    "scaled matern": lambda: {"covar_module": ScaleKernel(MaternKernel())},
    "fixed noise": lambda: {"train_Yvar": 10 + 100 * U[:, :1]},
    "linear mean": lambda: {"mean_module": LinearMean(2)},
    "zero mean": lambda: {"mean_module": ZeroMean()},
}


@pytest.fixture(params=OPTIONS)
def gp(request):
    torch.manual_seed(0)
    model = stock_gp(X, Y, input_transform=Normalize(2), **OPTIONS[request.param]())
    if hasattr(model.mean_module, "constant"):
        model.mean_module.constant = 0.4
    return model


def test_predictions_match_gpytorch(gp):
    emulator, expected = emulator_of(gp), gp.posterior(TEST).distribution
    mean, variance = emulator.value(TEST)
    assert_close(mean, expected.mean)
    sd = variance.sqrt()
    assert_close(emulator.correlation(TEST, TEST) * sd.outer(sd), expected.covariance_matrix)


def test_gradient_matches_differences_of_gpytorchs_posterior(gp):
    gradient = tg.gradient_posterior(gp, TEST)
    for x, mean, covariance in zip(TEST, gradient.mean, gradient.covariance, strict=True):
        stencil, difference = map(tensor, central_differences(((x - LOWER) / WIDTH).numpy(), 1e-4))
        joint = gp.posterior(LOWER + WIDTH * stencil).distribution
        assert_close(mean * WIDTH, difference @ joint.mean, 1e-5)
        expected = difference @ joint.covariance_matrix @ difference.T
        assert_close(covariance * WIDTH.outer(WIDTH), expected, 0, 0.01 * expected.trace().item())


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_normalizing_some_inputs_only():
    mixed = torch.stack([U[:, 0], X[:, 1]], -1)
    gp = stock_gp(mixed, Y, input_transform=Normalize(2, indices=[1]))
    x = (mixed[:3] * 1.01).requires_grad_()
    (expected,) = torch.autograd.grad(gp.posterior(x).mean.sum(), x)
    assert_close(tg.gradient_posterior(gp, x).mean, expected)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"covar_module": PeriodicKernel()}, "PeriodicKernel"),
        ({"covar_module": ScaleKernel(MaternKernel(nu=1.5))}, "nu=1.5"),
        ({"covar_module": RBFKernel() + RBFKernel()}, "AdditiveKernel"),
        ({"covar_module": RBFKernel(active_dims=[1])}, "active_dims"),
        ({"input_transform": Warp(2, [0, 1])}, "Warp"),
        ({"outcome_transform": Log()}, "Log"),
    ],
)
def test_anything_else_is_refused_by_name(options, name):
    with pytest.raises(UnsupportedError, match=name):
        tg.gradient_posterior(SingleTaskGP(U, Y[:, None], **options), U)


def test_other_models_are_refused():
    with pytest.raises(UnsupportedError, match="2 outputs"):
        tg.gradient_posterior(SingleTaskGP(U, U), U)
    with pytest.raises(UnsupportedError, match="Linear"):
        tg.gradient_posterior(torch.nn.Linear(2, 1), U)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["posterior", "forward", "transform_inputs"])
def test_a_subclass_that_predicts_in_its_own_way_is_refused_by_name(method):
    def changed(self, X, **options):
        return getattr(SingleTaskGP, method)(self, 2 * X, **options)

    harmless = type("Labelled", (SingleTaskGP,), {"label": "a"})(U, Y[:, None])
    assert tg.gradient_posterior(harmless, U).mean.isfinite().all()
    with pytest.raises(UnsupportedError, match=f"Doubled, which overrides `{method}`"):
        tg.gradient_posterior(type("Doubled", (SingleTaskGP,), {method: changed})(U, Y[:, None]), U)


def test_one_member_of_a_list_is_chosen_with_output():
    first, second = stock_gp(U, Y), stock_gp(U, -2 * Y)
    chosen = tg.gradient_posterior(ModelListGP(first, second), U, output=1)
    assert chosen.mean.equal(tg.gradient_posterior(second, U).mean)
