import errno
import json
import multiprocessing
import os
import random
import shutil
import time
from itertools import count
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgradent as tg
from tests.design import simulators
from tests.helpers import UNIT_SQUARE, assert_close, cliff, points

FORMAT_1 = Path(__file__).parents[1] / "data" / "campaign_format_1.json"
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["torchgradent.design.sequential_design"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "campaign.json"


@pytest.mark.parametrize(
    "options", [{}, {"strategy": "paper"}, {"strategy": "vigf", "model": "stationary"}]
)
def test_a_resumed_campaign_proposes_what_the_unbroken_one_would(path, options):
    tg.SequentialDesign(UNIT_SQUARE, 3, checkpoint=path, **options).run(cliff, 12, progress=False)
    unbroken = tg.SequentialDesign(UNIT_SQUARE, 3, **options).run(cliff, 14, progress=False)
    for resumed in (
        tg.SequentialDesign.load(path),
        tg.SequentialDesign(UNIT_SQUARE, checkpoint=path),
    ):
        assert resumed.run(cliff, 14, progress=False).runs == unbroken.runs


ACTIONS = st.tuples(
    st.sampled_from(["ask", "tell", "fail", "unasked", "reload"]), st.integers(0, 2)
)


@pytest.mark.filterwarnings("ignore:.* match none of")
@settings(max_examples=8)
@given(actions=st.lists(ACTIONS, min_size=6, max_size=12))
def test_saving_and_loading_anywhere_in_a_sequence_changes_nothing(path, actions):
    plain, reloaded = (
        tg.SequentialDesign(UNIT_SQUARE, num_initial=3, num_candidates=20) for _ in "ab"
    )
    told = 0
    for step, (action, k) in enumerate([("unasked", 2), *actions, ("reload", 0), ("ask", 0)]):
        pending = [run.x for run in plain.runs if run.status == "pending"]
        if action == "ask":
            assert plain.ask(k + 1).equal(reloaded.ask(k + 1))
        elif action == "reload":
            reloaded.save(path)
            reloaded = tg.SequentialDesign.load(path)
        elif action == "unasked" or pending:
            X = (
                points(k + 1, seed=step)
                if action == "unasked"
                else torch.tensor([pending[k % len(pending)]]).double()
            )
            told += len(X)
            for design in (plain, reloaded):
                design.tell(X, cliff(X) * (torch.nan if action == "fail" else 1))
        assert plain.runs == reloaded.runs
        assert sum(run.status != "pending" for run in plain.runs) == told


def test_runs_can_be_read_without_the_library(path):
    design = tg.SequentialDesign({"T": (290, 340)})
    X = design.ask(3)[:, 0].tolist()
    design.tell([[X[0]], [X[1]]], [0.1, None])
    design.save(path)
    assert json.loads(path.read_text())["runs"] == [
        {"x": [X[0]], "status": "ok", "y": 0.1},
        {"x": [X[1]], "status": "failed", "reason": "The output was nan."},
        {"x": [X[2]], "status": "pending"},
    ]
    assert list(path.parent.iterdir()) == [path]


def test_a_file_of_format_1_opens_whole():
    design, stored = tg.SequentialDesign.load(FORMAT_1), json.loads(FORMAT_1.read_text())
    assert stored["format"] == 1
    assert design.names == ("T", "P")
    assert [run.status for run in design.runs].count("failed") == 1
    assert [(list(r.x), r.status, r.y, r.reason) for r in design.runs] == [
        (r["x"], r["status"], r.get("y"), r.get("reason")) for r in stored["runs"]
    ]
    assert_close(design.model.posterior(design.train_X).mean, design.train_Y, 0, 0.02)
    assert design.ask().shape == (1, 2)


def edited(**changes):
    return json.dumps(json.loads(FORMAT_1.read_text()) | changes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: FORMAT_1.read_text()[:900], "cut short"),
        (lambda: "", "cut short"),
        (lambda: "T,P,y\n1,2,3\n", "not a campaign"),
        (lambda: "[1]", "not a campaign"),
        (lambda: edited(runs=[{"x": [1.0], "status": "ok", "y": 1}]), "damaged"),
        (lambda: edited(format=5), "newer version"),
        (FORMAT_1.read_text, r"other bounds. Expected x0 in \[0, 1\].* T in \[290, 340\]"),
    ],
)
def test_a_bad_file_is_refused_and_left_alone(path, content, message):
    path.write_text(content())
    with pytest.raises(ValueError, match=message):
        tg.SequentialDesign(UNIT_SQUARE, checkpoint=path)
    assert path.read_text() == content()


def test_settings_that_are_not_given_again_are_kept(path):
    options = {
        "seed": 7,
        "log_scale": ["P", "q"],
        "outputs": ["q"],
        "num_initial": 3,
        "noisy": True,
    }
    tg.SequentialDesign({"P": (1, 1e6)}, checkpoint=path, **options)
    before = path.read_text()
    assert tg.SequentialDesign({"P": (1, 1e6)}, checkpoint=path).log_scale == ("P", "q")
    assert path.read_text() == before
    with pytest.raises(ValueError, match=r"other bounds.*\(log\)"):
        tg.SequentialDesign({"P": (1, 1e6)}, log_scale=[], checkpoint=path)


def test_functions_are_asked_for_again(path):
    tg.SequentialDesign(UNIT_SQUARE, feasible=lambda x: x[0] < 0.5).save(path)
    with pytest.raises(ValueError, match="own `feasible`"):
        tg.SequentialDesign.load(path).ask()
    assert tg.SequentialDesign.load(path, feasible=lambda x: x[0] < 0.5).ask(9)[:, 0].max() < 0.5


def test_a_full_disk_loses_nothing(path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    design = tg.SequentialDesign(UNIT_SQUARE, checkpoint=path).run(cliff, 2, progress=False)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        for call in (design.ask, lambda: design.tell([0.5, 0.5], 1.0)):
            with pytest.raises(OSError, match="No space"):
                call()
    assert (len(tg.SequentialDesign.load(path).runs), len(design.runs)) == (2, 3)
    design.save(path)
    assert tg.SequentialDesign.load(path).runs == design.runs


def test_a_stale_design_cannot_overwrite_newer_runs(path):
    stale, current = (tg.SequentialDesign(UNIT_SQUARE, checkpoint=path) for _ in "ab")
    current.run(cliff, 2, progress=False)
    with pytest.raises(RuntimeError, match="changed by something else"):
        stale.tell([0.5, 0.5], 1.0)
    assert tg.SequentialDesign.load(path).runs == current.runs


def try_to_open(path):
    try:
        tg.SequentialDesign(UNIT_SQUARE, checkpoint=path)
    except RuntimeError as error:
        os._exit(7 if "in use by another process" in str(error) else 1)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_lock_holds_when_the_folder_is_copied_or_a_worker_is_forked(path, tmp_path_factory):
    design = tg.SequentialDesign(UNIT_SQUARE, checkpoint=path)
    shutil.copytree(path.parent, tmp_path_factory.mktemp("backup"), dirs_exist_ok=True)
    for context in (multiprocessing.get_context("fork"), PROCESSES):
        process = context.Process(target=try_to_open, args=(path,))
        process.start()
        process.join()
        assert process.exitcode == 7
    assert design.ask().shape == (1, 2)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_with_no_locks_gets_a_warning(path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(UserWarning, match="goes on unlocked"):
        design = tg.SequentialDesign(UNIT_SQUARE, checkpoint=path).run(cliff, 2, progress=False)
        design.save(path.with_name("copy.json"))
    assert tg.SequentialDesign.load(path.with_name("copy.json")).runs == design.runs


def test_a_file_that_a_reader_holds_for_a_moment_is_still_saved(path, monkeypatch):
    design, replace, tries = tg.SequentialDesign(UNIT_SQUARE, checkpoint=path), os.replace, count()

    def busy(*paths):
        if next(tries) % 3 < 2:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(*paths)

    monkeypatch.setattr(os, "replace", busy)
    assert design.run(cliff, 2, progress=False).runs == tg.SequentialDesign.load(path).runs


def keep_running(path, log):
    """Spends its time asking, telling and saving, and logs how many runs it has had confirmed."""
    design = tg.SequentialDesign(UNIT_SQUARE, checkpoint=path, num_initial=300)
    with log.open("a", buffering=1) as file:
        design.run(
            simulators.smooth,
            300,
            callback=lambda d, _: print(len(d.runs), file=file),
            progress=False,
        )
    time.sleep(60)


def test_kill_9_at_random_moments_loses_no_run_and_frees_the_lock(path):
    log, moments, kept = path.with_name("log"), random.Random(0), ()
    for _ in range(6):
        log.write_text("")
        process = PROCESSES.Process(target=keep_running, args=(path, log))
        process.start()
        while not log.read_text() and process.is_alive():
            time.sleep(0.01)
        with pytest.raises(RuntimeError, match="in use by another process"):
            tg.SequentialDesign(UNIT_SQUARE, checkpoint=path)
        with pytest.raises(RuntimeError, match="in use by another process"):
            tg.SequentialDesign(UNIT_SQUARE).save(path)
        time.sleep(moments.uniform(0, 0.2))
        process.kill()
        process.join()
        finished = tuple(run for run in tg.SequentialDesign.load(path).runs if run.status == "ok")
        assert len(finished) >= int(log.read_text().split()[-1]) > len(kept)
        assert finished[: len(kept)] == kept
        kept = finished


def test_csv_export_has_every_run_and_no_formulas(tmp_path):
    design = tg.SequentialDesign({"=cmd()": (-2, 2), "P": (0, 1)})
    design.tell([[-1, 0.5], [1, 0.25]], [3.5, None])
    a, b = design.ask()[0].tolist()
    design.to_csv(tmp_path / "runs.csv", output="@out")
    assert (tmp_path / "runs.csv").read_text().splitlines() == [
        "'=cmd(),P,'@out,reason",
        "-1.0,0.5,3.5,",
        "1.0,0.25,failed,The output was nan.",
        f"{a},{b},,",
    ]
