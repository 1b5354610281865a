"""A failure is the simulator's, and nothing else is."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial
from multiprocessing.connection import wait

import pytest

import torchgradent as tg
from tests.design import simulators
from tests.design.test_execution import QUIET, statuses

B = {"a": (0, 1), "b": (0, 1)}
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["torchgradent.design.sequential_design"])
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:Port .* in use")


@contextmanager
def dask(workers=2):
    from dask.distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        yield client.get_executor()


EXECUTORS = {
    "here": nullcontext,
    "threads": partial(ThreadPoolExecutor, 2),
    "processes": partial(ProcessPoolExecutor, 2, PROCESSES),
    "dask": dask,
}


def campaign_in_its_own_group(folder, where, habit):
    os.setsid()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.stderr = (folder / "stderr").open("w")
    design = tg.SequentialDesign(B, checkpoint=folder / "c.json")
    design.run(simulators.smooth, 2, **QUIET)
    forked = partial(ProcessPoolExecutor, 2, multiprocessing.get_context("fork"))
    with (EXECUTORS | {"processes": forked})[where]() as executor:
        design.run(
            partial(simulators.waits_for_a_program, folder, habit), 9, executor=executor, **QUIET
        )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("habit", ["checks", "swallows"])
@pytest.mark.parametrize("where", ["here", "threads", "processes"])
def test_a_signal_to_the_process_group_leaves_runs_pending(tmp_path, where, habit, number):
    process = PROCESSES.Process(target=campaign_in_its_own_group, args=(tmp_path, where, habit))
    process.start()
    count = 1 if where == "here" else 2
    while len(list(tmp_path.glob("started-*"))) < count and process.is_alive():
        time.sleep(0.02)
    os.killpg(process.pid, number)
    process.join(60)
    assert process.exitcode == (1 if number == signal.SIGINT else -number)
    assert (
        statuses(tg.SequentialDesign.load(tmp_path / "c.json")) == ["ok"] * 2 + ["pending"] * count
    )


def test_a_program_that_the_batch_system_stopped_is_no_failure():
    design, command = tg.SequentialDesign(B), ["sh", "-c", "kill -TERM $$"]
    handlers = list(map(signal.getsignal, (signal.SIGINT, signal.SIGTERM)))
    with pytest.raises(RuntimeError, match=r"interrupted.*mark_failed\(0\)"):
        design.run(lambda x: subprocess.run(command, check=True), 5, **QUIET)
    assert statuses(design) == ["pending"]
    assert handlers == list(map(signal.getsignal, (signal.SIGINT, signal.SIGTERM)))


@pytest.mark.parametrize("simulator", [lambda: 1, lambda a, c: 1, lambda x, y, z: 1, "solver"])
def test_a_simulator_that_cannot_be_called_spends_nothing(simulator):
    design = tg.SequentialDesign(B)
    with pytest.raises(TypeError, match="Expected `simulator` to"):
        design.run(simulator, 5, **QUIET)
    assert design.runs == ()


@pytest.mark.parametrize(
    ("where", "simulator", "message"),
    [
        ("here", lambda *args: (lambda a, b: 1)(*args), "could not be run: TypeError"),
        ("processes", lambda x: 1, "picklable"),
        ("processes", simulators.lacks_a_package, "could not be run: ModuleNotFoundError"),
        ("processes", simulators.Unloadable(), "new executor"),
    ],
)
def test_a_bad_setup_leaves_runs_pending(where, simulator, message):
    design = tg.SequentialDesign(B)
    with EXECUTORS[where]() as executor, pytest.raises(Exception, match=message):
        design.run(simulator, 9, executor=executor, **QUIET)
    assert set(statuses(design)) == {"pending"}
    assert statuses(design.run(simulators.smooth, 4, **QUIET)) == ["ok"] * 4


def test_a_worker_that_starts_while_its_pool_breaks_is_stopped(monkeypatch, tmp_path):
    """Python 3.11 leaves that worker running, and then the pool's shutdown waits for it."""
    workers, start = [], PROCESSES.Process.start

    def start_slowly(worker):
        start(worker)
        workers.append(worker)
        if len(workers) == 2:
            workers[0].kill()
            time.sleep(1)

    monkeypatch.setattr(PROCESSES.Process, "start", start_slowly)
    design = tg.SequentialDesign(B)
    endless = partial(simulators.hangs_at, design.ask(2)[:, 0].tolist(), tmp_path / "never")
    with EXECUTORS["processes"]() as executor:
        try:
            with pytest.raises(RuntimeError, match="new executor"):
                design.run(endless, 2, executor=executor, **QUIET)
            assert all(wait([worker.sentinel], 20) for worker in workers)
        finally:
            for worker in workers:
                worker.kill()
    assert statuses(design) == ["pending"] * 2


@pytest.mark.parametrize("value", ["done", object, {"answer": 1.5}, [[1, 2], [3, 4]], 1j])
def test_an_unreadable_result_stops_at_the_first_and_can_be_told_again(value):
    design = tg.SequentialDesign(B)
    with pytest.raises(RuntimeError, match="kept in the record"):
        design.run(lambda x: value, 9, **QUIET)
    (run,) = design.runs
    assert str(value).strip("{}") in str(run.recorded)
    assert design.prob_failure([run.x]) == 0
    design.tell([run.x], [1.5])
    assert [run.y for run in design.runs] == [1.5]


@pytest.mark.filterwarnings("ignore")
def test_dask_collects_what_is_running_and_never_blames_a_point_for_a_worker():
    design = tg.SequentialDesign(B)
    with dask() as executor:
        with pytest.raises(ZeroDivisionError):
            slow = partial(simulators.dies_at, None)
            design.run(slow, 9, executor=executor, workers=3, callback=lambda *_: 1 / 0, **QUIET)
        assert statuses(design) == ["ok"] * 3
        executor._client.cluster.scheduler.allowed_failures = 0
        fatal = partial(simulators.dies_at, design.ask()[0].tolist())
        with pytest.raises(RuntimeError, match=r"lost a worker.*mark_failed\(3\)"):
            design.run(fatal, 4, executor=executor, **QUIET)
    assert statuses(design) == ["ok"] * 3 + ["pending"]


def test_a_cluster_with_no_workers_is_reported(monkeypatch):
    monkeypatch.setattr("torchgradent.running.workers.DESERTED", 0.1)
    design = tg.SequentialDesign(B)
    with dask(0) as executor, pytest.warns(UserWarning, match="no workers"):
        threading.Timer(1.5, executor._client.cluster.scale, [1]).start()
        design.run(simulators.by_name, 1, executor=executor, **QUIET)
    assert statuses(design) == ["ok"]


@pytest.mark.parametrize("where", EXECUTORS)
def test_runs_that_hang_time_out_and_their_late_results_replace_the_failures(where, tmp_path):
    design, seen = tg.SequentialDesign(B), []
    hanging = design.ask(3)[:, 0].tolist()  # More than there are workers.
    simulator = partial(simulators.hangs_at, hanging, tmp_path / "released")

    def callback(_, run):
        seen.append(run.status)
        if len(seen) == 7:
            assert [r.reason[:12] for r in design.runs if r.status == "failed"] == [
                "It timed out"
            ] * 3
            (tmp_path / "released").touch()
            time.sleep(0.5)

    with EXECUTORS[where]() as executor:
        design.run(simulator, 7, executor=executor, timeout=0.5, callback=callback, **QUIET)
    assert sorted(seen) == ["failed"] * 3 + ["ok"] * 4
    assert [run.y for run in design.runs] == [sum(run.x) for run in design.runs]
    assert len(design.runs) == 7


def test_time_in_the_queue_does_not_count():
    design = tg.SequentialDesign(B)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(time.sleep, 1.5)
        design.run(simulators.by_name, 3, executor=pool, workers=3, timeout=1.0, **QUIET)
    assert statuses(design) == ["ok"] * 3


def test_a_run_that_hangs_in_compiled_code_times_out_too(monkeypatch):
    monkeypatch.setattr("torchgradent.running.workers.STUCK", 0.2)
    design, seen = tg.SequentialDesign(B), []
    simulator = partial(simulators.holds_the_interpreter, design.ask()[0, 0].item())
    with EXECUTORS["processes"]() as pool:
        design.run(
            simulator,
            4,
            executor=pool,
            timeout=0.3,
            callback=lambda _, run: seen.append(run.status),
            **QUIET,
        )
    assert sorted(seen) == ["failed", "ok", "ok", "ok"]
    assert len(design.runs) == 4


def test_a_late_result_replaces_a_run_that_was_given_up(tmp_path):
    design = tg.SequentialDesign(B)
    X = design.ask(2)
    design.mark_failed(0)
    design.save(tmp_path / "c.json")
    design = tg.SequentialDesign.load(tmp_path / "c.json")
    design.tell(X.round(decimals=3), [1.0, 2.0])
    assert [run.y for run in design.runs] == [1.0, 2.0]


def test_off_a_terminal_progress_is_one_line_a_run(capsys):
    tg.SequentialDesign(B).run(lambda a, b: None if a < 0.3 else a, 6)
    lines = capsys.readouterr().err.split("\n")[:-1]
    assert [line.split()[2] for line in lines] == [f"{i}/6:" for i in range(1, 7)]
    assert any("failed: The simulator returned None" in line for line in lines)
