"""What version 0.4.0 stored opens whole, and predicts what it did."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import torchgradent as tg
from tests.stored import Stored, assert_near

STORED = Stored("format_4")
EXPECTED, MODELS, DESIGNS = STORED.expected, STORED.named("model_"), STORED.named("design_")
SOURCES = "file", "pickle"


@pytest.fixture(autouse=True)
def _quiet():
    """These small campaigns have failed runs and short curves, and rightly warn of them."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        yield


def opened(name, source, folder):
    return STORED.unpickled(name) if source == "pickle" else STORED.loaded(name, folder)


def fields(outcome):
    return np.stack([outcome.mean, outcome.lower, outcome.upper])


@pytest.mark.parametrize("name", MODELS)
def test_models(name):
    stored = STORED.state(name)
    model = tg.SingleTaskDeepGP(**stored["arguments"])
    model.load_state_dict(stored["state"])
    STORED.assert_predicts(model, name)
    STORED.assert_predicts(STORED.unpickled(name), name)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("name", DESIGNS)
def test_designs(name, source, tmp_path):
    design, expected, X = opened(name, source, tmp_path), EXPECTED[name], STORED.at(name)
    assert [repr(run) for run in design.runs] == expected["runs"]
    assert_near(design.prob_failure(X), expected["prob_failure"])
    STORED.assert_predicts(design.model, name)
    for output, prediction in design.predict(X).items():
        assert_near(fields(prediction), expected["predict"][output])
        assert_near(prediction.noise, expected["noise"][output])
    assert design.estimate_error() == pytest.approx(expected["estimate_error"], rel=1e-3)


@pytest.mark.parametrize("name", DESIGNS)
def test_designs_go_on(name, tmp_path, brief_training):
    assert STORED.loaded(name, tmp_path).ask().shape == (1, STORED.at(name).shape[1])


@pytest.mark.parametrize(
    ("name", "ask"),
    [
        ("design_tails", lambda design: tg.analysis.exceedance(design, 200.0)),
        ("design_violation", tg.analysis.violation),
        ("design_observed", lambda design: tg.analysis.calibrate(design).inputs["a"]),
    ],
)
def test_a_stored_question_has_its_answer(name, ask, tmp_path):
    _, lower, upper = expected = EXPECTED[name]["answer"]
    found = fields(ask(STORED.loaded(name, tmp_path)))
    assert found == pytest.approx(expected, abs=0.25 * (upper - lower))  # The answer is sampled.


def test_stored_goals_have_their_settings(tmp_path):
    front = STORED.loaded("design_front", tmp_path).front()
    assert [point.inputs for point in front] == EXPECTED["design_front"]["settings"]
    (expected,) = EXPECTED["design_reliable"]["settings"]
    best = STORED.loaded("design_reliable", tmp_path).best()
    assert best.inputs == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("name", DESIGNS)
def test_pickled_answers(name):
    answers, expected = STORED.unpickled(name.replace("design", "answers")), EXPECTED[name]
    assert [repr(run) for run in answers["runs"]] == expected["runs"]
    assert [*answers["inputs"]][:2] == ["a", "b"]
    assert {k: fields(own).tolist() for k, own in answers["predict"].items()} == expected["predict"]
    for kind in {"exceedance", "violation"} & answers.keys():
        assert fields(answers[kind]).tolist() == expected["answer"]
    if "calibration" in answers:
        assert fields(answers["calibration"].inputs["a"]).tolist() == expected["answer"]
    if "settings" in answers:
        assert [setting.inputs for setting in answers["settings"]] == expected["settings"]


@pytest.mark.parametrize("name", ["jump", "fidelity", "tails"])
def test_what_a_design_handed_out(name):
    expected, X = EXPECTED[f"design_{name}"], STORED.at(f"design_{name}")
    STORED.assert_predicts(STORED.unpickled(f"model_of_{name}"), f"design_{name}")
    mean, variance = STORED.unpickled(f"frozen_{name}").moments(X)
    assert_near(mean, expected["mean"])
    assert_near(variance, expected["variance"])


def test_a_distilled_network():
    name = "network_choices"
    small, expected, X = STORED.unpickled(name), EXPECTED[name], STORED.at(name)
    for _ in ("as pickled", "from its state dict"):
        for moment, stored in zip(small.moments(X), expected["moments"], strict=True):
            assert_near(moment, stored)
        assert_near(small.prob_failure(X), expected["prob_failure"])
        for buffer in small.state_dict().values():
            buffer.zero_()
        small.load_state_dict(STORED.state(name))


def test_adapters_and_commands(tmp_path, brief_training):
    hosts = STORED.unpickled("hosts")
    assert_near(hosts["regressor"].predict(np.array(EXPECTED["at"])), EXPECTED["regressor"])
    assert 0 <= hosts["generator"].suggest(1)[0]["a"] <= 1
    hosts["command"]._program = replace(hosts["command"]._program, directory=tmp_path)
    design = tg.SequentialDesign({"a": (0, 0.5)}).run(hosts["command"], 1, progress=False)
    assert design.runs[0].y == 1
