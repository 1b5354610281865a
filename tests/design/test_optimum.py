"""`objective=`, `outcome_constraints=`, `tolerances=` and `best`."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import torchgradent as tg
from tests.helpers import points

BOX = {"a": (0, 1), "b": (0, 1)}
OUTPUTS = ["lift", "drag"]


def wing(a, b):
    """It stalls past `a = 0.6 + 0.2 b`. The best is 0.65, at that edge, with `b = 0.5`."""
    stalled = a > 0.6 + 0.2 * b
    return {"lift": a - 0.5 * stalled - (b - 0.4) ** 2 - 0.04, "drag": a**2 + stalled + 0.01}


def told(simulator=wing, n=30, inputs=BOX, outputs=OUTPUTS, **options):
    design = tg.SequentialDesign(inputs, outputs=outputs, **options)
    design.tell([{"a": a, "b": b} | simulator(a, b) for a, b in points(n).tolist()])
    return design


def test_the_optimum_at_a_jump_is_found_and_is_a_run():
    design = tg.SequentialDesign(BOX, outputs=OUTPUTS, objective="lift")
    best = design.run(wing, 32, progress=False).best()
    lift = best.outputs["lift"]
    assert 0.64 < lift.mean == wing(**best.inputs)["lift"] == design.train_Y[:, 0].max()
    assert (lift.sd, lift.lower, lift.upper, best.prob_feasible) == (0, lift.mean, lift.mean, 1)
    assert type(lift.mean) is type(lift.sd) is float


def test_a_constraint_holds_the_optimum_back():
    options = {"objective": "-drag", "outcome_constraints": ["lift >= 0.3"], "log_scale": ["drag"]}
    best = tg.SequentialDesign(BOX, outputs=OUTPUTS, **options).run(wing, 22, progress=False).best()
    assert best.outputs["lift"].mean >= 0.3
    assert best.outputs["drag"].mean == pytest.approx(0.34**2 + 0.01, rel=0.03)


def test_it_closes_in_on_a_solver_that_fails_beyond_the_optimum():
    def solver(a, b):
        return a - (b - 0.4) ** 2 - 0.04 if a <= 0.6 + 0.2 * b else math.nan

    design = tg.SequentialDesign(BOX, objective="y").run(solver, 36, progress=False)
    assert design.best().outputs["y"].mean > 0.64


def test_batches_counts_choices_and_feasible(brief_training):
    def simulator(x, n, kind):
        return -((x - 0.7) ** 2) - 0.02 * (n - 4) ** 2 + 0.3 * (kind == "b")

    inputs = {"x": (0, 1), "n": tg.Integer(1, 6), "kind": tg.Choice(["a", "b", "c"])}
    design = tg.SequentialDesign(inputs, objective="y", feasible=lambda x, n, kind: x <= 0.6)
    for _ in range(8):
        rows = design.suggest(4)
        assert len({tuple(row.values()) for row in rows}) == 4
        design.tell([row | {"y": simulator(**row)} for row in rows])
    assert design.train_X[:, 0].max() <= 0.6
    assert design.best().inputs == {"x": pytest.approx(0.6, abs=0.02), "n": 4, "kind": "b"}


@pytest.mark.parametrize("tolerances", [None, {"a": 0.05}])
def test_a_pool_is_kept_to(brief_training, tolerances):
    pool = points(40, seed=1)
    options = {"objective": "lift", "tolerances": tolerances, "candidates": pool}
    design = tg.SequentialDesign(BOX, outputs=OUTPUTS, **options).run(wing, 11, progress=False)
    chosen = [*design.train_X.tolist(), *design.ask(2).tolist()]
    assert len({*map(tuple, chosen)}) == 13
    assert all(x in pool.tolist() for x in [*chosen, [*design.best().inputs.values()]])


def test_with_noise_the_luckiest_run_is_not_the_best():
    x = np.linspace(0, 1, 60)
    y = -4 * (x - 0.3) ** 2 + np.random.default_rng(0).normal(0, 0.1, 60)
    y[33] = 0.15 + y.max() / 4
    design = tg.SequentialDesign({"x": (0, 1)}, objective="y", noisy=True)
    design.tell(x[:, None], y)
    best = design.best()
    assert best.inputs["x"] == pytest.approx(0.3, abs=0.08)
    assert best.outputs["y"].lower < 0 < best.outputs["y"].upper < y.max()
    assert design.suggest()[0]["x"] == pytest.approx(0.3, abs=0.2)


def test_tolerances_stand_back_by_the_normal_quantile():
    """`y = x`, at most 0.7 in 95% of settings, has its optimum at `0.7 - 1.645 sd`."""
    options = {"objective": "y", "outcome_constraints": ["y <= 0.7"], "tolerances": {"x": 0.05}}
    design = tg.SequentialDesign({"x": (0, 1)}, **options)
    best = design.run(lambda x: x[0].item(), 10, progress=False).best()
    expected, y = 0.7 - 0.05 * stats.norm.ppf(0.95), best.outputs["y"]
    assert [best.inputs["x"], y.mean, y.sd] == pytest.approx([expected, expected, 0.05], abs=0.003)
    assert [y.lower, y.upper] == pytest.approx(stats.norm(expected, 0.05).interval(0.95), abs=0.006)
    assert 0.95 <= best.prob_feasible < 0.96


@pytest.mark.parametrize("fails", [False, True])
def test_tolerances_at_a_cliff(fails):
    def simulator(a, b):
        return None if fails and a > 0.6 + 0.2 * b else wing(a, b)

    options = {"outcome_constraints": [] if fails else ["drag <= 0.9"], "tolerances": {"a": 0.03}}
    design = tg.SequentialDesign(BOX, outputs=OUTPUTS, objective="lift", **options)
    a, b = design.run(simulator, 30, progress=False).best().inputs.values()
    assert 0.9 < stats.norm.cdf(0.6 + 0.2 * b, a, 0.03) < 0.995
    assert b == pytest.approx(0.5, abs=0.12)


def test_a_curve_is_constrained_at_every_value(brief_training):
    def simulator(a, b):
        return {"wake": [a, a + b, b], "cost": 1.0}

    options = {"outputs": ["wake", "cost"], "outcome_constraints": ["wake <= 0.8"]}
    design = told(simulator, objective="wake[0]", **options)
    X = design.train_X
    assert design.best().inputs["a"] == X[X.sum(-1) <= 0.8, 0].max()
    assert design.best().outputs["wake"].mean.shape == (3,)
    assert sum(design.suggest()[0].values()) == pytest.approx(0.8, abs=0.1)
    for objective, message in {"wake": "is a curve. Choose", "wake[3]": "of 3 values"}.items():
        with pytest.raises(ValueError, match=message):
            told(simulator, objective=objective, **options).best()


def test_it_says_when_there_is_no_best(brief_training):
    with pytest.raises(ValueError, match="no objective"):
        told().best()
    with pytest.raises(RuntimeError, match="no run has given 'lift'"):
        tg.SequentialDesign(BOX, outputs=OUTPUTS, objective="lift").best()
    design = told(objective="lift", outcome_constraints=["drag <= -1"])
    with pytest.raises(RuntimeError, match=r"none of the 30 successful runs .* meets drag <= -1"):
        design.best()
    assert "no best setting yet" in design.summary()
    assert len(design.ask(2)) == 2
    with pytest.raises(RuntimeError, match="No setting is known to meet the constraints"):
        told(objective="lift", outcome_constraints=["drag <= -1"], tolerances={"a": 0.1}).best()


def test_a_told_run_that_may_not_be_run_is_not_the_best():
    design = told(objective="lift", feasible=lambda a, b: a < 0.5)
    with pytest.warns(UserWarning, match="outside the bounds"):
        design.tell([{"a": -1.0, "b": 0.5, "lift": 1.0, "drag": 0.0}])
    assert 0 < design.best().inputs["a"] < 0.5


def test_it_resumes_as_it_would_have_gone_on(tmp_path, brief_training):
    goal = {"objective": "lift", "outcome_constraints": ["0.3 >= drag"], "tolerances": {"a": 0.02}}
    design = told(n=12, checkpoint=tmp_path / "c.json", **goal)
    copies = (
        tg.SequentialDesign.load(tmp_path / "c.json"),
        pickle.loads(pickle.dumps(told(n=12, **goal))),
    )
    expected = design.ask()
    assert all(torch.equal(copy.ask(), expected) for copy in copies)
    assert (
        "Goal: the greatest mean lift with drag <= 0.3, under errors of sd: a 0.02"
        in design.summary()
    )
    assert "and safe 9" in design.summary()


def test_a_new_goal_takes_the_place_of_a_stored_one(tmp_path):
    def opened(**options):
        return tg.SequentialDesign(BOX, outputs=OUTPUTS, checkpoint=tmp_path / "c.json", **options)

    assert opened(level={"lift": 0.5}).level
    assert not opened(objective="lift", outcome_constraints=["drag <= 1"]).level
    assert "Goal: the least drag with drag <= 1" in opened(objective="-drag").summary()
    assert "Goal" not in opened(objective="").summary()


def test_the_progress_shows_the_best_run(capsys, brief_training):
    design = tg.SequentialDesign(BOX, outputs=OUTPUTS, objective="-drag").run(wing, 4)
    assert f"best run: drag = {design.train_Y[:, 1].min():.6g}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "lift, -lift"}, "an objective twice"),
        ({"objective": ["lift", "drag", "a", "b", "a * b"]}, "at most 4 objectives"),
        ({"objective": "Lift"}, "Did you mean 'lift'"),
        ({"objective": "lift,"}, "malformed"),
        ({"objective": "2 * 3"}, "names no output"),
        ({"reliability": 0.99}, "needs something to be uncertain"),
        ({"reliability": 95, "noisy": True}, "from 0.5 to 0.99999"),
        ({"objective": None, "reliability": 0.9}, "need an `objective`"),
        ({"objective": 0}, "an output's name"),
        ({"level": {"lift": 1}}, "one goal"),
        ({"strategy": "alm"}, "needs the default strategy"),
        ({"objective": None, "outcome_constraints": ["drag <= 1"]}, "need an `objective`"),
        ({"objective": None, "tolerances": {"a": 0.1}}, "need an `objective`"),
        ({"outcome_constraints": ["a + b >= 3"]}, "None of 16,384 points"),
        ({"outcome_constraints": ["lift / a <= 1", "2 <= lift/a"]}, "No run can meet both"),
        ({"outcome_constraints": ["drag < 1"]}, "OUTPUT <= NUMBER"),
        ({"outcome_constraints": ["drag <= nan"]}, "'nan' is none of the outputs"),
        ({"outcome_constraints": ["0 <= drag <= 1"]}, "OUTPUT <= NUMBER"),
        ({"outcome_constraints": {"drag": 1}}, "as a list"),
        ({"outcome_constraints": ["drag <= 1", "drag >= 2"]}, "No run can meet both"),
        ({"outcome_constraints": ["drag <= 0"], "log_scale": ["drag"]}, "log scale"),
        ({"tolerances": {"c": 0.1}}, "continuous inputs"),
        ({"tolerances": {"a": 0}}, "positive standard deviation"),
        ({"tolerances": {"a": 5}}, "over half of its range"),
        ({"tolerances": {"n": 1}, "bounds": BOX | {"n": tg.Integer(1, 9)}}, "continuous inputs"),
        ({"bounds": {"load": stats.norm()}}, "nothing for an `objective` to choose"),
        ({"bounds": BOX | {"F": stats.norm()}, "objective": "F"}, "left to chance"),
        ({"bounds": BOX | {"F": stats.norm()}, "tolerances": {"F": 0.1}}, "continuous inputs"),
    ],
)
def test_a_wrong_goal_is_refused_before_a_file_is_made(tmp_path, options, message):
    usual = {"bounds": BOX, "outputs": OUTPUTS, "objective": "lift"}
    with pytest.raises(ValueError, match=message):
        tg.SequentialDesign(**usual | options, checkpoint=tmp_path / "c.json")
    assert not (tmp_path / "c.json").exists()
