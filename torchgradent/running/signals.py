"""Noticing Ctrl-C and a batch system's SIGTERM, whatever the simulator makes of them."""

from __future__ import annotations

import os
import signal
import threading
from types import FrameType
from typing import Any, Self


class _Terminated(BaseException):
    """The exception that unwinds the campaign before SIGTERM ends the process."""


class Interrupts:
    """A context in which SIGINT and SIGTERM are counted, and then have their usual effect.

    A simulator may swallow the interrupt, or see only that its program died. Either way, the run
    must not be recorded as failed.
    """

    def __init__(self) -> None:
        self.count = 0
        self._before: dict[int, Any] = {}
        self._raised: BaseException | None = None
        self._process = os.getpid()

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._before[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            if signal.getsignal(number) == self._handle:
                signal.signal(number, handler)
        if isinstance(self._raised, _Terminated):
            signal.raise_signal(self._raised.args[0])

    def check(self) -> None:
        """Raises again what a signal raised, in case the simulator caught it."""
        if self._raised is not None:
            raise self._raised

    def _handle(self, number: int, frame: FrameType | None) -> None:
        before = self._before[number]
        if os.getpid() != self._process:  # This is a forked worker, which inherited the handler.
            signal.signal(number, before)
            return signal.raise_signal(number)
        self.count += 1
        try:
            if not callable(before):
                raise _Terminated(number)
            before(number, frame)
        except BaseException as error:
            self._raised = error
            raise
