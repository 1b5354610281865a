"""Pandas series and frames that are given side by side are matched by their indexes."""

import pandas as pd
import pytest

import torchgradent as tg

BOX = {"a": (0, 1), "b": (0, 1)}
RUNS = pd.DataFrame({"a": [0.9, 0.1, 0.5], "b": [0.2, 0.3, 0.7]}).eval("y = a + b")
SORTED = RUNS.sort_values("a")


def is_right(design):
    return design.to_frame().eval("y == a + b").tolist() == [True] * 3


@pytest.mark.parametrize("Y", [RUNS["y"], RUNS[["y"]], {"y": RUNS["y"]}])
def test_results_follow_their_points(Y):
    design = tg.SequentialDesign(BOX)
    with pytest.warns(UserWarning, match="matched by index"):
        design.tell(SORTED[["a", "b"]], Y)
    assert is_right(design)


def test_the_columns_of_a_dict_follow_the_first():
    design = tg.SequentialDesign(BOX)
    design.tell({"a": SORTED["a"], "b": RUNS["b"], "y": RUNS["y"]})
    assert is_right(design)


def test_a_new_series_beside_other_labels_goes_by_position():
    design = tg.SequentialDesign(BOX)
    design.tell(SORTED[["a", "b"]].set_axis([2, 5, 9]), pd.Series(SORTED["y"].to_numpy()))
    assert is_right(design)


def test_a_model_matches_its_outputs_by_index_and_its_bounds_by_name():
    bounds = pd.DataFrame({"b": [0, 2], "a": [0, 1]})
    data = tg.SingleTaskDeepGP(SORTED[["a", "b"]], RUNS["y"], bounds=bounds).data
    assert data.Y[:, 0].tolist() == SORTED["y"].tolist()
    assert data.bounds.tolist() == [[0, 0], [1, 2]]
