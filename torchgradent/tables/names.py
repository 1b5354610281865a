"""Names as headers spell them: in any case, with units, and lined up with blank space."""

from __future__ import annotations

import re
import unicodedata

# What stands in brackets after a name. A number there is a place along a curve.
UNITS = re.compile(r"(?<!\s)\s*+(\((?!\d+\))[^()]*\)|\[(?!\d+\])[^\[\]]*\])$")
WORD = r'"[^"]*"|(?:[^\s()\[\]]|\([^()]*\)|\[[^\[\]]*\]|\S)+'


def name_key(name: str) -> str:
    """What is left of a name without its case, stray spaces or defusing apostrophe."""
    visible = "".join(c for c in name if unicodedata.category(c) != "Cf")
    return " ".join(unicodedata.normalize("NFKC", visible).casefold().split()).lstrip("' ")


def without_units(name: str) -> str:
    """`P` for `P (bar)` or `P[bar]`."""
    return UNITS.sub("", name) or name


def aligned_names(line: str) -> list[list[str]]:
    """The ways to read a header whose names are set apart by blank space, the likeliest first.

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
