"""What version 0.1.0 stored opens whole, and predicts what it did."""

import json
import pickle
from pathlib import Path

import pytest
import torch

import torchgradent as tg
from tests.helpers import assert_close, tensor

DATA = Path(__file__).parent / "data" / "format_1"
EXPECTED = json.loads((DATA / "expected.json").read_text())
AT = tensor(EXPECTED["at"])
MODELS = [name for name in EXPECTED if name.startswith("model_")]
DESIGNS = [name for name in EXPECTED if name.startswith("design_")]


def unpickled(name):
    return pickle.loads((DATA / f"{name}.pickle").read_bytes())


def assert_near(actual, expected):
    """To a small part of the largest value, which leaves room for another processor's rounding."""
    assert_close(actual, expected, 0, 1e-4 * tensor(expected).abs().max().item())


def assert_predicts(model, name):
    posterior, gradient = model.posterior(AT), tg.gradient_posterior(model, AT)
    assert_near(posterior.mean, EXPECTED[name]["mean"])
    assert_near(posterior.mvn.covariance_matrix, EXPECTED[name]["covariance"])
    assert_near(gradient.mean, EXPECTED[name]["gradient"])
    assert_near(gradient.covariance, EXPECTED[name]["gradient_covariance"])


@pytest.mark.parametrize("name", MODELS)
def test_state_dicts(name):
    stored = torch.load(DATA / f"{name}.pt", weights_only=True)
    model, again = (tg.SingleTaskDeepGP(**stored["arguments"]) for _ in "ab")
    model.load_state_dict(stored["state"])
    assert_predicts(model, name)
    again.load_state_dict(model.state_dict())
    assert_predicts(again, name)


@pytest.mark.parametrize("name", [*MODELS, "linked"])
def test_pickled_models(name):
    assert_predicts(unpickled(name), name)
    assert_predicts(pickle.loads(pickle.dumps(unpickled(name))), name)


def test_pickled_models_go_on_training(brief_training):
    model = unpickled("model_default")
    before = model.posterior(AT[:1]).mean
    assert_close(model.update(AT[:1], before).posterior(AT[:1]).mean, before, 0.05)
    assert unpickled("unfitted").fit().leave_one_out().error < 0.5


@pytest.mark.parametrize("source", ["file", "pickle", "file saved again"])
@pytest.mark.parametrize("name", DESIGNS)
def test_designs(name, source, tmp_path):
    design = (
        unpickled(name) if source == "pickle" else tg.SequentialDesign.load(DATA / f"{name}.json")
    )
    if source == "file saved again":
        design.save(tmp_path / "c.json")
        design = tg.SequentialDesign.load(tmp_path / "c.json")
    expected = EXPECTED[name]
    assert [[list(r.x), r.status, r.y, r.reason] for r in design.runs] == expected["runs"]
    assert {run.status for run in design.runs} == {"ok", "failed", "pending"}
    if name == "design_behind" and source != "pickle":
        # The file's model lacks the last run, so it is trained further. The chains magnify
        # rounding, so the draws are others, as they are for version 0.1.0 on another processor.
        sd = tensor(expected["covariance"]).diagonal().sqrt()[:, None]
        assert_close(design.model.posterior(AT).mean / sd, tensor(expected["mean"]) / sd, 0, 2.0)
    else:
        assert_predicts(design.model, name)
        assert_near(design.prob_sharp(AT), expected["prob_sharp"])
        assert_near(design.leave_one_out().mean, expected["leave_one_out"])
    assert design.ask().shape == (1, 2)


def test_a_checkpoint_is_resumed(tmp_path, brief_training):
    path = tmp_path / "c.json"
    path.write_bytes((DATA / "design_log.json").read_bytes())
    design = tg.SequentialDesign({"T": (290, 340), "P": (1e5, 1e7)}, checkpoint=path)
    pending = [run.x for run in design.runs if run.status == "pending"]
    design.run(lambda x: x[0] + 200, 19, progress=False)
    assert [run.x for run in tg.SequentialDesign.load(path).runs[16:18]] == pending


def test_a_seed_gives_the_starting_design_that_it_did():
    design = tg.SequentialDesign({"T": (290, 340), "P": (1e5, 1e7)}, 3)
    assert design.ask(10).tolist() == [run[0] for run in EXPECTED["design_default"]["runs"][:10]]


def test_what_a_design_handed_out():
    model, criterion, runs, check = unpickled("held")
    assert_predicts(model, "design_log")
    assert criterion(AT[:, None]).equal(tg.GradEnt(model, 5.0)(AT[:, None]))
    assert runs == unpickled("design_log").runs
    assert 0 < check.error < 1
    model = tg.SequentialDesign.load(DATA / "design_log.json").model
    model.load_state_dict(torch.load(DATA / "design_log.pt", weights_only=True))
    assert_predicts(model, "design_log")
