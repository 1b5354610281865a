"""What version 0.2.0 stored opens whole, and predicts what it did."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel

import torchgradent as tg
from tests.helpers import assert_close, tensor
from tests.stored import Stored, assert_near
from torchgradent.models.group import OutputGroup

STORED = Stored("format_2")
unpickled, stored_state = STORED.unpickled, STORED.state
loaded, at, assert_predicts = STORED.loaded, STORED.at, STORED.assert_predicts
EXPECTED, MODELS, DESIGNS = STORED.expected, STORED.named("model_"), STORED.named("design_")


@pytest.mark.parametrize("name", MODELS)
def test_state_dicts(name):
    stored = stored_state(name)
    if name == "model_kernel":
        kernel = MaternKernel(nu=2.5, ard_num_dims=2, lengthscale_constraint=Interval(0.1, 5.0))
        stored["arguments"]["covar_module"] = kernel
    model, again = (tg.SingleTaskDeepGP(**stored["arguments"]) for _ in "ab")
    model.load_state_dict(stored["state"])
    assert_predicts(model, name)
    assert_near(model.leave_one_out(0).mean[:18], EXPECTED[name]["leave_one_out"])
    again.load_state_dict(model.state_dict())
    assert_predicts(again, name)


@pytest.mark.parametrize("name", [*MODELS, "edited", "linked"])
def test_pickled_models(name):
    assert_predicts(unpickled(name), name)
    assert_predicts(pickle.loads(pickle.dumps(unpickled(name))), name)


@pytest.mark.parametrize("name", [*MODELS, "edited"])
def test_pickled_models_go_on_training(name, brief_training):
    model, X = unpickled(name), at(name)[:1]
    before = model.posterior(X).mean
    noise = torch.full_like(before, 4.0) if name == "model_known_noise" else None
    spread = model.train_Y.nan_to_num().std().item()
    assert_close(model.update(X, before, noise).posterior(X).mean, before, 0, 0.2 * spread)
    if name == "edited":  # What the user froze stays frozen.
        assert_close(model.likelihood.noise, torch.full_like(model.likelihood.noise, 1e-3))


def test_an_unfitted_model_can_be_fitted(brief_training):
    assert unpickled("unfitted").fit().leave_one_out().error < 0.5


@pytest.mark.parametrize(
    ("frozen", "name"),
    [
        ("frozen_kernel", "model_kernel"),
        ("frozen_linked", "linked"),
        ("frozen_outputs", "design_outputs"),
        ("frozen_choices", "design_choices"),
    ],
)
def test_frozen_models(frozen, name):
    mean, variance = unpickled(frozen).moments(at(name))
    assert_near(mean, EXPECTED[name]["mean"])
    assert_near(variance, EXPECTED[name]["variance"])


@pytest.mark.parametrize(
    ("name", "source"),
    [
        (name, source)
        for name in DESIGNS
        for source in ("file", "pickle", "file saved again")
        if name != "design_large" or source == "file"
    ],
)
def test_designs(name, source, tmp_path):
    design = unpickled(name) if source == "pickle" else loaded(name, tmp_path)
    if source == "file saved again":
        design.save(tmp_path / "again.json")
        design = tg.SequentialDesign.load(tmp_path / "again.json")
    expected, X, first = EXPECTED[name], at(name), design.outputs[0]
    assert [repr(run) for run in design.runs[-25:]] == expected["runs"]
    assert {run.status for run in design.runs} == {"ok", "failed", "pending"}
    assert design.history == {k: dict(pairs) for k, pairs in expected["history"].items()}
    assert_near(design.prob_failure(X), expected["prob_failure"])
    if name == "design_behind" and source != "pickle":
        # The file's model lacks the last run, so it is trained further. The chains magnify
        # rounding, so the draws are others, as they are for version 0.2.0 on another processor.
        sd = tensor(expected["variance"]).sqrt()
        assert_close(design.model.posterior(X).mean / sd, tensor(expected["mean"]) / sd, 0, 2.0)
    else:
        assert_predicts(design.model, name)
        for output, p in design.predict(X).items():
            assert_near(np.stack([p.mean, p.sd, p.lower, p.upper]), expected["predict"][output])
        assert_near(design.prob_sharp(X, output=first), expected["prob_sharp"])
        assert_near(design.leave_one_out(first).mean[:18], expected["leave_one_out"])
        assert design.estimate_error() == pytest.approx(expected["estimate_error"], rel=1e-3)
    assert design.ask().shape == (1, X.shape[1])


@pytest.mark.parametrize("name", ["design_outputs", "design_choices"])
def test_the_state_dict_of_a_designs_model(name, tmp_path):
    model = loaded(name, tmp_path).model
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.zero_()
    model.load_state_dict(stored_state(name))
    assert_predicts(model, name)


def test_a_checkpoint_is_resumed(tmp_path, brief_training):
    before = loaded("design_level", tmp_path)
    design = tg.SequentialDesign(before.inputs, checkpoint=tmp_path / "c.json")
    design.run(lambda T, P: T + 200, 19, progress=False)
    after = tg.SequentialDesign.load(tmp_path / "c.json")
    assert [run.x for run in after.runs[:17]] == [run.x for run in before.runs]
    assert after.level == {"density": 500.0}


def test_what_a_design_handed_out():
    held, design = unpickled("held"), unpickled("design_choices")
    X, expected = at("design_choices"), EXPECTED["design_choices"]
    assert_predicts(held["model"], "design_choices")
    for criterion, scores in zip(held["criteria"], EXPECTED["held"]["criteria"], strict=True):
        assert_near(criterion(X[:, None]), scores)
    assert (held["runs"], held["inputs"]) == (design.runs, design.inputs)
    assert held["leave_one_out"].error == pytest.approx(design.leave_one_out().error, rel=1e-3)
    assert_near(held["predict"]["heat"].upper, expected["predict"]["heat"][3])
    assert_near(held["gradient"].mean, expected["gradient"])
    assert repr(held["exceedance"]).startswith(EXPECTED["held"]["exceedance"][:-1])
    assert repr(held["sensitivity"]) == EXPECTED["held"]["sensitivity"]


def test_adapters_and_commands(tmp_path, brief_training):
    hosts = unpickled("hosts")
    assert_near(hosts["regressor"].predict(np.array(EXPECTED["at"])), EXPECTED["regressor"])
    assert 0 <= hosts["generator"].suggest(1)[0]["a"] <= 1
    assert len(hosts["generator"].design.train_X) == 5
    hosts["command"]._program = replace(hosts["command"]._program, directory=tmp_path)
    assert hosts["command"](T=300.5, P=2.0) == [300.5, 2.0]


def test_a_model_that_is_behind_catches_up_as_it_used_to(tmp_path, monkeypatch):
    schedules, train = [], OutputGroup.train_chains

    def spy(group, data, schedule, *others):
        schedules.append(schedule)
        train(group, data, schedule, *others)

    monkeypatch.setattr(OutputGroup, "train_chains", spy)
    loaded("design_behind", tmp_path).save(tmp_path / "again.json")
    design = tg.SequentialDesign.load(tmp_path / "again.json")
    X = design.ask()
    assert {(own.starts, "rescue" in own.steps) for own in schedules} == {(0, False)}
    for _ in range(2):  # The first run brings a restart.
        design.tell(X, {name: own.mean for name, own in design.predict(X).items()})
        X = design.ask()
    assert any("rescue" in own.steps for own in schedules)
