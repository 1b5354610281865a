"""How a campaign tells a program that its run is no longer wanted."""

from __future__ import annotations

import time
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Cancellation:
    """Python code cannot be stopped from outside. A program can, so it watches one of these.

    Attributes:
        folder: Of the campaign, if this worker can see it. It goes when the campaign stops.
        requested: Whether the run has been given up here, as it is when it is overdue.
        programs: How many are watching it.
    """

    folder: Path | None = None
    requested: bool = False
    programs: int = 0

    @property
    def is_requested(self) -> bool:
        return self.requested or (self.folder is not None and not self.folder.exists())

    def request(self) -> None:
        """Returns once its programs have ended."""
        self.requested = True
        while self.programs:
            time.sleep(0.01)


CANCELLATION: ContextVar[Cancellation | None] = ContextVar("cancellation", default=None)
