"""Shows progress: a bar on a terminal or in a notebook, and a line for each run in a log."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Self

from tqdm.auto import tqdm

from torchgradent._warn import is_watched

# This is tqdm's own format, except that a sum of costs is shown without its rounding error.
BAR = "{l_bar}{bar}| {n:g}/{total:g} [{elapsed}<{remaining}, {rate_fmt}{postfix}]"


class Progress:
    """A display of a campaign's progress. `standing` returns a summary to show beside the count."""

    def __init__(self, total: float, done: float, shown: bool, standing: Callable[[], str]) -> None:
        self._how_it_stands = standing
        self._latest = ""
        self._due = 0.0
        live = is_watched()
        self._total = total
        self._done = done
        self._lines = shown and not live
        self._bar = None
        if shown and live:
            self._bar = tqdm(total=total, initial=round(done, 2), unit="run", bar_format=BAR)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def _standing(self) -> str:
        """Returns the summary. It may be expensive, so it gets at most a fifth of the time."""
        start = time.monotonic()
        if start >= self._due:
            self._latest = self._how_it_stands()
            cost = time.monotonic() - start
            self._due = start + 5 * cost if cost > 0.1 else 0.0
        return self._latest

    def advance(self, news: str, cost: float = 1) -> None:
        """Counts one run of this `cost`. In a log, its line ends with the `news`."""
        self._done += cost
        if self._bar is not None:
            self._bar.set_postfix_str(self._standing(), refresh=False)
            self._bar.update(round(self._done, 2) - self._bar.n)
        elif self._lines:
            standing = self._standing()
            count = f"{round(self._done, 2):g}/{self._total:g}{standing and f' ({standing})'}"
            line = f"{time.strftime('%H:%M:%S')} run {count}: {news}"
            print(" ".join(line.split())[:240], file=sys.stderr, flush=True)


def percent(fraction: float) -> str:
    """Formats a fraction as a percentage, to two significant figures."""
    return f"{float(f'{100 * fraction:.2g}'):g}%"
