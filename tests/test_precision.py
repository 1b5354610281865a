"""A network in a lower precision states its true gap, and warns if rounding has spoilt it."""

import copy
import json
import math
import pickle
from functools import cache

import onnxruntime
import pytest
import torch

import torchgradent as tg
from tests.helpers import points

SPOILT = "lower precision has spoilt"
# Each has the lower bound of an input whose width is 100, and an output's offset and amplitude.
SCALES = {
    "plain": (0, 0, 1),
    "far input": (1e9, 0, 1),
    "far output": (0, -210000, 0.05),
    "huge output": (0, 0, 1e40),
    "tiny output": (0, 0, 1e-24),
}
ROADS = {
    "float": lambda small: small.float(),
    "to": lambda small: small.to(torch.float32),
    "type": lambda small: small.type(torch.float32),
    "parent": lambda small: torch.nn.Sequential(small).to("cpu", torch.float32)[0],
    "and back": lambda small: small.float().double(),
}
pytestmark = pytest.mark.usefixtures("brief_training")


@cache
def _distilled(kind):
    lower, offset, amplitude = SCALES[kind]
    design = tg.SequentialDesign({"a": (lower, lower + 100)}, model="stationary")
    a = torch.linspace(0, 100, 12, dtype=torch.float64)
    design.tell(lower + a[:, None], offset + amplitude * (a / 20).sin())
    return tg.distill(design, progress=False), design.model.freeze()


def network(kind):
    return copy.deepcopy(_distilled(kind)[0])


def box(kind):
    return SCALES[kind][0] + 100 * points(2000, 1)


def true_gap(kind, found):
    emulated = _distilled(kind)[1](box(kind))
    return ((found - emulated).square().mean().sqrt() / (emulated.max() - emulated.min())).item()


@pytest.mark.parametrize("road", ROADS)
@pytest.mark.parametrize("kind", ["far input", "far output"])
def test_every_road_to_float32_warns_with_the_true_gap(kind, road):
    with pytest.warns(UserWarning, match=rf"{SPOILT}.* gap for 'y' is [\d.]+%") as caught:
        small = ROADS[road](network(kind))
    assert len(caught) == 1
    gap = true_gap(kind, small(box(kind)))
    assert small.gap == small.facts["gap"]["y"] > 10 * network(kind).gap
    if road == "and back":  # The arithmetic is exact again, but the constants are not.
        assert small.gap >= gap
    else:
        assert small.gap == pytest.approx(gap, rel=0.1)


@pytest.mark.parametrize("kind", ["tiny output", "huge output"])
def test_values_beyond_float32s_range_warn(kind):
    with pytest.warns(UserWarning, match="variance of 'y' is wrong"):
        small = network(kind).float()
    assert math.isfinite(small.gap) and (small.gap > 0.5) == (kind == "huge output")


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_warns_of_a_plain_network(dtype):
    with pytest.warns(UserWarning, match=SPOILT):
        small = network("plain").to(dtype)
    assert small.gap == pytest.approx(true_gap("plain", small(box("plain"))), rel=0.2)


def test_a_plain_network_is_as_good_in_float32_even_under_autocast():
    state = torch.get_rng_state()
    small = network("plain").float()
    assert torch.get_rng_state().equal(state)
    assert small.gap == pytest.approx(network("plain").gap, rel=0.01)
    expected = small(box("plain"))
    with torch.autocast("cpu", torch.bfloat16):
        assert small(box("plain")).equal(expected)


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("kind", ["far input", "far output"])
def test_a_rounded_state_warns(kind, assign):
    small = network(kind)
    state = {k: v.float() if v.is_floating_point() else v for k, v in small.state_dict().items()}
    with pytest.warns(UserWarning, match=SPOILT):
        small.load_state_dict(state, assign=assign)
    assert small.gap > 0.7 * true_gap(kind, small(box(kind)))


def test_a_pickle_that_left_the_rounding_out_warns_and_predicts_what_it_did():
    small = network("far input")
    torch.nn.Module._apply(small, lambda t: t.float() if t.is_floating_point() else t)
    with pytest.warns(UserWarning, match=SPOILT):
        opened = pickle.loads(pickle.dumps(small))
    found = opened(box("far input"))
    assert found.equal(small(box("far input")))
    assert opened.gap == pytest.approx(true_gap("far input", found), rel=0.1)
    assert pickle.loads(pickle.dumps(opened)).gap == opened.gap


def test_an_export_warns_again_and_states_the_true_gap(tmp_path):
    with pytest.warns(UserWarning, match=SPOILT):
        small = network("far input").float()
    with pytest.warns(UserWarning, match=SPOILT):
        tg.export(small, tmp_path / "a.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    mean = torch.from_numpy(session.run(None, {"X": box("far input").float().numpy()})[0])
    stated = json.loads(session.get_modelmeta().custom_metadata_map["gap"])
    assert stated["y"] == pytest.approx(true_gap("far input", mean), rel=0.1)
    with pytest.warns(UserWarning, match=SPOILT):
        tg.export(small.double(), tmp_path / "a.c")


def test_a_map_of_failures_that_moves_warns():
    design = tg.SequentialDesign({"a": (1e9, 1e9 + 100)}, model="stationary")
    design.tell([{"a": 1e9 + a, "y": math.nan if a > 60 else a} for a in range(0, 101, 5)])
    small = tg.distill(design, progress=False)
    with pytest.warns(UserWarning, match="`prob_failure` has moved"):
        small.float()


def test_onnx_refuses_bfloat16(tmp_path):
    with pytest.warns(UserWarning, match=SPOILT):
        small = network("plain").bfloat16()
    with pytest.raises(ValueError, match="bfloat16"):
        tg.export(small, tmp_path / "a.onnx")
