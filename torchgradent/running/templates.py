"""Text in which `{name}` stands for an input: a program's arguments, and its input decks."""

from __future__ import annotations

import codecs
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

# This matches Python's format specs, less the parts that would not read back as a number.
SPEC = re.compile(
    r"(?P<align>.?[<>^=])?(?P<flags>[-+ ]?#?)(?P<zero>0?)(?P<width>\d{0,3})"
    r"(?P<precision>\.\d{1,2})?(?P<type>[deEfFgGs]?)"
)
# This matches what was meant as a spec. YAML's `{T: 3}` and JavaScript's `{T:1,P:2}` were not.
MEANT_AS_SPEC = r"[^{}\s:]*\d[^{}\s:]*|[deEfFgGs]| [<>^=]?\d*\.\d+[eEfFgG]"
# An argument may grow to this many characters in order to be written without an exponent.
MAX_PLAIN = 40


class Place(NamedTuple):
    """A placeholder, `{name}` or `{name:spec}`, in an argument or a template."""

    name: str
    spec: str


def _pattern(names: Collection[str]) -> re.Pattern[str]:
    """Returns a pattern for `{name}`, `{name:spec}` and Jinja's `{{ name }}`, but not `${name}`."""
    inner = f"({'|'.join(map(re.escape, names)) or '(?!)'})(?::({MEANT_AS_SPEC}))?"
    return re.compile(rf"(?<!\$)(?:\{{\{{ *{inner} *\}}\}}|\{{{inner}\}})")


def _place(match: re.Match[str]) -> Place:
    return Place(match[1] or match[3], match[2] or match[4] or "")


def places(text: str, names: Collection[str]) -> Iterator[Place]:
    return map(_place, _pattern(names).finditer(text))


def fill(text: str, values: Mapping[str, Any], is_argument: bool = False) -> str:
    """Fills in the placeholders, in one pass so that a value is never taken for a placeholder."""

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
    """Formats a value for a placeholder.

    With no spec, a float keeps every digit. With only a width, it keeps as many as fit.
    """
    if not place.spec:
        return str(value)
    where = f"{{{place.name}:{place.spec}}}"
    spec = SPEC.fullmatch(place.spec)
    if spec is None:
        raise ValueError(
            f"{where} has no format spec that is known. Write it as Python does, such as "
            f"{{{place.name}:10.3e}}."
        )
    width = int(spec["width"] or 0)
    is_bare = not (spec["precision"] or spec["type"])
    try:
        if isinstance(value, str | bool | None) or spec["type"] == "s":
            text = format(str(value), place.spec)
            if text.strip() != str(value).strip() and spec["precision"]:
                raise ValueError("it would be cut short")
        elif is_bare and str(value) != repr(value):  # The number is as the user typed it.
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
    """Returns the nearest text with a decimal point that fits, if any keeps two figures or more."""
    texts = [format(value, f"#.{digits}{kind}") for kind in "fe" for digits in range(17)]
    fits = [t for t in texts if len(t) <= width and abs(float(t) - value) <= 0.05 * abs(value)]
    return min(fits, key=lambda text: abs(float(text) - value), default=str(value))


def as_received(value: Any, used: Iterable[Place]) -> Any:
    """Rounds a number until it reads the same in each of the placeholders that it goes to."""
    if type(value) not in (int, float):
        return value
    for place in [*used] * 2:
        # The padding is removed, as it may be any character.
        if spec := SPEC.fullmatch(place.spec):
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
