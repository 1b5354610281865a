"""`retry_on=`: faults that pass, such as a licence server's."""

import threading
from pathlib import Path

import pytest

import torchgradent as tg
from torchgradent.cli import main

# It finds no licence until it has been started so many times.
SCRIPT = "echo >> ../../tries; test $(wc -l < ../../tries) -gt {0} && echo y = {{a}} || {{ {1}; }}"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchgradent.running.program.WAITS", (0.01, 0.01, 0.01))


def solver(faults, fault="echo no licence >&2; exit 1", **options):
    script = SCRIPT.format(faults, fault)
    return tg.Command(["sh", "-c", script], retry_on="licen[cs]e", **options)


def tries():
    return len(Path("tries").read_text())


@pytest.mark.parametrize(
    "fault", ["echo no licence >&2; exit 1", "echo ERROR: no license", "echo license; echo y = nan"]
)
def test_the_run_is_made_again_and_counts_once(fault):
    design = tg.SequentialDesign({"a": (0, 1)})
    design.run(solver(2, fault, fail_on="ERROR"), 2, progress=False)
    assert ([run.status for run in design.runs], tries()) == (["ok", "ok"], 4)
    assert design.train_Y.equal(design.train_X)


def test_a_fault_that_stays_stops_the_campaign_and_blames_no_point():
    design = tg.SequentialDesign({"a": (0, 1)})
    with pytest.raises(RuntimeError, match="'no licence' in 4 tries"):
        design.run(solver(4), 2, progress=False)
    (run,) = design.runs
    assert run.status == "pending"
    assert design.run(solver(4), 1, progress=False).train_X.tolist() == [[*run.x]]


def test_other_failures_and_whole_results_are_not_repeated():
    design = tg.SequentialDesign({"a": (0, 1)}).run(solver(1, "exit 1"), 2, progress=False)
    assert ([run.status for run in design.runs], tries()) == (["failed", "ok"], 2)
    assert solver(9, "echo licence granted; echo 7")(a=0) == 7
    assert tries() == 3


def test_a_timeout_ends_the_wait(monkeypatch):
    monkeypatch.setattr("torchgradent.running.program.WAITS", (600,))
    design = tg.SequentialDesign({"a": (0, 1)})
    design.tell([[0.5]], [1.0])
    design.run(solver(9), 2, timeout=1.0, progress=False)
    for thread in threading.enumerate():
        if thread.name.startswith("simulator-"):
            thread.join(30)
    assert tries() == 1


def test_the_flag():
    flags = ["--input", "a=0:1", "--budget", "1", "--retry-on", "licence"]
    script = SCRIPT.format(1, "echo no licence; exit 1")
    assert main(["run", "c.json", *flags, "--", "sh", "-c", script]) == 0
    assert len(tg.SequentialDesign.load("c.json").train_Y) == 1
