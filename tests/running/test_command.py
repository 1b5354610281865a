import json
import math
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import psutil
import pytest

import torchgradent as tg

SQUARE = {"a": (0, 1), "b": (0, 1)}
# A program with a child, and a grandchild that has left its session and ignores SIGTERM.
TREE = "setsid sh -c 'trap \"\" TERM; sleep 77 & touch started; wait' & sleep 77 # {a} {b}"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch, brief_training):
    monkeypatch.chdir(tmp_path)


def sh(script, *arguments, **options):
    return tg.Command(["sh", "-c", script, "sh", *arguments], **options)


def survivors():
    processes = psutil.process_iter(["cwd"])
    return [p for p in processes if (p.info["cwd"] or "").startswith(str(Path("runs").absolute()))]


def wait_until(condition):
    for _ in range(1500):
        if condition():
            return
        time.sleep(0.02)
    pytest.fail("It never happened.")


def test_values_stay_whole_arguments_at_full_precision():
    nasty = "a b; touch x $HOME 'q' \"r\" {T} é"
    Path("echo.py").write_text("import json, sys; print(json.dumps({'got': sys.argv[1:]}))")
    command = tg.Command([sys.executable, "echo.py", "--T={T}", "{c}", "{other} ${T} {{n}}"])
    got = command(T=0.1 + 0.2, c=nasty, n=3)["got"]
    assert got == ["--T=0.30000000000000004", nasty, "{other} ${T} 3"]
    assert {f.name for f in Path("runs/run-0001").iterdir()} == {
        "inputs.json",
        "stdout.txt",
        "stderr.txt",
    }
    assert json.loads(Path("runs/run-0001/inputs.json").read_text())["c"] == nasty


def test_paths_mean_what_they_did_where_they_were_typed(monkeypatch):
    Path("solver").write_text('#!/bin/sh\ncat "$1"')
    Path("solver").chmod(0o755)
    Path("mesh").write_text("7")
    command = tg.Command(["./solver", "./mesh"])
    monkeypatch.chdir("/")
    assert command() == 7


def test_templates_are_filled_and_other_braces_left():
    Path("case/system").mkdir(parents=True)
    Path("case/system/dict").write_bytes(b"inlet\r\n{\r\n  T {T}; x {1 2}; \xe9 }\r\n")
    Path("case/mesh").write_bytes(b"\0{T}")
    Path("deck.in").write_text("{T}\n{n}\n", "utf-16")
    command = sh("cp deck out", templates={"case": "case", "deck": "deck.in"}, results="out")
    assert command(T=1e-7, n=2) == [1e-7, 2]
    folder = Path("runs/run-0001/case")
    assert (folder / "system/dict").read_bytes() == b"inlet\r\n{\r\n  T 1e-07; x {1 2}; \xe9 }\r\n"
    assert (folder / "mesh").read_bytes() == b"\0{T}"


@pytest.mark.parametrize(
    ("text", "result"),
    [
        ("step 1 2\n 1.0D+03  -2.5d-1 \r\n\n \n", [1000, -0.25]),
        ("10%\r0.1234-101", 1.234e-102),
        ("1.5,2.5, 3", [1.5, 2.5, 3]),
        ("\x1b[32m1.000\x1b[0m", 1),
        ("1 Infinity", [1, math.inf]),
        (
            'log\n{"y": 1.5D+00, "z": inf, "note": "1D3 nan", "k": 2}',
            {"y": 1.5, "z": math.inf, "note": "1D3 nan", "k": 2},
        ),
    ],
)
def test_the_last_line_is_the_result(text, result):
    assert sh('printf %s "$1"', text)() == result


@pytest.mark.parametrize(
    ("text", "result"),
    [
        ('{\n "y": 1\n}\n', {"y": 1}),
        ("# a\n1\n2\n", [1, 2]),
        ("lift,drag\n9.,9.\n1.5,2\n", [1.5, 2]),
    ],
)
def test_or_a_file_is(text, result):
    assert sh('printf %s "$1" > out; echo 9', text, results="out")() == result


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        (
            "echo 1; seq 9999 >&2; echo diverged >&2; exit 3",
            r"(?s)status 3, in run-0001.*9999\ndiverged$",
        ),
        ("exit 143", "status 143"),
        ("kill -SEGV $$", "Segmentation fault"),
        ("echo 1; echo done", "'done' is neither"),
        ("echo 1,5", "one number or two"),
        ("echo '1.0 ******'", "neither"),
        ("true", "empty"),
    ],
)
def test_a_run_fails_with_its_reason(script, reason):
    design = tg.SequentialDesign(SQUARE)
    with pytest.raises(RuntimeError, match="1 times"):
        design.run(sh(script, "{a}", "{b}"), 1, progress=False)
    assert design.runs[0].status == "failed"
    assert re.search(reason, design.runs[0].reason)


@pytest.mark.parametrize("program", ["./none", "no-such-program", "./text", "./script"])
def test_a_program_that_cannot_start_spends_nothing(program):
    Path("text").touch()
    Path("script").write_text("#!/no/such/interpreter")
    Path("script").chmod(0o755)
    design = tg.SequentialDesign(SQUARE)
    with pytest.raises(RuntimeError, match="could not be started"):
        design.run(tg.Command([program, "{a}", "{b}"]), 5, progress=False)
    assert all(run.status == "pending" for run in design.runs)
    assert not list(Path().glob("runs/*"))


def test_an_input_that_is_not_passed_on_is_said():
    design = tg.SequentialDesign({"temp": (0, 1), "b": (0, 1)})
    with pytest.raises(RuntimeError, match=r"\{Temp\}.*'temp'"):
        design.run(sh("echo 1", "{Temp}", "{b}"), 1)
    with pytest.warns(UserWarning, match=r"\['b'\]"):
        design.run(sh("echo 1", "{temp}"), 1, progress=False)


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ("./solver {T}", {}),
        ([], {}),
        (["x"], {"results": "../out"}),
        (["x"], {"templates": ["none"]}),
    ],
)
def test_bad_commands(arguments, options):
    with pytest.raises((ValueError, FileNotFoundError)):
        tg.Command(arguments, **options)


def test_a_flood_of_output_is_not_held_in_memory():
    tracemalloc.start()
    assert sh("yes | head -c 200000000; echo 5; yes '' | head -c 300000")() == 5
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    Path("runs/run-0001/stdout.txt").unlink()
    assert peak < 50e6


POOLS = {
    "here": nullcontext,
    "threads": lambda: ThreadPoolExecutor(2),
    "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
}


@pytest.mark.parametrize("pool", POOLS)
def test_a_timeout_kills_the_whole_tree(pool):
    design = tg.SequentialDesign(SQUARE)
    design.tell([[0.5, 0.5]], [1.0])
    with POOLS[pool]() as executor:
        design.run(sh(TREE), 2, executor=executor, timeout=1.0, progress=False)
        assert Path("runs/run-0001/started").exists()
        assert not survivors()
    assert "timed out" in design.runs[1].reason


@pytest.mark.parametrize(
    ("number", "workers"), [(signal.SIGINT, 1), (signal.SIGTERM, 2), (signal.SIGKILL, 2)]
)
def test_an_interrupt_leaves_the_runs_pending_and_no_orphans(number, workers):
    flags = (
        f"run c.json --input a=0:1 --input b=0:1 --budget 9 --workers {workers} --directory runs"
    )
    command = [sys.executable, "-m", "torchgradent", *flags.split(), "--", "sh", "-c", TREE]
    with subprocess.Popen(command, start_new_session=True) as campaign:
        wait_until(lambda: len([*Path().glob("runs/*/started")]) == workers)
        os.killpg(campaign.pid, number)
    wait_until(lambda: not survivors())
    assert [run.status for run in tg.SequentialDesign.load("c.json").runs] == ["pending"] * workers


def test_it_runs_on_a_dask_cluster():
    from dask.distributed import Client

    with Client(processes=False, dashboard_address=None, protocol="inproc") as client:
        design = tg.SequentialDesign(SQUARE, outputs=["p", "q"])
        design.run(
            tg.Command(["echo", "{a}", "{b}"]), 4, executor=client.get_executor(), progress=False
        )
    assert design.train_Y.equal(design.train_X)
    assert len(os.listdir("runs")) == 4
