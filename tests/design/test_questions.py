"""One fitted campaign is behind every answer, and a question is one class."""

import copy
import pickle
import pickletools
import warnings

import pytest
import torch

import torchgradent as tg
from tests.helpers import points
from torchgradent.charts.markup import tag
from torchgradent.design import questions
from torchgradent.design.access import ledger_of
from torchgradent.design.strategies.base import ByOutput
from torchgradent.report.page import page
from torchgradent.surrogate import fitted
from torchgradent.surrogate.door import as_fitted

BOX = {"a": (0, 1), "b": (0, 1)}
MESH = {"mesh": tg.Fidelity({"coarse": 1, "fine": 4})}


def told(box=BOX, **options):
    """A design with 24 runs at each fidelity, of which those with `b` over 0.8 have failed."""
    design = tg.SequentialDesign(box, model="stationary", **options)
    fidelities = [{"mesh": name} for name in ("coarse", "fine")] if "mesh" in box else [{}]
    design.tell(
        [
            {"a": a, "b": b, "y": None if b > 0.8 else a + b**2} | fidelity
            for a, b in points(24).tolist()
            for fidelity in fidelities
        ]
    )
    return design


class Leftmost(ByOutput):
    def pick(self, step, column, X, pending, count):
        return X[:, 0].argsort()[:count].tolist()


class LookLeft(questions.Question):
    def strategy(self, fitted):
        return Leftmost()

    def summary(self, fitted, has_model):
        yield f"Looking left, over {fitted.space.dim} inputs"

    def sections(self, fitted):
        yield "Left", lambda: iter([tag("h2", "What lies to the left")])


@pytest.mark.parametrize("box", [BOX, BOX | MESH], ids=["plain", "fidelities"])
def test_a_new_question_needs_only_its_class_and_its_entry(box, monkeypatch):
    monkeypatch.setattr(questions, "QUESTIONS", (LookLeft, *questions.QUESTIONS))
    design = told(box, feasible=lambda a, b, mesh=None: b > 0.2)
    rows = design.suggest(3)
    assert all(row["a"] < 0.1 and 0.2 < row["b"] < 0.9 for row in rows)
    assert "Looking left, over 2 inputs" in design.summary()
    assert "What lies to the left" in page(design, "campaign")


def test_the_map_of_failures_is_fitted_once_for_all_answers(monkeypatch):
    fits, fit = [], fitted.failure_map
    monkeypatch.setattr(fitted, "failure_map", lambda *given: fits.append(1) or fit(*given))
    design = told()
    design.summary()
    (row,) = design.suggest()
    design.prob_failure(points(5))
    with pytest.warns(UserWarning, match="fails"):
        tg.analysis.exceedance(design, 1.0)
    assert len(fits) == 1
    design.tell([row | {"y": None}])
    design.prob_failure(points(5))
    assert len(fits) == 2


def test_a_fitted_campaign_does_not_change_with_its_design():
    design, X = told(), points(5, seed=1)
    before = as_fitted(design)
    mean = before.predict(X)["y"].mean
    design.tell([{"a": 0.5, "b": 0.5, "y": 9.0}])
    assert (design.predict(X)["y"].mean != mean).all()
    assert (before.predict(X)["y"].mean == mean).all()
    assert len(before.record.runs) == 24


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
def test_a_pickled_design_goes_on_as_the_original_does(duplicate):
    design, X = told(BOX | MESH, level=0.7), points(5, seed=1)
    design.ask()
    design.label = "a subclass's or a user's own"
    mean = design.predict(X)["y"].mean
    twin = duplicate(design)
    assert twin.label == design.label and twin.runs == design.runs
    assert twin.predict(X)["y"].mean == pytest.approx(mean, abs=1e-9)
    torch.testing.assert_close(twin.ask(2), design.ask(2))


def test_a_pickled_design_names_no_class_but_its_own():
    design = told(BOX | MESH)
    design.ask()
    opcodes = pickletools.genops(pickle.dumps(design, protocol=2))
    names = {name for opcode, name, _ in opcodes if opcode.name == "GLOBAL"}
    ours = {name for name in names if name.startswith("torch")}
    assert ours == {"torchgradent.design.sequential_design SequentialDesign"}


def test_the_report_answers_each_question_when_an_input_is_a_choice():
    box = {"a": (0, 1), "kind": tg.Choice(["thin", "thick"])}
    design = tg.SequentialDesign(box, model="stationary", objective="y")
    design.tell(
        [
            {"a": a, "kind": kind, "y": a + 3 * (kind == "thick")}
            for a in (0.1, 0.3, 0.5, 0.7, 0.9)
            for kind in ("thin", "thick")
        ]
    )
    ledger_of(design).keep_measurements({"observations": [{"y": 3.5}], "sd": {"y": 0.05}})
    text = page(design, "campaign")
    assert "The best setting gives y = 3.9" in text
    assert "thin 0%, thick 100%" in text


def test_the_report_says_what_it_cannot_answer_while_an_output_is_missing():
    design = tg.SequentialDesign(BOX, outputs=["y", "z"], model="stationary", objective="z")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        design.tell([{"a": a, "b": b, "y": a + b, "z": None} for a, b in points(12).tolist()])
        text = page(design, "campaign")
    assert "No run has it" in text and "Sensitivity needs each output" in text
    assert "The best setting gives" not in text


def test_a_low_fidelity_with_no_runs_has_no_prediction():
    design = tg.SequentialDesign(BOX | MESH, model="stationary")
    design.tell([{"a": a, "b": b, "mesh": "fine", "y": a + b} for a, b in points(12).tolist()])
    with pytest.raises(RuntimeError, match="coarse"):
        design.predict({"a": [0.5], "b": 0.5, "mesh": "coarse"})
