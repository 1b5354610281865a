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

POLL = 0.2  # Seconds between looks at the clock, while waiting.
# A worker keeps time itself. If it is this many seconds late, compiled code is holding it.
STUCK = 2.0
# Seconds for which a Dask cluster may have no workers before that is said.
DESERTED = 10.0


@dataclass(eq=False)
class Job:
    """A call, from its start until its outcome is dealt with.

    Attributes:
        key: Whatever the caller knows it by.
        outcome: What came of it, or the error with which the executor gave it up.
        receipt: What `on_arrival` made of the outcome.
        started: When each attempt at it was first seen, by the monotonic clock, under its file.
        arrived: When it ended, by the same.
    """

    key: Any
    call: Call
    ticket: str = field(default_factory=lambda: uuid.uuid4().hex)
    outcome: Outcome | BaseException | None = None
    receipt: Any = None
    started: dict[Path, float] = field(default_factory=dict)
    arrived: float = 0.0


class Workers:
    """Keeps calls going, and hands them back as they end.

    Args:
        executor: Where to make them. By default, here.
        count: How many at once. By default, as many as the executor has workers.
        timeout: The seconds, from its start, after which a call is overdue.
        on_arrival: Is given each key and outcome at once, on any thread, so that a result can be
            saved while the caller is busy or has gone. It gets an overdue call's late one too.
    """

    def __init__(
        self,
        executor: Executor | None,
        count: int | None,
        timeout: float | None,
        on_arrival: Callable[[Any, Outcome], Any],
    ) -> None:
        self.executor, self.timeout, self.on_arrival = executor, timeout, on_arrival
        self._client = getattr(executor, "_client", None)  # Dask's.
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
        if kind is None:
            self._collect_late()
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)  # Which stops any program.
            programs = (future for job, future in self.running.items() if job.call.is_program)
            wait([future for future in programs if future and future.running()], STUCK)

    @property
    def count(self) -> int:
        return self._count or max(self._dask_threads(), 1)

    @property
    def has_room(self) -> bool:
        """Whether a call may start. Any that have ended come first: they may change the choice."""
        self._stuck = {job: f for job, f in self._stuck.items() if f and not f.done()}
        return self._ended.empty() and len(self.running) + len(self._stuck) < self.count

    def is_loss(self, error: BaseException) -> bool:
        """Whether it says that a worker was lost, or that the executor has stopped working."""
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
        """Waits for one of the `running` calls."""
        attended, said = time.monotonic(), False
        while True:
            with contextlib.suppress(queue.Empty):
                if (job := self._ended.get(timeout=POLL)) in self.running:
                    del self.running[job]
                    return job
            if job_stuck := self._find_stuck():
                return job_stuck
            if self._client is not None and not said and time.monotonic() - attended > DESERTED:
                attended, said = time.monotonic(), self._dask_threads() == 0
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
        """Finds an overdue call whose worker cannot say so. It keeps that worker until it returns.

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
