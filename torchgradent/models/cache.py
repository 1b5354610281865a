"""Keeping what was worked out from some tensors, for as long as they stay as they were."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")


class Cache(Generic[Value]):
    """The values themselves are compared, since an edit through `.data` leaves no other trace.

    A copy or a pickle of it is empty.
    """

    def __init__(self) -> None:
        self._entry: tuple[list[Any], Tensor, Value] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def get(self, sources: Callable[[], Iterator[Any]], make: Callable[[], Value]) -> Value:
        """`sources` gives the tensors, and anything else, that `make` depends on."""
        # What is kept must be of use later, whatever mode the first caller was in.
        with torch.inference_mode(False), torch.no_grad():
            entry, (form, bits) = self._entry, _snapshot(sources())
            if entry is None or entry[0] != form or not entry[1].equal(bits):
                self._entry = None  # Frees the memory first.
                entry = self._entry = form, bits, make()
        return entry[2]


def _snapshot(sources: Iterator[Any]) -> tuple[list[Any], Tensor]:
    form, values = list[Any](), []
    for source in sources:
        if isinstance(source, Tensor):
            form.append((source.shape, source.device))
            values.append(source.reshape(-1))
        else:
            form.append(source)
    return form, torch.cat(values).double().view(torch.int64)  # As bits, NaN equals itself.
