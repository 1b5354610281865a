"""The contract of every method that takes points: the same forms, and the same refusals."""

import re

import numpy as np
import pandas
import polars
import pytest
import torch

import torchgradent as tg

MIXED = {"a": (1, 2), "n": tg.Integer(1, 4), "f": tg.Choice(["u", "v"]), "g": 9.81}
KINDS = {
    "mixed": (MIXED, {"log_scale": ["a"]}),
    "plain": ({"a": (1, 2), "n": (1, 4), "f": (0, 1)}, {}),
    "counts": ({"a": (1, 2), "n": tg.Integer(1, 4), "f": (0, 1)}, {}),
    "stationary": ({"a": (1, 2), "n": (1, 4), "f": (0, 1)}, {"model": "stationary"}),
}
X = np.array([[1.25, 2, 1], [1.75, 4, 0], [1.5, 1, 1]])


def blank(design, **options):
    return tg.SequentialDesign(design.inputs, log_scale=design.log_scale, **options)


def told(design, points):
    design = blank(design)
    design.tell(points, [0.0] * 3)
    return design.train_X


def picks(design, points):
    criterion = tg.GradEnt(design.model, 1.0)
    return tg.optimize_acqf_pareto(criterion, 3, points, generator=torch.Generator())[0]


METHODS = {
    "predict": lambda d, P: d.predict(P)["y"].mean,
    "prob_sharp": lambda d, P: d.prob_sharp(P, 1.0),
    "prob_failure": lambda d, P: d.prob_failure(P),
    "tell": told,
    "candidates": lambda d, P: blank(d, candidates=P).ask(3),
    "posterior": lambda d, P: d.model.posterior(P).mean.detach(),
    "gradient_posterior": lambda d, P: tg.gradient_posterior(d.model, P).mean,
    "estimate_threshold": lambda d, P: tg.estimate_threshold(d.model, P, rule="paper"),
    "choices": picks,
    "reference": lambda d, P: tg.ALC(d.model, P).reference,
    "X_pending": lambda d, P: tg.GradEnt(d.model, 1.0, X_pending=P)(d.train_X[:, None]),
}
CASES = [(k, m) for k in KINDS for m in METHODS if (k, m) != ("stationary", "posterior")]
DESIGNS = {}


def campaign(kind):
    if kind not in DESIGNS:
        inputs, options = KINDS[kind]
        design = tg.SequentialDesign(inputs, **options)
        points = design.ask(12)
        design.tell(
            points,
            (points[:, 0] * points[:, 1] + points[:, 2]).where(points[:, 0] < 1.9, torch.nan),
        )
        DESIGNS[kind] = design
    return DESIGNS[kind]


def columns(kind):
    levels = ["v", "u", "v"] if kind == "mixed" else X[:, 2]
    return {"f": levels, "other": ["x", "y", "z"], "n": X[:, 1], "a": X[:, 0]}


@pytest.mark.parametrize(("kind", "method"), CASES)
def test_every_form_gives_the_same(kind, method):
    design, named = campaign(kind), columns(kind)
    frame = pandas.DataFrame(named)
    expected = METHODS[method](design, torch.tensor(X))
    for points in (
        *(X, X.tolist(), X.astype("f4"), X[::-1].copy()[::-1], list(torch.tensor(X))),
        *(named, frame, polars.DataFrame(named), frame.to_dict("records"), frame.to_records()),
        frame[["a", "n", "f"]].to_numpy(),
    ):
        np.testing.assert_allclose(METHODS[method](design, points), expected, rtol=1e-9)
    with pytest.warns(UserWarning, match="taken by position"):
        np.testing.assert_allclose(
            METHODS[method](design, pandas.DataFrame(X, columns=list("pqr"))), expected
        )


GOOD = columns("mixed")
REFUSALS = [
    (GOOD | {"f": ["u", "w", "u"]}, r"'f' to be one of \['u', 'v'\], but got 'w' in row 1 of"),
    (GOOD | {"n": [1, 2, 2.5]}, "'n' to be a whole number, but got 2.5 in row 2 of"),
    (GOOD | {"a": [0, 1, 1]}, "'a' to be positive .* but got 0 in row 0 of"),
    (GOOD | {"a": [1, None, 1]}, "'a' .* but got None in row 1 of"),
    (GOOD | {"g": [9.81, 1.6, 9.81]}, "'g' to be 9.81, being a constant, but got 1.6 in row 1"),
    (GOOD | {"a": [1, 1]}, "one length"),
    (pandas.DataFrame(GOOD).rename(columns={"a": "A"}), "'a' in every row .* Rename 'A'"),
    ([{"a": 1, "n": 1, "f": "u"}, {"a": 1, "f": "u"}], "'n' .* but got nothing in row 1"),
    (X[:, :2], "n x 3, but got 3 x 2"),
    (torch.tensor(X) + torch.tensor([0, 0, 1]), r"\['u', 'v'\], as 0, 1, but got 2.0 in row 0"),
    (np.ma.masked_equal(X, 1.75), "'a' .* but got nan in row 1"),
    ("abc", "a frame, a list of dicts"),
]


@pytest.mark.parametrize(("points", "message"), REFUSALS)
def test_every_method_refuses_in_the_same_words(points, message):
    said = set()
    for method in METHODS.values():
        with pytest.raises(ValueError, match=message) as caught:
            method(campaign("mixed"), points)
        said.add(re.sub(r"`\w+`", "", str(caught.value)))
    assert len(said) == 1


@pytest.mark.parametrize("method", METHODS)
def test_a_fraction_is_refused_when_counts_are_all_that_is_special(method):
    with pytest.raises(ValueError, match="whole number"):
        METHODS[method](campaign("counts"), X + 0.1)


@pytest.mark.parametrize("method", METHODS)
def test_one_input_needs_no_dimension(method):
    design, flat = tg.SequentialDesign({"a": (0, 1)}), np.array([0.2, 0.5, 0.7])
    design.tell(np.linspace(0, 1, 6), np.linspace(0, 1, 6) ** 2)
    for points in (flat, torch.tensor(flat), pandas.Series(flat)):
        np.testing.assert_allclose(
            METHODS[method](design, points), METHODS[method](design, flat[:, None])
        )


def test_a_model_of_a_frame_matches_later_frames_by_name():
    frame = pandas.DataFrame(campaign("plain").train_X.numpy(), columns=list("anf"))
    model = tg.SingleTaskDeepGP(frame, campaign("plain").train_Y).fit()
    assert model.posterior(frame[list("fan")]).mean.equal(model.posterior(model.train_X).mean)
    assert (
        model.update(pandas.DataFrame(columns("plain")), [1, 2, 3]).train_X[-3:].tolist()
        == X.tolist()
    )
