"""The FMU does as FMI 2.0 says: in its source, its binary's folder, its events and its log."""

import ctypes
import math
import platform
import shutil
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
import torch
from fmpy import fmi2
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import torchgradent as tg
from tests.compiling import ARM, MINGW, STRICT, needs, run
from tests.networks import distilled, told
from torchgradent.exporting.binaries import compiler_command, target_of

pytestmark = needs["cc"]
START = [300.0, 1e9 + 50, 2.0]
MEAN, SD, OUTSIDE = 3, 4, 5
FMPY_HEADERS = Path(fmpy.__file__).parent / "c-code"
USE = """
#undef FMI2_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX {name}_
#undef fmi2Functions_h
#include "fmi2Functions.h"
static void use_{name}(void)
{{
    const fmi2CallbackFunctions callbacks = {{say, calloc, free, NULL, NULL}};
    const fmi2ValueReference mean = 3;
    fmi2Real value = 0;
    fmi2Component unit = fmi2Instantiate("it", fmi2CoSimulation, "{guid}", "", &callbacks, 0, 0);
    fmi2SetupExperiment(unit, fmi2False, 0, 0, fmi2False, 0);
    fmi2EnterInitializationMode(unit);
    fmi2ExitInitializationMode(unit);
    fmi2DoStep(unit, 0, 1, fmi2True);
    fmi2GetReal(unit, &mean, 1, &value);
    printf("%.17g\\n", value);
    fmi2SetReal(unit, &mean, 1, &value);
    fmi2FreeInstance(unit);
}}
"""
HOST = """
#include <stdarg.h>
#include <stdio.h>
#include "fmi2TypesPlatform.h"
#include "fmi2FunctionTypes.h"
static void say(void *environment, fmi2String name, fmi2Status status, fmi2String category,
                fmi2String format, ...)
{{
    va_list values;
    va_start(values, format);
    printf("%s %d %d %s ", name, !environment, status, category);
    vprintf(format, values);
    puts("");
    va_end(values);
}}
{uses}
int main(void) {{ use_one(); use_two(); return 0; }}
"""


@pytest.fixture(scope="module")
def small():
    def solver(T, f, n):
        return {"y": math.sin(T / 9) + math.cos((f - 1e9) / 40) + n}

    return distilled(
        told({"T": (290, 310), "f": (1e9, 1e9 + 100), "n": tg.Integer(1, 4)}, solver, 12)
    )


@pytest.fixture(scope="module")
def path(small, tmp_path_factory):
    tg.export(small, path := tmp_path_factory.mktemp("fmu") / "one.fmu")
    return path


@pytest.fixture
def headers(tmp_path):
    """FMPy's copies of the standard's headers, with the prefix that FMPy took out put back."""
    folder = shutil.copytree(FMPY_HEADERS, tmp_path / "headers")
    text = (folder / "fmi2Functions.h").read_text()
    plain = "#define fmi2FullName(name) name"
    assert plain in text
    prefixed = (
        "#define JOIN(a, b) a##b\n#define JOINED(a, b) JOIN(a, b)\n#ifdef FMI2_FUNCTION_PREFIX\n"
        f"#define fmi2FullName(name) JOINED(FMI2_FUNCTION_PREFIX, name)\n#else\n{plain}\n#endif"
    )
    (folder / "fmi2Functions.h").write_text(text.replace(plain, prefixed))
    return folder


def mean_at(small, x):
    return small(torch.tensor(x, dtype=torch.float64)).item()


@pytest.fixture
def log():
    return []


@pytest.fixture
def unit(path, log, tmp_path):
    """An instance for model exchange, with logging off, which has just been initialised."""

    def record(environment, name, status, category, message):
        log.append((name.decode(), status, category.decode(), message.decode()))

    described = fmpy.read_model_description(path)
    unit = fmi2.FMU2Model(
        guid=described.guid,
        modelIdentifier="one",
        unzipDirectory=fmpy.extract(path, tmp_path / "open"),
        instanceName="boiler",
    )
    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(record)
    unit.instantiate(callbacks=callbacks)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    yield unit
    unit.freeInstance()


@pytest.mark.parametrize(
    "compiler",
    [["cc", "-std=c99"], pytest.param(["c++", "-x", "c++"], marks=needs["c++"])],
    ids=["c", "c++"],
)
def test_two_sources_link_into_a_c_host(small, compiler, headers, tmp_path):
    other = distilled(told(dict.fromkeys("abc", (0, 1)), lambda a, b, c: {"y": a + b - c}, 8))
    uses = ""
    for name, network in {"one": small, "two": other}.items():
        tg.export(network, file := tmp_path / f"{name}.fmu")
        fmpy.extract(file, tmp_path / name)
        run(*compiler, *STRICT, "-I", headers, "-c", f"{name}/sources/{name}.c", cwd=tmp_path)
        uses += USE.format(name=name, guid=fmpy.read_model_description(file).guid)
    (tmp_path / "host.c").write_text(HOST.format(uses=uses))
    run("cc", *STRICT, "-I", headers, "host.c", "one.o", "two.o", "-lm", cwd=tmp_path)
    lines = run("./a.out", cwd=tmp_path).splitlines()
    expected = [mean_at(small, START), mean_at(other, [0.5] * 3)]
    assert [*map(float, lines[::2])] == pytest.approx(expected, rel=1e-12)
    assert lines[1::2] == ["it 1 3 logStatusError fmi2SetReal: 3 is no input."] * 2


@pytest.mark.parametrize(
    ("flags", "prefix"),
    [
        ("-Iheaders", "one_"),
        ("-Iheaders -DFMI2_FUNCTION_PREFIX=mine_", "mine_"),
        ("-Iheaders -DFMI2_OVERRIDE_FUNCTION_PREFIX", ""),
        ("", ""),
        ("-DFMI2_FUNCTION_PREFIX=mine_", "mine_"),
        pytest.param("-x c++", "", marks=needs["c++"]),
    ],
)
def test_the_prefix(path, headers, flags, prefix, tmp_path):
    fmpy.extract(path, tmp_path / "open")
    command = ["cc", *STRICT, "-O0", "-shared", "-fPIC", *flags.split(), "open/sources/one.c"]
    run(*command, "-o", "one.so", "-lm", cwd=tmp_path)
    library = ctypes.CDLL(str(tmp_path / "one.so"))
    assert [k for k in ("", "one_", "mine_") if hasattr(library, f"{k}fmi2DoStep")] == [prefix]


@needs["cmake"]
def test_fmpy_compiles_it(small, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="no binary"):
        patch.setenv("CC", "no-such-compiler")
        tg.export(small, path := tmp_path / "one.fmu")
    flags = ["--all-warnings", "--warning-as-error"]
    run(sys.executable, "-m", "fmpy", "compile", path, *flags, cwd=tmp_path)
    assert fmpy.simulate_fmu(path, stop_time=1)["y"][-1] == pytest.approx(mean_at(small, START))


def binaries_of(small, folder):
    tg.export(small, folder / "one.fmu")
    return [k for k in zipfile.ZipFile(folder / "one.fmu").namelist() if k.startswith("binaries")]


@pytest.mark.parametrize(
    ("compiler", "machine", "files"),
    [
        pytest.param(MINGW, "x86_64", ["win64/one.dll"], marks=needs[MINGW]),
        pytest.param(MINGW, "aarch64", ["win64/one.dll"], marks=needs[MINGW]),
        pytest.param(ARM, "x86_64", ["aarch64-linux/one.so"], marks=needs[ARM]),
        pytest.param(ARM, "aarch64", ["aarch64-linux/one.so", "linux64/one.so"], marks=needs[ARM]),
    ],
)
def test_the_folder_follows_the_binary(small, compiler, machine, files, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setattr(platform, "machine", lambda: machine)
    assert binaries_of(small, tmp_path) == [f"binaries/{file}" for file in files]


def test_binaries_that_no_compiler_here_makes():
    assert target_of(bytes.fromhex("cffaedfe0c000001")) == ("darwin", "aarch64")
    assert target_of(b"\x7fELF\x01\x01" + bytes(12) + b"\x03\x00") == ("linux", "x86")
    assert target_of(b"\x7fELF\x02\x02" + bytes(12) + b"\x00\x15") == ("linux", "ppc64")
    with pytest.raises(ValueError, match="no library"):
        target_of(b"\0asm")


@pytest.mark.parametrize("setting", ['"my tools/cc" -O1', "my tools/cc"])
def test_a_compiler_in_a_folder_with_a_space(small, setting, tmp_path, monkeypatch):
    (tmp_path / "my tools").mkdir()
    (tmp_path / "my tools/cc").write_text('#!/bin/sh\nexec cc "$@"\n')
    (tmp_path / "my tools/cc").chmod(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CC", setting)
    assert binaries_of(small, tmp_path)


def test_windows_quotes_are_removed_and_its_backslashes_kept(monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    words = compiler_command(r'"C:\Program Files\gcc.exe" -I"D:\a b" -LD:\Ann' + "'s")
    assert words == [r"C:\Program Files\gcc.exe", r"-ID:\a b", r"-LD:\Ann's"]


def test_a_count_starts_at_a_whole_number(path, unit):
    assert validate_fmu(str(path)) == []
    variables = fmpy.read_model_description(path).modelVariables
    assert [float(variable.start) for variable in variables[:3]] == unit.getReal(range(3)) == START


def indicators(unit):
    values = (ctypes.c_double * 6)()
    unit.getEventIndicators(values, 6)
    return np.array(values)


@pytest.mark.parametrize("T", [289.0, math.nextafter(310, 311), math.inf, math.nan])
def test_the_flag_changes_only_at_an_event_which_is_signalled(unit, T):
    unit.enterContinuousTimeMode()
    for value, is_outside in ((T, True), (310.0, False)):
        unit.setReal([0], [value])
        assert np.isfinite(indicators(unit)).all()
        assert (indicators(unit) > 0).all() != is_outside
        assert unit.getBoolean([OUTSIDE]) == [not is_outside]
        assert unit.completedIntegratorStep()[0]
        unit.enterEventMode()
        unit.newDiscreteStates()
        assert unit.getBoolean([OUTSIDE]) == [is_outside]
        unit.enterContinuousTimeMode()
        assert not unit.completedIntegratorStep()[0]


def test_a_solver_finds_the_moment_of_crossing(path):
    ramp = np.array([(0.0, 300.0), (1.0, 330.0)], dtype=[("time", float), ("T", float)])
    result = fmpy.simulate_fmu(
        path, fmi_type="ModelExchange", input=ramp, stop_time=1, output_interval=0.25
    )
    assert result["time"][result["outside"].argmax()] == pytest.approx(1 / 3, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "arguments"),
    [
        ("getReal", [[OUTSIDE]]),
        ("getReal", [[99]]),
        ("setReal", [[0, MEAN], [305, 1]]),
        ("getBoolean", [[0]]),
        ("getInteger", [[0]]),
        ("getDirectionalDerivative", [[0], [0], [1]]),
        ("getDirectionalDerivative", [[MEAN], [MEAN], [1]]),
        ("getEventIndicators", [(ctypes.c_double * 1)(), 1]),
        ("getFMUstate", []),
    ],
)
def test_an_error_is_logged_and_changes_nothing(unit, log, call, arguments):
    with pytest.raises(FMICallException):
        getattr(unit, call)(*arguments)
    [(name, status, category, message)] = log
    assert (name, status, category) == ("boiler", fmi2.fmi2Error, "logStatusError")
    assert message.startswith(f"fmi2{call[0].upper()}{call[1:]}:")
    assert unit.getReal(range(3)) == START


def test_a_wrong_guid_is_logged(unit, log):
    assert not unit.fmi2Instantiate(b"other", 0, b"{0}", b"", ctypes.byref(unit.callbacks), 0, 0)
    assert log[0][0] == "other" and "GUID" in log[0][3]


@pytest.mark.parametrize("T", [300.0, 0.0, -5.0, 1e-300])
def test_the_slopes_of_the_sd_hold_at_any_value(small, unit, T):
    x = torch.tensor([T, 1e9 + 30, 2], dtype=torch.float64)
    unit.setReal(range(3), x.tolist())
    expected = torch.autograd.functional.jacobian(lambda x: small.moments(x)[1][0].sqrt(), x)
    slopes = [unit.getDirectionalDerivative([SD], [i], [1])[0] for i in range(3)]
    assert slopes == pytest.approx(expected.tolist(), rel=1e-4, abs=1e-7)
