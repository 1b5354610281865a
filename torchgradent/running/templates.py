"""Text in which `{name}` stands for an input: a program's arguments, and its input decks."""

from __future__ import annotations

import codecs
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

# A format spec as Python's, less the parts that would not read back as a number.
SPEC = re.compile(
    r"(?P<align>.?[<>^=])?(?P<flags>[-+ ]?#?)(?P<zero>0?)(?P<width>\d{0,3})"
    r"(?P<precision>\.\d{1,2})?(?P<type>[deEfFgGs]?)"
)
# What was meant as one. YAML's `{T: 3}` and JavaScript's `{T:1,P:2}` were not.
MEANT_AS_SPEC = r"[^{}\s:]*\d[^{}\s:]*|[deEfFgGs]| [<>^=]?\d*\.\d+[eEfFgG]"
# The longest that an argument is let grow, to do without an exponent.
MAX_PLAIN = 40


class Place(NamedTuple):
    name: str
    spec: str


def _pattern(names: Collection[str]) -> re.Pattern[str]:
    """`{name}`, `{name:spec}` or Jinja's `{{ name }}`, but not a shell's `${name}`."""
    inner = f"({'|'.join(map(re.escape, names)) or '(?!)'})(?::({MEANT_AS_SPEC}))?"
    return re.compile(rf"(?<!\$)(?:\{{\{{ *{inner} *\}}\}}|\{{{inner}\}})")


def _place(match: re.Match[str]) -> Place:
    return Place(match[1] or match[3], match[2] or match[4] or "")


def places(text: str, names: Collection[str]) -> Iterator[Place]:
    return map(_place, _pattern(names).finditer(text))


def fill(text: str, values: Mapping[str, Any], is_argument: bool = False) -> str:
    """In one pass, so that a value is never taken for a place."""

    def filled(match: re.Match[str]) -> str:
        place = _place(match)
        value = values[place.name]
        if is_argument and not place.spec and type(value) is float and value < 0:
            # Parsers of arguments take `-1e-05` for a flag, and `-0.00001` for a number.
            plain = f"{Decimal(repr(value)):f}"
            return plain if len(plain) <= MAX_PLAIN else str(value)
        return formatted(value, place)

    return _pattern(values).sub(filled, text)


def formatted(value: Any, place: Place) -> str:
    """With no spec, a float keeps every digit. With only a width, it keeps as many as fit."""
    if not place.spec:
        return str(value)
    where = f"{{{place.name}:{place.spec}}}"
    if (spec := SPEC.fullmatch(place.spec)) is None:
        raise ValueError(
            f"{where} has no format spec that is known. Write it as Python does, such as "
            f"{{{place.name}:10.3e}}."
        )
    width, is_bare = int(spec["width"] or 0), not (spec["precision"] or spec["type"])
    try:
        if isinstance(value, str | bool | None) or spec["type"] == "s":
            text = format(str(value), place.spec)
            if text.strip() != str(value).strip() and spec["precision"]:
                raise ValueError("it would be cut short")
        elif is_bare and str(value) != repr(value):  # A number as the user typed it.
            text = format(str(value), f"{spec['align'] or '>'}{spec['width']}")
        else:
            text = format(value, place.spec)
    except ValueError as error:
        raise ValueError(f"{value!r} does not suit {where}: {error}.") from None
    if width and len(text) > width and is_bare and isinstance(value, float):
        text = format(_fitted(value, width), f"{spec['align'] or '>'}{width}")
    if width and len(text) > width:
        raise ValueError(
            f"{text.strip()} is too wide for the {width} columns of {where}. Widen the field, or "
            "ask for fewer digits."
        )
    return text


def _fitted(value: float, width: int) -> str:
    """The nearest number with a decimal point that fits, if any has at least two figures."""
    texts = [format(value, f"#.{digits}{kind}") for kind in "fe" for digits in range(17)]
    fits = [t for t in texts if len(t) <= width and abs(float(t) - value) <= 0.05 * abs(value)]
    return min(fits, key=lambda text: abs(float(text) - value), default=str(value))


def as_received(value: Any, used: Iterable[Place]) -> Any:
    """A number, rounded until it reads the same in each of the places that it goes to."""
    if type(value) not in (int, float):
        return value
    for place in [*used] * 2:
        if spec := SPEC.fullmatch(place.spec):  # Without the padding, which may be any character.
            unpadded = place.spec.removeprefix(spec["align"] or "")
            number = float(formatted(value, place._replace(spec=unpadded)))
            value = value if number == value else type(value)(number)
    return value


class Template(NamedTuple):
    """A file that each run gets a copy of. A binary one is copied as it is."""

    content: bytes
    mode: int

    @property
    def encoding(self) -> str | None:
        wide = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        return wide.get(self.content[:2], None if 0 in self.content else "utf-8")

    @property
    def text(self) -> str:
        return self.content.decode(self.encoding, "surrogateescape") if self.encoding else ""

    def filled(self, values: Mapping[str, Any]) -> bytes:
        if self.encoding is None:
            return self.content
        return fill(self.text, values).encode(self.encoding, "surrogateescape")
