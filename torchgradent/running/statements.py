"""The values that one line names: `Cd = 0.31`, `Cl: 1.1`, `Cd 0.31`, or Dakota's `0.31 Cd`."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from torchgradent.running.printed import INFINITE, MISSING

OPERATORS, SEPARATORS = {"=", ":"}, {",", ";", "|"}
TOKEN = re.compile(
    r"""[=:,;|]|(?:\([^()]*\)|\[[^\[\]]*\]|(?<=\d)[,:](?=\d)|[^\s=:,;|"'{}])+""", re.ASCII
)
# It may turn out to be no number, as `1.5k` does. That is for the reader to say, if it is wanted.
VALUE = re.compile(rf"[+-]?\.?\d.*|(?:{INFINITE}|{MISSING})\.?", re.IGNORECASE)
# Before a name, these do not make it the name of something else, as `max` would.
EMPTY_WORDS = re.compile(r"\W+|\[.*\]|(?i:final|converged|computed|result|the)")


class Statement(NamedTuple):
    """A name and its values. It is `explicit` if `=` or `:` stands between them."""

    label: str
    cells: list[str]
    explicit: bool


def statements(line: str, wanted: Collection[str]) -> Iterator[Statement]:
    """`wanted` names are recognised even if they have a number among their words."""
    tokens = TOKEN.findall(re.sub(r"(?: ?\.){3,}\s*[=:]?", " = ", line))
    if OPERATORS.isdisjoint(tokens):
        yield from _side_by_side([token for token in tokens if token not in SEPARATORS], wanted)
        return
    words: list[str] = []
    position = 0
    while position < len(tokens):
        token, position = tokens[position], position + 1
        if token in OPERATORS:
            cells, position = _values_from(tokens, position)
            if cells and (label := _label(words, wanted)):
                yield Statement(label, cells, explicit=True)
        words = [] if token in OPERATORS or token in SEPARATORS else [*words[-12:], token]


def _values_from(tokens: list[str], start: int) -> tuple[list[str], int]:
    """The values that start at a position, and the position after them."""
    if start < len(tokens) and tokens[start][0] in "([":
        inner = re.split(r"[\s,;]+", tokens[start].strip("()[] "))
        return (inner, start + 1) if all(map(VALUE.fullmatch, inner)) else ([], start)
    cells, stop = [], start
    for position in range(start, len(tokens)):
        if VALUE.fullmatch(tokens[position]):
            cells.append(tokens[position])
            stop = position + 1
        elif tokens[position] != "," or not cells:
            break
    # In `Cd = 0.31, 200 iterations`, the last number belongs to the word after it.
    if len(cells) > 1 and stop < len(tokens) and tokens[stop][0].isalpha():
        cells.pop()
    return [re.sub(r"(?<=\.\d)(\d*(?:[eEdD][+-]?\d+)?)\.$", r"\1", cell) for cell in cells], stop


def _label(words: list[str], wanted: Collection[str]) -> str:
    """The phrase after the last number in `iteration 5 Cd`, less any words that say nothing."""
    for start in range(len(words)):
        if (phrase := " ".join(words[start:])) in wanted and start in (0, *_after_numbers(words)):
            return phrase
    words = words[max(_after_numbers(words), default=0) :]
    while len(words) > 1 and EMPTY_WORDS.fullmatch(words[0]) and " ".join(words) not in wanted:
        words = words[1:]
    return " ".join(words).lstrip("#%*")


def _after_numbers(words: list[str]) -> list[int]:
    return [i for i in range(1, len(words)) if VALUE.fullmatch(words[i - 1])]


def _side_by_side(tokens: list[str], wanted: Collection[str]) -> Iterator[Statement]:
    """Names and values with nothing between them count only on a line that has nothing else."""
    kinds = "".join("n" if VALUE.fullmatch(token) else "w" for token in tokens)
    if re.fullmatch("(nw)+|(wn)+", kinds):
        first, second = tokens[::2], tokens[1::2]
        labels, cells = (second, first) if kinds[0] == "n" else (first, second)
        for label, cell in zip(labels, cells, strict=True):
            yield Statement(label, [cell], explicit=False)
    elif re.fullmatch("w+n+w?", kinds):
        start, stop = kinds.index("n"), kinds.rindex("n") + 1
        yield Statement(_label(tokens[:start], wanted), tokens[start:stop], explicit=False)
