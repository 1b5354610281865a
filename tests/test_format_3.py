"""What version 0.3.0 stored opens whole, and predicts what it did."""

import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch

import torchgradent as tg
from tests.helpers import assert_close, tensor
from tests.stored import Stored, assert_near
from torchgradent.cli import main

STORED = Stored("format_3")
EXPECTED, MODELS, DESIGNS = STORED.expected, STORED.named("model_"), STORED.named("design_")
SOURCES = ("file", "pickle", "file saved again", "pickled again")


def opened(name, source, folder):
    design = STORED.unpickled(name) if "pickle" in source else STORED.loaded(name, folder)
    if source == "file saved again":
        design.save(folder / "again.json")
        return tg.SequentialDesign.load(folder / "again.json")
    return pickle.loads(pickle.dumps(design)) if source == "pickled again" else design


def fields(outcome):
    return np.stack([outcome.mean, outcome.sd, outcome.lower, outcome.upper])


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
    first = design.outputs[0]
    assert [repr(run) for run in design.runs] == expected["runs"]
    assert design.history == {k: dict(pairs) for k, pairs in expected["history"].items()}
    assert_near(design.prob_failure(X), expected["prob_failure"])
    if name == "design_behind" and "file" in source:
        # The file's model lacks the last run, so it is trained further. The chains magnify
        # rounding, so on another processor the draws are others.
        sd = tensor(expected["variance"]).sqrt()
        assert_close(design.model.posterior(X).mean / sd, tensor(expected["mean"]) / sd, 0, 2.0)
        return
    STORED.assert_predicts(design.model, name)
    for output, prediction in design.predict(X).items():
        assert_near(fields(prediction), expected["predict"][output])
    assert_near(design.prob_sharp(X[:4], output=first), expected["prob_sharp"])
    assert_near(design.leave_one_out(first).mean, expected["leave_one_out"])
    assert design.estimate_error() == pytest.approx(expected["estimate_error"], rel=1e-3)


@pytest.mark.parametrize("name", DESIGNS)
def test_designs_go_on(name, tmp_path, brief_training):
    design = STORED.loaded(name, tmp_path)
    assert design.ask().shape == (1, STORED.at(name).shape[1])


@pytest.mark.parametrize("source", SOURCES[:2])
def test_the_best_run(source, tmp_path):
    best, expected = opened("design_optimum", source, tmp_path).best(), EXPECTED["design_optimum"]
    assert best.inputs == expected["best"]["inputs"]
    assert {k: v.mean for k, v in best.outputs.items()} == {
        name: own[0] for name, own in expected["best"]["outputs"].items()
    }


@pytest.mark.parametrize("source", SOURCES[:2])
@pytest.mark.parametrize(
    ("name", "output", "sign"), [("design_tolerances", "cost", -1), ("design_noisy", "noisy", 1)]
)
def test_scattered_failures_no_longer_hold_the_best_setting_back(
    name, output, sign, source, tmp_path
):
    best, expected = opened(name, source, tmp_path).best(), EXPECTED[name]["best"]
    assert best.inputs.keys() == expected["inputs"].keys()
    assert best.prob_feasible >= 0.95
    assert sign * best.outputs[output].mean > sign * expected["outputs"][output][0]


@pytest.mark.parametrize("source", SOURCES[:2])
def test_a_probability_under_distributions(source, tmp_path):
    design, expected = (
        opened("design_distributions", source, tmp_path),
        EXPECTED["design_distributions"]["exceedance"],
    )
    found = tg.analysis.exceedance(design, 600.0)
    width = expected["upper"] - expected["lower"]  # The answer is sampled.
    # The interval now allows for doubt about the one failed run's surroundings, which lowers it.
    assert expected["lower"] - 0.3 * width < found.lower < expected["lower"]
    others = asdict(found) | {"lower": expected["lower"]}
    assert others == pytest.approx(expected, abs=0.1 * width)


def test_stored_measurements(tmp_path, capsys):
    STORED.loaded("design_measured", tmp_path)
    assert main(["status", str(tmp_path / "c.json")]) == 0
    printed, expected = capsys.readouterr().out, EXPECTED["design_measured"]["calibration"]
    assert "Calibrated to 2 observations" in printed
    mean = float(printed.partition("  P = ")[2].split()[0])
    assert mean == pytest.approx(expected["mean"], abs=(expected["upper"] - expected["lower"]) / 10)


@pytest.mark.parametrize("name", DESIGNS)
def test_pickled_answers(name):
    answers, expected = STORED.unpickled(name.replace("design", "answers")), EXPECTED[name]
    assert [repr(run) for run in answers["runs"]] == expected["runs"]
    assert [*answers["inputs"]][:2] == ["T", "P"]
    assert 0 < answers["leave_one_out"].error < 1
    for output, prediction in answers["predict"].items():
        assert fields(prediction).tolist() == expected["predict"][output]
    for kind in {"exceedance", "sensitivity"} & expected.keys():
        assert asdict(answers[kind]) == expected[kind]
    if "best" in expected:
        best = answers["best"]
        outputs = {output: fields(own).tolist() for output, own in best.outputs.items()}
        assert vars(best) | {"outputs": outputs} == expected["best"]
    if "calibration" in expected:
        fit = answers["calibration"]
        first = fit.samples["P"][:5].tolist()
        assert asdict(fit.inputs["P"]) | {"first": first} == expected["calibration"]


@pytest.mark.parametrize("name", ["choices", "fidelity"])
def test_what_a_design_handed_out(name, tmp_path):
    expected, X = EXPECTED[f"design_{name}"], STORED.at(f"design_{name}")
    STORED.assert_predicts(STORED.unpickled(f"model_of_{name}"), f"design_{name}")
    mean, variance = STORED.unpickled(f"frozen_{name}").moments(X)
    assert_near(mean, expected["mean"])
    assert_near(variance, expected["variance"])
    model = STORED.loaded(f"design_{name}", tmp_path).model
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.zero_()
    model.load_state_dict(STORED.state(f"design_{name}"))
    STORED.assert_predicts(model, f"design_{name}")


@pytest.mark.parametrize("name", STORED.named("network_"))
def test_distilled_networks(name, tmp_path):
    small, expected = STORED.unpickled(name), EXPECTED[name]
    assert (small.gap, small.facts) == (expected["gap"], expected["facts"])
    for _ in ("as pickled", "from its state dict"):
        for moment, stored in zip(small.moments(STORED.at(name)), expected["moments"], strict=True):
            assert_near(moment, stored)
        for buffer in small.state_dict().values():
            buffer.zero_()
        small.load_state_dict(STORED.state(name))
    for ending in ("c", "f90", "onnx"):
        tg.export(small, tmp_path / f"small.{ending}")
        assert (tmp_path / f"small.{ending}").stat().st_size > 1000


def test_adapters_and_commands(tmp_path, brief_training):
    hosts = STORED.unpickled("hosts")
    assert_near(hosts["regressor"].predict(np.array(EXPECTED["at"])), EXPECTED["regressor"])
    assert 0 <= hosts["generator"].suggest(1)[0]["a"] <= 1
    assert len(hosts["generator"].design.train_X) == 5
    hosts["command"]._program = replace(hosts["command"]._program, directory=tmp_path)
    assert hosts["command"](T=300.5, P=2.0) == {"T": 300.5}
