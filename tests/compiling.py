"""Running compilers, and the programs that they build."""

import shutil
import subprocess

import pytest

MINGW = "x86_64-w64-mingw32-gcc"
ARM = "aarch64-linux-gnu-gcc"
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]
needs = {
    name: pytest.mark.skipif(not shutil.which(name), reason=f"There is no {name}.")
    for name in ("cc", "c++", "gfortran", "cmake", MINGW, ARM)
}


def run(*command, cwd, **options):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, **options)
    assert done.returncode == 0 and not done.stderr, done.stderr
    return done.stdout
