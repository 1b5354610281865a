"""Formulas as objectives and constraints."""

import math

import numpy as np
import pytest

import torchgradent as tg
from tests.helpers import points

INPUTS = {"a": (1, 2), "T (K)": (1, 3), "n": tg.Choice([2, 5]), "g": 9.81, "kind": "steel"}
OUTPUTS = ["lift", "drag", "lift/drag", "wake", "max"]
ROW = {"a": 1.5, "T (K)": 2.0, "n": 5, "lift": 3.0, "drag": 0.25, "lift/drag": 7.0, "max": 4.0}


def one_run(objective, **options):
    design = tg.SequentialDesign(INPUTS, outputs=OUTPUTS, objective=objective, **options)
    design.tell([ROW | {"wake": [1.0, -6.0, 2.0]}])
    return design


@pytest.mark.parametrize(
    ("text", "name", "value"),
    [
        ("lift / drag", None, 12),
        ("lift/drag", None, 7),
        ("2*lift/drag", None, 14),
        ("-lift/drag", "lift/drag", 7),
        ("-a * T (K)", "a * T (K)", 3),
        ("-(a + lift)", "a + lift", 4.5),
        ("-(a + 1) * (a - 1)", "(a + 1) * (a - 1)", 1.25),
        ("-a + lift", None, 1.5),
        ("-a^2", "a^2", 2.25),
        ("2**-a * 1e1 + .5", None, 10 * 2**-1.5 + 0.5),
        ("n * g / pi", None, 5 * 9.81 / math.pi),
        ("sqrt(drag) + log(lift) - exp(a) + abs(wake[1])", None, 6.5 + math.log(3) - math.exp(1.5)),
        ("max(wake) + min(wake) * mean(wake)", None, 8),
        ("max(abs(wake - a))", None, 7.5),
        ("max(max, lift, 3.5) - min(a, drag)", None, 3.75),
    ],
)
def test_a_formula_means_what_it_says(text, name, value):
    assert one_run(text).best().objectives == {name or text: pytest.approx(value)}


@pytest.mark.parametrize(
    ("constraint", "is_met"),
    [
        ("lift >= 2 * a", True),
        ("lift <= a", False),
        ("3 <= lift / a", False),
        ("wake / a <= 1.5", True),
        ("abs(wake) <= 5", False),
        ("log(drag - 1) <= 5", False),
        ("1 / (lift - 3) >= 0", False),
    ],
)
def test_a_constraint_holds_all_along_a_curve_and_only_where_it_has_a_value(constraint, is_met):
    summary = one_run("lift", outcome_constraints=[constraint]).summary()
    assert ("Best: " in summary) == is_met


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "'__import__' is none of the outputs"),
        ("lift.real", "'real' is none"),
        ("lift if a else drag", "'if' is none"),
        ("_0", "'_0' is none"),
        ("sin(a)", "'sin' is none"),
        ("Lift / drag", "Did you mean 'lift'"),
        ("lift % 2", "but not '%'"),
        ("lift // 2", "A formula has"),
        ("2 lift", "malformed"),
        ("lift(a)", "A formula has"),
        ("(lift, a) * 2", "A formula has"),
        ("sqrt(a, lift)", "can't take 2"),
        ("mean(a)", "needs a curve"),
        ("a[0]", "Only an output takes an index"),
        ("wake[-1]", "whole number from 0"),
        ("kind * 2", "not numbers"),
        ("lift / (2 - 2)", "divides by zero"),
        ("lift * sqrt(-1)", "not a finite number"),
        ("lift * 9**9**9**9", "the limit is 100"),
        ("lift * (99**99)**99", "not a finite number"),
        ("(" * 900 + "a" + ")" * 900, "nested over 100"),
        ("-" * 1500 + "a", "nested over 100"),
        ("a + " * 10**5 + "a", "over 2,000 characters"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_no_formula_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        tg.SequentialDesign(INPUTS, outputs=OUTPUTS, objective=text)


@pytest.mark.parametrize(
    ("text", "message"),
    [("2 * wake", "is a curve"), ("mean(lift)", "needs a curve"), ("wake[3] + 1", "curve of 3")],
)
def test_a_wrong_shape_is_refused_once_a_run_shows_it(text, message):
    with pytest.raises(ValueError, match=message):
        one_run(text).best()


def test_a_ratio_is_optimised_through_its_parts():
    def wing(a, b):
        return {"lift": a - 0.5 * (a > 0.6 + 0.2 * b), "drag": 0.2 + 0.1 * a**2 + (b - 0.4) ** 2}

    design = tg.SequentialDesign(
        {"a": (0, 1), "b": (0, 1)}, outputs=["lift", "drag"], objective="lift / drag"
    )
    best = design.run(wing, 28, progress=False).best()
    true = max(own["lift"] / own["drag"] for own in (wing(*x) for x in points(4096).tolist()))
    assert best.objectives["lift / drag"] > 0.98 * true


def test_no_run_is_spent_beyond_a_constraint_on_the_inputs(brief_training):
    design = tg.SequentialDesign(
        {"a": (0, 1), "b": (0, 1)},
        objective="-a * b - a",
        outcome_constraints=["a + b >= 1.2", "y >= 0.5"],
    )
    best = design.run(lambda a, b: a, 18, progress=False).best()
    assert (design.train_X.sum(1) >= 1.2).all()
    assert np.allclose([*best.inputs.values()], [0.5, 0.7], atol=0.02)
