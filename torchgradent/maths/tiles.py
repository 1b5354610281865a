"""The one budget of working memory, and the work that is cut into tiles to fit it.

There are two sizes. A *tile* is a tensor with a column for each run, which should stay in a CPU's
cache, or fill a GPU. A *block* has only a few numbers for each point, and is larger, so that the
many small operations on it are worth their overhead.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchgradent._internals import is_traced
from torchgradent._threads import in_parallel, one_thread

# These are the numbers in a tile, on a CPU and elsewhere, and the tiles in a block.
CPU_TILE, DEVICE_TILE = 2**19, 2**23
BLOCK = 4


def in_a_tile(size: int, device: torch.device) -> int:
    """Returns how many items of `size` numbers fit in a tile. It is at least 1."""
    return max((CPU_TILE if device.type == "cpu" else DEVICE_TILE) // max(size, 1), 1)


def in_a_block(size: int, device: torch.device) -> int:
    """Returns how many items of `size` numbers fit in a block. It is at least 1."""
    return max(BLOCK * in_a_tile(1, device) // max(size, 1), 1)


def keep_memory_warm() -> None:
    """Allocates and frees a large block, so that glibc keeps smaller ones for reuse.

    Otherwise it hands each back to the system, and up to a third of the time goes on page faults.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def even_slices(count: int, most: int) -> list[slice]:
    """Cuts `count` items into as few slices of at most `most` as it can, of nearly equal length."""
    parts = max(-(-count // most), 1)
    return [slice(i * count // parts, (i + 1) * count // parts) for i in range(parts)]


def assembled(
    function: Callable[[Any], Sequence[Tensor]], places: Sequence[tuple[slice, ...]], like: Tensor
) -> list[Tensor]:
    """Calls `function` on each place, in parallel, and lays its results out by those places.

    A place has a slice for each of the results' first dimensions, and the last place ends them all.
    """
    keep_memory_warm()
    shape = [own.stop for own in places[-1]]
    results: list[Tensor] = []
    with one_thread():
        # Results go straight to their place. Kept as pieces, they would fragment the heap.
        for place, parts in zip(places, in_parallel(function, places, like.device), strict=True):
            results = results or [t.new_empty(*shape, *t.shape[len(shape) :]) for t in parts]
            for result, part in zip(results, parts, strict=True):
                result[place] = part
    return results


def in_tiles(function: Callable[[Tensor], Any], X: Tensor, rows: int) -> Any:
    """Applies `function` to `... x d` points, at most `rows` at a time.

    The function maps `m x d` points to a tensor with `m` rows, or to a tuple of them.
    """
    flat = X.reshape(-1, X.shape[-1])
    is_single = False

    def results_of(tile: Tensor) -> Sequence[Tensor]:
        nonlocal is_single
        found = function(tile)
        is_single = isinstance(found, Tensor)
        return [found] if is_single else found

    if len(flat) == 0:
        results = [t[:0] for t in results_of(X.new_zeros(1, X.shape[-1]))]
    elif len(flat) <= rows:
        results = [*results_of(flat)]
    elif is_traced():  # A trace follows one thread.
        results = [torch.cat(t) for t in zip(*map(results_of, flat.split(rows)), strict=True)]
    else:
        places = [(own,) for own in even_slices(len(flat), rows)]
        results = assembled(lambda place: results_of(flat[place]), places, X)
    results = [t.reshape(X.shape[:-1] + t.shape[1:]) for t in results]
    return results[0] if is_single else tuple(results)
