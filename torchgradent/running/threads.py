"""Starts threads with as much stack as the main one, for solvers that keep arrays there."""

from __future__ import annotations

import sys
import threading

# These bound the stack's size, in bytes. Only the part that is used takes memory.
LEAST = 2**24
MOST = 2**33
_starting = threading.Lock()


def start_with_a_large_stack(thread: threading.Thread) -> None:
    """Starts a thread with the main thread's size of stack, or as much as the system allows.

    Under `ulimit -s unlimited`, as Fortran's users set it, a thread would otherwise get only 2 MB.
    """
    with _starting:
        size = _main_stack()
        usual = threading.stack_size()
        try:
            while True:
                threading.stack_size(max(size, usual))
                try:
                    return thread.start()
                except RuntimeError:  # The system would not promise so much.
                    size //= 2
                    if size < LEAST:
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
