"""How the package uses the CPU's cores.

Torch splits each operation among threads that spin while they wait for each other. For our small
operations that gains little, and it is several times slower while a solver holds one of the cores.
So our code runs on one thread, and shares out whole tiles of points, or whole chains, among
workers. Torch's own setting is the most threads that are used, and other threads keep it.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any, TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")


class unlocked_property(cached_property[Result]):
    """A `cached_property` without the lock of Python 3.11, which all instances share."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))


class _Local(threading.local):
    allowed = 0  # The user's number of threads, while this thread has another.


_local = _Local()
_setting = threading.Lock()


def _allowed() -> int:
    if not _local.allowed:
        settle()
    return _local.allowed or torch.get_num_threads()


def _may_use_threads() -> bool:
    """Python starts none once its main thread has ended, and `torch.jit.trace` follows only one."""
    return threading.main_thread().is_alive() and not torch.jit.is_tracing()


def _set_own(count: int, allowed: int) -> None:
    """Sets the number of torch's threads for the calling thread alone."""
    if torch.get_num_threads() != count and torch.backends.openmp.is_available():
        with _setting:
            torch.set_num_threads(count)
            # A thread that starts later takes the number that was set last.
            if count != allowed and _may_use_threads():
                other = threading.Thread(target=torch.set_num_threads, args=(allowed,))
                other.start()
                other.join()


def settle() -> None:
    """Has the calling thread take the user's number of threads, if it has not used torch yet.

    Left to itself, it might do so in the moment for which `_set_own` changes that number.
    """
    with _setting:
        torch.get_num_threads()


@contextmanager
def _using(count: int) -> Iterator[None]:
    allowed, outer, before = _allowed(), _local.allowed, torch.get_num_threads()
    try:
        _local.allowed = allowed
        _set_own(count, allowed)
        yield
    finally:
        _local.allowed = outer
        _set_own(before, allowed)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keeps torch to one thread within the block. `in_parallel` still uses them all."""
    with _using(1):
        yield


@contextmanager
def users_threads() -> Iterator[None]:
    """Gives back the user's setting within a block that calls their code."""
    with _using(_allowed()):
        yield


@cache
def _pool(workers: int, allowed: int) -> ThreadPoolExecutor:
    def start() -> None:
        _local.allowed = 1
        _set_own(allowed // workers, allowed)

    return ThreadPoolExecutor(workers, "torchgradent", start)


def _after_fork() -> None:
    """Forgets the workers, and any hold on the lock, since a forked process has only one thread."""
    global _setting
    _setting = threading.Lock()
    _pool.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def in_parallel(
    function: Callable[[Item], Result], items: Sequence[Item], device: torch.device
) -> Iterator[Result]:
    """Maps `function` over `items`, in order, and on a CPU several at a time.

    The workers have the caller's autograd mode. Threads that are left over help within each item.
    """
    allowed = _allowed()
    if device.type != "cpu" or allowed == 1 or len(items) < 2 or not _may_use_threads():
        return map(function, items)
    is_inference, has_grad = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def work(item: Item) -> Result:
        with torch.inference_mode(is_inference), torch.set_grad_enabled(has_grad):
            return function(item)

    # The number of workers is rounded to a power of two, so that few pools are ever made.
    workers = min(2 ** (len(items).bit_length() - 1), allowed)
    return _pool(workers, allowed).map(work, items)
