"""How a campaign tells a program that its run is no longer wanted."""

from __future__ import annotations

import time
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Cancellation:
    """A flag that a running program watches, to learn that it must stop.

    Python code cannot be stopped from outside, but a program can.

    Attributes:
        folder: A temporary folder that is removed when the campaign stops, if this worker sees it.
        requested: Whether the run has been given up here, as it is when it is overdue.
        programs: How many programs are watching the flag.
    """

    folder: Path | None = None
    requested: bool = False
    programs: int = 0

    @property
    def is_requested(self) -> bool:
        return self.requested or (self.folder is not None and not self.folder.exists())

    def request(self) -> None:
        """Asks the programs to stop, and waits until they have ended."""
        self.requested = True
        while self.programs:
            time.sleep(0.01)


CANCELLATION: ContextVar[Cancellation | None] = ContextVar("cancellation", default=None)
