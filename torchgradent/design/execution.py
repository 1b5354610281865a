"""Running the simulator, here or on an executor, so that no finished run is lost."""

from __future__ import annotations

import queue
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgradent._checks import check_count
from torchgradent.design.failures import PATIENCE
from torchgradent.design.ledger import Ledger
from torchgradent.design.record import Point, Run

Simulator = Callable[[Tensor], Any]
# A finished run, with the traceback of its failure if it raised.
Outcome = tuple[Run, str | None]
Arrivals = queue.SimpleQueue[tuple[Future[Outcome], Outcome | BaseException]]

INTERRUPTED = "Its executor broke while it ran."


def evaluate(simulator: Simulator, x: Point) -> Outcome:
    """One run. Only plain values go in and out, so that they can cross between processes."""
    try:
        value = simulator(torch.tensor(x, dtype=torch.float64, device="cpu"))
        if value is None:
            return Run(x, "failed", reason="The simulator returned None."), None
        return Run.finished(x, _as_number(value)), None
    except (Exception, SystemExit) as error:
        return _failure(x, error)


def _as_number(value: Any) -> float:
    array = np.asarray(value.tolist() if isinstance(value, Tensor) else value)
    if array.size != 1 or np.iscomplexobj(array):
        raise TypeError(f"Expected the simulator to return one real number, but got {value!r:.80}.")
    return float(array.item())


def _failure(x: Point, error: BaseException) -> Outcome:
    reason = f"{type(error).__name__}: {error}"[:1000]
    return Run(x, "failed", reason=reason), "".join(traceback.format_exception(error))


class Runner:
    """Finishes a design's pending runs, then asks for new ones, up to a budget."""

    def __init__(
        self, design: Ledger, ask: Callable[[], Tensor], simulator: Simulator, budget: int
    ) -> None:
        self.design, self.ask, self.simulator = design, ask, simulator
        self.left = budget - len(design._campaign.record.finished)
        self.backlog = list(design._campaign.record.pending)
        self.streak: list[Outcome] = []
        self.hopeless = False

    def start(self, executor: Executor | None, workers: int | None) -> Iterator[Run]:
        """Each run, as it is recorded."""
        if executor is None:
            if workers not in (None, 1):
                raise ValueError(f"Expected an `executor` for {workers} workers, but got none.")
            return self._here()
        workers = getattr(executor, "_max_workers", None) if workers is None else workers
        return self._on(executor, check_count(workers, "workers"))

    def stop(self) -> None:
        """Start nothing more. What is running still finishes."""
        self.left = 0

    @property
    def _may_start(self) -> bool:
        return self.left > 0 and not self.hopeless

    def _next(self) -> Point:
        self.left -= 1
        return self.backlog.pop(0).x if self.backlog else tuple(self.ask()[0].tolist())

    def _here(self) -> Iterator[Run]:
        while self._may_start:
            outcome = evaluate(self.simulator, self._next())
            self.design._record([outcome[0]])
            self._watch(outcome)
            yield outcome[0]
        self._raise_if_hopeless()

    def _on(self, executor: Executor, workers: int) -> Iterator[Run]:
        arrivals: Arrivals = queue.SimpleQueue()
        running: dict[Future[Outcome], Point] = {}
        trouble: BaseException | None = None
        lost: list[Point] = []
        # Runs that were under way when an executor broke go one at a time, to find the culprit.
        suspects = {run.x for run in self.backlog if run.reason == INTERRUPTED}
        self.backlog.sort(key=lambda run: run.x not in suspects)
        try:
            while running or self._may_start:
                room = len(running) < workers and suspects.isdisjoint(running.values())
                if self._may_start and room and arrivals.empty():
                    try:
                        x = self._next()
                        future = executor.submit(evaluate, self.simulator, x)
                    except Exception as error:  # Raised below, once what is running has finished.
                        trouble = error
                        self.stop()
                    else:
                        running[future] = x
                        future.add_done_callback(partial(self._arrive, x, arrivals))
                    continue
                future, result = arrivals.get()
                x = running.pop(future)
                if isinstance(result, BaseException):
                    lost += [x] if isinstance(result, BrokenExecutor) else []
                    trouble = trouble or result
                    self.stop()
                else:
                    self._watch(result)
                    yield result[0]
        finally:
            for future in running:
                future.cancel()
        if isinstance(trouble, BrokenExecutor | CancelledError):
            self._account_for(lost, trouble)
        if trouble is not None:
            raise trouble
        self._raise_if_hopeless()

    def _arrive(self, x: Point, arrivals: Arrivals, future: Future[Outcome]) -> None:
        """Runs on the executor's thread, so a result is saved even during a fit."""
        try:
            try:
                outcome = future.result()
            except (BrokenExecutor, CancelledError):
                raise
            except Exception as error:  # Such as a worker that Dask gave up on.
                outcome = _failure(x, error)
            self.design._record([outcome[0]])
            arrivals.put((future, outcome))
        except BaseException as error:
            arrivals.put((future, error))

    def _account_for(self, lost: list[Point], error: BaseException) -> None:
        if len(lost) == 1:
            self.design._record([Run(lost[0], "failed", reason="Its worker died.")])
        else:
            self.design._change_record(
                lambda record: replace(
                    record,
                    pending=tuple(
                        replace(run, reason=INTERRUPTED) if run.x in lost else run
                        for run in record.pending
                    ),
                )
            )
        raise RuntimeError(
            "The executor stopped working, as a process pool does when a worker dies. Every "
            "finished run is on record. Call `run` again with a new executor."
        ) from error

    def _watch(self, outcome: Outcome) -> None:
        """Holds back after `PATIENCE` failures with no success at all, or twice as many in a row.

        Crashes come back sooner than results, so a success that was under way lifts the hold.
        """
        record, settings = self.design._campaign.record, self.design._campaign.settings
        self.streak = [*self.streak, outcome] if outcome[0].status == "failed" else []
        if len(record.outputs) == 0:
            self.hopeless = len(self.streak) >= PATIENCE
        else:
            # The starting design may well meet a crashing region many times; later runs avoid it.
            chosen = len(record.finished) - settings.initial(record.space.dim)
            self.hopeless = min(len(self.streak), chosen) >= 2 * PATIENCE

    def _raise_if_hopeless(self) -> None:
        if self.hopeless or (self.streak and len(self.design.train_Y) == 0):
            run, trace = self.streak[0]
            raise RuntimeError(
                f"The simulator failed {len(self.streak)} times in a row, so the campaign stopped. "
                f"Fix it and call `run` again. The first failure, at {list(run.x)}:\n\n"
                f"{trace or run.reason}"
            )
