"""A cache of what was computed from some tensors, for as long as they stay unchanged."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")


class Cache(Generic[Value]):
    """A cache of one value, which is recomputed when the tensors that it depends on change.

    Their values are compared, since an edit through `.data` leaves no other trace. A copy or a
    pickle of the cache is empty.
    """

    def __init__(self) -> None:
        self._entry: tuple[list[Any], Tensor, Value] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def get(self, sources: Callable[[], Iterator[Any]], make: Callable[[], Value]) -> Value:
        """Returns the cached value, or calls `make` if its sources have changed.

        `sources` gives the tensors, and anything else, that `make` depends on or sets.
        """
        # The value must be usable later, whatever autograd mode the first caller was in.
        with torch.inference_mode(False), torch.no_grad():
            entry = self._entry
            form, bits = _snapshot(sources())
            if entry is None or entry[0] != form or not entry[1].equal(bits):
                self._entry = None  # The old value's memory is freed first.
                value = make()
                entry = self._entry = *_snapshot(sources()), value
        return entry[2]


def _snapshot(sources: Iterator[Any]) -> tuple[list[Any], Tensor]:
    form = list[Any]()
    values = []
    for source in sources:
        if isinstance(source, Tensor):
            form.append((source.shape, source.device))
            values.append(source.reshape(-1))
        else:
            form.append(source)
    return form, torch.cat(values).double().view(torch.int64)  # As bits, NaN equals itself.
