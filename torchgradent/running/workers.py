"""Where calls are made: here, one at a time, or on an executor."""

from __future__ import annotations

import contextlib
import os
import queue
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, wait
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Self

from torchgradent._checks import check_count
from torchgradent._warn import warn
from torchgradent.running.calls import Call
from torchgradent.running.evaluation import (
    Outcome,
    Report,
    collect,
    evaluate,
    is_under_way,
    listeners,
)

POLL = 0.2  # A wait checks the clock at intervals of this many seconds.
# A worker keeps time itself. If it is this many seconds late, compiled code is holding it.
STUCK = 2.0
# A warning is given when a Dask cluster has had no workers for this many seconds.
DESERTED = 10.0


@dataclass(eq=False)
class Job:
    """A call, from its start until its outcome is dealt with.

    Attributes:
        key: Whatever the caller knows the job by.
        outcome: The call's outcome, or the error with which the executor gave it up.
        receipt: What `on_arrival` returned for the outcome.
        started: When each attempt was first seen, by the monotonic clock, keyed by its marker file.
        arrived: When the call ended, by the same clock.
    """

    key: Any
    call: Call
    ticket: str = field(default_factory=lambda: uuid.uuid4().hex)
    outcome: Outcome | BaseException | None = None
    receipt: Any = None
    started: dict[Path, float] = field(default_factory=dict)
    arrived: float = 0.0


class Workers:
    """A pool that keeps calls going, and hands them back as they end.

    Args:
        executor: Where to make the calls. By default, they are made in this process.
        count: How many calls to make at once. By default, as many as the executor has workers.
        timeout: The seconds, from its start, after which a call is overdue.
        on_arrival: A callback that gets each key and outcome at once, on any thread, so that a
            result can be saved while the caller is busy or has gone. It gets the late outcome of an
            overdue call too.
    """

    def __init__(
        self,
        executor: Executor | None,
        count: int | None,
        timeout: float | None,
        on_arrival: Callable[[Any, Outcome], Any],
    ) -> None:
        self.executor = executor
        self.timeout = timeout
        self.on_arrival = on_arrival
        self._client = getattr(executor, "_client", None)  # Only Dask's executor has a client.
        if executor is None and count not in (None, 1):
            raise ValueError(f"Expected an `executor` for {count} workers, but got none.")
        if count is None and self._client is None:
            count = 1 if executor is None else getattr(executor, "_max_workers", None)
            if count is None:
                raise ValueError(
                    f"Pass `workers=`: a {type(executor).__name__} does not say its size."
                )
        self._count = None if count is None else check_count(count, "workers")
        self.running: dict[Job, Future[Report] | None] = {}
        self._stuck: dict[Job, Future[Report] | None] = {}
        self._overdue: set[str] = set()
        self._ended: queue.SimpleQueue[Job] = queue.SimpleQueue()
        self._folder: Path | None = None

    def __enter__(self) -> Self:
        if self.executor is not None:
            self._folder = Path(tempfile.mkdtemp(prefix="torchgradent-"))
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        for future in filter(None, self.running.values()):
            if self._client is None:  # Dask would cancel even a call that has begun.
                future.cancel()
        if getattr(self.executor, "_broken", False):
            # Python 3.11's process pool overlooks a worker that starts while the pool is breaking.
            # Its shutdown would then wait for that worker for ever.
            for process in list((getattr(self.executor, "_processes", None) or {}).values()):
                process.terminate()
        if kind is None:
            self._collect_late()
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)  # This stops any program.
            programs = (future for job, future in self.running.items() if job.call.is_program)
            wait([future for future in programs if future and future.running()], STUCK)

    @property
    def count(self) -> int:
        return self._count or max(self._dask_threads(), 1)

    @property
    def has_room(self) -> bool:
        """Whether a call may start. Ended calls come first, as they may change the next point."""
        self._stuck = {job: f for job, f in self._stuck.items() if f and not f.done()}
        return self._ended.empty() and len(self.running) + len(self._stuck) < self.count

    def is_loss(self, error: BaseException) -> bool:
        """Returns whether an error means that a worker was lost, or that the executor is broken."""
        if self._client is not None:
            from distributed import KilledWorker

            if isinstance(error, KilledWorker):
                return True
        return isinstance(error, BrokenExecutor | CancelledError)

    def start(self, key: Any, call: Call) -> Job:
        job = Job(key, call)
        if self.timeout is not None:
            listeners[job.ticket] = os.getpid(), partial(self._arrive_late, job)
        if self.executor is None:
            self.running[job] = None
            self._arrive(job, lambda: evaluate(call, job.ticket, self.timeout))
        else:
            future = self.executor.submit(evaluate, call, job.ticket, self.timeout, self._folder)
            self.running[job] = future
            future.add_done_callback(lambda done: self._arrive(job, done.result))
        return job

    def next_ended(self) -> Job:
        """Waits for one of the `running` calls to end, and returns its job."""
        attended = time.monotonic()
        said = False
        while True:
            with contextlib.suppress(queue.Empty):
                job = self._ended.get(timeout=POLL)
                if job in self.running:
                    del self.running[job]
                    return job
            if job_stuck := self._find_stuck():
                return job_stuck
            if self._client is not None and not said and time.monotonic() - attended > DESERTED:
                attended = time.monotonic()
                said = self._dask_threads() == 0
                if said:
                    warn(
                        "The Dask cluster has no workers, so the campaign is waiting for one. If "
                        "they have reached their wall time, `cluster.adapt` replaces them."
                    )

    def _arrive(self, job: Job, get: Callable[[], Report]) -> None:
        try:
            outcome, late = get()
            assert outcome is not None
            if outcome.kind == "overdue":
                self._overdue.add(job.ticket)
            else:
                listeners.pop(job.ticket, None)
            job.outcome, job.receipt = outcome, self.on_arrival(job.key, outcome)
            _deliver(late)
        except BaseException as error:
            job.outcome = error
        job.arrived = time.monotonic()
        self._ended.put(job)

    def _arrive_late(self, job: Job, outcome: Outcome) -> None:
        listeners.pop(job.ticket, None)
        self._overdue.discard(job.ticket)
        self.on_arrival(job.key, outcome)

    def _find_stuck(self) -> Job | None:
        """Finds an overdue call whose worker cannot say so. The call holds that worker to its end.

        A call whose worker has died is not overdue: the executor repeats it, or reports the loss.
        """
        if self._folder is None or self.timeout is None:
            return None
        jobs = {job.ticket: job for job in self.running}
        for marker in self._folder.glob("*"):
            job = jobs.get(marker.name.partition("-")[0])
            if job is None:
                continue
            started = job.started.setdefault(marker, time.monotonic())
            if time.monotonic() - started > self.timeout + STUCK and is_under_way(marker):
                self._stuck[job] = self.running.pop(job)
                return Job(job.key, job.call, outcome=Outcome.overdue(self.timeout))
        return None

    def _collect_late(self) -> None:
        """Asks the workers once for the results of overdue calls that have ended since."""
        if self.executor is not None and self._overdue & listeners.keys():
            with contextlib.suppress(RuntimeError):  # The executor may be broken.
                # Dask merges equal tasks.
                pauses = (0.05 + 1e-6 * i for i in range(2 * self.count))
                for future in wait([self.executor.submit(collect, p) for p in pauses], 2.0).done:
                    _deliver({} if future.exception() else future.result().late)

    def _dask_threads(self) -> int:
        return 0 if self._client is None else sum(self._client.nthreads().values())


def _deliver(late: dict[str, Outcome]) -> None:
    for ticket, outcome in late.items():
        if ticket in listeners:
            listeners[ticket][1](outcome)
