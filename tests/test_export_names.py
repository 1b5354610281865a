"""Whatever a file is called, it compiles. The names to try are found in the compilers' headers."""

import re

import pytest

import torchgradent as tg
from tests.compiling import ARM, MINGW, STRICT, needs, run
from tests.stored import Stored
from torchgradent.exporting.text import function_name

COMPILERS = [
    pytest.param(command.split(), marks=needs[command.split()[0]], id=command)
    for command in (
        "cc -x c -std=c99",
        "cc -x c -std=gnu2x -D_GNU_SOURCE",
        "c++ -x c++ -std=gnu++20",
        f"{MINGW} -x c",
        f"{ARM} -x c",
    )
]


@pytest.fixture(scope="module")
def small():
    """A stored network, marked as one whose design had no failures, so that no code is left out."""
    small = Stored("format_3").unpickled("network_choices")
    small.facts["failures"] = {"share": 0.0, "gap": 0.0}
    return small


def words_of(text):
    return {*re.findall(r"\b[A-Za-z]\w*", text)}


@pytest.mark.parametrize("compiler", COMPILERS)
def test_no_word_that_the_compiler_sees_clashes(small, compiler, tmp_path):
    tg.export(small, tmp_path / "probe.c")
    words = words_of(run(*compiler, "-E", "-P", "-dD", "probe.c", cwd=tmp_path))
    assert {"isless", "HUGE_VAL", "double"} <= words
    names = {function_name(word, ".c") for word in words if not word.startswith("probe")}
    declarations = (f"int {name}(const double x[], double mean[], double sd[]);" for name in names)
    with (tmp_path / "probe.c").open("a") as file:
        print('#ifdef __cplusplus\nextern "C" {\n#endif', *declarations, sep="\n", file=file)
        print("#ifdef __cplusplus\n}\n#endif", file=file)
    run(*compiler, *STRICT, "-fsyntax-only", "probe.c", cwd=tmp_path)


@needs["cc"]
@pytest.mark.parametrize("stem", ["size_t", "isless", "FILE", "strcpy", "M_PI", "sinf64x"])
def test_a_c_program_with_the_usual_headers_calls_it(small, stem, tmp_path):
    tg.export(small, tmp_path / f"{stem}.c")
    headers = "".join(f"#include <{name}.h>\n" for name in ("math", "stdio", "stdlib", "string"))
    (tmp_path / "main.c").write_text(
        f'{headers}#include "{stem}.h"\n'
        "int main(void) { double x[99] = {NAN}, mean[99]; "
        f"return !emulator_{stem}(x, mean, NULL); }}\n"
    )
    run("cc", *STRICT, "-O0", "main.c", f"{stem}.c", "-lm", cwd=tmp_path)
    run("./a.out", cwd=tmp_path)


@needs["gfortran"]
def test_no_word_of_the_fortran_clashes(small, tmp_path):
    tg.export(small, tmp_path / "probe.f90")
    code = re.sub("!.*", "", (tmp_path / "probe.f90").read_text())
    words = {word for word in words_of(code) if not word.startswith(("probe", "tg_"))}
    assert {"iso_fortran_env", "ieee_is_finite"} <= words
    words |= {"ISO_Fortran_Env", "iso_c_binding", "ieee_exceptions", "tg_gate"}
    for word in words:
        tg.export(small, tmp_path / f"{word}.f90")
    run("gfortran", "-std=f2008", "-fsyntax-only", *(f"{w}.f90" for w in words), cwd=tmp_path)


@pytest.mark.parametrize(
    "file", ["delta_t.c", "file.c", "Isless.c", "isless.f90", "iso_fortran_env.c", "cpu_time.f90"]
)
def test_a_name_that_is_free_in_its_language_is_kept(small, file, tmp_path):
    tg.export(small, path := tmp_path / file)
    assert f" {path.stem}_jacobian(" in path.read_text()
