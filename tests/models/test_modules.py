"""Whatever a GPyTorch user sets on the nodes is honoured, or refused by name."""

import copy
import io
import pickle

import gpytorch
import pytest
import torch
from botorch.exceptions import UnsupportedError
from gpytorch import kernels, likelihoods, means, priors
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.mlls import ExactMarginalLogLikelihood

import torchgradent as tg
from tests.helpers import LOWER, UNIT_SQUARE, WIDTH, assert_close, cliff, points, randn, tensor
from torchgradent.maths.moments import Spread
from torchgradent.training.recipe import RECIPES

pytestmark = pytest.mark.usefixtures("brief_training")
X, TEST = points(20), points(4, seed=1)
KERNELS = {
    "rbf": kernels.RBFKernel,
    "matern 3/2": lambda: kernels.MaternKernel(nu=1.5),
    "matern 5/2": lambda: kernels.ScaleKernel(kernels.MaternKernel(nu=2.5, ard_num_dims=2)),
    "rational quadratic": lambda: kernels.RQKernel(ard_num_dims=2),
    "periodic": lambda: kernels.PeriodicKernel().initialize(period_length=2.5),
    "not stationary": lambda: kernels.MaternKernel() + kernels.LinearKernel(),
}


def built(**options):
    return tg.SingleTaskDeepGP(X, cliff(X), bounds=UNIT_SQUARE, **options)


def moments(model):
    posterior = model.posterior(TEST)
    return torch.cat([posterior.mean, posterior.variance], 1)


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernels_gradient_posterior_against_autograd_and_sampling(name):
    raw = LOWER + WIDTH * X
    model = tg.SingleTaskDeepGP(raw, cliff(X), covar_module=KERNELS[name]()).fit()
    at = (LOWER + WIDTH * TEST).requires_grad_()
    (slope,) = torch.autograd.grad(model.posterior(at).mean.sum(), at)
    with torch.inference_mode():
        gradient = tg.gradient_posterior(model, at.detach())
    assert_close(gradient.mean * WIDTH, slope * WIDTH, 1e-4, 1e-5)
    assert torch.autograd.grad(tg.gradient_posterior(model, at).variance.sum(), at)[0].all()

    # Differences of draws from GPyTorch's own posterior of the hidden nodes.
    node, step = model.hidden, 2e-3
    node.likelihood.noise = 1e-3 * node.covar_module.outputscale.detach()[..., None]
    x, steps = TEST[:1] - 0.5, step * torch.eye(2).double()
    with torch.no_grad(), gpytorch.settings.fast_computations(False, False, False):
        joint = node.train().eval()(torch.cat([x + steps, x - steps]))
        values, vectors = torch.linalg.eigh(joint.covariance_matrix[0])
        draws = joint.mean[0, ..., None] + vectors * values.clamp(0).sqrt()[..., None, :] @ randn(
            4, 20_000
        )
    sampled = (draws[..., :2, :] - draws[..., 2:, :]) / (2 * step)
    ours = node.conditioned(*map(tensor, (0.0, 1.0))).moments(x, Spread.LINEARISED).slopes
    sd = ours.covariance[:, :, 0].diagonal(0, -2, -1).sqrt()
    assert_close(sd, sampled.std(-1), 0.05)
    assert ((ours.mean[0, :, :, 0] - sampled.mean(-1)).abs() < 0.05 * sd).all()


@pytest.mark.parametrize("name", [None, "matern 3/2", "periodic"])
def test_it_saves_loads_grows_and_freezes(name):
    model = built(covar_module=name and KERNELS[name]()).fit()
    model.update(TEST[:1] / 2, cliff(TEST[:1] / 2))
    assert name is None or type(model.hidden.base_kernel) is type(KERNELS[name]())
    torch.save(model.state_dict(), file := io.BytesIO())
    options = {"bounds": UNIT_SQUARE, "covar_module": name and KERNELS[name]()}
    loaded = tg.SingleTaskDeepGP(model.train_X, model.train_Y, **options)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    expected, frozen = moments(model), model.freeze()
    assert moments(loaded).equal(expected)
    assert moments(pickle.loads(pickle.dumps(model))).equal(expected)
    assert_close(torch.cat(frozen.moments(TEST), 1), expected)
    assert_close(torch.func.vmap(frozen)(TEST), expected[:, :1])
    assert not list(frozen.parameters())
    assert model.leave_one_out().error < 0.5
    chains = (emulator := model._emulator().thinned()).components(TEST)[0][0]
    assert_close(emulator.thinned(5).components(TEST)[0][0], chains[5:6])
    assert (
        tg.optimize_acqf_pareto(tg.GradEnt(model, 3.0), 2, points(30, seed=5))[1].isfinite().all()
    )


def test_a_state_dict_of_another_kernel_is_refused():
    state = built(covar_module=kernels.MaternKernel(nu=1.5)).fit().state_dict()
    with pytest.raises(ValueError, match="another kernel"):
        built(covar_module=kernels.MaternKernel(nu=2.5)).load_state_dict(state)


@pytest.mark.parametrize("name", [None, *KERNELS])
def test_a_node_is_an_exact_gp(name):
    model = built(covar_module=name and KERNELS[name]())
    model.output.base_kernel.register_prior("prior", priors.GammaPrior(3.0, 2.0), "lengthscale")
    for node in (model.fit().hidden, model.output):
        node.likelihood.noise = 1e-3 * node.covar_module.outputscale.detach()[..., None]
        check_against_gpytorch(node)


def check_against_gpytorch(node):
    y = node.train_targets[0]
    likelihood = node.likelihood(node.train()(*node.train_inputs)).log_prob(node.train_targets)[0]
    ours = node.layer().log_density(y[..., None]) - y.shape[-1] / 2 * tensor(2 * torch.pi).log()
    assert_close(ours, likelihood.detach(), 1e-6)
    mll = ExactMarginalLogLikelihood(node.likelihood, node)
    whole = y.shape[-1] * mll(node.forward(node.train_inputs[0][0]), y)
    assert_close((ours + node.prior.log_density(node.theta())).diff(), whole.diff(), 1e-4, 1e-3)
    at = node.train_inputs[0][0][..., :3, :] + 0.07
    ours = node.conditioned(*map(tensor, (0.0, 1.0))).moments(at)
    assert_close(ours.mean, node.eval()(at).mean.detach(), 1e-5, 1e-7)
    assert_close(ours.variance, node(at).variance[0].detach(), 1e-4)


@pytest.mark.filterwarnings("ignore:Sparse invariant")  # From GPyTorch's predictions.
def test_so_is_that_of_a_large_model_which_keeps_its_settings(monkeypatch):
    monkeypatch.setattr("torchgradent.training.inducing.MAX_EXACT", 30)
    monkeypatch.setattr("torchgradent.training.inducing.FIRST_STAGE", 25)
    runs, kernel = points(80), kernels.MaternKernel()
    model = tg.SingleTaskDeepGP(runs, cliff(runs) + 0.1 * randn(80), covar_module=kernel)
    model.likelihood.noise = 0.02
    model.likelihood.requires_grad_(False)
    model.fit().update(TEST[:1], cliff(TEST[:1]))
    assert model.output.noise_factors.min() < 0.9
    assert_close(model.likelihood.noise, torch.full((16, 1), 0.02), 1e-6)
    check_against_gpytorch(model.output)


PARAMETERS = {
    "hidden lengthscale": (lambda m: m.hidden.base_kernel, "lengthscale", 0.31),
    "hidden scale": (lambda m: m.hidden.covar_module, "outputscale", 2.7),
    "hidden noise": (lambda m: m.hidden.likelihood.noise_covar, "noise", 3e-4),
    "output lengthscale": (lambda m: m.output.base_kernel, "lengthscale", 0.6),
    "output scale": (lambda m: m.output.covar_module, "outputscale", 0.4),
    "output noise": (lambda m: m.likelihood.noise_covar, "noise", 0.02),
}


def freeze(module, name, value):
    setattr(module, name, value)
    getattr(module, f"raw_{name}").requires_grad_(False)


def constrain(module, name, value):
    module.register_constraint(f"raw_{name}", Interval(0.97 * value, 1.03 * value))


def believe(module, name, value):
    setattr(module, name, 1.1 * value)
    module.register_prior("mine", priors.LogNormalPrior(tensor(value).log(), 1e-3), name)


def bound(module, name, value):
    module.register_prior("mine", priors.UniformPrior(0.97 * value, 1.03 * value), name)


@pytest.mark.parametrize("setting", [freeze, constrain, believe, bound])
@pytest.mark.parametrize("parameter", PARAMETERS)
def test_a_setting_holds_through_fit_and_update(parameter, setting):
    (find, name, value), model = PARAMETERS[parameter], built()
    setting(module := find(model), name, value)
    model.fit()
    assert find(model) is module
    for _ in range(2):
        found = getattr(find(model), name).detach()
        assert_close(found, torch.full_like(found, value), 1e-6 if setting is freeze else 0.031)
        model.update(x := torch.full((1, 2), len(model.train_X) / 50), cliff(x))
    assert moments(model).isfinite().all()


def test_settings_on_a_given_kernel_hold_and_the_rest_is_learned():
    kernel = kernels.RQKernel(lengthscale_constraint=Interval(0.2, 0.7))
    freeze(kernel, "alpha", 1.7)
    fitted = built(covar_module=kernel).fit().hidden.base_kernel
    assert fitted.lengthscale.min() >= 0.2 and fitted.lengthscale.max() <= 0.7
    assert len(fitted.lengthscale.unique()) > 1
    assert_close(fitted.alpha, torch.full((8, 2, 1), 1.7))
    assert kernel.alpha.shape == (1,)


def test_what_is_frozen_after_a_fit_stays_in_each_chain():
    model = built().fit()
    model.hidden.covar_module.requires_grad_(False)
    model.likelihood.requires_grad_(False)
    before = copy.deepcopy(model.state_dict())
    after = model.fit(1).update(TEST, cliff(TEST)).state_dict()
    for name in (name for name in before if name.split(".")[-1].startswith("raw_")):
        frozen = "hidden.covar" in name or "likelihood" in name  # The hidden one follows its scale.
        assert before[name].equal(after[name]) == frozen, name


@pytest.mark.parametrize("parameter", [p for p in PARAMETERS if p != "hidden noise"])
def test_an_initial_value_is_where_every_fit_starts(parameter, monkeypatch):
    find, name, value = PARAMETERS[parameter]
    model, value = built(), 3.5 if parameter == "output lengthscale" else value
    setattr(find(model), name, value)
    assert not getattr(find(model.fit()), name).allclose(tensor(value))
    monkeypatch.setattr("torchgradent.training.imputation.maximise", lambda _, Y, theta, *a: theta)
    monkeypatch.setitem(RECIPES, "default", RECIPES["default"].without("steepness_move"))
    assert getattr(find(model.fit()), name).allclose(tensor(value))


def test_a_swapped_kernel_and_likelihood_take_effect():
    model = built().fit()
    before = moments(model)
    model.likelihood = likelihoods.GaussianLikelihood(noise_constraint=GreaterThan(0.05))
    assert not (noisy := moments(model)).allclose(before)
    model.hidden.covar_module = kernels.MaternKernel(nu=1.5)
    assert not (rough := moments(model)).allclose(noisy)
    model.hidden.covar_module.nu = 2.5
    assert not moments(model).allclose(rough)
    model.output.covar_module = kernels.RBFKernel(ard_num_dims=4)
    assert model.fit().likelihood.noise.min() >= 0.05
    assert model.hidden.layer().variance.eq(1).all()


SWAPS = [
    ("hidden", "covar_module", lambda: kernels.MaternKernel(nu=0.5), r"MaternKernel\(nu=0.5\)"),
    ("hidden", "covar_module", lambda: kernels.PiecewisePolynomialKernel(0), "PiecewisePoly"),
    ("hidden", "covar_module", lambda: kernels.RBFKernel(ard_num_dims=5), "ard_num_dims=5"),
    ("output", "covar_module", lambda: kernels.MaternKernel(ard_num_dims=4), "MaternKernel"),
    ("output", "covar_module", kernels.RBFKernel, "ard_num_dims=4"),
    ("hidden", "mean_module", means.ConstantMean, "ConstantMean"),
    ("output", "mean_module", lambda: means.LinearMean(4), "LinearMean"),
    ("output", "likelihood", likelihoods.StudentTLikelihood, "StudentTLikelihood"),
    (
        "output",
        "likelihood",
        lambda: likelihoods.FixedNoiseGaussianLikelihood(X[:, 0]),
        "train_Yvar",
    ),
    ("output", "extra", lambda: torch.nn.Linear(1, 1), "extra.weight"),
]


@pytest.mark.parametrize(("node", "name", "make", "message"), SWAPS)
def test_what_cannot_be_honoured_is_refused_by_name(model, node, name, make, message):
    model = copy.deepcopy(model)
    setattr(getattr(model, node), name, make())
    for use in (
        moments,
        type(model).fit,
        type(model).leave_one_out,
        lambda m: m.update(X, X[:, 0]),
    ):
        with pytest.raises(UnsupportedError, match=message):
            use(model)


def test_so_are_modules_that_the_whole_model_has_no_use_for():
    with pytest.raises(UnsupportedError, match=r"nu=0\.5"):
        built(covar_module=kernels.MaternKernel(nu=0.5) + kernels.RBFKernel())
    with pytest.raises(UnsupportedError, match="covar_module"):
        built().covar_module = kernels.RBFKernel()
    model = tg.SingleTaskDeepGP(X, cliff(X), 0.01 + 0 * cliff(X))
    model.likelihood.noise_covar.noise = 2 * model.likelihood.noise_covar.noise
    with pytest.raises(UnsupportedError, match="train_Yvar"):
        model.fit()
