"""Reads a program's output, of any size, in bounded memory, and parses the numbers in it."""

from __future__ import annotations

import json
import math
import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

from torchgradent.tables.cells import encoding_of
from torchgradent.tables.numbers import LOOKALIKES, parse_number

MAX_LINE = 4 * 2**20  # Characters. It bounds a result in JSON too.
BLOCK = 2**18
# A match of a user's pattern may run over several lines, up to this many characters.
MAX_MATCH = 2**14
# A terminal's colour codes, and whatever else could steer one.
CONTROLS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ufeff]")
INFINITE = r"[+-]?inf(?:inity)?"
# What C, Fortran and spreadsheets write where there is no number.
MISSING = (
    r"[+-]?[qs]?nan[qs]?(?:\(\w*\))?|[+-]?1\.#\w+|\*{3,}|#[a-z/0]+[!?]|#?n/a|<?na>?|-{2,3}"
    r"|failed|diverged|none|null|nil|undefined|missing"
)
PLAIN = re.compile(r"[+-]?\d++\.?\d*+(?:[eE][+-]?\d++)?", re.ASCII)
NOT_FINITE = re.compile(rf"{INFINITE}|[+-]?nan", re.IGNORECASE)
GAP = re.compile(rf"(?:{MISSING}|-|\?+)?", re.IGNORECASE)
ZEROS = str.maketrans("123456789", "0" * 9)


def blocks(path: Path) -> Iterator[str]:
    """Yields the file as plain text, in pieces that end at the end of a line."""
    with path.open("rb") as file:
        encoding = encoding_of(file.read(BLOCK), whole=False)
    with path.open(encoding=encoding, errors="replace") as file:
        while block := file.read(BLOCK):
            block += "" if block.endswith("\n") else file.readline(MAX_LINE)
            block = block if block.isascii() else block.translate(LOOKALIKES)
            yield block if block.replace("\n", "").isprintable() else CONTROLS.sub("", block)


def numbered_blocks(path: Path, matters: Callable[[str], bool] | None) -> Iterator[tuple[int, str]]:
    """Yields the file's blocks, each with the number of its first line.

    If the test `matters` is given, a block that fails it is skipped, unless it is one of the two
    before a block that passes, or before the end of the file.
    """
    first, skipped = 1, deque[tuple[int, str]](maxlen=2)
    for block in blocks(path):
        if matters is None or matters(block):
            yield from skipped
            skipped.clear()
            yield first, block
        elif block.strip():
            skipped.append((first, block))
        first += block.count("\n")
    yield from skipped


def line_at(path: Path, number: int) -> str:
    """Returns the line with this number, counted from 1, or an empty string if there is none."""
    for first, block in numbered_blocks(path, None):
        if first <= number < first + block.count("\n") + (not block.endswith("\n")):
            return block.split("\n")[number - first].strip()
    return ""


def matches(pattern: re.Pattern[str], path: Path) -> Iterator[tuple[int, re.Match[str]]]:
    """Yields every match in the file, with the number of the line on which its group starts."""
    text, start, first = "", 0, 1
    for block in chain(blocks(path), [None]):
        # The end of the text so far is searched only now that what follows it is known.
        kept = text.rfind("\n", 0, max(len(text) - MAX_MATCH, 0)) + 1 if block else len(text)
        line, counted = first, 0
        for match in pattern.finditer(text, start):
            if match.start() >= kept:
                break
            position = max(match.start(match.lastindex or 0), counted)
            line += text.count("\n", counted, position)
            yield line, match
            start, counted = match.end(), position
        first += text.count("\n", 0, kept)
        text, start = text[kept:][-2 * MAX_LINE :] + (block or ""), max(start - kept, 0)


def line_of(match: re.Match[str]) -> str:
    text = match.string
    return text[text.rfind("\n", 0, match.start()) + 1 :].partition("\n")[0].strip()


def tail(path: Path, size: int) -> str:
    """Returns the last `size` bytes before any trailing whitespace, as plain text."""
    with path.open("rb") as file:
        end, block = file.seek(0, 2), b""
        while end and not block:
            file.seek(start := max(end - 2**16, 0))
            block = file.read(end - start).rstrip(b" \t\r\n\0")
            end = start + len(block)
        file.seek(start := max(end - size, 0))
        text = file.read(end - start).decode("utf-8-sig", errors="replace")
    return "\N{HORIZONTAL ELLIPSIS}" * (start > 0) + CONTROLS.sub("", text)


def parse_json(text: str) -> Any:
    """Parses JSON, allowing numbers as C and Fortran print them. Raises `ValueError` otherwise."""

    def respelt(word: re.Match[str]) -> str:
        if word[0].startswith('"') or re.fullmatch(r"-?\d+|true|false|null", word[0]):
            return word[0]
        return json.dumps(number(word[0]))

    with suppress(ValueError, RecursionError):
        return json.loads(text)
    try:
        return json.loads(re.sub(r'"(?:[^"\\]|\\.)*"|[\w.+-]+', respelt, text))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{text[-200:]!r} is not JSON: {error}") from None


def numbers(line: str) -> list[float]:
    """Parses the numbers on a line that has no header to say how many there are."""
    words = re.split(r"\s*[,;]\s+|\s+[,;]?|;", line.strip().rstrip(",; "))
    for word in words:
        if re.fullmatch(r"[+-]?\d+,\d+([ed][+-]?\d+)?", word, re.IGNORECASE):
            raise ValueError(
                f"{word!r} could be one number or two. Print a decimal point, or a space after "
                "the comma"
            )
    try:
        return [number(cell) for word in words for cell in word.split(",")]
    except ValueError:
        raise ValueError(f"{line[-200:]!r} is neither numbers nor a JSON object") from None


def number(word: str, mark: str | None = ".") -> float:
    """Parses one number, whose decimal `mark` is a point, a comma, or `None` if unknown."""
    if (mark == "." and PLAIN.fullmatch(word)) or NOT_FINITE.fullmatch(word):
        return float(word)
    if (value := parse_number(word, mark)) is None:
        raise ValueError(f"{word!r:.40} is no number")
    return value


def number_or_gap(word: str, mark: str | None) -> float:
    """Parses one number, or returns NaN for a word that stands for a missing one."""
    return math.nan if GAP.fullmatch(word) else number(word, mark)
