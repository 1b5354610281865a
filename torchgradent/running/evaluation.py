"""One call of a simulator, wherever it runs, and what came of it."""

from __future__ import annotations

import contextlib
import inspect
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

from torchgradent._limits import MAX_DEPTH
from torchgradent._values import Row, TooDeep, plain
from torchgradent.reading.result import Reading
from torchgradent.running.calls import Call, SimulatorError
from torchgradent.running.cancellation import CANCELLATION, Cancellation
from torchgradent.running.threads import start_with_a_large_stack
from torchgradent.space.columns import as_row
from torchgradent.tables.results import storable

# A program has these exit statuses if Ctrl-C or a batch system stopped it, or stopped its shell.
STOPPED = {code for s in (signal.SIGINT, signal.SIGTERM) for code in (-s, 128 + s)}
NO_SIGNALS = (
    "It calls `signal.signal`, which works only on Python's main thread, and under `timeout=` or a "
    "pool of threads it runs on another. Leave those out, or make it a program for `tg.Command`"
)


class Outcome(NamedTuple):
    """The outcome of one call. Only `"raised"` and `"overdue"` mean that the run has failed.

    Attributes:
        kind: `"stopped"` is a run that something else cut short, and `"unfit"` one that could not
            be made. `"miscalled"` is a call with the wrong parameters, if none has ever worked.
        value: What the call returned, as plain values.
        reason: What went wrong.
        trace: The traceback of the error.
        seconds: How long the call took.
    """

    kind: Literal["returned", "raised", "overdue", "stopped", "unfit", "miscalled"]
    value: Any = None
    reason: str | None = None
    trace: str | None = None
    seconds: float = 0.0

    @classmethod
    def overdue(cls, timeout: float) -> Outcome:
        return cls(
            "overdue", reason=f"It timed out: no result within the timeout of {timeout:g} s."
        )


class Report(NamedTuple):
    """A worker's answer: a call's outcome, and the late outcomes of overdue calls, by ticket."""

    outcome: Outcome | None
    late: dict[str, Outcome]


# For each ticket, this holds the process and the callback that await an overdue call's result.
listeners: dict[str, tuple[int, Callable[[Outcome], None]]] = {}
# A worker in another process keeps late results here. They go back with its next report.
_unclaimed: dict[str, Outcome] = {}


def evaluate(call: Call, ticket: str, timeout: float | None, folder: Path | None = None) -> Report:
    """Makes a call on a worker. The timeout counts from when the call starts there.

    If the worker can see `folder`, it keeps a locked file there until the call ends. Each attempt
    has its own, because an executor may start a call again after it has lost a worker.
    """
    cancellation = Cancellation()
    with contextlib.ExitStack() as stack:
        if folder is not None:
            with contextlib.suppress(OSError):
                marker = stack.enter_context((folder / f"{ticket}-{uuid.uuid4().hex}").open("wb"))
                cancellation.folder = folder
                _lock(marker)
        outcome = (
            _attempt(call, cancellation)
            if timeout is None
            else _attempt_with_timeout(timeout, call, ticket, cancellation)
        )
    return collect()._replace(outcome=outcome)


def is_under_way(marker: Path) -> bool:
    """Says whether the attempt that left this file goes on. Without file locks, it assumes so."""
    with contextlib.suppress(OSError), marker.open("ab") as file:
        return not _lock(file)
    return True


def _lock(file: IO[bytes]) -> bool:
    """Locks the file until it is closed or the process dies, and says whether that worked."""
    if sys.platform != "win32":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
    return False


def collect(pause: float = 0.0) -> Report:
    """Returns this worker's late results. A pause lets other workers take the next such tasks."""
    time.sleep(pause)
    found = {ticket: _unclaimed.pop(ticket, None) for ticket in list(_unclaimed)}
    return Report(None, {ticket: outcome for ticket, outcome in found.items() if outcome})


def _attempt(call: Call, cancellation: Cancellation) -> Outcome:
    start = time.monotonic()
    token = CANCELLATION.set(cancellation)
    try:
        outcome = Outcome("returned", _returned(call()))
    except (Exception, SystemExit) as error:
        reason = f"{type(error).__name__}: {error}"[:1000]
        if _set_a_signal_handler(error):
            reason = NO_SIGNALS
        outcome = Outcome(_kind_of(error), None, reason, "".join(traceback.format_exception(error)))
    finally:
        CANCELLATION.reset(token)
    return outcome._replace(seconds=time.monotonic() - start)


def _returned(value: Any) -> Any:
    """Converts what a call returned to a form that can cross between processes."""
    reading = value if isinstance(value, Reading) else Reading(value)
    if not _is_shallow(reading.value):
        items = reading.value.items() if isinstance(reading.value, Mapping) else ()
        kept = {key: item for key, item in items if _is_shallow([item])}
        problem = f"Expected a result nested at most {MAX_DEPTH} deep, the limit, in {{row}}."
        return replace(reading, value=_portable(plain(kept)), problem=problem)
    if value is reading:
        return value
    row = as_row(value)
    return _portable(plain(value)) if row is None else Row(_portable(plain(row)), row.names)


def _is_shallow(value: Any) -> bool:
    try:
        plain(value)
    except TooDeep:
        return False
    return True


def _portable(value: Any) -> Any:
    """Returns a plain value, with a `repr` in place of any part that might not cross processes."""
    if isinstance(value, dict):
        return {str(key): _portable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_portable(item) for item in value]
    if hasattr(value, "__float__") and not isinstance(value, int):
        with contextlib.suppress(Exception):
            return float(value)
    return storable(value)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yields the error, and then the errors that led to it."""
    for _ in range(20):
        if error is not None:
            yield error
            error = error.__cause__ or error.__context__


def _set_a_signal_handler(error: BaseException) -> bool:
    """Returns whether the error comes from setting a signal handler outside the main thread."""
    return threading.current_thread() is not threading.main_thread() and any(
        frame.f_code is signal.signal.__code__
        for cause in _causes(error)
        for frame, _ in traceback.walk_tb(cause.__traceback__)
    )


def _kind_of(error: BaseException) -> Any:
    """Returns the `Outcome.kind` of a call that raised this error."""
    for cause in _causes(error):
        if isinstance(cause, subprocess.CalledProcessError) and cause.returncode in STOPPED:
            return "stopped"
        if isinstance(cause, KeyboardInterrupt):
            return "stopped"
    if isinstance(error, ImportError | SimulatorError) or _set_a_signal_handler(error):
        return "unfit"
    # If it arose where arguments are only passed on, the simulator was never entered.
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    passes_on = frame.f_code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    is_outside = frame.f_code is Call.__call__.__code__ or passes_on
    return "miscalled" if isinstance(error, TypeError) and is_outside else "raised"


def _attempt_with_timeout(
    timeout: float, call: Call, ticket: str, cancellation: Cancellation
) -> Outcome:
    """Makes a call on a new thread, and waits at most `timeout` seconds for it.

    Python cannot stop a thread, so an overdue call is left to run. Only its programs are stopped.
    """
    lock = threading.Lock()
    outcomes = list[Outcome]()

    def work() -> None:
        try:
            outcome = _attempt(call, cancellation)
        except BaseException as error:
            outcome = Outcome("stopped", reason=repr(error))
        with lock:
            outcomes.append(outcome)
        if outcomes[0] is not outcome:
            process, listener = listeners.get(ticket, (None, None))
            if listener is not None and process == os.getpid():
                listener(outcome)
            else:
                _unclaimed[ticket] = outcome

    thread = threading.Thread(target=work, name=f"simulator-{ticket}", daemon=True)
    start_with_a_large_stack(thread)
    try:
        # Some systems time a long wait by the wall clock, which can be set.
        deadline = time.monotonic() + timeout
        while thread.is_alive() and (left := deadline - time.monotonic()) > 0:
            thread.join(min(left, 1.0))
        with lock:
            outcomes.append(Outcome.overdue(timeout))
    finally:
        cancellation.request()
    return outcomes[0]
