import botorch.optim
import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.exceptions import InputDataError, OptimizationWarning
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.utils.sampling import manual_seed
from scipy import stats

import torchgradent as tg
from tests.helpers import LOWER, UNIT_SQUARE, WIDTH, assert_close, cliff, points, stock_gp, tensor
from torchgradent.acquisition.objectives import Benefit
from torchgradent.models.base import emulator_of

CHOICES = points(150, seed=3)


def seeded(seed):
    return torch.Generator().manual_seed(seed)


@pytest.fixture(scope="module")
def gp():
    return stock_gp(points(15), cliff(points(15)))


@pytest.fixture(scope="module")
def early():
    """A deep GP of so few runs that it is unsure where the cliff is."""
    return tg.SingleTaskDeepGP(points(10), cliff(points(10))).fit()


@pytest.fixture(params=["early", "gp"])
def either(request):
    return request.getfixturevalue(request.param)


def probability(model, L):
    gradient = tg.gradient_posterior(model, CHOICES)
    s2, power = gradient.variance.mean(-1), gradient.mean.square().sum(-1)
    return tensor(1 - stats.ncx2.cdf(L**2 / s2, 2, power / s2))


def test_value_is_the_entropy_of_the_noncentral_chi_tail(either):
    expected = stats.bernoulli.entropy(probability(either, 5.0))
    assert expected.max() > 0.5
    assert_close(tg.GradEnt(either, 5.0)(CHOICES[:, None]), expected, 1e-6, 1e-9)


def test_value_does_not_depend_on_the_batch(early):
    acqf = tg.GradEnt(early, 5.0, X_pending=points(2, seed=9))
    together = acqf(CHOICES[:12].view(3, 4, 1, 2)).flatten()
    assert_close(torch.cat([acqf(x[None]) for x in CHOICES[:12]]), together, 1e-5, 1e-12)


def test_scale_makes_the_value_independent_of_units(model, raw_model):
    L = tg.estimate_threshold(model, CHOICES, rule="paper")
    raw = tg.GradEnt(raw_model, 300 * L, scale=WIDTH)((LOWER + WIDTH * CHOICES)[:, None])
    assert raw.max() > 0.5
    assert_close(raw, tg.GradEnt(model, L)(CHOICES[:, None]), 1e-4, 1e-9)


def test_pending_points_discount_by_the_variance_that_they_explain(gp):
    pending, x = points(3, seed=4), CHOICES[:1]
    covariance = gp.posterior(torch.cat([x, pending])).distribution.covariance_matrix
    share = 1 / (covariance.inverse()[0, 0] * covariance[0, 0])
    plain, aware = tg.GradEnt(gp, 5.0), tg.GradEnt(gp, 5.0, X_pending=pending)
    assert_close(aware(x), plain(x) * share)
    assert aware(pending[:, None]).max() < 1e-6


def test_under_optimize_acqf_discrete(either):
    acqf = tg.GradEnt(either, 5.0)
    twins = torch.cat([CHOICES, CHOICES + 1e-5])
    X, values = optimize_acqf_discrete(acqf, 3, twins, max_batch_size=128)
    assert_close(values[0], acqf(twins[:, None]).max())
    assert torch.pdist(X).min() > 0.01


@pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore::botorch.exceptions.OptimizationWarning"
)
@pytest.mark.parametrize("method", ["isotropic", "exact"])
def test_under_optimize_acqf(either, method):
    torch.manual_seed(0)
    acqf = tg.GradEnt(either, 5.0, method=method)
    _, value = optimize_acqf(acqf, tensor(UNIT_SQUARE), 1, 2, 128, options={"maxiter": 15})
    assert_close(value, tensor(2.0).log(), 0, 1e-3)


def test_derivative_matches_finite_differences_and_is_finite_everywhere(early):
    acqf = tg.GradEnt(early, 5.0, X_pending=points(1, seed=9))
    X = torch.cat([CHOICES, early.train_X, acqf.X_pending])[:, None].requires_grad_()
    values = acqf(X)
    (derivative,) = torch.autograd.grad(values.sum(), X)
    assert derivative.isfinite().all()
    best, step = values[: len(CHOICES)].argmax(), tensor([0.0, 1e-5])
    expected = (acqf(X[best] + step) - acqf(X[best] - step)) / 2e-5
    assert_close(derivative[best, :, 1], expected, 0.01)


def test_input_constructor_estimates_a_missing_threshold(raw_model):
    construct, bounds = get_acqf_input_constructor(tg.GradEnt), [(290, 340), (7.6e6, 12e6)]
    acqf = tg.GradEnt(**construct(model=raw_model, bounds=bounds))
    assert acqf.scale.equal(WIDTH)
    assert 0.04 * 300 * 15 < acqf.threshold < 300 * 25
    assert tg.GradEnt(**construct(model=raw_model, bounds=bounds, threshold=2.0)).threshold == 2


def test_published_threshold_is_the_steepest_slope_of_the_pruned_candidates(gp):
    slopes = tg.gradient_posterior(gp, CHOICES).mean.norm(dim=-1)
    assert tg.estimate_threshold(gp, CHOICES, rule="paper") == slopes.max()
    for delta in (0.25, 0.75):
        expected = slopes[probability(gp, 4.0) < delta].max()
        assert (
            tg.estimate_threshold(gp, CHOICES, rule="paper", previous=4.0, delta=delta) == expected
        )
        assert expected < slopes.max()
    assert tg.estimate_threshold(gp, CHOICES, rule="paper", previous=0.0) == slopes.max()


def test_default_threshold_is_drawn_across_the_slopes(gp):
    steepest = tg.estimate_threshold(gp, CHOICES, rule="paper")
    shares = [tg.estimate_threshold(gp, CHOICES, generator=seeded(s)) / steepest for s in range(60)]
    assert stats.kstest(shares, stats.uniform(0.05, 0.95).cdf).pvalue > 0.01


def benefit(gp, choices, pending):
    """By brute force: the totals over the choices, with and without a run at each."""
    runs, m = gp.train_inputs[0], len(choices)
    joint = gp.posterior(torch.cat([choices, pending])).distribution.covariance_matrix.detach()
    noise = (gp.likelihood.noise * gp.outcome_transform.stdvs.square()).item()

    def totals(extra):
        seen = [*range(m, len(joint)), *extra]
        block = joint[seen][:, seen] + noise * torch.eye(len(seen))
        variance = (joint - joint[:, seen] @ block.inverse() @ joint[seen]).diagonal()[:m]
        steps = choices[:, None] - torch.cat([runs, pending, choices[extra]])
        gaps = (steps / (runs.amax(0) - runs.amin(0))).square().sum(-1).amin(-1)
        return torch.stack([variance.sum(), gaps.sum()])

    return torch.stack([(1 - totals([i]) / totals([])).sum() for i in range(m)])


@pytest.mark.parametrize(("drawn", "rtol"), [(10**6, 1e-2), (160, 0.2)])
def test_benefit_matches_brute_force_with_points_pending_and_picked(gp, monkeypatch, drawn, rtol):
    monkeypatch.setattr("torchgradent.acquisition.objectives.AT_RISK", drawn)
    pending = points(2, seed=4)
    objective = Benefit(emulator_of(gp), CHOICES, pending, 2, lambda _, variance: variance)
    assert 16 < len(objective.rows) < len(CHOICES) / 2
    for _ in range(2):
        expected, (value, _) = benefit(gp, CHOICES, pending), objective.evaluate()
        assert_close(value, expected[objective.rows], rtol, 1e-4)
        assert value.max() > 0.9 * expected.max()
        objective.add_pending(value.argmax())
        pending = torch.cat([pending, CHOICES[objective.rows[value.argmax()]][None]])


def test_the_reference_covers_a_grid_that_a_stride_would_alias(gp):
    grid = torch.cartesian_prod(*(torch.linspace(0, 1, k, dtype=torch.float64) for k in (512, 8)))
    reference = Benefit(emulator_of(gp), grid, grid[:0], 1, lambda _, variance: variance).places
    assert len(reference) <= 512
    assert torch.cdist(grid, reference).amin(-1).max() < 0.05


def test_choices_that_have_all_been_run_are_still_picked(either):
    runs = either.train_inputs[0]
    X, values = tg.optimize_acqf_pareto(tg.GradEnt(either, 5.0), len(runs), runs)
    assert X.unique(dim=0).equal(runs.unique(dim=0))
    assert values.isfinite().all()


@pytest.mark.parametrize("rule", ["paper", "default"])
def test_picks_come_from_the_front_with_the_right_odds(gp, rule):
    acqf, choices = tg.GradEnt(gp, 5.0), CHOICES[:40]
    entropy, second = acqf(choices[:, None]), gp.posterior(choices).variance[:, 0]
    if rule == "default":
        second = benefit(gp, choices, choices[:0])
    front = ~((entropy > entropy[:, None]) & (second > second[:, None])).any(-1)
    odds = front * second ** (8 if rule == "default" else 0)
    picks = [
        tg.optimize_acqf_pareto(acqf, 1, choices, rule=rule, generator=seeded(s))[0]
        for s in range(150)
    ]
    counts = (torch.cat(picks)[:, None] == choices).all(-1).sum(0)
    assert counts[~front].sum() == 0
    assert front.sum() > 2
    assert_close(counts.double() / 150, odds / odds.sum(), 0, 0.1)


def test_ranks_by_log_entropy_when_every_entropy_underflows(gp):
    acqf = tg.GradEnt(gp, 1e3)
    assert acqf(CHOICES[:, None]).max() == 0
    picks = [
        tg.optimize_acqf_pareto(acqf, 1, CHOICES, rule="paper", generator=seeded(s))[0]
        for s in range(20)
    ]
    assert len(torch.cat(picks).unique(dim=0)) > 1


def test_batches_spread_out_and_leave_the_pending_points_as_they_were(model):
    pending, twins = CHOICES[:2], torch.cat([CHOICES, CHOICES, CHOICES + 1e-4])
    acqf = tg.GradEnt(model, 5.0, X_pending=pending)
    X, values = tg.optimize_acqf_pareto(acqf, 4, twins, generator=seeded(0))
    assert (X.shape, values.shape) == ((4, 2), (4,))
    assert torch.pdist(torch.cat([X, pending])).min() > 0.01  # The twins are 1e-4 apart.
    assert acqf.X_pending.equal(pending)


def test_avoided_and_infeasible_choices_are_never_picked(gp):
    acqf, choices = tg.GradEnt(gp, 5.0), CHOICES[:12]
    options = {
        "X_avoid": choices[:4],
        "inequality_constraints": [(torch.tensor([0, 1]), tensor([1, -1]), 0.0)],
    }
    allowed = choices[4:][choices[4:, 0] >= choices[4:, 1]]
    with pytest.warns(OptimizationWarning, match=f"only {len(allowed)} of"):
        X, _ = tg.optimize_acqf_pareto(acqf, 12, choices, **options)
    assert X.unique(dim=0).equal(allowed.unique(dim=0))
    with pytest.raises(InputDataError, match="only 0 of"):
        tg.optimize_acqf_pareto(acqf, 1, choices, X_avoid=choices)


def test_bad_arguments(gp):
    acqf = tg.GradEnt(gp, 5.0)
    for call, message in [
        (lambda: acqf(CHOICES.view(-1, 2, 3)), "n x 2, but got 50 x 2 x 3"),
        (lambda: tg.GradEnt(gp, [1.0, 2.0]), "one number"),
        (lambda: tg.GradEnt(gp, 1.0, method="other"), "one of"),
        (lambda: tg.estimate_threshold(gp, CHOICES[:0]), "n >= 1"),
        (lambda: tg.estimate_threshold(gp, CHOICES, previous=1.0), "published rule"),
        (lambda: tg.estimate_threshold(gp, CHOICES, delta=1.5), "between 0 and 1"),
        (lambda: tg.optimize_acqf_pareto(acqf, 0, CHOICES), "integer >= 1"),
        (lambda: tg.optimize_acqf_pareto(acqf, 1, points(5, 3)), "n x 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="optimize_acqf_discrete"):
        tg.optimize_acqf_pareto(PosteriorMean(gp), 1, CHOICES)


def test_a_batch_is_worth_what_its_points_are_in_turn(model):
    acqf = tg.GradEnt(model, 5.0)
    best, next_best = CHOICES[acqf(CHOICES[:, None]).topk(2).indices].split(1)
    second = tg.GradEnt(model, 5.0, X_pending=best)(next_best)
    assert_close(acqf(torch.cat([next_best, best])), acqf(best) + second, 1e-3)
    assert_close(acqf(torch.cat([best, best])), acqf(best), 1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["mixed", "mixed_alternating", "discrete_local_search"])
def test_botorchs_mixed_optimisers_give_batches(model, name):
    levels, box = [0.2, 0.5, 0.8], torch.tensor([[0.2, 0.0], [0.8, 1.0]], dtype=torch.float64)
    effort = {"bounds": box, "num_restarts": 1, "raw_samples": 128}
    options = {
        "mixed": effort
        | {"fixed_features_list": [{0: v} for v in levels], "options": {"maxiter": 3}},
        "mixed_alternating": effort
        | {"discrete_dims": {0: levels}, "options": {"maxiter_alternating": 1}},
        "discrete_local_search": {
            "discrete_choices": [torch.tensor(levels).double(), CHOICES[:9, 1]],
            "num_restarts": 2,
            "raw_samples": 128,
        },
    }[name]
    optimise = getattr(botorch.optim, f"optimize_acqf_{name}")
    with manual_seed(0):
        X, value = optimise(tg.GradEnt(model, 0.3), q=2, **options)
    assert len(X.unique(dim=0)) == 2
    assert value > 0


def test_an_outcome_constraint_weighs_the_entropy_by_its_probability(model):
    limit, posterior = (torch.ones(1, 1), torch.zeros(1, 1)), model.posterior(CHOICES)
    below = torch.distributions.Normal(posterior.mean, posterior.variance.sqrt()).cdf(limit[1])
    plain, limited = (
        tg.GradEnt(model, 5.0, outcome_constraints=c)(CHOICES[:, None]) for c in (None, limit)
    )
    assert_close(limited, plain * below[:, 0], 1e-6, 1e-12)
