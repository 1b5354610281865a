"""Reads names as headers spell them: in any case, with units, or lined up with blank space."""

from __future__ import annotations

import re
import unicodedata

# This matches units in brackets after a name. A number there is a position along a curve.
UNITS = re.compile(r"(?<!\s)\s*+(\((?!\d+\))[^()]*\)|\[(?!\d+\])[^\[\]]*\])$")
WORD = r'"[^"]*"|(?:[^\s()\[\]]|\([^()]*\)|\[[^\[\]]*\]|\S)+'


def name_key(name: str) -> str:
    """Returns the key by which names are compared.

    It ignores case, stray spaces, and the leading apostrophe that escapes a spreadsheet's formula.
    """
    visible = "".join(c for c in name if unicodedata.category(c) != "Cf")
    return " ".join(unicodedata.normalize("NFKC", visible).casefold().split()).lstrip("' ")


def without_units(name: str) -> str:
    """Strips the units from a name, so that `P (bar)` and `P[bar]` become `P`."""
    return UNITS.sub("", name) or name


def name_and_unit(name: str) -> tuple[str, str]:
    """Splits `T (K)` into `T` and `K`. A bracket with no space before it, as in `v(out)`, stays."""
    if (found := UNITS.search(name)) and found.start() and found[0][0].isspace():
        return name[: found.start()], found[1][1:-1]
    return name, ""


def with_unit(name: str, value: str, relation: str = "=") -> str:
    """States a value, with any unit of its name after it: `T (K)` gives `T = 300 K`."""
    name, unit = name_and_unit(name)
    return f"{name} {relation} {value} {unit}" if unit else f"{name} {relation} {value}"


def aligned_names(line: str) -> list[list[str]]:
    """Returns the ways to split a header whose names are separated by spaces, likeliest first.

    They are: words, each with any units after it; phrases between wide gaps; and bare words.
    """
    with_units: list[str] = []
    for word in re.findall(WORD, line):
        if with_units and UNITS.fullmatch(word):
            with_units[-1] += f" {word}"
        else:
            with_units.append(word.strip('"'))
    phrases = [phrase.strip(' "') for phrase in re.split(r"\s{2,}|\t", line.strip())]
    return [with_units, phrases, re.sub(r"[()]", " ", line).split()]
