"""Exports of a campaign that has an asinh on an input and on an output."""

import copy
import ctypes
import pickle

import fmpy
import numpy as np
import onnxruntime
import pytest
import torch
from scipy import stats

import torchgradent as tg
from tests.compiling import STRICT, needs, run
from tests.networks import BRIEF, told

X = torch.tensor([[-900, 0.1], [-2, 0.9], [5, 0.5], [9, 0.2], [210, 0.7], [4e4, 0.4]]).double()


@pytest.fixture(scope="module")
def design():
    inputs = {"a": stats.cauchy(5, 2), "b": (0, 1)}
    settings = {"outputs": ["load", "wear"], "level": {"load": 200.0}}
    return told(inputs, lambda a, b: {"load": a + b, "wear": 900 * b}, 30, "deep", **settings)


@pytest.fixture(scope="module")
def small(design):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (BRIEF | {"SIZES": [(16, 600)]}).items():
            patch.setattr(f"torchgradent.distilling.distill.{name}", value)
        return tg.distill(design, progress=False)


def predicted(design):
    found = design.predict(X).values()
    return [np.column_stack([getattr(own, name) for own in found]) for name in ("mean", "sd")]


def assert_as_the_module(small, mean, sd, jacobian=None):
    expected, variance = small.moments(X)
    np.testing.assert_allclose([mean, sd], [expected, variance.sqrt()], 1e-8)
    if jacobian is not None:
        slopes = torch.stack([torch.autograd.functional.jacobian(small, x) for x in X])
        np.testing.assert_allclose(jacobian.reshape(slopes.shape), slopes, 1e-8)


def test_the_exact_exports_predict_as_the_design_does(design, tmp_path):
    mean, variance = design.model.freeze().moments(X)
    np.testing.assert_allclose([mean, variance.sqrt()], predicted(design), 1e-8)
    tg.export(design, path := tmp_path / "a.onnx")
    found = onnxruntime.InferenceSession(path).run(None, {"X": X.numpy()})
    np.testing.assert_allclose(found, predicted(design), 1e-3)


def test_the_network_follows_the_emulator_in_the_bulk_and_in_the_tails(design, small):
    assert small.y_asinh[1].bool().tolist() == [True, False]
    squashed = np.arcsinh(np.array([small(X), predicted(design)[0]]) / 100)
    np.testing.assert_allclose(*squashed, 0.15, 0.2)
    torch.testing.assert_close(pickle.loads(pickle.dumps(small))(X), small(X))
    np.testing.assert_allclose(copy.deepcopy(small).float()(X), small(X), 1e-3, 1e-2)


def test_onnx(small, tmp_path):
    tg.export(small, path := tmp_path / "a.onnx")
    assert_as_the_module(small, *onnxruntime.InferenceSession(path).run(None, {"X": X.numpy()}))


@needs["cc"]
def test_c(small, tmp_path):
    tg.export(small, tmp_path / "beam.c")
    run("cc", "-std=c99", *STRICT, "-shared", "-fPIC", "beam.c", "-o", "b.so", "-lm", cwd=tmp_path)
    library = ctypes.CDLL(str(tmp_path / "b.so"))
    mean, sd, jacobian = np.zeros((6, 2)), np.zeros((6, 2)), np.zeros((6, 4))
    for i, x in enumerate(X.numpy()):
        library.beam(x.ctypes, mean[i].ctypes, sd[i].ctypes)
        library.beam_jacobian(x.ctypes, mean[i].ctypes, jacobian[i].ctypes)
    assert_as_the_module(small, mean, sd, jacobian)


@needs["gfortran"]
def test_fortran(small, tmp_path):
    tg.export(small, tmp_path / "beam.f90")
    (tmp_path / "main.f90").write_text(
        """program main
  use beam_module
  implicit none
  double precision :: x(2), mean(2), sd(2), jacobian(2, 2)
  integer :: i, flag
  do i = 1, 6
    read *, x
    flag = beam(x, mean, sd)
    flag = beam_jacobian(x, mean, jacobian)
    print '(8es26.16e3)', mean, sd, transpose(jacobian)
  end do
end program
"""
    )
    run("gfortran", "-std=f2008", *STRICT, "-fcheck=all", "beam.f90", "main.f90", cwd=tmp_path)
    rows = "\n".join(" ".join(map(repr, x)) for x in X.tolist())
    table = np.loadtxt(run("./a.out", cwd=tmp_path, input=rows).splitlines())
    assert_as_the_module(small, *np.split(table, [2, 4], 1))


@needs["cc"]
def test_an_fmus_slopes_of_the_sd(small, tmp_path):
    tg.export(small, path := tmp_path / "beam.fmu")
    described = fmpy.read_model_description(path)
    unit = fmpy.instantiate_fmu(fmpy.extract(path, tmp_path / "open"), described, "CoSimulation")
    unit.setReal([0, 1], X[4].tolist())
    slope = torch.autograd.functional.jacobian(lambda x: small.moments(x)[1][0].sqrt(), X[4])
    assert unit.getDirectionalDerivative([4], [0], [1]) == pytest.approx(
        [slope[0].item()], rel=1e-4
    )
    unit.freeInstance()
