import math
import multiprocessing
import re
import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from itertools import count

import pytest
import torch

import torchgradent as tg
from tests.design import simulators
from tests.helpers import UNIT_SQUARE, cliff

QUIET = {"progress": False}


def statuses(design):
    return [run.status for run in design.runs]


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: sys.exit(3), "SystemExit: 3"),
        (lambda: math.nan, "nan"),
        (lambda: torch.tensor(-math.inf), "-inf"),
        (lambda: None, "None"),
    ],
)
def test_a_failure_is_recorded_counted_and_left_out(fault, reason):
    design = tg.SequentialDesign(UNIT_SQUARE)
    design.run(lambda x: fault() if len(design.runs) == 3 else cliff(x), 11, **QUIET)
    assert statuses(design) == ["ok"] * 2 + ["failed"] + ["ok"] * 8
    assert reason in design.runs[2].reason
    assert len(design.model.train_X) == 10


@pytest.mark.parametrize(
    ("crashes", "share"),
    [
        (lambda x: x[0] > 0.75, 0.25),
        (lambda x: x.sum() < 0.55, 0.15),
        (lambda x: (x - 0.45).norm() < 0.2, 0.125),  # On the cliff.
    ],
)
def test_a_region_that_crashes_gets_no_more_than_its_share(crashes, share):
    design = tg.SequentialDesign(UNIT_SQUARE, num_candidates=60)
    design.run(lambda x: None if crashes(x) else cliff(x), 40, **QUIET)
    failed = torch.tensor([run.x for run in design.runs if run.status == "failed"])
    assert 0 < len(failed) <= share * 40
    assert (torch.pdist(failed) > 0.02).all()


def test_a_typo_stops_the_campaign_soon_and_does_not_poison_it():
    design = tg.SequentialDesign(UNIT_SQUARE)
    with pytest.raises(
        RuntimeError, match=r"(?s)5 times in a row.*Traceback.*x\.summ.*AttributeError"
    ):
        design.run(lambda x: x.summ(), 60, **QUIET)
    assert statuses(design) == ["failed"] * 5
    failed = torch.tensor([run.x for run in design.runs], dtype=torch.float64)
    later = design.run(cliff, 20, **QUIET).train_X[5:]
    assert (
        torch.cdist(later, failed).amin(-1) < torch.cdist(later, design.train_X[:5]).amin(-1)
    ).any()


def test_a_simulator_that_breaks_for_good_does_not_burn_the_budget():
    design = tg.SequentialDesign({"x": (0, 1)}, model="stationary").run(torch.sin, 6, **QUIET)
    with pytest.raises(RuntimeError, match="10 times in a row"):
        design.run(lambda x: None, 100, **QUIET)
    assert len(design.runs) == 16


def test_ctrl_c_leaves_the_run_pending_and_the_campaign_goes_on_as_if_unbroken(tmp_path):
    def interrupted(x):
        if len(design.runs) == 12:
            raise KeyboardInterrupt
        return cliff(x)

    design = tg.SequentialDesign(UNIT_SQUARE, checkpoint=tmp_path / "c.json")
    with pytest.raises(KeyboardInterrupt):
        design.run(interrupted, 13, **QUIET)
    resumed = tg.SequentialDesign(UNIT_SQUARE, checkpoint=tmp_path / "c.json")
    assert statuses(resumed) == ["ok"] * 11 + ["pending"]
    assert (
        resumed.run(cliff, 13, **QUIET).runs
        == tg.SequentialDesign(UNIT_SQUARE).run(cliff, 13, **QUIET).runs
    )


def test_one_slow_run_does_not_hold_up_the_other_workers():
    first, others_done, design = (
        threading.Lock(),
        threading.Event(),
        tg.SequentialDesign(UNIT_SQUARE),
    )
    pending = []

    def simulator(x):
        pending.append(statuses(design).count("pending"))
        return cliff(x) if not first.acquire(blocking=False) or others_done.wait(60) else None

    def callback(design, _):
        if len(design.train_X) == 13:
            others_done.set()

    with ThreadPoolExecutor(8) as pool:
        design.run(simulator, 14, executor=pool, workers=3, callback=callback, **QUIET)
    assert statuses(design) == ["ok"] * 14
    assert max(pending) <= 3


def test_quick_crashes_do_not_stop_a_campaign_whose_first_success_is_slow():
    design, calls, crashed = tg.SequentialDesign(UNIT_SQUARE), count(), threading.Event()

    def simulator(x):
        call = next(calls)
        return None if 1 <= call <= 5 else crashed.wait(60) and cliff(x)

    def callback(design, _):
        if statuses(design).count("failed") == 5:
            crashed.set()

    with ThreadPoolExecutor(2) as pool:
        design.run(simulator, 9, executor=pool, callback=callback, **QUIET)
    assert statuses(design) == ["failed"] * 5 + ["ok"] * 4


def test_runs_under_way_are_recorded_even_if_the_callback_raises():
    design, started = tg.SequentialDesign(UNIT_SQUARE), threading.Barrier(3, timeout=60)
    with ThreadPoolExecutor(3) as pool, pytest.raises(ZeroDivisionError):
        design.run(lambda x: started.wait(), 3, executor=pool, callback=lambda *_: 1 / 0, **QUIET)
    assert statuses(design) == ["ok"] * 3


def process_pool():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchgradent.design.sequential_design"])
    return ProcessPoolExecutor(2, context)


def test_a_run_that_kills_a_process_pool_is_singled_out():
    design = tg.SequentialDesign(UNIT_SQUARE)
    fatal = tg.SequentialDesign(UNIT_SQUARE).ask(4)[3].tolist()
    for _ in range(2):
        with process_pool() as pool, pytest.raises(RuntimeError, match="new executor") as caught:
            design.run(partial(simulators.dies_at, fatal), 12, executor=pool, **QUIET)
        assert "failed" not in statuses(design)
    index = int(re.search(r"mark_failed\((\d+)\)", str(caught.value))[1])
    assert list(design.runs[index].x) == fatal
    design.mark_failed(index)
    with process_pool() as pool:
        design.run(partial(simulators.dies_at, fatal), 7, executor=pool, **QUIET)
    assert statuses(design).count("ok") == 6


@pytest.mark.filterwarnings("ignore")  # Dask warns about ports and about the dead worker.
def test_dask_carries_on_when_a_worker_dies(tmp_path):
    from dask.distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        simulator = partial(simulators.dies_once, tmp_path / "died")
        design = tg.SequentialDesign(UNIT_SQUARE)
        design.run(simulator, 12, executor=client.get_executor(), **QUIET)
    assert (tmp_path / "died").exists()
    assert design.train_Y[:, 0].tolist() == [simulators.smooth(x) for x in design.train_X]
    assert statuses(design) == ["ok"] * 12


class Requeuing(Executor):
    """Kills the first worker in mid-run, as a batch system may, and repeats the call much later."""

    def __init__(self, started):
        self.started = started

    def submit(self, function, *arguments):
        future = Future()
        threading.Thread(target=self.attend, args=[future, function, arguments]).start()
        return future

    def attend(self, future, function, arguments):
        future.set_running_or_notify_cancel()
        worker = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
        worker.start()
        while worker.is_alive() and not self.started.exists():
            time.sleep(0.01)
        worker.kill()
        worker.join()
        time.sleep(2)  # The job waits in the queue for longer than the timeout.
        future.set_result(function(*arguments))


def test_a_run_whose_worker_was_killed_does_not_time_out_in_the_queue(tmp_path, monkeypatch):
    monkeypatch.setattr("torchgradent.running.workers.STUCK", 0.5)
    started = tmp_path / "started"
    script = 'if [ -e "$0" ]; then echo "y = $1"; else touch "$0"; sleep 60; fi'
    command = tg.Command(["sh", "-c", script, str(started), "{a}"], directory=tmp_path / "runs")
    design = tg.SequentialDesign({"a": (0, 1)})
    design.run(command, 1, executor=Requeuing(started), workers=1, timeout=1.0, **QUIET)
    assert statuses(design) == ["ok"]
    assert len(list((tmp_path / "runs").iterdir())) == 2
