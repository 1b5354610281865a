"""`freeze` and `export` give what `predict` does."""

import copy
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import RQKernel
from torch.func import jacrev, vmap

import torchgradent as tg
from tests.helpers import LOWER, WIDTH, assert_close, cliff, points, stock_gp

pytestmark = pytest.mark.usefixtures("brief_training")
OLDEST_RUNTIME = Path(__file__).parents[1] / ".venv" / "oldest-onnxruntime"
TEST = LOWER + WIDTH * points(40, seed=1)
INPUTS = {"P": (1e5, 1e7), "n": tg.Integer(1, 4), "f": tg.Choice(["b", "a", None]), "g": 9.81}


def boiler(P, n, f, g):
    front = np.tanh(4 * np.log10(P) - 23 - n / 2) + 2
    return {
        "density": front**3 * 9 ** len(str(f)),
        "wake": [n, front, 1.5],
        "noise": np.sin(P / 3e6),
    }


@pytest.fixture(scope="module")
def design():
    design = tg.SequentialDesign(
        INPUTS, outputs=["density", "wake", "noise"], log_scale=["P", "density"], num_initial=30
    )
    return design.run(boiler, 30, progress=False)


def anywhere(design, n=60):
    return tg.SequentialDesign(design.inputs, 3, log_scale=design.log_scale[:1], num_initial=n).ask(
        n
    )


def predicted(design, X):
    found = design.predict(X).values()
    return [np.column_stack([getattr(p, name) for p in found]) for name in ("mean", "sd")]


def test_it_is_the_posterior_and_outlives_changes_to_the_model(raw_model, monkeypatch):
    model = copy.deepcopy(raw_model)
    with torch.inference_mode():
        frozen = model.freeze()
    posterior, slope = model.posterior(TEST), tg.gradient_posterior(model, TEST).mean
    for value in model.state_dict().values():
        value.zero_()
    for name in ("cholesky_solve", "cholesky_inverse", "linalg.cholesky_ex"):
        monkeypatch.setattr(f"torch.{name}", lambda *a, **k: pytest.fail("It factorised."))
    for module in (frozen, pickle.loads(pickle.dumps(frozen)), copy.deepcopy(frozen).float()):
        assert module(TEST).equal(posterior.mean)
        assert module.moments(TEST)[1].equal(posterior.variance)
    at = TEST.clone().requires_grad_()
    assert_close(torch.autograd.grad(frozen(at).sum(), at)[0] * WIDTH, slope * WIDTH, 1e-5, 1e-4)
    assert_close(vmap(jacrev(frozen))(TEST)[:, 0] * WIDTH, slope * WIDTH, 1e-5, 1e-4)
    assert frozen(TEST.view(4, 10, 2)).shape == (4, 10, 1)
    assert frozen(TEST[0]).shape == (1,)


def test_a_campaigns_is_in_its_units_under_vmap_too(design):
    frozen, X = design.model.freeze(), anywhere(design)
    mean, sd = predicted(design, X)
    for moments in (frozen.moments, vmap(frozen.moments)):
        assert_close(moments(X)[0], mean, 1e-7, 1e-8)
        assert_close(moments(X)[1].sqrt(), sd, 1e-4)
    X[0, 2], X[1, 0], X[2, 1] = 7.0, -1.0, 2.5
    with pytest.raises(ValueError, match="'P' to be positive"):
        frozen(X)
    assert vmap(frozen)(X).isnan().any(1).tolist()[:4] == [True, True, False, False]


def test_it_is_a_layer_of_a_network_that_trains_and_exports(model):
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Sigmoid(), model.freeze()).float()
    X = points(9, 3).float()
    network(X).sum().backward()
    assert [p.grad.any() for p in network.parameters()] == [True, True]
    exported = torch.export.export(network, (X,), dynamic_shapes=({0: torch.export.Dim("n")},))
    assert_close(exported.module()(X[:5]), network(X[:5]), 1e-5)


@pytest.mark.parametrize("strict", [False, True])
def test_torch_exports_a_campaigns_model(design, strict):
    frozen, X = design.model.freeze(), anywhere(design, 5)
    assert_close(torch.export.export(frozen, (X,), strict=strict).module()(X), frozen(X))


def run(path, X):
    return onnxruntime.InferenceSession(path).run(["mean", "sd"], {"X": np.asarray(X)})


def assert_agrees(path, X, mean, sd):
    found = run(path, X)
    assert (abs(found[0] - mean) <= 1e-7 * np.ptp(mean, axis=0) + 1e-9).all()
    np.testing.assert_allclose(found[1], sd, 1e-3)


def test_a_campaigns_file_agrees_with_predict_and_describes_itself(design, tmp_path):
    tg.export(design, path := tmp_path / "a.onnx")
    onnx.checker.check_model(path, full_check=True)
    X = torch.cat([anywhere(design), design.train_X])
    assert_agrees(path, X, *predicted(design, X))
    assert [run(path, X[:n])[0].shape for n in (0, 1)] == [(0, 5), (1, 5)]
    assert np.isnan(run(path, [[1e6, 2, 5]])).all()
    facts = {entry.key: json.loads(entry.value) for entry in onnx.load(path).metadata_props}
    assert facts["inputs"] == ["P", "n", "f"]
    assert facts["outputs"] == ["density", "wake[0]", "wake[1]", "wake[2]", "noise"]
    assert facts["bounds"] == [[1e5, 1, 0], [1e7, 4, 2]]
    assert facts["choices"]["f"][1:] == [{"level": "a", "code": 1}, {"level": None, "code": 2}]


def test_the_file_runs_without_torch(raw_model, tmp_path):
    tg.export(raw_model, tmp_path / "a.onnx")
    script = (
        "import sys; sys.modules['torch'] = None; import numpy, onnxruntime; "
        "session = onnxruntime.InferenceSession('a.onnx'); "
        f"print(session.run(None, {{'X': numpy.array({TEST[:1].tolist()})}})[0].item())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert float(printed) == pytest.approx(raw_model.posterior(TEST[:1]).mean.item(), 1e-9)


@pytest.mark.skipif(not OLDEST_RUNTIME.exists(), reason="The oldest onnxruntime is not installed.")
def test_the_file_runs_on_the_oldest_runtime(design, tmp_path):
    tg.export(design, tmp_path / "a.onnx")
    X = anywhere(design, 20)
    script = (
        "import json, numpy, onnxruntime; assert onnxruntime.__version__.startswith('1.17.'); "
        "session = onnxruntime.InferenceSession('a.onnx'); "
        f"found = session.run(None, {{'X': numpy.array({X.tolist()})}}); "
        "print(json.dumps([array.tolist() for array in found]))"
    )
    paths = os.environ | {"PYTHONPATH": str(OLDEST_RUNTIME)}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=paths)
    np.testing.assert_allclose(json.loads(printed), predicted(design, X), 1e-3, 1e-7)


def other_model(kind, monkeypatch):
    X = points(60)
    if kind == "large":
        monkeypatch.setattr("torchgradent.training.inducing.MAX_EXACT", 30)
        monkeypatch.setattr("torchgradent.training.inducing.FIRST_STAGE", 25)
    if kind == "linked":
        return tg.LinkedGP(stock_gp(X, cliff(X)), stock_gp(X[:, :1], X[:, 0].sin()))
    if kind == "stationary":
        design = tg.SequentialDesign({"a": (0, 1), "b": (0, 1)}, model="stationary")
        design.tell(X, cliff(X))
        return design.model
    if kind == "tiny":
        return tg.SingleTaskDeepGP(X, 1e-24 * cliff(X).sign(), deterministic=True).fit()
    if kind == "rational quadratic":
        return tg.SingleTaskDeepGP(X, cliff(X), covar_module=RQKernel(), num_imputations=2).fit()
    Y = cliff(X).sign() if kind == "jump" else cliff(X)
    Y = torch.stack([cliff(X + i / 300) for i in range(20)], 1) if kind == "curve" else Y
    return tg.SingleTaskDeepGP(X, Y, preset="paper" if kind == "paper" else "default").fit()


@pytest.mark.parametrize(
    "kind",
    ["large", "linked", "stationary", "jump", "curve", "paper", "tiny", "rational quadratic"],
)
def test_other_models_freeze_and_export(kind, tmp_path, monkeypatch):
    model, X = other_model(kind, monkeypatch), 1.4 * points(50, seed=2) - 0.2
    tg.export(model, tmp_path / "a.onnx")
    with torch.no_grad():
        posterior = model.posterior(X)
        assert_close(model.freeze()(X), posterior.mean, 1e-6, 1e-7)
        assert_agrees(tmp_path / "a.onnx", X, posterior.mean.numpy(), posterior.variance.sqrt())


def test_what_cannot_be_exported_is_refused_and_leaves_the_file_alone(model, tmp_path, monkeypatch):
    (path := tmp_path / "a.onnx").write_text("old")
    with pytest.raises(UnsupportedError, match="Linear"):
        tg.export(torch.nn.Linear(2, 1), path)
    with pytest.raises(RuntimeError, match="no model yet"):
        tg.export(tg.SequentialDesign({"a": (0, 1)}), path)
    monkeypatch.setattr("torchgradent.exporting.graph.MAX_BYTES", 1000)
    with pytest.raises(UnsupportedError, match=r"SingleTaskDeepGP cannot be exported.*GiB"):
        tg.export(model, path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.onnx", "old")]
