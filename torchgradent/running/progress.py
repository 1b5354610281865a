"""A bar on a terminal or in a notebook. In a log file, a line for each run."""

from __future__ import annotations

import sys
import time
from typing import Self

from tqdm.auto import tqdm


class Progress:
    def __init__(self, total: int, done: int, shown: bool) -> None:
        live = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._total, self._done, self._lines = total, done, shown and not live
        self._bar = tqdm(total=total, initial=done, unit="run") if shown and live else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, news: str) -> None:
        self._done += 1
        if self._bar is not None:
            self._bar.update()
        elif self._lines:
            line = f"{time.strftime('%H:%M:%S')} run {self._done}/{self._total}: {news}"
            print(" ".join(line.split())[:200], file=sys.stderr, flush=True)
