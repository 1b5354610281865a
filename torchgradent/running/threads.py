"""A thread with as much stack as the main one, for compiled solvers that keep arrays there."""

from __future__ import annotations

import sys
import threading

LEAST, MOST = 2**24, 2**33  # Bytes. Only the part that is used takes memory.
_starting = threading.Lock()


def start_with_a_large_stack(thread: threading.Thread) -> None:
    """Under `ulimit -s unlimited`, as Fortran's users set it, a thread would get only 2 MB."""
    with _starting:
        size, usual = _main_stack(), threading.stack_size()
        try:
            while True:
                threading.stack_size(max(size, usual))
                try:
                    return thread.start()
                except RuntimeError:  # The system would not promise so much.
                    if (size := size // 2) < LEAST:
                        raise
        finally:
            threading.stack_size(usual)


def _main_stack() -> int:
    if sys.platform == "win32":
        return LEAST
    import resource

    limit = resource.getrlimit(resource.RLIMIT_STACK)[0]
    size = MOST if limit == resource.RLIM_INFINITY else min(max(limit, LEAST), MOST)
    return size // 2**20 * 2**20
