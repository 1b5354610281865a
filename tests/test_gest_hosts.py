"""The gest-api generator's goal, and its record under the real Xopt and Optimas."""

import math
import pickle

import pandas as pd
import pytest
from gest_api.vocs import VOCS
from optimas.evaluators import FunctionEvaluator
from optimas.explorations import Exploration
from optimas.generators import ExternalGenerator
from xopt import Evaluator, Xopt

import torchgradent as tg
from torchgradent.adapters.gest import GradEntGenerator
from torchgradent.design.access import ledger_of

pytestmark = [
    pytest.mark.usefixtures("brief_training"),
    # libEnsemble, on which Optimas runs, leaves its logs open and warns of its own interface.
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning"),
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def goal_of(design):
    return ledger_of(design).campaign.goal


def problem(objectives=None, **changes):
    objectives = {"y": "MINIMIZE"} if objectives is None else objectives
    return VOCS(**{"variables": {"a": [2.0, 6.0]}, "objectives": objectives} | changes)


def statuses(design):
    return [run.status for run in design.runs]


def inputs(design):
    return sorted(run.x[0] for run in design.runs)


@pytest.mark.parametrize(
    ("direction", "constraint", "options", "best"),
    [
        ("MINIMIZE", None, {}, 2),
        ("MAXIMIZE", None, {}, 6),
        ("MINIMIZE", None, {"objective": "-y"}, 2),
        ("EXPLORE", None, {"objective": "y"}, 6),
        ("MINIMIZE", ["GREATER_THAN", -1.5], {}, 3),
        ("MAXIMIZE", ["LESS_THAN", 1.5], {}, 5),
        ("MINIMIZE", ["BOUNDS", -0.5, 1.5], {}, 4),
        ("MAXIMIZE", ["BOUNDS", -1.5, 0.5], {}, 4),
        ("MAXIMIZE", ["BOUNDS", -math.inf, 0.5], {}, 4),
        ("EXPLORE", ["LESS_THAN", 1.5], {"objective": "y"}, 5),
        ("MAXIMIZE", ["LESS_THAN", 1.5], {"outcome_constraints": ["1.5 >= c"]}, 5),
        ("MAXIMIZE", ["LESS_THAN", 1.5], {"outcome_constraints": ["y <= 3"]}, 3),
        ("MAXIMIZE", ["LESS_THAN", 1.5], {"outcome_constraints": []}, 5),
    ],
)
def test_the_goal_comes_from_the_vocs(direction, constraint, options, best):
    vocs = problem({"y": direction}, constraints={"c": constraint} if constraint else {})
    generator = GradEntGenerator(vocs, **options)
    generator.ingest([{"a": a, "y": a, "c": a - 4} for a in range(2, 7)])
    assert generator.design.best().inputs == {"a": best}


@pytest.mark.parametrize(
    ("objectives", "options", "message"),
    [
        ({"y": "MINIMIZE"}, {"objective": "y"}, "says to minimise 'y'"),
        ({"y": "MAXIMIZE"}, {"objective": " -y"}, "says to maximise 'y'"),
        ({"y": "MINIMIZE"}, {"objective": "y[2]"}, "says to minimise 'y'"),
        ({"y": "MINIMIZE"}, {"objective": "-c"}, "says to minimise 'y'"),
        ({"y": "MINIMIZE", "z": "MAXIMIZE"}, {"objective": "-z"}, "maximise 'z'"),
        ({"y": "MINIMIZE"}, {"outcome_constraints": ["c <= 2"]}, "puts that limit at 1"),
        ({"y": "MINIMIZE"}, {"outcome_constraints": ["c >= 2"]}, "No run can meet"),
        ({"y": "MINIMIZE"}, {"outputs": ["y"]}, "'c' is none of the outputs"),
        ({"y": "MINIMIZE"}, {"objective": ""}, "need an objective"),
        ({"y": "MINIMIZE"}, {"level": {"y": 1}}, "need an objective"),
    ],
)
def test_a_contradiction_is_refused_and_nothing_is_written(objectives, options, message, tmp_path):
    vocs = problem(objectives, constraints={"c": ["LESS_THAN", 1]})
    with pytest.raises(ValueError, match=message):
        GradEntGenerator(vocs, checkpoint="c.json", **options)
    assert not (tmp_path / "c.json").exists()


@pytest.mark.parametrize("options", [{"level": 3}, {"strategy": "alm"}, {"objective": ""}])
def test_it_emulates_on_request_and_a_checkpoint_keeps_a_level_or_a_strategy(options):
    GradEntGenerator(problem(), checkpoint="c.json")
    assert goal_of(GradEntGenerator(problem(), checkpoint="c.json", **options).design) is None
    resumed = GradEntGenerator(problem(), checkpoint="c.json").design
    assert (goal_of(resumed) is None) == ("objective" not in options)
    assert resumed.level == ({"y": 3} if "level" in options else {})


def test_several_objectives_of_a_vocs_have_a_front():
    vocs = problem({"y": "MINIMIZE", "z": "MAXIMIZE"}, constraints={"c": ["LESS_THAN", 1.5]})
    generator = GradEntGenerator(vocs)
    generator.ingest([{"a": a, "y": abs(a - 3), "z": a, "c": a - 4} for a in range(2, 7)])
    assert [own.inputs["a"] for own in generator.design.front()] == [3, 4, 5]


def test_the_vocs_updates_the_goal_of_a_checkpoint():
    vocs = problem({"y": "MAXIMIZE"}, constraints={"c": ["LESS_THAN", 1]})
    GradEntGenerator(vocs, checkpoint="c.json", outcome_constraints=["y <= 9"])
    resumed = GradEntGenerator(problem(constraints={"c": ["GREATER_THAN", 2]}), checkpoint="c.json")
    assert str(goal_of(resumed.design)) == "the least y with c >= 2 and y <= 9"


def test_an_earlier_generator_that_went_against_its_vocs_warns_as_it_is_loaded():
    old = GradEntGenerator.__new__(GradEntGenerator)
    design = tg.SequentialDesign({"a": (2, 6)}, objective="y")
    vars(old).update(vocs=problem(), design=design, _backlog=0)
    with pytest.warns(UserWarning, match="says to minimise 'y'"):
        loaded = pickle.loads(pickle.dumps(old))
    loaded.ingest([{"a": 3, "y": 1}])
    assert statuses(loaded.design) == ["ok"]


def bowl(point):
    return {"y": (point["a"] - 3) ** 2}


def xopt(generator, function=bowl, **options):
    return Xopt(generator=generator, evaluator=Evaluator(function=function), **options)


def stepped(host, steps):
    for _ in range(steps):
        host.step()
    return host


def test_xopt_finds_the_constrained_minimum_and_writes_the_checkpoint():
    vocs = problem(constraints={"c": ["GREATER_THAN", 4]})
    generator = GradEntGenerator(vocs, checkpoint="c.json")
    host = xopt(generator, lambda x: bowl(x) | {"c": x["a"]}, xopt_dump_file="dump.yaml")
    stepped(host, 10)
    saved = tg.SequentialDesign.load("c.json")
    assert inputs(saved) == sorted(host.data["a"])
    assert 4 <= saved.best().inputs["a"] < 4.1


def crash(point):
    try:
        return {}["mesh"]
    except KeyError as error:
        raise RuntimeError("No mesh:\n  cell 7") from error


@pytest.mark.parametrize("output", ["y", "status"])
@pytest.mark.parametrize("batch", [[5.0], [3.0, 5.0]])
@pytest.mark.parametrize(
    ("fault", "reason"),
    [(crash, "RuntimeError: No mesh:\n  cell 7"), (lambda point: None, "Non-dict result")],
)
def test_a_failure_under_xopt_is_a_failed_run_with_its_reason(fault, reason, batch, output):
    generator = GradEntGenerator(problem({output: "MINIMIZE"}))
    host = xopt(generator, lambda x: fault(x) if x["a"] > 4 else {output: 1.0}, strict=False)
    host.evaluate_data({"a": batch})
    design = host.generator.design
    assert statuses(design) == ["ok"] * (len(batch) - 1) + ["failed"]
    assert design.runs[-1].reason == reason


def test_a_misnamed_output_under_xopt_is_no_failure():
    host = xopt(GradEntGenerator(problem()), lambda x: {"Y": 1.0}, strict=False)
    with pytest.raises(ValueError, match="Expected the output 'y'"):
        host.step()


def test_xopt_starts_from_a_table_in_which_only_some_rows_have_its_flags():
    failed = {"a": 5.0, "y": 0.0, "xopt_error": True}
    host = xopt(GradEntGenerator(problem()), data=pd.DataFrame([{"a": 3.0, "y": 1.0}, failed]))
    assert statuses(host.generator.design) == ["ok", "failed"]
    assert xopt(GradEntGenerator(problem()), data=None).generator.design.runs == ()


@pytest.mark.parametrize("noisy", [False, True])
def test_xopts_table_is_not_doubled_on_a_checkpoint(noisy):
    first = stepped(xopt(GradEntGenerator(problem(), checkpoint="c.json", noisy=noisy)), 4)
    rounded = first.dict()["data"] if noisy else first.data.round(10)
    resumed = xopt(GradEntGenerator(problem(), checkpoint="c.json"), data=rounded)
    assert inputs(resumed.generator.design) == sorted(first.data["a"])
    resumed.remove_data([1])
    assert inputs(resumed.generator.design) == sorted(first.data["a"].drop(1))


def test_xopt_removes_its_own_runs_and_no_others():
    generator = GradEntGenerator(problem(), checkpoint="c.json")
    generator.ingest([{"a": 2.5, "y": 0.25}])
    host = xopt(generator, lambda x: bowl(x) if x["a"] < 6 else None, strict=False)
    host.evaluate_data({"a": [3.0, 4.0, 5.0, 6.0]})
    host.remove_data([0], inplace=False)
    host.remove_data([1, 3])
    assert inputs(tg.SequentialDesign.load("c.json")) == [2.5, 3.0, 5.0]
    host.reset_data()
    assert inputs(tg.SequentialDesign.load("c.json")) == [2.5]


@pytest.mark.parametrize(("noisy", "counts"), [(False, [1, 1, 0]), (True, [3, 1, 0])])
def test_equal_results_are_replicates_only_if_the_simulator_is_noisy(noisy, counts):
    host = xopt(GradEntGenerator(problem(), noisy=noisy))
    for _ in range(3):
        host.evaluate_data({"a": [4.0]})
    found = [len(host.generator.design.runs)]
    for indices in ([0, 1], [0]):
        host.remove_data(indices)
        found.append(len(host.generator.design.runs))
    assert found == counts


def test_a_result_that_comes_again_may_supply_a_missing_output():
    generator = GradEntGenerator(problem({"y": "EXPLORE", "z": "EXPLORE"}))
    generator.ingest([{"a": 3, "y": 1, "z": None}])
    generator.ingest([{"a": 3, "y": 1, "z": 2}, *[{"a": 4, "y": 5, "z": 6}] * 2])
    assert [run.y for run in generator.design.runs] == [{"y": 1, "z": 2}, {"y": 5, "z": 6}]


def test_another_result_at_the_same_point_is_kept():
    generator = GradEntGenerator(problem())
    for y in (1, 2):
        generator.ingest([{"a": 3, "y": y}])
    assert [run.y for run in generator.design.runs] == [1, 2]


def fails_above_five(point, outputs):
    if point["a"] < 5:
        outputs["y"] = (point["a"] - 3) ** 2
        if "c" in outputs.dtype.names:
            outputs["c"] = point["a"]


def explore(generator, runs, comms="threads", **options):
    wrapped = ExternalGenerator(ext_gen=generator, vocs=generator.vocs)
    evaluator = FunctionEvaluator(function=fails_above_five)
    host = Exploration(wrapped, evaluator, runs, sim_workers=2, libe_comms=comms, **options)
    host.run()
    assert len(host.history) == runs  # Optimas logs an error, and returns.
    return host.history


def test_optimas_finds_the_constrained_minimum_and_its_failures_are_failed_runs():
    vocs = problem(constraints={"c": ["GREATER_THAN", 3.5]}, observables=["c"])
    generator = GradEntGenerator(vocs)
    history = explore(generator, 12)
    failed = [run for run in generator.design.runs if run.status == "failed"]
    assert sorted(run.x[0] for run in failed) == sorted(history["a"][history["a"] >= 5])
    assert {run.reason for run in failed} == {"Optimas reported that the trial failed."}
    assert 3.5 <= generator.design.best().inputs["a"] < 3.7


@pytest.mark.parametrize(
    ("options", "same_generator"),
    [
        ({}, False),
        ({"checkpoint": "c.json"}, False),
        ({"checkpoint": "c.json", "noisy": True}, False),
        ({"noisy": True}, True),
    ],
)
def test_optimas_emulates_and_resumes_without_doubling_runs(options, same_generator):
    vocs = problem(variables={"a": [2.0, 6.0], "mesh": {0.5, 2.0}, "n": {1, 2, 3}})
    generator = GradEntGenerator(vocs, objective="", **options)
    explore(generator, 6)
    assert "failed" in statuses(generator.design)
    if not same_generator:
        generator = GradEntGenerator(vocs, objective="", **options)
    history = explore(generator, 8, resume=True)
    assert inputs(generator.design) == sorted(history["a"])
    assert statuses(generator.design).count("failed") == (history["a"] >= 5).sum()


def test_the_history_of_optimas_may_be_ingested_by_hand():
    history = explore(GradEntGenerator(problem()), 6).fillna(0.0)
    generator = GradEntGenerator(problem())
    generator.ingest(history.to_dict("records"))
    assert statuses(generator.design) == ["ok" if a < 5 else "failed" for a in history["a"]]
    assert "failed" in statuses(generator.design)


def test_optimas_is_told_how_to_report_a_constraint():
    vocs = problem(constraints={"c": ["GREATER_THAN", 3.5]})
    wrapped = ExternalGenerator(ext_gen=GradEntGenerator(vocs), vocs=vocs)
    host = Exploration(wrapped, FunctionEvaluator(function=fails_above_five))
    with pytest.raises(ValueError, match=r"constraints \['c'\].*observables"):
        host.attach_evaluations([{"a": 3.0, "y": 0.0}])


def test_a_trial_that_optimas_ignores_is_a_failed_run():
    generator = GradEntGenerator(problem())
    wrapped = ExternalGenerator(ext_gen=generator, vocs=generator.vocs)
    [trial] = wrapped.ask_trials(1)
    trial.ignore("The beam was off.")
    wrapped.tell_trials([trial])
    assert statuses(generator.design) == ["failed"]
    assert "The beam was off." in generator.design.runs[0].reason
