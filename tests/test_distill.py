"""`distill`, and the files that hold its network, which are compiled and run."""

import copy
import ctypes
import json
import math
import os
import pickle
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import fmpy
import numpy as np
import onnxruntime
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from fmpy.validation import validate_fmu
from scipy import stats

import torchgradent as tg
from tests.compiling import STRICT, needs, run
from tests.helpers import LOWER, WIDTH, cliff, points
from tests.test_frozen import OLDEST_RUNTIME
from torchgradent.cli import main

# Each would end a comment, a string or an element, or be a second name for the same identifier.
HOT, COLD, FLUID = 'T */ #error "??/\n! Δ\\', "t (K)", "fluid <&> /*\u202e"
NAMES = [HOT, COLD, "passes", FLUID]


def simulator(**row):
    x = row[HOT] / 100 - 3 + 0.1 * math.log(row[COLD]) + 0.05 * row["passes"]
    front = math.tanh(4 * (x - 0.5)) + (row[FLUID] == "oil */")
    return {"outside": front, "rate": math.exp(3 * front), "wake": [front, 2 * front, x], "one": 1}


@pytest.fixture(scope="module")
def design():
    inputs = {HOT: (290, 390), COLD: (0.01, 10), "passes": tg.Integer(1, 4), "bore": 2.5}
    design = tg.SequentialDesign(
        inputs | {FLUID: tg.Choice(["water", "oil */"])},
        outputs=["outside", "rate", "wake", "one"],
        log_scale=[COLD, "rate"],
    )
    design.tell([row | simulator(**row) for row in design.suggest(40)])
    return design


@pytest.fixture(scope="module")
def small(design):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"SIZES": [(24, 1500)], "POINTS": 4096, "TOO_WIDE": 1e9}.items():
            patch.setattr(f"torchgradent.distilling.distill.{name}", value)
        return tg.distill(design, progress=False)


@pytest.fixture(scope="module")
def X():
    """Points in the box, then two outside it, then four that are not valid."""
    U = points(40, 4, seed=3)
    inside = [290 + 100 * U[:, 0], 0.01 * 1000 ** U[:, 1], 1 + 3 * U[:, 2], U[:, 3].round()]
    outside = [[400, 1, 2, 0], [300, 1e-3, 2, 1]]
    invalid = [[math.nan, 1, 2, 0], [300, -1, 2, 0], [300, 1, 2, 0.5], [300, 1, math.inf, 0]]
    return torch.cat([torch.stack(inside, 1), U.new_tensor(outside + invalid)])


def assert_as_the_module(small, X, flags, mean, sd, jacobian=None, tolerance=1e-9):
    valid = X[:42]
    expected, variance = small.moments(valid)
    span = (expected.amax(0) - expected.amin(0)).numpy() + 1e-30
    assert flags is None or [*flags] == [0] * 40 + [1] * (len(flags) - 40)
    assert (abs(mean[:42] - expected.numpy()) <= tolerance * span).all()
    assert (abs(sd[:42] - variance.sqrt().numpy()) <= tolerance * span).all()
    assert np.isnan(mean[42:]).all() and np.isnan(sd[42:]).all()
    if jacobian is not None:
        slopes = torch.stack([torch.autograd.functional.jacobian(small, x) for x in valid])
        np.testing.assert_allclose(jacobian[:42], slopes, 1e-8, 1e-11)
        assert np.isnan(jacobian[42:]).all()


def test_it_is_close_to_the_emulator_and_knows_how_close(model):
    small, test = tg.distill(model, progress=False), 0.04 + 0.92 * points(4000, seed=9)
    (mean, variance), (own, doubt) = small.moments(test), model.freeze().moments(test)
    gap = (mean - own).square().mean().sqrt() / (own.max() - own.min())
    assert gap.item() == pytest.approx(small.gap, rel=0.4)
    errors = [(m - cliff(test)[:, None]).square().mean().sqrt() for m in (mean, own)]
    assert errors[0] < 1.1 * errors[1]
    assert 0.8 < (variance.mean() / doubt.mean()).sqrt() < 1.25
    assert ((mean - cliff(test)[:, None]).abs() < 1.96 * variance.sqrt()).double().mean() > 0.9
    far = small.moments(torch.tensor([[3.0, 0.5]]))[1]
    assert far.sqrt() > own.std()


def test_a_poor_network_warns_and_its_error_bars_allow_for_it(model, brief_training, monkeypatch):
    monkeypatch.setattr("torchgradent.distilling.distill.SIZES", [(2, 60)] * 2)
    monkeypatch.setattr("torchgradent.distilling.distill.TOO_WIDE", 0.5)
    with pytest.warns(UserWarning, match=r"departs .* by [\d.]+% .* error is about [\d.]+%"):
        small = tg.distill(model, progress=False)
    mean, variance = small.moments(test := points(500, seed=9))
    assert ((mean - cliff(test)[:, None]).abs() < 1.96 * variance.sqrt()).double().mean() > 0.9


def test_it_is_repeatable_and_leaves_the_global_seed_alone(raw_model, brief_training, capsys):
    state, test = torch.get_rng_state(), LOWER + WIDTH * points(5)
    with torch.inference_mode():
        first = tg.distill(raw_model)
    assert "Distilling" in capsys.readouterr().err
    same, other = (tg.distill(raw_model, seed=seed, progress=False) for seed in (0, 1))
    assert first(test).equal(same(test)) and not first(test).equal(other(test))
    assert torch.get_rng_state().equal(state) and not capsys.readouterr().err


def test_every_kind_of_input_and_output(design, small, X):
    rows = X[:40].clone()
    rows[:, 2].round_()
    found, emulated = small(rows), design.model.freeze()(rows)
    assert ((found - emulated).abs().mean(0) <= 0.02 * emulated.std(0) + 1e-12).all()
    assert small.facts["gap"].keys() == {*design.outputs} and small.gap > 0


def test_it_has_a_frozen_models_interface(small, X):
    rows = X[:6]
    assert small(rows.view(2, 3, 4)).shape == (2, 3, 6) and small(rows[:0]).shape == (0, 6)
    assert small(rows.float()).dtype == torch.float32 and not [*small.parameters()]
    assert pickle.loads(pickle.dumps(small))(rows).equal(small(rows))
    torch.testing.assert_close(torch.vmap(small)(X)[:6], small(rows))
    assert torch.vmap(small)(X)[42:].isnan().all()
    torch.testing.assert_close(torch.export.export(small, (rows,)).module()(rows), small(rows))
    with pytest.raises(ValueError, match="positive"):
        small(X[43])


@pytest.mark.parametrize("kind", ["stock", "fidelity", "distribution", "failing"])
def test_other_sources(kind, brief_training):
    U = points(16)
    if kind == "stock":
        source = SingleTaskGP(U, U.sum(-1, True))
    else:
        extra = {"mesh": tg.Fidelity({"coarse": 1, "fine": 4})} if kind == "fidelity" else {}
        b = stats.norm(0.5, 0.1) if kind == "distribution" else (0, 1)
        source = tg.SequentialDesign({"a": (0, 1), "b": b} | extra)

        def solver(a, b, mesh="fine"):
            return math.nan if kind == "failing" and a > 0.8 else a + b + (mesh == "coarse")

        source.tell([row | {"y": solver(**row)} for row in source.suggest(16)])
    assert tg.distill(source, progress=False)(torch.tensor([0.3, 0.5])) == pytest.approx(
        0.8, abs=0.03
    )


def test_what_cannot_be_done_is_refused(small, tmp_path):
    with pytest.raises(UnsupportedError):
        tg.distill(torch.nn.Linear(2, 1))
    with pytest.raises(ValueError, match=r"\.onnx, \.c, \.f90 or \.fmu"):
        tg.export(small, tmp_path / "a.json")
    with pytest.raises(ValueError, match="double precision"):
        tg.export(copy.deepcopy(small).float(), tmp_path / "a.c")
    (tmp_path / "a.h").write_text("/* The user's own. */")
    with pytest.raises(ValueError, match="not from an export"):
        tg.export(small, tmp_path / "a.c")
    assert [path.name for path in tmp_path.iterdir()] == ["a.h"]


def test_another_languages_ending_gets_onnx_and_a_warning(small, tmp_path):
    with pytest.warns(UserWarning, match="written as ONNX"):
        tg.export(small, tmp_path / "a.cpp")
    tg.export(small, tmp_path / "a.onnx")
    assert (tmp_path / "a.cpp").read_bytes() == (tmp_path / "a.onnx").read_bytes()


@needs["cc"]
def test_c(small, X, tmp_path):
    for _ in range(2):  # The second replaces the first's header.
        tg.export(small, tmp_path / "boiler.c")
    run(
        "cc", "-std=c99", *STRICT, "-shared", "-fPIC", "boiler.c", "-o", "b.so", "-lm", cwd=tmp_path
    )
    library, flags = ctypes.CDLL(str(tmp_path / "b.so")), []
    mean, sd, again, alone = np.zeros((4, len(X), 6))
    jacobian = np.zeros((len(X), 6, 4))
    for row in zip(X.numpy(), mean, sd, again, jacobian, alone, strict=True):
        x, *results = (array.ctypes for array in row)
        flags.append(library.boiler(x, *results[:2]))
        assert library.boiler_jacobian(x, *results[2:4]) == flags[-1]
        assert library.boiler(x, results[4], None) == flags[-1]
    assert_as_the_module(small, X, flags, mean, sd, jacobian)
    np.testing.assert_array_equal([again, alone], [mean, mean])
    header = (tmp_path / "boiler.h").read_text()
    for fact in ("40 runs", "from 290.0 to 390.0", '0.0 for "water"', '"bore" is held', "Δ"):
        assert fact in header
    assert "BOILER_IN_T_K = 1" in header and "BOILER_OUT_ONE = 5" in header


STEMS = {
    "2-phase flow": "emulator_2_phase_flow",
    "exp": "emulator_exp",
    "水": "emulator",
    "hu": "hu",
}


@needs["c++"]
@pytest.mark.parametrize(("stem", "name"), STEMS.items())
def test_two_exports_link_into_one_cpp_program(small, tmp_path, stem, name):
    tg.export(small, tmp_path / f"{stem}.c")
    tg.export(small, tmp_path / "other.c")
    (tmp_path / "main.cpp").write_text(
        f'#include "{stem}.h"\n#include "other.h"\nint main() {{\n'
        "double x[OTHER_INPUTS] = {300, 1, 2, 0}, a[OTHER_OUTPUTS], b[OTHER_OUTPUTS];\n"
        f"return {name}(x, a, 0) + other(x, b, 0) + (a[0] != b[0]); }}\n"
    )
    run("c++", *STRICT, "-O0", "-x", "c++", "main.cpp", f"{stem}.c", "other.c", cwd=tmp_path)
    run("./a.out", cwd=tmp_path)


@needs["gfortran"]
@pytest.mark.parametrize(
    ("stem", "name"), [("boiler", "boiler"), ("sum", "emulator_sum"), ("h", "emulator_h")]
)
def test_fortran(small, X, tmp_path, stem, name):
    tg.export(small, tmp_path / f"{stem}.f90")
    (tmp_path / "main.f90").write_text(
        f"""program main
  use {name}_module
  implicit none
  double precision :: x({name}_inputs), mean({name}_outputs), sd(6), jacobian(6, 4)
  integer :: i, flag
  do i = 1, {len(X)}
    read *, x
    flag = {name}(x, mean) + {name}_jacobian(x, mean, jacobian)
    flag = flag + {name}(x, mean, sd)
    print '(i2, 36es26.16e3)', flag / 3, mean, sd, transpose(jacobian)
  end do
end program
"""
    )
    run("gfortran", "-std=f2008", *STRICT, "-fcheck=all", f"{stem}.f90", "main.f90", cwd=tmp_path)
    rows = "\n".join(" ".join(map(repr, x)) for x in X.tolist())
    table = np.loadtxt(run("./a.out", cwd=tmp_path, input=rows).splitlines())
    flags, mean, sd, jacobian = np.split(table, [1, 7, 13], 1)
    assert_as_the_module(small, X, flags[:, 0], mean, sd, jacobian.reshape(-1, 6, 4))


@needs["cc"]
@pytest.mark.parametrize("kind", ["CoSimulation", "ModelExchange"])
def test_fmu(small, X, tmp_path, kind):
    tg.export(small, path := tmp_path / "boiler.fmu")
    assert validate_fmu(str(path)) == []
    described = fmpy.read_model_description(path)
    names = [variable.name for variable in described.modelVariables]
    assert names[1:3] == [COLD, "passes"] and names[4] == "outside"
    assert names[16:] == ["outside_", "prob_failure"]
    assert float(described.modelVariables[0].max) == 390
    start = dict(zip(names, X[0].tolist(), strict=False))
    result = fmpy.simulate_fmu(path, fmi_type=kind, start_values=start, stop_time=0.1)
    assert result["rate"][-1] == pytest.approx(small(X[0])[1].item(), rel=1e-12)

    unit = fmpy.instantiate_fmu(fmpy.extract(path, tmp_path / "open"), described, kind)
    rows = []
    for x in X.tolist():
        unit.setReal(range(4), x)
        slopes = [unit.getDirectionalDerivative(range(4, 10), [i], [1.0]) for i in range(4)]
        rows.append([*unit.getBoolean([16]), *unit.getReal(range(4, 16)), *np.ravel(slopes, "F")])
    flags, mean, sd, jacobian = np.split(np.array(rows), [1, 7, 13], 1)
    assert_as_the_module(small, X, flags[:, 0], mean, sd, jacobian.reshape(-1, 6, 4))
    unit.setReal(range(4), X[0].tolist())
    slope = torch.autograd.functional.jacobian(lambda x: small.moments(x)[1][0].sqrt(), X[0])
    assert unit.getDirectionalDerivative([10], [0, 3], [1, 1]) == pytest.approx(
        [slope[0].item()], rel=1e-4
    )
    unit.freeInstance()


def test_an_fmu_without_a_compiler_has_its_source(small, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(UserWarning, match="no binary"):
        tg.export(small, path := tmp_path / "a.fmu")
    assert zipfile.ZipFile(path).namelist() == ["modelDescription.xml", "sources/a.c"]
    assert validate_fmu(str(path)) == []


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_onnx(small, X, tmp_path, dtype, tolerance):
    tg.export(copy.deepcopy(small).to(dtype), path := tmp_path / "a.onnx")
    session = onnxruntime.InferenceSession(path)
    mean, sd = session.run(None, {"X": X.to(dtype).numpy()})
    assert_as_the_module(small, X, None, mean, sd, tolerance=tolerance)
    facts = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    assert facts["inputs"] == NAMES and facts["runs"] == 40 and path.stat().st_size < 100_000
    if OLDEST_RUNTIME.exists():
        script = "import onnxruntime; onnxruntime.InferenceSession('a.onnx')"
        paths = os.environ | {"PYTHONPATH": str(OLDEST_RUNTIME)}
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=paths, check=True)


def test_the_command_line_distils_with_no_bar_in_a_log(
    brief_training, tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    tg.SequentialDesign({"a": (0, 1)}).run(lambda x: x.sin(), 6, progress=False).save("c.json")
    assert main(["export", "c.json", "--to", "wave.c"]) == 0
    assert "int wave_jacobian(" in (tmp_path / "wave.h").read_text()
    assert capfd.readouterr() == ("", "Wrote wave.c\n")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="There are no named pipes.")
def test_at_a_terminal_a_file_gets_a_bar_and_a_pipe_none(
    model, brief_training, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    tg.export(model, file := tmp_path / "a.f90")
    assert "Distilling" in capsys.readouterr().err
    written = file.read_bytes()
    file.unlink()
    os.mkfifo(file)
    with ThreadPoolExecutor() as pool:
        piped = pool.submit(file.read_bytes)
        tg.export(model, file)
    assert piped.result() == written
    assert capsys.readouterr() == ("", "")
