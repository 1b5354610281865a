import copy
import io
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchgradent as tg
from tests import oracles
from tests.helpers import LOWER, UNIT_SQUARE, WIDTH, assert_close, cliff, points, randn, tensor
from torchgradent.models.base import whole_emulator
from torchgradent.models.group import OutputGroup
from torchgradent.training.recipe import RECIPES
from torchgradent.training.schedule import Kind, kind_of_update

X, TEST = points(30), points(400, seed=1)
Y = cliff(X)


def layers(model):
    """The oracle's GPs for each imputation, from the nodes' own parameters and data."""
    hidden, output = model.hidden, model.output
    first, last = hidden.theta().detach().exp().numpy(), output.theta().detach().exp().numpy()
    for i, (variance, nugget, *lengths) in enumerate(last):
        nodes = []
        values = model.W[i].numpy(), model.groups[0].slack[i].numpy(), first[i % len(first)]
        for w, slack, (c2, eta, *rest) in zip(*values, strict=True):
            roughness = rest.pop() if hidden.rough else 0.0
            nodes.append(
                (oracles.GPOfFixedAmplitude if slack.any() else oracles.GP)(
                    hidden.train_inputs[0][0, 0, 0].numpy(),
                    w,
                    np.array(rest),
                    c2,
                    c2 * eta + slack,
                    roughness,
                )
            )
        inputs, y = output.train_inputs[0][0, i].numpy(), output.train_targets[0, i].numpy()
        yield (
            nodes,
            oracles.GP(inputs, y, np.array(lengths), variance, variance * nugget),
            model.switch[i].tolist(),
        )


def monte_carlo(model, points):
    """Through both layers of every imputation, in the user's units."""
    rng, low, high = np.random.default_rng(0), *model.train_X.aminmax(dim=0)
    scaled = ((points - (low + high) / 2) / (high - low)).numpy()
    parts = [oracles.through_layers(f, g, scaled, rng, 2000, s) for f, g, s in layers(model)]
    mean, covariance = oracles.total_moments(*map(np.concatenate, zip(*parts, strict=True)))
    spread = model.train_Y.std(correction=0)
    return model.train_Y.mean() + spread * tensor(mean), spread**2 * tensor(covariance)


@pytest.fixture(scope="module")
def published():
    """Fitted on the published schedule for an update, a tenth of that for a fit."""
    with pytest.MonkeyPatch.context() as patch:
        schedules = RECIPES["paper"].schedules
        patch.setitem(schedules, Kind.FIT, replace(schedules[Kind.UPDATE], starts=1))
        return tg.SingleTaskDeepGP(X[:14], Y[:14], preset="paper").fit(seed=0)


@pytest.mark.parametrize("name", ["raw_model", "published"])
def test_joint_posterior_matches_monte_carlo_through_both_layers(name, request):
    model = request.getfixturevalue(name)
    at = tensor([[0.5, 0.4], [0.53, 0.43], [0.1, 0.32], [0.9, 0.1], [0.99, 0.7]])
    at = LOWER + WIDTH * at if name == "raw_model" else at
    (mean, covariance), ours = monte_carlo(model, at), model.posterior(at).distribution
    sd = covariance.diagonal().sqrt()
    assert_close(ours.mean / sd, mean / sd, 0, 0.03)
    assert_close(ours.covariance_matrix / sd.outer(sd), covariance / sd.outer(sd), 0, 0.05)


def test_the_scenarios_together_match_monte_carlo_through_both_layers(model):
    at = tensor([[0.5, 0.4], [0.53, 0.43], [0.1, 0.32], [0.9, 0.1], [0.99, 0.7]])
    mean, covariance = monte_carlo(model, at)
    deviates = torch.randn(16_000, 2, dtype=at.dtype, generator=torch.Generator().manual_seed(0))
    means, variances = (t[..., 0] for t in whole_emulator(model).scenarios(at, deviates))
    sd = covariance.diagonal().sqrt()
    assert_close(means.mean(0) / sd, mean / sd, 0, 0.05)
    assert_close((means.var(0) + variances.mean(0)).sqrt(), sd, 0.05)


def test_gradient_mixture_matches_sampled_paths(model):
    x = np.array([0.5, 0.42])
    stencil, difference = map(tensor, oracles.central_differences(x, 2e-3))
    mean, covariance = monte_carlo(model, stencil)
    expected = difference @ covariance @ difference.T
    ours = tg.gradient_posterior(model, tensor(x), covariance="exact")
    assert_close(ours.mean, difference @ mean, 0.01)
    assert_close(ours.covariance, expected, 0, 0.05 * expected.trace().item())


def test_gradient_mean_matches_autograd_in_the_users_units(raw_model):
    at = (LOWER + WIDTH * TEST[:20]).view(4, 5, 2).requires_grad_()
    (expected,) = torch.autograd.grad(raw_model.posterior(at).mean.sum(), at)
    gradient = tg.gradient_posterior(raw_model, at)
    assert gradient.covariance.shape == (4, 5, 2, 2)
    assert_close(gradient.mean * WIDTH, expected * WIDTH, 1e-6, 1e-5)


def test_resolves_a_cliff_with_honest_error_bars(model):
    # One layout of 30 runs can miss a stretch of the cliff, so the median of five is judged.
    layouts = [points(30, seed=seed) for seed in range(2, 6)]
    errors = []
    coverages = []
    for fitted in (model, *(tg.SingleTaskDeepGP(X, cliff(X)).fit(seed=0) for X in layouts)):
        posterior = fitted.posterior(TEST)
        error = posterior.mean[:, 0] - cliff(TEST)
        errors.append(error.square().mean().sqrt())
        coverages.append((error.abs() < 1.96 * posterior.variance[:, 0].sqrt()).double().mean())
    assert torch.stack(errors).median() < 0.03
    assert torch.stack(coverages).median() > 0.85


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e9), (0, 1e-9), (1e4, 1.0)])
def test_units_do_not_change_the_fit(brief_training, shift, scale):
    unit, raw = (
        tg.SingleTaskDeepGP(a + b * X, a + b * Y).fit() for a, b in ((0, 1), (shift, scale))
    )
    ours, expected = raw.posterior(shift + scale * TEST[:9]), unit.posterior(TEST[:9])
    assert_close((ours.mean - shift) / scale, expected.mean, 0, 1e-6)
    assert_close(ours.variance / scale**2, expected.variance, 1e-4)
    base = randn(3, 9)
    draws = [p.rsample_from_base_samples(torch.Size([3]), base) for p in (ours, expected)]
    assert_close((draws[0] - shift) / scale, draws[1], 0, 1e-5)
    slopes = tg.gradient_posterior(raw, shift + scale * TEST[:9]).mean
    assert_close(slopes, tg.gradient_posterior(unit, TEST[:9]).mean, 1e-4, 1e-6)


def test_seed_decides_the_fit_and_global_randomness_is_untouched(brief_training):
    state = torch.get_rng_state()
    a, b, c = (tg.SingleTaskDeepGP(X, Y).fit(seed).posterior(TEST).mean for seed in (1, 1, 2))
    assert a.equal(b)
    assert not a.equal(c)
    assert state.equal(torch.get_rng_state())


@pytest.mark.parametrize(
    "options",
    [
        {"hidden_width": 1},
        {"hidden_width": 3, "num_imputations": 3},
        {"connect_inputs": False, "num_imputations": 1},
        {"isotropic": True},
        {"sampler": "elliptical"},
        {"preset": "paper", "connect_inputs": True, "sampler": "hamiltonian", "isotropic": False},
    ],
)
def test_other_architectures_fit_and_update(brief_training, options):
    model = tg.SingleTaskDeepGP(X[:27], Y[:27], **options).fit().update(X[27:], Y[27:])
    assert model.W.shape[1:] == (options.get("hidden_width", 2), 30)
    assert len(model.W) == options.get("num_imputations", len(model.W))
    assert (model.posterior(X).mean[:, 0] - Y).abs().mean() < 0.1
    assert tg.gradient_posterior(model, TEST[:3]).covariance.isfinite().all()


def test_update_learns_from_new_runs(model):
    worst = TEST[model.posterior(TEST).variance.argmax()][None]
    updated = copy.deepcopy(model).update(worst, cliff(worst))
    assert_close(updated.posterior(worst).mean[0], cliff(worst), 0, 0.005)
    assert updated.posterior(worst).variance < model.posterior(worst).variance / 10
    assert (len(updated.train_X), len(model.train_X)) == (31, 30)


def test_only_a_surprising_run_heats_an_update(model, monkeypatch):
    schedules = []
    monkeypatch.setattr(
        OutputGroup, "train_chains", lambda _, __, schedule, *___: schedules.append(schedule)
    )
    x = TEST[model.posterior(TEST).variance.argmin()][None]
    for y in (cliff(x), cliff(x) + 1):
        copy.deepcopy(model).update(x, y)
    copy.deepcopy(model).update(TEST[:8], cliff(TEST[:8]))
    expected, surprising, many = schedules
    assert expected.temperature < 1e-6 < 1e-4 < surprising.temperature
    assert surprising.starts == 0 < many.starts


def test_an_update_recovers_from_runs_on_the_wrong_side_of_every_chains_jump():
    def jump(U):
        return (U[:, 0] > 0.3 + 0.4 * U[:, 1] ** 2).double() + 0.3 * U[:, 1]

    U, b = points(37, seed=2), tensor([0.15, 0.5, 0.85]).repeat(2)
    straddling = torch.stack([0.3 + 0.4 * b**2 + 0.002 * tensor([1, 1, 1, -1, -1, -1]), b], 1)
    assert kind_of_update(37, 43) is Kind.UPDATE
    model = tg.SingleTaskDeepGP(U, jump(U)).fit().update(straddling, jump(straddling))
    assert (model.posterior(TEST).mean[:, 0] - jump(TEST)).square().mean().sqrt() < 0.15


def test_the_published_model_starts_afresh_once_the_runs_have_grown(brief_training):
    grown = tg.SingleTaskDeepGP(X[:20], Y[:20], preset="paper").fit().update(X[20:], Y[20:], seed=3)
    assert grown.W.equal(tg.SingleTaskDeepGP(X, Y, preset="paper").fit(seed=3).W)


def test_awkward_points_give_finite_moments_and_valid_covariances(model):
    at = torch.cat([X[:2], X[:1], tensor([[50.0, -80.0], [1e9, 1e9]])])
    posterior, gradient = model.posterior(at), tg.gradient_posterior(model, at)
    assert posterior.rsample().isfinite().all()
    assert (posterior.variance > 0).all()
    assert gradient.mean.isfinite().all()
    eigenvalues = torch.linalg.eigvalsh(gradient.covariance)
    assert (eigenvalues[:, 0] >= -1e-12 * eigenvalues[:, 1]).all()
    assert model.posterior(X[0]).mean.shape == (1, 1)
    assert model.posterior(X[:0]).mean.shape == (0, 1)


@pytest.mark.parametrize(("n", "y"), [(1, Y), (2, Y), (9, torch.full_like(Y, 7.0)), (9, 0 * Y)])
def test_few_runs_or_equal_outputs(brief_training, n, y):
    model = tg.SingleTaskDeepGP(X[:n], y[:n]).fit()
    assert_close(model.posterior(X[:n]).mean[:, 0], y[:n], 0, 0.05)
    assert tg.gradient_posterior(model, TEST[:5]).prob_norm_exceeds(1.0).isfinite().all()


def test_constant_input_has_no_gradient(brief_training):
    model = tg.SingleTaskDeepGP(torch.cat([X, torch.full((30, 1), 5.0)], -1), Y).fit()
    gradient = tg.gradient_posterior(model, points(5, 3))
    assert (gradient.mean[:, 2] == 0).all()
    assert (gradient.mean[:, :2] != 0).all()


@pytest.mark.parametrize("gap", [0.0, 1e-12])
def test_repeated_inputs(gap):
    repeated = torch.cat([X[:12], X[:1] + gap])
    agreeing = tg.SingleTaskDeepGP(repeated, torch.cat([Y[:12], Y[:1]])).fit()
    assert_close(agreeing.posterior(X[:1]).mean[0], Y[:1], 0, 0.01)
    with pytest.warns(UserWarning, match="Runs 0 and 12 .* treated as noise"):
        noisy = tg.SingleTaskDeepGP(repeated, torch.cat([Y[:12], Y[:1] + 0.2])).fit()
    assert 0.03 < noisy.posterior(X[:1]).mean - Y[0] < 0.17


@pytest.mark.parametrize("known", [True, False])
def test_noisy_plateau(known):
    plateau, U = tg.test_functions.Plateau(), points(70, seed=2)
    train, test, sd = 2 * U - 1, 2 * TEST - 1, 0.05
    noise = torch.full((70, 1), sd**2) if known else None
    model = tg.SingleTaskDeepGP(train, plateau(train) + sd * randn(70), noise).fit()
    clean, noisy = (model.posterior(test, observation_noise=flag) for flag in (False, True))
    assert_close((noisy.variance - clean.variance).sqrt().mean(), sd, 1e-3 if known else 0.3)
    assert clean.variance.median().sqrt() < sd / 2
    assert (
        (clean.mean[:, 0] - plateau(test)).abs() < 1.96 * clean.variance[:, 0].sqrt()
    ).double().mean() > 0.85
    flat = test[plateau.gradient(test).norm(dim=-1) < 1e-9]
    assert tg.gradient_posterior(model, flat).mean.norm(dim=-1).median() < 0.1


def test_a_deterministic_simulator_keeps_the_nugget_in_its_error_bars(brief_training):
    plain, strict = (tg.SingleTaskDeepGP(X, Y, deterministic=flag).fit() for flag in (False, True))
    assert_close(
        strict.posterior(TEST).variance, plain.posterior(TEST, observation_noise=True).variance
    )


@pytest.mark.parametrize(
    "convert", [torch.Tensor.float, torch.Tensor.numpy, torch.Tensor.tolist, torch.Tensor.long]
)
def test_accepts_other_types_and_keeps_its_precision(brief_training, convert):
    inputs, outputs = (100 * X).round(), (100 * Y).round()
    given = convert(inputs.clone()), convert(outputs.clone())
    model = tg.SingleTaskDeepGP(*given).fit()
    expected = tg.SingleTaskDeepGP(inputs, outputs[:, None]).fit().posterior(inputs).mean
    assert model.float().posterior(given[0]).mean.equal(expected)
    assert np.array_equal(given[0], inputs)


def reloaded(model):
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    new = tg.SingleTaskDeepGP(model.train_X, model.train_Y)
    new.load_state_dict(torch.load(file, weights_only=True))
    return new


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), reloaded]
)
def test_copies_predict_the_same(raw_model, clone):
    at = (LOWER + WIDTH * TEST[:5]).requires_grad_()
    expected = raw_model.posterior(at)
    actual = clone(raw_model).posterior(at)
    assert actual.mean.equal(expected.mean)
    assert actual.variance.equal(expected.variance)


def test_state_dict_of_format_1_still_opens():
    stored = torch.load(
        Path(__file__).parents[1] / "data" / "state_dict_format_1.pt", weights_only=True
    )
    model = tg.SingleTaskDeepGP(stored["train_X"], stored["train_Y"])
    model.load_state_dict(stored["state_dict"])
    assert_close(model.posterior(stored["X"]).mean, stored["mean"], 1e-5)
    with pytest.raises(ValueError, match="format 99"):
        model.load_state_dict(stored["state_dict"] | {"format": torch.tensor(99)})


def test_state_dict_of_other_runs_does_not_leak_them(brief_training, model):
    fold = tg.SingleTaskDeepGP(X[1:], Y[1:])
    with pytest.warns(UserWarning, match="for other runs"):
        fold.load_state_dict(model.state_dict())
    assert fold.posterior(X[:1]).mean.equal(
        tg.SingleTaskDeepGP(X[1:], Y[1:]).fit().posterior(X[:1]).mean
    )


def test_editing_a_node_changes_the_next_prediction(model):
    edited = copy.deepcopy(model)
    before = edited.posterior(TEST).variance
    edited.output.likelihood.noise = 0.01
    assert (edited.posterior(TEST).variance / before).median() > 10


def test_leave_one_out_is_that_of_the_linearised_model(model):
    means, variances, scaled = [], [], model.hidden.train_inputs[0][0, 0, 0].numpy()
    for nodes, last, switch in layers(model):
        K, shifted = last.k(last.X, last.X) + last.noise * np.eye(30), last.y
        for j, node in enumerate(nodes):
            step = 1e-4 * np.eye(4)[j]
            slope = (last.marginals(last.X + step)[0] - last.marginals(last.X - step)[0]) / 2e-4
            slope *= oracles.activate(node.y, switch[j])[1]
            K = K + np.outer(slope, slope) * (node.k(scaled, scaled) + node.noise * np.eye(30))
            shifted = shifted + slope * node.y
        weights = np.linalg.solve(K[1:, 1:], K[1:, 0])
        means.append(last.y[0] - shifted[0] + weights @ shifted[1:])
        variances.append(K[0, 0] - weights @ K[1:, 0])
    ours, spread = model.leave_one_out(), Y.std(correction=0)
    assert_close(ours.mean[0], Y.mean() + spread * np.mean(means), 0, 1e-5)
    assert_close(ours.variance[0], spread**2 * (np.mean(variances) + np.var(means)), 0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"train_X": X[:, 0]}, "n x d .* got 30"),
        ({"train_Y": Y[:5]}, "30 x 1.* got 5"),
        ({"train_Y": X.T}, "30 x 30.* got 2 x 30"),
        ({"train_X": X.where(X < 0.9, torch.nan)}, "finite, but got nan in row 6"),
        ({"train_Y": Y / 0}, "finite"),
        ({"train_Yvar": -Y.abs()}, ">= 0"),
        ({"bounds": UNIT_SQUARE[::-1]}, "lower <= upper, but got 1.0 > 0.0"),
        ({"bounds": [[0.0], [1.0]]}, "2 x 2"),
        ({"train_X": "abc"}, "real numbers"),
        ({"train_X": torch.zeros(10**5, 2)}, "at most 20,000 runs"),
        ({"train_X": torch.zeros(30, 101)}, "1 to 100 inputs"),
        ({"hidden_width": 0}, "integer >= 1"),
        ({"sampler": "nuts"}, "hamiltonian"),
        ({"preset": "best"}, "paper"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        tg.SingleTaskDeepGP(**{"train_X": X, "train_Y": Y} | arguments)


def test_bad_calls_change_nothing(model):
    before = model.posterior(TEST).mean
    for call, message in [
        (lambda: model.update(X[:2], Y[:3]), "2 x 1"),
        (lambda: model.update(X[:1], Y[:1], Y[:1].abs()), "noise variances"),
        (lambda: model.update(TEST[:1], Y[:1], seed=-1), "seed"),
        (lambda: model.posterior(points(4, 3)), "x 2, but got 4 x 3"),
        (lambda: tg.gradient_posterior(model, X * torch.nan), "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert model.posterior(TEST).mean.equal(before)
    with pytest.raises(RuntimeError, match="not fitted"):
        tg.SingleTaskDeepGP(X, Y).posterior(X)


def test_a_few_runs_of_a_smooth_response_are_fitted_closely():
    X, test = (torch.linspace(0, 1, n, dtype=torch.float64)[:, None] for n in (10, 101))
    truth = tg.test_functions.Wavy(1)
    errors = tg.SingleTaskDeepGP(X, truth(X)).fit().posterior(test).mean[:, 0] - truth(test)
    assert errors.square().mean().sqrt() < 1e-3


def test_an_update_leaves_a_frozen_nugget():
    X = points(12)
    y = (9 * X.sum(-1)).sin()
    model = tg.SingleTaskDeepGP(X[:11], y[:11], deterministic=True)
    model.likelihood.noise = 1e-6
    model.likelihood.requires_grad_(False)
    assert model.fit().update(X[11:], y[11:]).likelihood.noise.median().item() == pytest.approx(
        1e-6
    )
