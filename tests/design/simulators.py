"""Simulators for other processes. This module imports little, so that workers start quickly."""

import ctypes
import importlib
import math
import os
import subprocess
import time
from pathlib import Path


def smooth(x):
    return math.sin(4 * x[0]) + float(x[1])


def dies_once(marker, x):
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        time.sleep(0.05)
        return smooth(x)
    os._exit(1)


def dies_at(fatal, x):
    time.sleep(0.1)
    return os._exit(1) if x.tolist() == fatal else time.sleep(0.3) or smooth(x)


def by_name(a, b):
    return a + b


def waits_for_a_program(folder, habit, x):
    """Its program traps the signal and exits with an error of its own, as many solvers do."""
    naps = "for i in $(seq 600); do sleep 0.1; done"  # A trap waits for the present command.
    script = f"trap 'exit 1' INT TERM; touch {folder}/started-$$; {naps}"
    try:
        return subprocess.run(["sh", "-c", script], check=True).returncode
    except BaseException:
        if habit == "checks":
            raise
        return math.nan


def lacks_a_package(x):
    return importlib.import_module("no_such_solver").solve(x)


class Unloadable:
    """It pickles, but its module is not on the worker."""

    def __call__(self, x):
        return 1.0

    def __reduce__(self):
        return importlib.import_module, ("no_such_solver",)


def hangs_at(places, release, a, b):
    while a in places and not release.exists():
        time.sleep(0.02)
    return a + b


def holds_the_interpreter(place, a, b):
    if a == place:
        ctypes.PyDLL(None).sleep(2)
    return a + b
