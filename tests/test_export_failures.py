"""The network and every export say where the simulator probably fails, as the design does."""

import copy
import ctypes
import json
import math
import os
import pickle
import subprocess
import sys

import fmpy
import numpy as np
import onnx
import onnxruntime
import pytest
import torch

import torchgradent as tg
from tests.compiling import STRICT, needs, run
from tests.helpers import points
from tests.networks import distilled, told
from tests.stored import Stored
from tests.test_frozen import OLDEST_RUNTIME

INVALID = [[math.nan, 1, 2, 0], [0.5, 0, 2, 0], [0.5, 1, 2, 0.5], [0.5, 1, math.inf, 0]]
pytestmark = pytest.mark.usefixtures("brief_training")


def assert_agrees(found, expected):
    found = np.asarray(found)
    assert np.sqrt(np.mean((found - expected) ** 2)) < 0.02
    is_clear = abs(expected - 0.5) > 0.1
    assert np.mean((found > 0.5)[is_clear] != (expected > 0.5)[is_clear]) < 0.003


def head_of(path):
    return " ".join(path.read_text().replace("\n *", " ").replace("\n!", " ").split())


@pytest.fixture(scope="module")
def design():
    def solver(a, Re, n, fluid):
        if a + 0.15 * math.log10(Re) + 0.02 * n > (0.7 if fluid == "oil" else 1.2):
            return {"lift": math.nan, "wake": math.nan}
        return {"lift": a + n, "wake": [a, math.log(Re)]}

    inputs = {"a": (0, 1), "Re": (0.01, 100), "n": tg.Integer(1, 4)}
    inputs["fluid"] = tg.Choice(["air", "oil"])
    return told(inputs, solver, 80, "deep", outputs=["lift", "wake"], log_scale=["Re"])


@pytest.fixture(scope="module")
def small(design):
    return distilled(design)


@pytest.fixture(scope="module")
def X():
    """A thousand points in the box, then one outside it, then four that are not valid."""
    U = points(1000, 4, seed=3)
    inside = [U[:, 0], 0.01 * 1e4 ** U[:, 1], (1 + 3 * U[:, 2]).round(), U[:, 3].round()]
    return torch.cat([torch.stack(inside, 1), U.new_tensor([[5, 100, 4, 1], *INVALID])])


def assert_as_the_network(found, small, X):
    np.testing.assert_allclose(found[:-4], small.prob_failure(X[:-4]), atol=1e-9)
    assert np.isnan(found[-4:]).all()


def test_the_network_agrees_with_the_design(design, small, X):
    expected = design.prob_failure(X[:1000])
    assert 0.1 < np.mean(expected > 0.5) < 0.5
    assert_agrees(small.prob_failure(X[:1000]), expected)
    assert small.facts["failures"]["share"] == pytest.approx(np.mean(expected > 0.5), abs=0.03)
    assert small.prob_failure(X[1000]) == small.prob_failure(X.new_tensor([1, 100, 4, 1])) > 0.5


def test_it_takes_points_as_the_means_do(small, X):
    expected = small.prob_failure(X[:6])
    assert small.prob_failure(X[:6].view(2, 3, 4)).equal(expected.view(2, 3))
    assert small.prob_failure(X[:6].float()).dtype == torch.float32
    assert pickle.loads(pickle.dumps(small)).prob_failure(X[:6]).equal(expected)
    assert_as_the_network(torch.vmap(small.prob_failure)(X).numpy(), small, X)
    with pytest.raises(ValueError, match="positive"):
        small.prob_failure(X[-3])


def test_states_pass_between_networks_with_and_without_a_map(small, X):
    earlier = {k: v for k, v in small.state_dict().items() if not k.startswith("failure")}
    other = copy.deepcopy(small)
    other.mean_0.zero_()
    other.load_state_dict(earlier)
    assert other(X[:9]).equal(small(X[:9]))
    assert other.prob_failure(X[:9]).equal(small.prob_failure(X[:9]))
    facts = {k: v for k, v in small.facts.items() if k != "failures"}
    unmapped = type(small)(
        small._reader, {k: 0 * v if v.is_floating_point() else v for k, v in earlier.items()}, facts
    )
    unmapped.load_state_dict(small.state_dict())
    assert unmapped(X[:9]).equal(small(X[:9]))


def test_scattered_failures_are_no_region():
    draws = iter(np.random.default_rng(0).permutation(80))
    design = told(
        dict.fromkeys("ab", (0, 1)), lambda a, b: {"y": math.nan if next(draws) < 5 else a + b}, 80
    )
    test = points(2000, seed=5)
    found = distilled(design).prob_failure(test)
    assert_agrees(found, design.prob_failure(test))
    assert found.mean() > 0.01 and (found > 0.5).double().mean() < 0.01


@pytest.mark.parametrize("kind", ["eight inputs", "an optimum"])
def test_harder_maps(kind):
    def solver(a, b, **others):
        return {"y": math.nan if (a - 0.7) ** 2 + (b - 0.7) ** 2 < 0.09 else a + b}

    names = "abcdefgh" if kind == "eight inputs" else "ab"
    goal = {"objective": "y"} if kind == "an optimum" else {}
    design = told(dict.fromkeys(names, (0, 1)), solver, 128, **goal)
    test = torch.cat([points(2000, len(names), seed=5), design.train_X])
    expected = design.prob_failure(test)
    assert (expected > 0.5).any()
    assert_agrees(distilled(design).prob_failure(test), expected)


def test_with_a_fidelity_it_is_the_map_of_the_highest():
    design = tg.SequentialDesign({"a": (0, 1), "mesh": tg.Fidelity({"coarse": 1, "fine": 4})})
    grid = np.linspace(0, 1, 21).tolist()
    coarse = [{"a": a, "mesh": "coarse", "y": math.nan if a < 0.3 else a + 1} for a in grid]
    fine = [{"a": a, "mesh": "fine", "y": math.nan if a > 0.7 else a} for a in grid]
    design.tell(fine + coarse[::-1])
    test = points(200, 1)
    found = distilled(design).prob_failure(test)
    assert_agrees(found, design.prob_failure({"a": test[:, 0], "mesh": "fine"}))
    assert (found[test[:, 0] < 0.3] < 0.5).all() and (found[test[:, 0] > 0.85] > 0.5).all()


def test_a_poor_map_warns(design, monkeypatch):
    monkeypatch.setattr("torchgradent.distilling.failures.STEPS", 2)
    with pytest.warns(UserWarning, match="failed run departs from the design's by 0"):
        distilled(design)


def from_c(small, X, folder):
    tg.export(small, folder / "foil.c")
    flags = ["-std=c99", *STRICT, "-shared", "-fPIC", "-include", "foil.h"]
    run("cc", *flags, "foil.c", "-o", "foil.so", "-lm", cwd=folder)
    library = ctypes.CDLL(str(folder / "foil.so"))
    library.foil_prob_failure.restype = ctypes.c_double
    codes = [library.foil(x.ctypes, np.zeros(9).ctypes, None) for x in X.numpy()]
    return codes, np.array([library.foil_prob_failure(x.ctypes) for x in X.numpy()])


@needs["cc"]
def test_c_gives_it_and_keeps_its_return_codes(small, X, tmp_path):
    codes, found = from_c(small, X, tmp_path)
    assert_as_the_network(found, small, X)
    assert codes == [0] * 1000 + [1] * 5
    for file in ("foil.c", "foil.h"):
        assert "Only foil_prob_failure tells" in head_of(tmp_path / file)
        assert "feasible=" in head_of(tmp_path / file)


@needs["cc"]
def test_with_no_failures_it_is_zero(tmp_path):
    small = distilled(told(dict.fromkeys("ab", (0, 1)), lambda a, b: {"y": a + b}, 8))
    assert not from_c(small, points(9), tmp_path)[1].any()
    assert not small.prob_failure(points(9)).any()
    assert "knew of no failures" in head_of(tmp_path / "foil.h")


@needs["gfortran"]
def test_fortran(small, X, tmp_path):
    tg.export(small, tmp_path / "foil.f90")
    (tmp_path / "main.f90").write_text(
        f"""program main
  use foil_module
  implicit none
  double precision :: x(4)
  integer :: i
  do i = 1, {len(X)}
    read *, x
    print '(es26.16e3)', foil_prob_failure(x)
  end do
end program
"""
    )
    run("gfortran", "-std=f2008", *STRICT, "-fcheck=all", "foil.f90", "main.f90", cwd=tmp_path)
    rows = "\n".join(" ".join(map(repr, x)) for x in X.tolist())
    assert_as_the_network(np.loadtxt(run("./a.out", cwd=tmp_path, input=rows).split()), small, X)
    assert "feasible=" in head_of(tmp_path / "foil.f90")


@needs["cc"]
def test_fmu(small, X, tmp_path):
    tg.export(small, path := tmp_path / "foil.fmu")
    described = fmpy.read_model_description(path)
    last = described.modelVariables[-1]
    assert last.name == "prob_failure" and "feasible=" in described.description
    unit = fmpy.instantiate_fmu(fmpy.extract(path, tmp_path / "open"), described)
    found = []
    for x in X.tolist():
        unit.setReal(range(4), x)
        found += unit.getReal([last.valueReference])
    assert_as_the_network(np.array(found), small, X)
    edge = X[abs(np.array(found[:1000]) - 0.5).argmin()]
    unit.setReal(range(4), edge.tolist())
    slopes = [unit.getDirectionalDerivative([last.valueReference], [i], [1])[0] for i in (0, 1)]
    expected = torch.autograd.functional.jacobian(small.prob_failure, edge)
    assert slopes == pytest.approx(expected[:2].tolist(), rel=1e-5)
    unit.freeInstance()


@pytest.mark.parametrize("is_exact", [False, True])
def test_onnx_has_a_third_output_only_on_request(design, small, X, is_exact, tmp_path):
    results = []
    X = X[-205:]
    for wanted in (False, True):
        tg.export(design if is_exact else small, path := tmp_path / "a.onnx", prob_failure=wanted)
        onnx.checker.check_model(path, full_check=True)
        session = onnxruntime.InferenceSession(path)
        results.append(session.run(None, {"X": X.numpy()}))
        scope = json.loads(session.get_modelmeta().custom_metadata_map["scope"])
        assert "feasible=" in scope and ("prob_failure=True" in scope) != wanted
    *moments, found = results[1]
    np.testing.assert_array_equal(moments, results[0])
    assert_agrees(found[:200], design.prob_failure(X[:200]))
    assert found[200] > 0.5 and np.isnan(found[-4:]).all()
    if OLDEST_RUNTIME.exists():
        script = "import onnxruntime; onnxruntime.InferenceSession('a.onnx')"
        paths = os.environ | {"PYTHONPATH": str(OLDEST_RUNTIME)}
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=paths, check=True)


@needs["cc"]
@pytest.mark.parametrize("origin", ["model", "earlier release"])
def test_what_has_no_map_says_so_and_offers_none(origin, design, tmp_path):
    stored = Stored("format_3").unpickled("network_choices")
    small = distilled(design.model) if origin == "model" else stored
    with pytest.raises(ValueError, match="no map of failures"):
        small.prob_failure(torch.ones(len(small.facts["inputs"])))
    for file in ("a.c", "a.f90", "a.fmu", "a.onnx"):
        with pytest.raises(ValueError, match="no map of failures"):
            tg.export(small, tmp_path / file, prob_failure=True)
        tg.export(small, tmp_path / file)
    for file in ("a.c", "a.h", "a.f90"):
        assert "no map of failures" in head_of(tmp_path / file)
        assert "prob_failure" not in head_of(tmp_path / file)
    described = fmpy.read_model_description(tmp_path / "a.fmu")
    assert "no map of failures" in described.description
    assert described.modelVariables[-1].name == "outside"
    assert b"no map of failures" in (tmp_path / "a.onnx").read_bytes()
