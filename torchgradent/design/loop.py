"""Spending a budget: which run starts next, and what each outcome means for the record."""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor
from dataclasses import replace
from typing import Any, NoReturn

from torchgradent._warn import warn
from torchgradent.campaign import cautions
from torchgradent.campaign.fidelities import record_at
from torchgradent.campaign.ledger import Ledger
from torchgradent.campaign.record import Record, Run
from torchgradent.design.domain import UsedUp
from torchgradent.design.driver import Driver
from torchgradent.design.proposal import OverBudget
from torchgradent.running.calls import SimulatorError
from torchgradent.running.evaluation import Outcome
from torchgradent.running.signals import Interrupts
from torchgradent.running.workers import Job, Workers
from torchgradent.space.space import Point
from torchgradent.surrogate.failures import PATIENCE

INTERRUPTED = "Its executor broke while it ran."
# A signal may reach a simulator's program just before it reaches this process. So a failure
# waits for as long as its run took, up to this many seconds, before it is believed.
GRACE = 0.3
# The tolerance for rounding error in a sum of costs.
ROUNDING = 1e-10


class Loop:
    """Finishes the pending runs, then asks for new ones, until `budget` is spent.

    A result is recorded as it arrives. A failure is recorded only here, on the caller's thread,
    once it is clear that the fault is the simulator's. Any other run stays pending.
    """

    def __init__(
        self,
        ledger: Ledger,
        ask: Callable[[float], Run],
        driver: Driver,
        budget: float,
        executor: Executor | None,
        workers: int | None,
        timeout: float | None,
    ) -> None:
        self.ledger, self.ask, self.driver = ledger, ask, driver
        self.workers = Workers(executor, workers, timeout, self._arrive)
        self.interrupts = Interrupts()
        self.cost = ledger.record.space.fidelities.cost
        self.left = budget - ledger.record.spent
        # Runs that were under way when an executor broke go one at a time, to find the culprit.
        pending = sorted(ledger.record.pending, key=lambda run: run.reason != INTERRUPTED)
        self.backlog = pending
        self.suspects = {run.x for run in pending if run.reason == INTERRUPTED}
        self.signals_before: dict[Job, int] = {}
        self.lost: list[Point] = []
        self.streak: list[tuple[Run, str | None]] = []
        self.hopeless = self.has_started = False
        self.said: set[str] = set()
        self.trouble: BaseException | None = None

    def run(self, after_each: Callable[[Run], bool]) -> None:
        """Makes the runs, calling `after_each` on each finished one to ask whether to go on.

        On any error, the runs under way are collected before it is raised.
        """
        with self.interrupts, self.workers:
            while self.workers.running or self._may_start:
                try:
                    if self._may_start and self._has_room:
                        self._start()
                    elif not self.workers.running:
                        raise RuntimeError(
                            "Every worker is held by a run that timed out. Each is on record as "
                            "failed. Stop them, and call `run` again with a new executor."
                        )
                    elif (run := self._settle(self.workers.next_ended())) and not self.trouble:
                        self.left *= after_each(run)
                except Exception as error:
                    self.trouble = self.trouble or error
        self._raise_if_unfinished()

    @property
    def _may_start(self) -> bool:
        return self.left > ROUNDING and not self.hopeless and self.trouble is None

    @property
    def _has_room(self) -> bool:
        return self.workers.has_room and all(
            j.key.x not in self.suspects for j in self.workers.running
        )

    def _start(self) -> None:
        pending = self.ledger.record.pending
        self.backlog = [run for run in self.backlog if run in pending]
        try:
            run = self.backlog.pop(0) if self.backlog else self.ask(self.left + ROUNDING)
            if self.cost([run.x]) > self.left + ROUNDING:
                raise OverBudget
        except OverBudget:
            self.left = 0
            return
        except UsedUp:
            self.left = 0
            warn("The space is used up: every point has been run, so the campaign ends early.")
            return
        if (x := self.driver.received(run.x)) != run.x:
            self.ledger.change(lambda record: record.with_point_moved(run, x))
        self.left, signals = self.left - self.cost([x]), self.interrupts.count
        started = Run(x, recorded=self.ledger.record.seeds_of(run))
        job = self.workers.start(started, self.driver.call(started, self.ledger.record))
        self.signals_before[job] = signals

    def _arrive(self, started: Run, outcome: Outcome) -> tuple[Run, str | None, list[str]] | None:
        """Records a result, even an unusable one. Returns the run, its problem and its warnings."""
        if outcome.kind != "returned":
            return None
        with self.ledger.lock:
            before = self.ledger.record
            result = self.driver.result(outcome.value, before)
            inputs = before.arguments(started)
            echoed = [k for k, v in result.recorded.items() if k in inputs and v == inputs[k]]
            recorded = {k: v for k, v in result.recorded.items() if k not in echoed}
            run = Run.finished(
                started.x, result._replace(recorded={**recorded, **started.recorded})
            )
            if run.status == "ok" or result.problem:
                self.ledger.change(lambda record: record.with_results([run], exact=True))
            messages = [*result.cautions, *cautions.about_outputs(before, self.ledger.record)]
            return run, result.problem, messages

    def _settle(self, job: Job) -> Run | None:
        """Records a failure, gives warnings, and returns the run that an ended job made."""
        x, outcome, signals = job.key.x, job.outcome, self.signals_before.pop(job, None)
        if not isinstance(outcome, Outcome):
            assert outcome is not None
            self._lose(x, outcome)
        run, problem, messages = job.receipt or (None, None, list[str]())
        if problem:
            where = f"the run at {self.ledger.record.arguments(job.key)}"
            raise SimulatorError(
                f"{problem.replace('{row}', where)} The campaign stopped there, and what the "
                "simulator returned is kept in the record."
            )
        if run is None or run.status == "failed":
            time.sleep(max(job.arrived + min(outcome.seconds, GRACE) - time.monotonic(), 0.0))
            self.interrupts.check()
            signalled = signals not in (None, self.interrupts.count)
            self._raise_unless_it_failed(
                x, outcome._replace(kind="stopped") if signalled else outcome
            )
            awaited: Any = "overdue" if outcome.kind == "overdue" else None
            run = run or replace(job.key, status="failed", reason=outcome.reason, awaited=awaited)
            self.ledger.change(lambda record: _with_failure(record, run))
        self.interrupts.check()
        self._watch(run, outcome.trace)
        record, settings = self.ledger.record, self.ledger.campaign.settings
        if len(record.finished) >= settings.initial(record.space) and not self.has_started:
            self.has_started = len(record.successes) >= 3
            messages.extend(cautions.about_sameness(record, self.driver.causes_of_sameness))
        for message in messages:
            # Warnings that differ only in a count of rows are the same.
            if (kind := re.sub(r"[\d,]+ rows", "", message)) not in self.said:
                self.said.add(kind)
                warn(message)
        return run

    def _raise_unless_it_failed(self, x: Point, outcome: Outcome) -> None:
        record, detail = self.ledger.record, outcome.trace or outcome.reason or ""
        if outcome.kind == "stopped":
            raise RuntimeError(
                f"The run at {record.space.named(x)} was interrupted, so it is still pending. Call "
                f"`run` again, or give it up with {self._remedy(x)}.\n\n{detail}"
            )
        if outcome.kind == "unfit" or (outcome.kind == "miscalled" and not record.successes):
            raise SimulatorError(
                f"The simulator could not be run: {outcome.reason}. Nothing was spent, and the run "
                f"is still pending. Fix that and call `run` again.\n\n{outcome.trace}"
            )

    def _lose(self, x: Point, error: BaseException) -> NoReturn:
        """Raises an error that the executor, or the checkpoint, gave in place of an outcome."""
        if self.workers.is_loss(error):
            self.lost.append(x)
        elif isinstance(error, Exception) and self.workers.executor is not None:
            error.add_note(
                "This is no failure of the simulator, and the run stays pending. If its job was "
                "cancelled, call `run` again. On other processes, the simulator must be picklable "
                "(no lambda) and its packages installed."
            )
        raise error

    def _remedy(self, x: Point) -> str:
        runs = self.ledger.record.runs
        found = (i for i, run in enumerate(runs) if (run.x, run.status) == (x, "pending"))
        return f"`design.mark_failed({next(found, 'index')})`"

    def _watch(self, run: Run, trace: str | None) -> None:
        """Stops new runs from starting while the simulator keeps failing.

        That takes `PATIENCE` failures with no success at all, or twice as many in a row. Crashes
        come back sooner than results, so a success that was under way lifts the hold. Only the high
        fidelity counts, since a low fidelity that keeps failing is given up.
        """
        fidelities = self.ledger.record.space.fidelities
        if fidelities.of(run.x) != fidelities.high:
            return
        record, settings = record_at(self.ledger.record), self.ledger.campaign.settings
        self.streak = [*self.streak, (run, trace)] if run.status == "failed" else []
        if not record.successes:
            self.hopeless = len(self.streak) >= PATIENCE
        else:
            # The starting design may well meet a crashing region many times; later runs avoid it.
            chosen = len(record.finished) - settings.initial(record.space)
            self.hopeless = min(len(self.streak), chosen) >= 2 * PATIENCE

    def _raise_if_unfinished(self) -> None:
        if self.lost or isinstance(self.trouble, BrokenExecutor):
            self.ledger.change(lambda record: _with_suspects(record, self.lost))
            culprit = ""
            if len(self.lost) == 1:
                point = self.ledger.record.space.named(self.lost[0])
                remedy = self._remedy(self.lost[0])
                culprit = f" If the run at {point} kills its worker each time, use {remedy}."
            raise RuntimeError(
                "The executor lost a worker, or stopped working. Every finished run is on record, "
                f"and the others are pending. Call `run` again with a new executor.{culprit}"
            ) from self.trouble
        if self.trouble is not None:
            raise self.trouble
        if self.hopeless or (self.streak and not record_at(self.ledger.record).successes):
            run, trace = self.streak[0]
            raise RuntimeError(
                f"The simulator failed {len(self.streak)} times in a row, so the campaign stopped. "
                f"Fix it and call `run` again. The first failure, at {list(run.x)}:\n\n"
                f"{trace or run.reason}"
            )


def _with_failure(record: Record, run: Run) -> Record:
    """Records a failure, unless the run's late result has come first or it was cancelled."""
    return record.with_results([run], exact=True) if record.answers([run], exact=True) else record


def _with_suspects(record: Record, lost: list[Point]) -> Record:
    marked = (replace(run, reason=INTERRUPTED) if run.x in lost else run for run in record.pending)
    return replace(record, pending=tuple(marked))
