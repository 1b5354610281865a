"""Users' values as plain Python ones. The command line uses this before NumPy is imported."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from torchgradent._limits import MAX_DEPTH

Level = str | int | float | bool | None


class TooDeep(ValueError):
    """The error raised when lists or dicts are nested beyond the limit."""


class Row(list[Any]):
    """A list of values that can be indexed by their `names` too."""

    def __init__(self, values: Iterable[Any] = (), names: Iterable[str] = ()) -> None:
        super().__init__(values)
        self.names = list(names)

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(self.names.index(key) if isinstance(key, str) else key)


class Spelt:
    """A number that prints as it was typed, such as `1.10` or `1e5`."""

    text: str

    def __str__(self) -> str:
        return self.text


class SpeltInt(Spelt, int):
    """An integer that prints as it was typed."""


class SpeltFloat(Spelt, float):
    """A float that prints as it was typed."""


def spelt(level: Level, text: str) -> Level:
    """Returns a category's value, which prints as `text` if it is a number."""
    if isinstance(level, bool) or not isinstance(level, int | float) or str(level) == text:
        return level
    number: Any = SpeltInt(level) if isinstance(level, int) else SpeltFloat(level)
    number.text = text
    return number


def plain(value: Any, depth: int = 0) -> Any:
    """Converts arrays to lists, NumPy's numbers to Python's, and missing values to `None`."""
    if value is None or type(value) in (float, int, str, bool):
        return value
    if depth > MAX_DEPTH:
        raise TooDeep(f"Expected lists and dicts nested at most {MAX_DEPTH} deep, the limit.")
    if type(value).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return None
    if isinstance(value, Mapping):
        return {key: plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item, depth + 1) for item in value]
    if getattr(getattr(value, "dtype", None), "kind", None) in ("M", "m"):
        return str(value)  # As a list, a time would pass for a number.
    for method in ("tolist", "to_list", "to_pylist", "as_py"):
        convert = getattr(value, method, None)
        if callable(convert) and not isinstance(value, type):
            converted = convert()
            return float(value) if type(converted) is type(value) else plain(converted, depth + 1)
    return value


def in_single_precision(value: float) -> float:
    return struct.unpack("f", struct.pack("f", value))[0] if abs(value) < 1e38 else value


def as_number(value: Any) -> float:
    """Converts a value to a float, or to NaN if it is not one real number."""
    try:
        return float(plain(value))
    except (TypeError, ValueError, OverflowError):
        return math.nan


def written(value: float, span: float, figures: int = 6) -> str:
    """Formats a value with at least `figures` significant figures.

    It gets more if they are needed to place it within a range of `span` to `figures - 2` figures.
    """
    if math.isfinite(value) and abs(value) > span > 0:
        figures = max(figures, figures - 2 + math.ceil(math.log10(abs(value) / span)))
    return f"{value:.{min(figures, 17)}g}"


def extent(least: Any, greatest: Any, figures: int = 6) -> str:
    """Formats a range as `1 to 4`, with enough figures to tell its ends apart."""
    span = float(greatest - least)
    return f"{written(float(least), span, figures)} to {written(float(greatest), span, figures)}"


def installed_version() -> str:
    try:
        return version("torchgradent")
    except PackageNotFoundError:
        return "(not installed)"


def lookalike(name: str, others: Iterable[Any]) -> str | None:
    """Returns the one of `others` that may be a misspelling of `name`, or `None`."""
    keys = {other.strip().casefold(): other for other in others if isinstance(other, str)}
    close = get_close_matches(name.strip().casefold(), keys, 1, 0.75)
    return keys[close[0]] if close else None
