"""A bar on a terminal or in a notebook. In a log file, a line for each run."""

from __future__ import annotations

import sys
import time
from typing import Self

from tqdm.auto import tqdm

from torchgradent._warn import is_watched


class Progress:
    def __init__(self, total: int, done: int, shown: bool) -> None:
        live = is_watched()
        self._total, self._done, self._lines = total, done, shown and not live
        self._bar = tqdm(total=total, initial=done, unit="run") if shown and live else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, news: str, error: float | None) -> None:
        self._done += 1
        accuracy = "" if error is None else f"error about {percent(error)}"
        if self._bar is not None:
            self._bar.set_postfix_str(accuracy, refresh=False)
            self._bar.update()
        elif self._lines:
            count = f"{self._done}/{self._total}{accuracy and f' ({accuracy})'}"
            line = f"{time.strftime('%H:%M:%S')} run {count}: {news}"
            print(" ".join(line.split())[:240], file=sys.stderr, flush=True)


def percent(fraction: float) -> str:
    """As a percentage, to two figures."""
    return f"{float(f'{100 * fraction:.2g}'):g}%"
