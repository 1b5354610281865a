"""Named inputs, counts, choices and constants."""

import math
from collections import Counter
from functools import partial

import numpy as np
import pytest
import torch

import torchgradent as tg

QUIET = {"progress": False}
INPUTS = {
    "T": (420, 720),
    "g": 9.81,
    "passes": tg.Integer(1, 5),
    "fluid": tg.Choice(["water", "ammonia", "CO2"]),
}


def boiler(T, g, passes, fluid):
    return math.tanh((T - 500 - 20 * len(fluid)) / 20) + 0.02 * g * passes


def test_a_simulator_is_called_by_name_with_plain_values():
    calls, design = [], tg.SequentialDesign(INPUTS)
    design.run(lambda **given: calls.append(given) or boiler(**given), 18, **QUIET)
    assert {tuple(map(type, call.values())) for call in calls} == {(float, float, int, str)}
    assert Counter(call["fluid"] for call in calls[:15]) == dict.fromkeys(INPUTS["fluid"].levels, 5)
    assert Counter(call["passes"] for call in calls[:15]) == dict.fromkeys(range(1, 6), 3)
    assert design.to_frame()[list(INPUTS)].to_dict("records") == calls
    assert (design.names, design.inputs) == (("T", "passes", "fluid"), INPUTS)


@pytest.mark.parametrize(
    ("inputs", "simulator", "by_name"),
    [
        ("ab", lambda b, a: a, True),
        ("ab", lambda a, b=None: a, True),
        ("ab", lambda *, a, b, c=3: a, True),
        ("ab", lambda a, **rest: a, False),
        ("ab", partial(lambda k, a, b: a, 2), True),
        ("a", lambda **given: given["a"], True),
        ("a", lambda a: a, False),
        ("ab", lambda x, scale=2: x, False),
        ("ab", lambda *args, **kwargs: args[0], False),
    ],
)
def test_which_simulators_are_called_by_name(inputs, simulator, by_name):
    design = tg.SequentialDesign(dict.fromkeys(inputs, (0, 1))).run(simulator, 1, **QUIET)
    (run,) = design.runs
    assert run.y == (run.x[0] if by_name or len(inputs) == 1 else run.x)


def test_the_order_of_the_levels_changes_nothing():
    frames = [
        tg.SequentialDesign(INPUTS | {"fluid": tg.Choice(levels)})
        .run(boiler, 17, **QUIET)
        .to_frame()
        for levels in (["water", "ammonia", "CO2"], ["CO2", "water", "ammonia"])
    ]
    assert frames[0].equals(frames[1])


def test_levels_that_are_numbers_stand_for_themselves_in_arrays():
    design = tg.SequentialDesign({"x": (0, 1), "mesh": tg.Choice([2, 1, 40])})
    design.run(lambda x: x[0] + x[1], 12, **QUIET)
    assert set(design.train_X[:, 1].tolist()) == {1, 2, 40}
    by_name, by_array = design.predict({"x": 0.5, "mesh": 2}), design.predict([[0.5, 2]])
    assert by_name["y"].mean == by_array["y"].mean == pytest.approx(2.5, abs=0.5)


def test_a_choice_has_no_slope_and_the_other_slopes_are_autograds():
    design = tg.SequentialDesign(INPUTS, log_scale=["T", "passes"]).run(boiler, 16, **QUIET)
    X = design.train_X[:4].clone().requires_grad_()
    (expected,) = torch.autograd.grad(design.model.posterior(X).mean.sum(), X)
    ours = tg.gradient_posterior(design.model, X)
    torch.testing.assert_close(ours.mean, expected, rtol=1e-5, atol=1e-8)
    assert (ours.variance[:, 2] == 0).all()


FINITE = {"n": tg.Integer(1, 7), "on": tg.Choice([True, False])}


@pytest.mark.parametrize("strategy", ["default", "alm"])
def test_a_finite_space_is_run_once_over_and_then_says_so(strategy):
    calls, design = [], tg.SequentialDesign(FINITE, strategy=strategy)
    with pytest.warns(UserWarning, match="used up"):
        design.run(lambda n, on: calls.append((n, on)) or (None if n == 2 else n * on), 30, **QUIET)
    assert sorted(calls) == [(n, on) for n in range(1, 8) for on in (False, True)]
    with pytest.raises(ValueError, match="used up: 0 of its 14"):
        design.ask()


def test_a_noisy_simulator_may_be_sent_a_point_again():
    design, rng = tg.SequentialDesign(FINITE, noisy=True), np.random.default_rng(0)
    rows = design.suggest(28)
    assert set(Counter(tuple(row.values()) for row in rows).values()) == {2}
    design.tell([row | {"y": row["n"] + rng.normal(0, 0.5)} for row in rows])
    design.run(lambda n, on: n + rng.normal(0, 0.5), 31, **QUIET)
    assert [run.status for run in design.runs] == ["ok"] * 31


def test_feasible_is_called_by_name_and_a_pool_may_be_rows():
    design = tg.SequentialDesign(INPUTS, feasible=lambda T, g, passes, fluid: fluid != "CO2")
    assert {row["fluid"] for row in design.suggest(20)} == {"water", "ammonia"}
    pool = tg.SequentialDesign(INPUTS).suggest(5)
    assert sorted(map(str, tg.SequentialDesign(INPUTS, candidates=pool).suggest(5))) == sorted(
        map(str, pool)
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tg.Integer(1.5, 3), "whole numbers"),
        (lambda: tg.Integer(3, 3), "lower < upper"),
        (lambda: tg.Choice("abc"), "in a list"),
        (lambda: tg.Choice(["a", "a"]), "different levels"),
        (lambda: tg.Choice([[1], [2]]), "each text"),
        (lambda: tg.SequentialDesign({"f": ["a", "b"]}), "'f' to be .* tg.Choice"),
        (lambda: tg.SequentialDesign({"g": 9.81}), "1 to 100 inputs"),
        (lambda: tg.SequentialDesign({"f": tg.Choice(range(99))}), "at most 50 levels"),
        (lambda: tg.SequentialDesign(INPUTS, log_scale=["fluid"]), "'fluid' .* no scale"),
        (lambda: tg.SequentialDesign(INPUTS, outputs=["T"]), "'T' names two"),
        (lambda: tg.SequentialDesign(INPUTS, outputs=[]), "list of names"),
        (lambda: tg.SequentialDesign(INPUTS, outputs=["a", "b"], threshold=1), "name: slope"),
        (lambda: tg.SequentialDesign(INPUTS, noisy="yes"), "True or False"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_levels_get_scales_of_their_own_only_if_they_differ(tmp_path):
    inputs = {"x": (0, 1), "f": tg.Choice(["small", "large"])}
    for gain, scaled in ((1, False), (1000, True)):
        design = tg.SequentialDesign(inputs, log_scale=[])

        def simulator(x, f, gain=gain):
            return math.tanh(8 * (x - 0.5)) * (gain if f == "large" else 1)

        design.run(simulator, 16, **QUIET).save(tmp_path / "c.json")
        assert (design.model.scales is not None) == scaled
        rows = [{"x": x, "f": f} for x in (0.2, 0.45, 0.8) for f in ("small", "large")]
        for other in (design, tg.SequentialDesign.load(tmp_path / "c.json")):
            assert other.predict(rows)["y"].mean == pytest.approx(
                [simulator(**r) for r in rows], rel=0.2
            )
        X = design.train_X[:4].clone().requires_grad_()
        mean = design.model.posterior(X).mean
        torch.testing.assert_close(mean, design.train_Y[:4], rtol=0.05, atol=0.05)
        (expected,) = torch.autograd.grad(mean.sum(), X)
        torch.testing.assert_close(
            tg.gradient_posterior(design.model, X).mean, expected, rtol=1e-4, atol=1e-6
        )
        assert design.leave_one_out().error < 0.1


def test_choices_alone_are_nowhere_sharp():
    design = tg.SequentialDesign({"f": tg.Choice(list("abc")), "g": tg.Choice([None, 1.5, "x"])})
    design.run(lambda f, g: ord(f) + len(str(g)), 7, **QUIET)
    assert not design.prob_sharp(design.to_frame()).any()
