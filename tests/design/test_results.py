"""Rows in and out, several outputs, curves and noise."""

import json
import math
import pickle

import numpy as np
import pandas
import polars
import pytest
import torch

import torchgradent as tg

QUIET = {"progress": False}
INPUTS = {"T": (300, 400), "n": tg.Integer(1, 4), "fluid": tg.Choice(["a", "b"]), "g": 9.81}
OPTIONS = {"outputs": ["density", "heat", "profile"], "log_scale": ["density"], "num_initial": 8}


def solver(T, n, fluid, g):
    step = math.tanh((T - 350) / 15)
    profile = np.tanh(np.linspace(-2, 2, 6) - step) + n
    heat = 1e6 * (step + (fluid == "b"))
    return {
        "density": 10 ** (2 * step),
        "heat": heat,
        "profile": profile,
        "iterations": np.int64(17),
    }


def new(**options):
    return tg.SequentialDesign(INPUTS, **OPTIONS | options)


@pytest.fixture
def design():
    design = new()
    design.tell([row | solver(**row) for row in design.suggest(14)])
    return design


def test_one_campaign_serves_every_output_in_its_own_units(design):
    rows = new(seed=1).suggest(5)
    predicted = design.run(solver, 17, **QUIET).predict(rows)
    assert {name: p.mean.shape for name, p in predicted.items()} == {
        "density": (5,),
        "heat": (5,),
        "profile": (5, 6),
    }
    for name, p in predicted.items():
        truth = np.array([solver(**row)[name] for row in rows])
        assert np.abs(p.mean - truth).mean() < 0.2 * np.ptp(truth)
        assert ((p.lower < p.mean) & (p.mean < p.upper) & (p.sd > 0)).all()
    assert (predicted["density"].lower > 0).all()
    posterior = design.model.posterior(rows)
    for ours, field in ((posterior.mean, "mean"), (posterior.variance.sqrt(), "sd")):
        expected = np.column_stack([getattr(p, field) for p in predicted.values()])
        np.testing.assert_allclose(ours, expected, rtol=1e-9)


def test_the_gradient_of_an_output_on_a_log_scale_is_in_its_own_units(design):
    X = design.train_X[:3].clone().requires_grad_()
    (expected,) = torch.autograd.grad(design.model.posterior(X).mean[:, 0].sum(), X)
    torch.testing.assert_close(
        tg.gradient_posterior(design.model, X, output=0).mean, expected, rtol=1e-5, atol=1e-7
    )


def test_one_output_of_several_is_chosen_by_name(design):
    assert design.leave_one_out("profile").mean.shape == (14, 6)
    assert design.leave_one_out("density").observed.equal(design.train_Y[:, 0])
    assert design.leave_one_out().error == max(
        design.leave_one_out(n).error for n in design.outputs
    )
    for name in design.outputs:
        chance = design.prob_sharp(design.train_X, output=name)
        assert chance.equal(design.prob_sharp(design.train_X, design.threshold[name], output=name))
        assert f"Output {name}" in design.summary()
    for name in (None, "dens"):
        with pytest.raises(ValueError, match=r"`output=`.*\['density', 'heat', 'profile'\]"):
            design.prob_sharp(design.train_X, output=name)


@pytest.mark.parametrize("options", [{"strategy": "alc"}, {"threshold": {"density": 50}}])
def test_batches_for_several_outputs_have_no_repeats(options):
    design = new(**options).run(solver, 9, **QUIET)
    assert len(design.ask(5).unique(dim=0)) == 5


def test_the_stationary_model_takes_several_outputs_but_no_curve():
    design = new(model="stationary", outputs=["density", "heat"]).run(solver, 10, **QUIET)
    assert design.leave_one_out().mean.shape == (10, 2)
    with pytest.raises(ValueError, match="'profile' is a curve"):
        new(model="stationary").run(solver, 10, **QUIET)


def as_lists(rows):
    return [row | {"profile": list(row["profile"]), "iterations": 17} for row in rows]


@pytest.mark.parametrize(
    "tell",
    [
        lambda d, rows: d.tell(pandas.DataFrame(rows).iloc[:, ::-1]),
        lambda d, rows: d.tell(polars.DataFrame(as_lists(rows))),
        lambda d, rows: d.tell({k: [row[k] for row in rows] for k in rows[0]}),
        lambda d, rows: [d.tell(row) for row in rows],
        lambda d, rows: [d.tell(row) for _, row in pandas.DataFrame(rows).iterrows()],
        lambda d, rows: d.tell(rows, [solver(**{k: row[k] for k in INPUTS}) for row in rows]),
    ],
)
def test_every_form_of_rows_records_the_same(design, tell):
    other = new()
    tell(other, [row | solver(**row) for row in other.suggest(14)])
    assert other.runs == design.runs
    assert other.to_frame()["iterations"].tolist() == [17] * 14


def test_results_may_be_sequences_in_the_order_of_the_outputs(design):
    told = new()
    told.tell(design.train_X[:1], [list(design.runs[0].outputs.values())])
    told.tell(design.train_X[1:], design.train_Y[1:])
    ran = new().run(lambda **row: tuple(solver(**row).values())[:3], 8, **QUIET)
    assert told.train_Y.equal(design.train_Y)
    assert ran.train_Y.equal(design.train_Y[:8])


def test_a_run_that_lacks_outputs_trains_those_it_has(design):
    row = design.suggest()[0]
    design.tell([row | {"heat": 3e6, "density": math.nan}])
    assert (design.runs[-1].status, design.runs[-1].y) == (
        "ok",
        {"density": None, "heat": 3e6, "profile": None},
    )
    assert [len(design.leave_one_out(name).mean) for name in design.outputs] == [14, 15, 14]
    assert design.ask().shape == (1, 3)


def test_an_output_that_no_run_has_is_said_to_be_missing():
    design = new(outputs=["heat", "lift"], log_scale=[])
    with pytest.warns(UserWarning, match="None of 15 runs has the output 'lift'"):
        design.run(solver, 15, **QUIET)
    assert list(design.predict(design.train_X)) == ["heat"]
    with pytest.raises(RuntimeError, match="no model of 'lift'"):
        _ = design.model


def test_everything_survives_files_frames_and_pickles(design, tmp_path):
    first, second, _ = design.suggest(3)
    extras = {"note": "x", "residual": math.inf, "mesh": {"cells": [1, 2]}, "status": "slow"}
    design.tell([first | {"heat": 1.0} | extras, second | dict.fromkeys(design.outputs)])
    expected = design.predict(design.train_X)["profile"].sd
    design.save(tmp_path / "c.json")
    json.loads((tmp_path / "c.json").read_text(), parse_constant=pytest.fail)
    for other in (
        tg.SequentialDesign.load(tmp_path / "c.json"),
        pickle.loads(pickle.dumps(design)),
    ):
        assert (other.runs, other.inputs) == (design.runs, INPUTS)
        assert (other.predict(design.train_X)["profile"].sd == expected).all()
    assert other.ask().equal(tg.SequentialDesign.load(tmp_path / "c.json").ask())
    frame, carried = design.to_frame(), new()
    assert frame["status"].tolist() == ["ok"] * 15 + ["failed", "pending"]
    assert frame.loc[14, ["status_", "residual"]].tolist() == ["slow", math.inf]
    carried.tell(frame)
    assert [(r.x, r.status, r.y, r.reason) for r in carried.runs] == [
        (r.x, r.status, r.y, r.reason) for r in design.runs
    ]


def test_cancel_drops_a_pending_run_and_no_other(design):
    kept = design.ask(2)[1]
    design.cancel(14)
    assert [run.x for run in design.runs[14:]] == [tuple(kept.tolist())]
    with pytest.raises(ValueError, match=r"one of \[14\], but run 3 is ok"):
        design.cancel(3)


FAULTS = [
    ({"profile": [1.0, 2.0]}, "'profile' to be a curve of 6 values.* 2 values in {}. Interpolate"),
    ({"profile": np.ones((2, 3))}, "'profile' .* flat sequence .* in {}"),
    ({"density": 0.0}, "'density' to be positive.* 0.0 in {}. Take it out of `log_scale`"),
    ({"heat": "hot"}, "'heat' .* 'hot' in {}"),
    ({"heat": ..., "Heat": 2.0}, "'heat' in {}, but got 'Heat'. Rename"),
    (
        dict.fromkeys(OPTIONS["outputs"], ...),
        r"outputs \[.*\] in {}, but got only \['iterations'\]",
    ),
]


def spoilt(row, fault):
    return {key: value for key, value in (row | fault).items() if value is not ...}


@pytest.mark.parametrize(("fault", "message"), FAULTS)
def test_a_bad_row_is_named_and_changes_nothing(design, fault, message):
    good, bad = (row | solver(**row) for row in new(seed=1).suggest(2))
    before = design.runs
    with pytest.raises(ValueError, match=message.format("row 1 of `rows`")):
        design.tell([good, spoilt(bad, fault)])
    assert design.runs == before


@pytest.mark.parametrize(("fault", "message"), FAULTS)
def test_a_result_that_cannot_be_used_stops_the_run_and_is_kept(fault, message, tmp_path):
    design = new(checkpoint=tmp_path / "c.json").run(solver, 2, **QUIET)
    with pytest.raises(ValueError, match=message.format("the run at .*")):
        design.run(lambda **row: spoilt(solver(**row), fault), 9, **QUIET)
    *_, last = runs = tg.SequentialDesign.load(tmp_path / "c.json").runs
    assert len(runs) == 3
    assert last.recorded == {"iterations": 17} | {
        key: np.asarray(value).tolist() for key, value in fault.items() if value is not ...
    }


def test_runs_carry_over_to_a_design_that_can_use_them(tmp_path):
    path = tmp_path / "c.json"
    with pytest.raises(ValueError, match="`outputs="):
        tg.SequentialDesign(INPUTS, checkpoint=path).run(solver, 5, **QUIET)
    wider = INPUTS | {"T": (250, 450), "fluid": tg.Choice(["c", "b", "a"])}
    with pytest.raises(ValueError, match="other bounds") as caught:
        tg.SequentialDesign(wider, checkpoint=path, **OPTIONS)
    design = tg.SequentialDesign(wider, **OPTIONS)
    exec(str(caught.value).rpartition("over: ")[2], {"design": design, "tg": tg})
    old, frame = tg.SequentialDesign.load(path).to_frame(), design.to_frame()
    assert frame["status"].tolist() == ["ok"]
    assert frame[[*INPUTS, "heat"]].equals(old[[*INPUTS, "heat"]])


@pytest.mark.parametrize("strategy", ["default", "paper"])
def test_a_noisy_campaign_predicts_the_response_and_not_another_run(strategy, monkeypatch):
    monkeypatch.undo()  # Trains in full.
    X, rng = np.repeat(np.linspace(0, 1, 10), 4)[:, None], np.random.default_rng(0)
    design = tg.SequentialDesign({"x": (0, 1)}, noisy=True, strategy=strategy)
    design.tell(X, np.sin(3 * X) + rng.normal(0, 0.1, X.shape))
    predicted = design.predict(X)["y"]
    assert np.abs(predicted.mean - np.sin(3 * X[:, 0])).mean() < 0.05
    assert 0.01 < predicted.sd.mean() < 0.06
