import copy
import math
import pickle
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.models import SingleTaskGP
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgradent as tg
from tests.helpers import UNIT_SQUARE, assert_close, cliff, points, tensor
from torchgradent.design.strategies import base
from torchgradent.surrogate import fitter


def campaign(budget, simulator=cliff, bounds=UNIT_SQUARE, **options):
    return tg.SequentialDesign(bounds, **options).run(simulator, budget, progress=False)


def test_starts_with_a_latin_hypercube_however_it_is_asked_for():
    design = tg.SequentialDesign({"T": (290, 340), "P": (7.6e6, 12e6)})
    X = torch.cat([design.ask(q) for q in (1, 3, 6)])
    cells = ((X - design.bounds[0]) / design.bounds.diff(dim=0) * 10).long()
    assert cells.sort(0).values.T.tolist() == [list(range(10))] * 2
    assert X.equal(tg.SequentialDesign(design.bounds).ask(10))


def test_run_hands_over_single_points_and_stops_at_the_budget(capsys):
    seen, calls = [], []
    design = tg.SequentialDesign(UNIT_SQUARE)
    assert (
        design.run(lambda x: seen.append(x) or cliff(x), 12, callback=lambda *a: calls.append(a))
        is design
    )
    assert [(x.shape, x.dtype) for x in seen] == [((2,), torch.float64)] * 12
    assert design.train_X.equal(torch.stack(seen))
    assert design.model.train_Y.equal(design.train_Y)
    assert calls == [(design, run) for run in design.runs]
    assert "12/12" in capsys.readouterr().err
    assert len(design.run(cliff, 5).runs) == 12


@pytest.mark.parametrize("strategy", ["default", "paper"])
def test_the_seed_decides_the_campaign_and_looking_changes_nothing(strategy):
    state, looked_at = torch.get_rng_state(), tg.SequentialDesign(UNIT_SQUARE, 1, strategy=strategy)
    looked_at.run(cliff, 13, callback=lambda design, _: design.summary(), progress=False)
    assert looked_at.train_X.equal(campaign(13, seed=1, strategy=strategy).train_X)
    assert not looked_at.train_X[:3].equal(campaign(3, seed=2).train_X)
    assert state.equal(torch.get_rng_state())


@settings(max_examples=4)
@given(st.lists(st.tuples(st.integers(-9, 9), st.floats(-100, 100)), min_size=3, max_size=3))
def test_a_change_of_units_changes_nothing(changes):
    scale = tensor([10.0**power for power, _ in changes])
    shift = scale * tensor([offset for _, offset in changes])

    def simulator(x):
        return shift[2] + scale[2] * cliff((x - shift[:2]) / scale[:2])

    raw = campaign(13, simulator, torch.stack([shift, shift + scale])[:, :2])
    assert_close((raw.train_X - shift[:2]) / scale[:2], campaign(13).train_X, 0, 1e-9)


@pytest.mark.parametrize("options", [{}, {"delta": 0.05}])
def test_the_paper_strategy_is_algorithm_1(monkeypatch, options):
    steps, original = [], base.pareto_picks

    def watched(acqf, q, choices, rule, *others, **options):
        steps.append((acqf, choices, rule))
        return original(acqf, q, choices, rule, *others, **options)

    monkeypatch.setattr(base, "pareto_picks", watched)
    model, previous = campaign(13, strategy="paper", **options).model, None
    assert model.W.shape == (10, 2, 13)
    assert model.output.train_inputs[0].shape[-1] == 2
    assert not model.switch.any()
    for acqf, choices, rule in steps:
        assert (rule, (200 * choices).long().sort(0).values[:, 0].tolist()) == (
            "paper",
            list(range(200)),
        )
        previous = tg.estimate_threshold(
            acqf.model, choices, rule="paper", previous=previous, **options
        )
        assert acqf.threshold == previous


@pytest.mark.parametrize("model", ["deep", "stationary"])
@pytest.mark.parametrize("strategy", ["default", "paper", "alm", "mice", "vigf", "alc"])
def test_every_strategy_gives_spread_out_batches(strategy, model):
    design = campaign(10, strategy=strategy, model=model)
    X = torch.cat([design.ask(2), design.ask(2)])
    assert torch.pdist(X).min() > 0.01
    assert ((X >= 0) & (X <= 1)).all()
    assert isinstance(design.model, SingleTaskGP if model == "stationary" else tg.SingleTaskDeepGP)


def test_a_criterion_of_the_users_own_sees_their_units():
    design = campaign(
        10,
        lambda x: -((x[0] - 300) ** 2),
        {"T": (290, 340)},
        strategy=lambda m, _: PosteriorMean(m),
    )
    assert (design.train_X[5:] - 300).abs().min() < 1


def test_a_known_threshold_is_used_and_mapped():
    design = campaign(12, threshold=4.0, model="stationary")
    assert design.threshold == design._ledger.campaign.last_threshold == 4.0
    X = points(9)
    assert_close(
        design.prob_sharp(X), tg.gradient_posterior(design.model, X).prob_norm_exceeds(4.0)
    )


def test_inputs_on_a_log_scale():
    design = campaign(
        12, lambda x: cliff(x.log10() / 6), {"a": (1, 1e6), "b": (1, 1e6)}, log_scale=["a", 1]
    )
    plain, U = campaign(12), points(5)
    assert_close(design.train_X.log10() / 6, plain.train_X, 0, 1e-9)
    X = (10 ** (6 * U)).requires_grad_()
    posterior = design.model.posterior(X)
    assert_close(
        posterior.mvn.covariance_matrix, plain.model.posterior(U).mvn.covariance_matrix, 1e-4, 1e-9
    )
    assert_close(
        tg.gradient_posterior(design.model, X).mean, torch.autograd.grad(posterior.mean.sum(), X)[0]
    )
    assert_close(design.prob_sharp(X, 3.0), plain.prob_sharp(U, 3.0), 1e-4, 1e-9)
    with pytest.raises(ValueError, match="positive"):
        design.tell([[0.0, 1.0]], [1.0])


def test_infeasible_points_are_never_proposed():
    design = campaign(14, feasible=lambda x: x.sum() < 0.6)
    assert design.train_X.sum(-1).max() < 0.6
    with pytest.raises(ValueError, match="`feasible` accepted 0"):
        tg.SequentialDesign(UNIT_SQUARE, feasible=lambda x: False, num_candidates=5).ask()


@pytest.mark.parametrize("strategy", ["default", "vigf"])
def test_a_pool_is_used_once_and_then_runs_out(strategy):
    pool = points(13)
    design = tg.SequentialDesign(UNIT_SQUARE, candidates=torch.cat([pool, pool]), strategy=strategy)
    asked = []
    for q in (10, 1, 2):
        asked.append(design.ask(q))
        design.tell(asked[-1].round(decimals=3), cliff(asked[-1]))
    assert torch.cat(asked).unique(dim=0).equal(pool.unique(dim=0))
    with pytest.raises(ValueError, match="pool has run out: 0 of its 13"):
        design.ask()


def test_stops_at_a_target_error():
    design = tg.SequentialDesign({"x": (0, 1)}).run(
        torch.sin, 30, target_error=0.05, progress=False
    )
    assert len(design.runs) == 10
    assert design.leave_one_out().error <= 0.05
    assert len(design.run(torch.sin, 12, target_error=0.05, progress=False).runs) == 10
    assert len(design.run(torch.sin, 12, target_error=1e-12, progress=False).runs) == 12


def test_stationary_leave_one_out_matches_refitting():
    design = campaign(10, model="stationary")
    model, check = copy.deepcopy(design.model), design.leave_one_out()
    model.set_train_data(model.train_inputs[0][1:], model.train_targets[1:], strict=False)
    expected = model.posterior(design.train_X[:1], observation_noise=True)
    assert_close(check.mean[0], expected.mean[0, 0])
    assert_close(check.variance[0], expected.variance[0, 0])


def test_summary():
    design = tg.SequentialDesign({"T": (290, 340)})
    assert design.summary() == "Inputs: T in [290, 340]\nRuns: 0 successful, 0 failed, 0 pending"
    design.tell(design.ask(6)[:5], [1, 2, 4, 3, None])
    assert "4 successful, 1 failed, 1 pending\nOutputs: 1 to 4\nEstimated error" in design.summary()
    assert repr(design).endswith("of T in [290, 340]: 4 successful, 1 failed, 1 pending>")


def test_results_that_are_late_shuffled_or_rounded_answer_their_pending_points():
    design = tg.SequentialDesign({"T": (290, 340), "P": (7.6e6, 12e6)})
    X = design.ask(4)
    design.tell(X[3].float(), 1.0)
    design.tell([[float(f"{v:.3g}") for v in x] for x in X[[2, 0]]], np.array([2, 3]))
    with pytest.warns(UserWarning, match="match none of the 1 that are pending"):
        design.tell([[291, 7.7e6]], [[4]])
    assert [run.x for run in design.runs if run.status == "pending"] == [tuple(X[1].tolist())]
    assert design.train_Y[:, 0].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("told", [0, 1, 2, 15])
def test_few_runs_or_equal_outputs_go_on_filling_space(told):
    with pytest.warns(UserWarning, match="the same output") if told > 10 else nullcontext():
        design = campaign(told, lambda x: 7.0)
    assert torch.pdist(torch.cat([design.train_X, design.ask(12)])).min() > 0.07
    if told:
        assert design.model.posterior(points(3)).variance.isfinite().all()
    else:
        with pytest.raises(RuntimeError, match="no run has succeeded"):
            _ = design.model


def test_repeated_inputs_with_different_outputs_are_reported_once():
    design = campaign(10)
    design.tell(design.train_X[:1], design.train_Y[:1] + 0.3)
    with pytest.warns(UserWarning, match="treated as noise"):
        design.run(cliff, 12, progress=False)
    assert len(design.run(cliff, 14, progress=False).train_X) == 14


def test_an_output_of_1e50_is_named_and_can_be_taken_out():
    design = campaign(11)
    with pytest.warns(UserWarning, match=r"Run 11, at \[0.5, 0.5\].*NaN.*mark_failed\(11\)"):
        design.tell([0.5, 0.5], 1e50)
    design.ask()
    design.mark_failed(11)
    assert design.runs[11].reason == "Marked as failed. Its output was 1e+50."
    assert design.model.posterior(points(9)).mean.abs().max() < 5


def test_a_failed_fit_loses_nothing_and_the_campaign_goes_on(monkeypatch):
    def fail(*_):
        raise torch.linalg.LinAlgError("not positive definite")

    monkeypatch.setattr(fitter, "fit_surrogate", fail)
    with pytest.warns(UserWarning, match="fills space"):
        assert len(campaign(12).train_X) == 12


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))])
def test_a_copy_proposes_the_same_and_leaves_the_checkpoint_alone(clone, tmp_path):
    design = campaign(11, checkpoint=tmp_path / "c.json")
    saved = (tmp_path / "c.json").read_bytes()
    with pytest.warns(UserWarning, match="is a copy, and does not write the checkpoint"):
        X = clone(design).ask()
    assert (tmp_path / "c.json").read_bytes() == saved
    assert X.equal(design.ask())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": UNIT_SQUARE[::-1]}, "lower <= upper, but got 1.0 > 0.0"),
        ({"bounds": {"T": (340, 290)}}, r"'T' to have lower < upper, but got \[340.0, 290.0\]"),
        ({"bounds": [[0, 1], [1, 1]]}, "'x1' to have lower < upper"),
        ({"bounds": {"T": (1, 2, 3)}}, r"\(lower, upper\)"),
        ({"bounds": {"T": (0, math.inf)}}, "finite"),
        ({"bounds": [[0, 1]] * 3}, "2 x d.* got 3 x 2"),
        ({"bounds": {}}, "1 to 100 inputs"),
        ({"bounds": [[0] * 101, [1] * 101]}, "1 to 100 inputs"),
        ({"log_scale": [0]}, "positive bounds"),
        ({"log_scale": ["T"]}, "one of the inputs"),
        ({"strategy": "best"}, "one of"),
        ({"seed": 1.5}, "integer"),
        ({"threshold": -1}, "positive"),
        ({"delta": 1.0}, "between 0 and 1"),
        ({"candidates": [[0.5, 2.0]]}, r"x1 in \[0, 1\], but got \[0.5, 2.0\]"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        tg.SequentialDesign(**{"bounds": UNIT_SQUARE} | options)


def test_bad_calls_change_nothing():
    design = campaign(3)
    X = design.ask(2)
    before = design.runs
    for call, message in [
        (lambda: design.tell(X, [1.0]), "2 x 1.* got 1"),
        (lambda: design.tell(points(2, 3), [1.0, 2.0]), "n x 2.* got 2 x 3"),
        (lambda: design.tell(X * torch.nan, [1.0, 2.0]), "finite"),
        (lambda: design.tell(X, ["a", "b"]), "real numbers"),
        (lambda: design.tell(points(20001), torch.zeros(20001)), "at most 20,000 runs"),
        (lambda: design.ask(0), "integer >= 1"),
        (lambda: design.run(cliff, 10**6), "at most 20,000 runs"),
        (lambda: design.run(cliff, 9, workers=3), "`executor`"),
        (lambda: design.mark_failed(5), "one of 5 runs"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
        assert design.runs == before
