"""Unusual file systems, limits and clocks."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

import torchgradent as tg
from torchgradent._checks import to_float64
from torchgradent.storage.files import write_atomically

B = {"a": (0, 1), "b": (0, 1)}
DEEP = """
import resource, sys, torchgradent as tg
assert resource.getrlimit(resource.RLIMIT_STACK)[0] == resource.RLIM_INFINITY
sys.setrecursionlimit(10**6)
def down(n):  # Through `map`, so that each level takes some of C's stack.
    return sum(map(down, [n - 1])) + 1 if n else 0
design = tg.SequentialDesign({"a": (0, 1)}).run(lambda x: down(100_000), 1, timeout=600)
print(design.train_Y.item())
"""


def test_a_simulator_with_a_timeout_has_the_stack_that_the_user_allowed():
    command = [
        "sh",
        "-c",
        'ulimit -s unlimited || exit 77; exec "$0" -c "$1"',
        sys.executable,
        DEEP,
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("The stack cannot be made unlimited here.")
    assert (done.returncode, done.stdout) == (0, "100000.0\n")


def test_a_simulator_that_sets_a_handler_under_a_timeout_spends_nothing():
    def simulator(a, b):
        signal.signal(signal.SIGUSR1, signal.SIG_DFL)
        return a

    design = tg.SequentialDesign(B)
    with pytest.raises(RuntimeError, match=r"signal\.signal.*`timeout=`.*Nothing was spent"):
        design.run(simulator, 5, timeout=60, progress=False)
    assert [run.status for run in design.runs] == ["pending"]
    assert len(design.run(simulator, 2, progress=False).train_X) == 2


def test_a_change_of_the_wall_clock_times_nothing_out(monkeypatch):
    now = time.time
    monkeypatch.setattr("time.time", lambda: now() + 1e6)
    with ThreadPoolExecutor(1) as pool:
        design = tg.SequentialDesign(B)
        design.run(lambda a, b: time.sleep(0.6) or a, 1, executor=pool, timeout=60, progress=False)
    assert design.runs[0].status == "ok"


def test_a_pipe_is_written_through(tmp_path):
    design, got = tg.SequentialDesign(B), []
    os.mkfifo(pipe := tmp_path / "pipe")
    for write in (design.to_csv, design.save):
        reader = threading.Thread(target=lambda: got.append(pipe.read_text()), daemon=True)
        reader.start()
        write(pipe)
        reader.join()
    assert pipe.is_fifo()
    assert os.listdir(tmp_path) == ["pipe"]
    assert got[0].startswith("a,b,y")
    assert "torchgradent campaign" in got[1]


def test_standard_output_is_added_to(tmp_path):
    script = "import torchgradent as tg; tg.SequentialDesign({'a': (0, 1)}).to_csv('/dev/stdout')"
    (log := tmp_path / "log").write_text("before\n")
    with log.open("a") as file:
        subprocess.run([sys.executable, "-c", script], stdout=file, check=True)
    assert log.read_text() == "before\na,y,reason\n"


def test_a_file_system_without_modes_or_link_counts(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    def unlinked(descriptor, fstat=os.fstat):
        found = fstat(descriptor)
        return os.stat_result((*found[:3], 0, *found[4:]))

    monkeypatch.setattr("os.chmod", refuse)
    monkeypatch.setattr("os.fstat", unlinked)
    (deck := tmp_path / "deck").write_text("{a} {b}")
    command = tg.Command(["cat", "deck"], tmp_path / "runs", templates=deck)
    design = tg.SequentialDesign(B, outputs=["p", "q"], checkpoint=tmp_path / "c.json")
    design.run(command, 2, progress=False)
    assert tg.SequentialDesign.load(tmp_path / "c.json").train_Y.equal(design.train_X)


def test_macos_is_asked_to_flush_the_drive(tmp_path, monkeypatch):
    calls = []
    fcntl = SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda _, command: calls.append(command))
    monkeypatch.setitem(sys.modules, "fcntl", fcntl)
    monkeypatch.setattr("sys.platform", "darwin")
    write_atomically(tmp_path / "a", b"1")
    assert calls == [51, 51]  # The file, and its folder.


def test_a_tensor_leaves_its_device_before_it_becomes_float64():
    steps = []

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            steps.append((*args[1:], *(kwargs or {}).values()))
            return function(*args, **(kwargs or {}))

    value, cpu = torch.ones(2), torch.device("cpu")
    with Watch():
        to_float64(value, cpu)
    assert steps == [(cpu,), (torch.float64,)]
