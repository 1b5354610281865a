"""Whatever carries names is matched by them, and what is too large is refused at once."""

import csv
import threading
from collections import namedtuple

import numpy as np
import pandas
import pyarrow
import pytest
import torch

import torchgradent as tg
from tests.helpers import cliff, points
from torchgradent.adapters.sklearn import DeepGPRegressor

B = {"a": (0, 1), "b": (0, 1)}
FRAME = pandas.DataFrame({"b": [0.75], "a": [0.25]})
Reversed = namedtuple("Reversed", "b a")
FORMS = {
    "series": lambda: FRAME.iloc[0],
    "list of series": lambda: [row for _, row in FRAME.iterrows()],
    "item of iterrows": lambda: next(FRAME.iterrows()),
    "iterrows": FRAME.iterrows,
    "item of itertuples": lambda: next(FRAME.itertuples()),
    "itertuples": FRAME.itertuples,
    "named tuple": lambda: Reversed(0.75, 0.25),
    "named tuples": lambda: [Reversed(0.75, 0.25)],
    "record": lambda: FRAME.to_records(index=False)[0],
    "records": lambda: list(FRAME.to_records(index=False)),
    "structured row": lambda: np.array([(0.75, 0.25)], [("b", float), ("a", float)])[0],
    "arrow batch": lambda: pyarrow.RecordBatch.from_pandas(FRAME),
    "arrow table": lambda: pyarrow.Table.from_pandas(FRAME),
}


@pytest.fixture(scope="module")
def design():
    design = tg.SequentialDesign(B)
    design.tell(points(12), points(12)[:, 0])
    return design


@pytest.mark.parametrize("form", FORMS)
def test_points_are_matched_by_name(form, design):
    told = tg.SequentialDesign(B)
    told.tell(FORMS[form](), [1.0])
    assert told.train_X.tolist() == [[0.25, 0.75]]
    assert design.predict(FORMS[form]())["y"].mean == pytest.approx([0.25], abs=0.01)
    assert design.model.posterior(FORMS[form]()).mean.item() == pytest.approx(0.25, abs=0.01)


def test_names_that_match_nothing_are_taken_in_order_and_said(design):
    with pytest.warns(UserWarning, match="by position"):
        found = design.predict(namedtuple("Other", "p q")(0.25, 0.75))["y"].mean
    assert found == pytest.approx([0.25], abs=0.01)


@pytest.mark.parametrize("result", [Reversed(2.0, 1.0), pandas.Series({"b": 2.0, "a": 1.0})])
def test_results_are_matched_by_name(result):
    design = tg.SequentialDesign({"x": (0, 1)}, outputs=["a", "b"])
    design.run(lambda x: result, 1, progress=False)
    design.tell([[0.1]], result)
    design.tell([[0.2], [0.3]], [result, result])
    assert design.train_Y.tolist() == [[1, 2]] * 4


def test_a_row_holds_a_whole_run():
    design = tg.SequentialDesign(B)
    design.tell(FRAME.assign(y=3.0).iloc[0])
    design.tell(FRAME.assign(a=0.5, y=4.0).itertuples(index=False))
    assert (design.train_X.tolist(), design.train_Y.tolist()) == (
        [[0.25, 0.75], [0.5, 0.75]],
        [[3], [4]],
    )


def test_the_regressors_model_knows_the_names_of_its_features():
    frame = pandas.DataFrame(points(12).numpy(), columns=["a", "b"])
    regressor = DeepGPRegressor().fit(frame, frame["a"])
    assert regressor.model_.posterior(FRAME).mean.item() == pytest.approx(0.25, abs=0.01)
    assert regressor.predict(FRAME[["a", "b"]]) == pytest.approx([0.25], abs=0.01)


def test_levels_come_back_from_single_precision():
    design = tg.SequentialDesign({"a": (0, 1), "c": tg.Choice([0.1, 0.2])})
    X = design.ask(10)
    design.tell(X[:5].float(), X[:5].sum(1))
    design.tell(pandas.DataFrame(X[5:].float().numpy(), columns=["a", "c"]), X[5:].sum(1))
    assert design.train_X[:, 1].equal(X[:, 1])
    assert {run.status for run in design.runs} == {"ok"}
    frozen = design.model.freeze()
    for module in (frozen, torch.func.vmap(frozen)):
        assert module(X.float())[:, 0].tolist() == pytest.approx(X.sum(1).tolist(), abs=0.01)
    with pytest.raises(ValueError, match="one of"):
        design.predict([[0.5, 0.1001]])


def test_a_carriage_return_stays_in_its_cell(tmp_path):
    design = tg.SequentialDesign(B)
    design.tell({"a": 0.5, "b": 0.5, "y": 1, "note": "10%\r=1+1"})
    design.tell({"a": 0.1, "b": 0.5, "status": "failed", "reason": "\r=2+2"})
    design.to_csv(tmp_path / "runs.csv")
    with open(tmp_path / "runs.csv", newline="") as file:
        _, first, second = csv.reader(file)
    assert (first[-1], second[-2]) == ("10%\r=1+1", "'\r=2+2")


def test_threads_that_ask_at_once_get_different_points():
    design, barrier = tg.SequentialDesign(B), threading.Barrier(4)
    design.tell(points(12), cliff(points(12)))
    threads = [threading.Thread(target=lambda: (barrier.wait(), design.ask())) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len({run.x for run in design.runs}) == 16


def nested(depth):
    value = 1.0
    for _ in range(depth):
        value = [value]
    return value


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: tg.SequentialDesign(B, outputs=[f"y{i}" for i in range(10_001)]), "10,000"),
        (lambda: tg.SequentialDesign(B, num_initial=10**9), "20,000"),
        (lambda: tg.SequentialDesign(B, num_candidates=10**10), "10,000,000"),
        (lambda: tg.Choice(range(10**9)), "50 levels"),
        (lambda: tg.SingleTaskDeepGP(points(3), [1, 2, 3], num_imputations=10**9), "10,000"),
        (lambda: tg.SingleTaskDeepGP(points(3), [1, 2, 3], hidden_width=10**9), "100"),
        (lambda: tg.SequentialDesign(B).tell({"a": 0, "b": 0, "y": 1, "z": nested(900)}), "100"),
    ],
)
def test_a_limit_is_named(make, limit):
    with pytest.raises(ValueError, match=f"at most {limit}"):
        make()


def test_a_simulators_result_that_is_too_deep_is_kept_as_far_as_it_can_be():
    design = tg.SequentialDesign(B)
    with pytest.raises(RuntimeError, match="at most 100 deep"):
        design.run(lambda a, b: {"y": 2.0, "z": nested(900)}, 3, progress=False)
    assert [run.recorded for run in design.runs] == [{"y": 2.0}]
