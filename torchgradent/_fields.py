"""The kinds of input. Each maps a user's value to one number, its code, and back.

The command line builds these before anything heavy is imported, so they use Python alone.
"""

from __future__ import annotations

import math
import struct
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import islice
from numbers import Real as RealNumber
from operator import or_
from typing import Any

from torchgradent._limits import MAX_DEPTH, MAX_LEVELS, MAX_RUNS

Level = str | int | float | bool | None


class TooDeep(ValueError):
    """Lists or dicts are nested beyond the limit."""


class Row(list[Any]):
    """Values in order, which their `names` index too."""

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
    """A whole one."""


class SpeltFloat(Spelt, float):
    """Any other."""


def spelt(level: Level, text: str) -> Level:
    """The level, which if it is a number prints as `text`."""
    if isinstance(level, bool) or not isinstance(level, int | float) or str(level) == text:
        return level
    number: Any = SpeltInt(level) if isinstance(level, int) else SpeltFloat(level)
    number.text = text
    return number


def plain(value: Any, depth: int = 0) -> Any:
    """`value` with lists for its arrays, Python's numbers for NumPy's, and `None` for a gap."""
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
        if callable(convert := getattr(value, method, None)) and not isinstance(value, type):
            converted = convert()
            return float(value) if type(converted) is type(value) else plain(converted, depth + 1)
    return value


def in_single_precision(value: float) -> float:
    return struct.unpack("f", struct.pack("f", value))[0] if abs(value) < 1e38 else value


def as_number(value: Any) -> float:
    """NaN for anything that is not one real number."""
    try:
        return float(plain(value))
    except (TypeError, ValueError, OverflowError):
        return math.nan


@dataclass(frozen=True)
class Real:
    """Any number from `lower` to `upper`. Users write it as a pair."""

    lower: float
    upper: float
    log: bool = False

    def __str__(self) -> str:
        return f"in [{self.lower:.12g}, {self.upper:.12g}]{' (log)' if self.log else ''}"

    def code(self, value: Any) -> float:
        return as_number(value)

    def value(self, code: float) -> Level:
        return code

    def allows(self, codes: Any) -> Any:
        """Marks the codes, in an array or a tensor, that can be a value at all."""
        return (codes > (0 if self.log else -math.inf)) & (codes < math.inf)

    def expected(self, coded: bool = False) -> str:
        return "positive and finite, being on a log scale" if self.log else "finite"


@dataclass(frozen=True)
class Count(Real):
    """An `Integer` as a campaign holds it, with its scale."""

    def __str__(self) -> str:
        return f"in {self.lower:.0f}..{self.upper:.0f}{' (log)' if self.log else ''}"

    def value(self, code: float) -> Level:
        return round(code)

    def allows(self, codes: Any) -> Any:
        return super().allows(codes) & (codes.round() == codes)

    def expected(self, coded: bool = False) -> str:
        return "a positive whole number, being on a log scale" if self.log else "a whole number"


@dataclass(frozen=True)
class Integer:
    """A count: any whole number from `lower` to `upper`, both included."""

    lower: int
    upper: int

    def __post_init__(self) -> None:
        lower, upper = as_number(self.lower), as_number(self.upper)
        if not (lower.is_integer() and upper.is_integer() and -(2**53) <= lower < upper <= 2**53):
            raise ValueError(
                "Expected an Integer with whole numbers for bounds, and lower < upper, but got "
                f"{self.lower!r} and {self.upper!r}. For a constant, give the value alone."
            )
        object.__setattr__(self, "lower", int(lower))
        object.__setattr__(self, "upper", int(upper))


@dataclass(frozen=True, init=False)
class Choice:
    """One of some levels, which have no order: text, numbers, booleans or `None`.

    In a tensor or an array, a level stands as its position in `levels`. If all the levels are
    numbers, they stand for themselves.
    """

    levels: tuple[Level, ...]
    log = False

    def __init__(self, levels: Iterable[Level]) -> None:
        if isinstance(levels, str | bytes | Set) or not isinstance(levels, Iterable):
            raise ValueError(f"Expected the levels of a Choice in a list, but got {levels!r:.80}.")
        if len(found := tuple(map(plain, islice(levels, MAX_RUNS + 1)))) > MAX_RUNS:
            raise ValueError(f"Expected at most {MAX_LEVELS} levels, but got over {MAX_RUNS:,}.")
        if not all(map(is_level, found)) or not 2 <= len(found) == len(set(found)):
            raise ValueError(
                "Expected a Choice of two or more different levels, each text, a finite number, a "
                f"boolean or None, but got {list(found)!r:.200}. For a constant, give the value "
                "alone."
            )
        object.__setattr__(self, "levels", found)

    def __str__(self) -> str:
        return f"in {list(self.levels)}"

    @cached_property
    def codes(self) -> dict[Level, float]:
        numeric = all(isinstance(level, RealNumber) for level in self.levels)
        return {v: as_number(v if numeric else i) for i, v in enumerate(self.levels)}

    @cached_property
    def ordered_codes(self) -> list[float]:
        """In an order of the levels' own, so that the order they were listed in changes nothing."""
        return [self.codes[level] for level in sorted(self.levels, key=repr)]

    @cached_property
    def aliases(self) -> dict[Level, float]:
        """The codes of numbers that have been through float32, or are given as they were typed."""
        forms: list[tuple[Any, float]] = [
            (form, code)
            for level, code in self.codes.items()
            if isinstance(level, float | int)
            for form in (in_single_precision(level), *[str(level)] * isinstance(level, Spelt))
        ]
        counts = Counter(form for form, _ in forms)
        return {form: code for form, code in forms if counts[form] == 1 and form not in self.codes}

    @property
    def lower(self) -> float:
        return min(self.codes.values())

    @property
    def upper(self) -> float:
        return max(self.codes.values())

    def code(self, value: Any) -> float:
        value = plain(value)
        value = None if isinstance(value, float) and math.isnan(value) else value  # From pandas.
        return (
            self.codes.get(value, self.aliases.get(value, math.nan))
            if is_level(value)
            else math.nan
        )

    def value(self, code: float) -> Level:
        return next(level for level, own in self.codes.items() if own == code)

    def restored(self, codes: Any) -> Any:
        """Codes in an array or a tensor, as they were before float32 rounded them."""
        for rounded, code in self.aliases.items():
            if isinstance(rounded, float) and self.codes.get(code) == code:
                codes = codes + (codes == rounded) * (0 * codes + (code - rounded))
        return codes

    def allows(self, codes: Any) -> Any:
        return reduce(or_, (codes == code for code in self.codes.values()))

    def expected(self, coded: bool = False) -> str:
        codes = [f"{code:g}" for code in self.codes.values()]
        spelt = coded and any(level != code for level, code in self.codes.items())
        return f"one of {list(self.levels)}" + (f", as {', '.join(codes)}" if spelt else "")


@dataclass(frozen=True)
class Constant:
    """A value that every run is given. Users write it bare."""

    value: Level

    def __str__(self) -> str:
        return f"= {self.value!r}"

    def agrees(self, value: Any) -> bool:
        """To within single precision, which a frame may have."""
        if isinstance(self.value, float):
            return math.isclose(as_number(value), self.value, rel_tol=1e-6)
        value = plain(value)
        return value == self.value or (self.value is None and value != value)

    def expected(self, coded: bool = False) -> str:
        return f"{self.value!r}, being a constant"


Field = Real | Choice


def as_given(field: Field | Constant) -> Any:
    """An input as a user writes it, but for its scale."""
    if isinstance(field, Count):
        return Integer(int(field.lower), int(field.upper))
    if isinstance(field, Real):
        return field.lower, field.upper
    return field.value if isinstance(field, Constant) else field


def is_level(value: Any) -> bool:
    finite = isinstance(value, float) and math.isfinite(value)
    return finite or value is None or isinstance(value, str | int)
