"""The deep GP inside the real BoTorch."""

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelList, ModelListGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood

import torchgradent as tg
from tests.helpers import UNIT_SQUARE, assert_close, cliff, points, stock_gp, tensor

X, TEST = points(14), points(24, seed=1)
Y = cliff(X)[:, None]


@pytest.fixture(scope="module")
def hill():
    """A model of few runs, with its maximum near (0.7, 0.3)."""
    return tg.SingleTaskDeepGP(X, -(X - tensor([0.7, 0.3])).square().sum(-1)).fit()


def sampler(count=128):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def test_posterior_shapes_for_any_batch(model):
    batched = model.posterior(TEST.view(2, 3, 4, 2))
    assert batched.mean.shape == batched.variance.shape == (2, 3, 4, 1)
    assert batched.rsample(torch.Size([5])).shape == (5, 2, 3, 4, 1)
    alone = model.posterior(TEST[20:]).distribution.covariance_matrix
    assert_close(batched.distribution.covariance_matrix[1, 2], alone, 1e-4, 1e-12)


def test_covariance_does_not_depend_on_its_tiling(model):
    many = points(300, seed=2)
    covariance = model.posterior(many).distribution.covariance_matrix
    assert_close(
        covariance[::50, ::50],
        model.posterior(many[::50]).distribution.covariance_matrix,
        1e-4,
        1e-12,
    )


def test_marginals_of_100_000_rows_need_no_covariance(brief_training):
    model = tg.SingleTaskDeepGP(X[:6], Y[:6], num_imputations=1).fit()
    many = points(100_000)
    variance = model.posterior(many, observation_noise=True).variance
    assert_close(variance[-3:], model.posterior(many[-3:], observation_noise=True).variance)


def test_samples_are_differentiable(model):
    def samples(X):
        return sampler(4)(model.posterior(X))

    at = tensor([[0.5, 0.4], [0.6, 0.42]]).requires_grad_()
    assert torch.autograd.gradcheck(samples, at, eps=1e-5, atol=1e-3, rtol=1e-2)


def test_a_second_copy_of_a_point_adds_no_improvement(model):
    x = TEST[model.posterior(TEST).variance.argmax()][None]
    best = model.posterior(x).mean.item()
    acqf = acq.qLogExpectedImprovement(model, best, sampler(1024))
    assert_close(acqf(x.repeat(2, 1)).exp(), acqf(x).exp(), 0.02)
    assert_close(acqf(x).exp(), acq.LogExpectedImprovement(model, best)(x).exp(), 0.02)


def test_fit_gpytorch_mll_with_the_usual_transforms(brief_training):
    bounds = tensor(UNIT_SQUARE)
    model = tg.SingleTaskDeepGP(
        X, Y, input_transform=Normalize(2, bounds=bounds), outcome_transform=Standardize(1)
    )
    assert not fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).training
    assert model.posterior(TEST).mean.equal(
        tg.SingleTaskDeepGP(X, Y, bounds=bounds).fit().posterior(TEST).mean
    )


def test_observation_noise_and_posterior_transform(raw_model):
    at = raw_model.train_X[:3] * 1.001
    plain = raw_model.posterior(at)
    noisy = raw_model.posterior(at, observation_noise=tensor([[1.0], [2.0], [3.0]]))
    added = noisy.distribution.covariance_matrix - plain.distribution.covariance_matrix
    assert_close(added, tensor([1, 2, 3]).diag(), 0, 1e-9)
    moved = raw_model.posterior(
        at, posterior_transform=ScalarizedPosteriorTransform(tensor([-2.0]), 1.0)
    )
    assert_close(moved.mean, 1 - 2 * plain.mean)
    assert_close(moved.variance, 4 * plain.variance)


def test_condition_on_observations_takes_raw_units_and_leaves_the_original(raw_model):
    x, y = (
        tensor([[315.0, 7.6e6 + 4.4e6 * 0.41]]),
        500 + 300 * cliff(tensor([[0.5, 0.41]]))[:, None],
    )
    before = raw_model.posterior(x).variance
    assert_close(raw_model.condition_on_observations(x, y).posterior(x).mean, y, 0, 0.5)
    assert raw_model.posterior(x).variance.equal(before)


@pytest.mark.parametrize("container", [ModelList, ModelListGP])
def test_model_lists(model, container):
    def build(deep):
        return container(deep, stock_gp(X, X.sum(-1)))

    both, new = build(model), build(tg.SingleTaskDeepGP(model.train_X, model.train_Y))
    new.load_state_dict(both.state_dict())
    posterior = new.posterior(TEST[:3])
    assert posterior.rsample().shape == (1, 3, 2)
    assert_close(posterior.mean[:, :1], model.posterior(TEST[:3]).mean)
    assert_close(posterior.variance[:, :1], model.posterior(TEST[:3]).variance)


def test_a_model_list_is_fitted_member_by_member(brief_training):
    both = ModelListGP(tg.SingleTaskDeepGP(X, Y), tg.SingleTaskDeepGP(X, -Y))
    fit_gpytorch_mll(SumMarginalLogLikelihood(both.likelihood, both))
    assert_close(both.posterior(X).mean, torch.cat([Y, -Y], -1), 0, 0.1)


@pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore::botorch.exceptions.OptimizationWarning"
)
@pytest.mark.parametrize(
    ("build", "q"),
    [
        (lambda m: acq.LogExpectedImprovement(m, m.train_Y.max()), 1),
        (lambda m: acq.UpperConfidenceBound(m, 1.0), 1),
        (lambda m: acq.qLogExpectedImprovement(m, m.train_Y.max(), sampler()), 2),
        (lambda m: acq.qLogNoisyExpectedImprovement(m, m.train_X, sampler()), 1),
        (lambda m: acq.qUpperConfidenceBound(m, 1.0, sampler()), 2),
        (PathwiseThompsonSampling, 2),
    ],
)
def test_optimize_acqf_finds_the_hill(hill, build, q):
    torch.manual_seed(0)
    found, _ = optimize_acqf(build(hill), tensor(UNIT_SQUARE), q, 2, 32, options={"maxiter": 25})
    assert (found - tensor([0.7, 0.3])).norm(dim=-1).min() < 0.06


def test_thompson_sampling_over_candidates(hill):
    torch.manual_seed(0)
    found = MaxPosteriorSampling(hill)(points(200), num_samples=3)
    assert (found - tensor([0.7, 0.3])).norm(dim=-1).max() < 0.15


@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
def test_the_optima_of_paths_are_on_the_hill(hill):
    torch.manual_seed(0)
    found, _ = get_optimal_samples(hill, tensor(UNIT_SQUARE), 3, 64, 2)
    assert (found - tensor([0.7, 0.3])).norm(dim=-1).max() < 0.15


@pytest.mark.parametrize(
    ("build", "extra"),
    [
        (lambda m: acq.qNegIntegratedPosteriorVariance(m, TEST, X_pending=TEST[:1]), 0),
        (lambda m: acq.qKnowledgeGradient(m, 4, X_pending=TEST[:1]), 4),
        (lambda m: acq.qMultiStepLookahead(m, [1, 1], [2, 2]), 6),
        (lambda m: acq.qMaxValueEntropy(m, TEST, X_pending=TEST[:1]), 0),
        (lambda m: qJointEntropySearch(m, TEST[:2], tensor([[1.5], [1.6]])), 0),
    ],
)
def test_a_look_ahead_scores_each_candidate_on_its_own(model, build, extra):
    torch.manual_seed(0)
    acqf = build(model)
    at = points(3 * (1 + extra), seed=5).view(3, -1, 2).requires_grad_()
    values = acqf(at)
    assert_close(values[1:2], acqf(at[1:2]), 1e-4, 1e-6)
    slopes = torch.autograd.grad(values.sum(), at)[0]
    assert slopes.isfinite().all()
    assert slopes[:, 0].any()


def test_float32_input_does_not_cast_the_model(model):
    acq.UpperConfidenceBound(model, 1.0)(TEST[:, None].float())
    assert {p.dtype for p in model.parameters()} == {torch.float64}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: ExactMarginalLogLikelihood(m.likelihood, m)(m(X), Y), "fit_gpytorch_mll"),
        (lambda m: tg.SingleTaskDeepGP(X, Y, outcome_transform=Log()), "Log"),
        (
            lambda m: batch_cross_validation(
                type(m), ExactMarginalLogLikelihood, gen_loo_cv_folds(X, Y)
            ),
            "leave_one_out",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_an_alternative(model, call, message):
    with pytest.raises(UnsupportedError, match=message):
        call(model)


def test_noisy_draws_at_coincident_points_keep_to_small_units(brief_training):
    X = points(12)
    model = tg.SingleTaskDeepGP(X, 1e-9 * cliff(X), deterministic=True).fit()
    posterior = model.posterior(points(1, seed=5).repeat(3, 1), observation_noise=True)
    z = (posterior.rsample(torch.Size([500])) - posterior.mean) / posterior.variance.sqrt()
    assert z.std() == pytest.approx(1.0, abs=0.15)
