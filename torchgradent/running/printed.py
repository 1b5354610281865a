"""The text that a program has written, of any size, in bounded memory, and the numbers in it."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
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
MISSING = r"[+-]?nan(?:\(\w*\))?|[+-]?1\.#\w+|\*{3,}|failed|n/a|#[a-z/0]+[!?]|#n/a"


def blocks(path: Path) -> Iterator[str]:
    """The file as plain text, in pieces that end at the end of a line."""
    with path.open("rb") as file:
        encoding = encoding_of(file.read(BLOCK), whole=False)
    with path.open(encoding=encoding, errors="replace") as file:
        while block := file.read(BLOCK):
            block += "" if block.endswith("\n") else file.readline(MAX_LINE)
            block = block if block.isascii() else block.translate(LOOKALIKES)
            yield block if block.replace("\n", "").isprintable() else CONTROLS.sub("", block)


def matches(pattern: re.Pattern[str], path: Path) -> Iterator[re.Match[str]]:
    """Every match in the file, in order."""
    text, start = "", 0
    for block in blocks(path):
        # The end of the text so far is searched only now that what follows it is known.
        kept = text.rfind("\n", 0, max(len(text) - MAX_MATCH, 0)) + 1
        for match in pattern.finditer(text, start):
            if match.start() >= kept:
                break
            yield match
            start = match.end()
        text, start = text[kept:][-2 * MAX_LINE :] + block, max(start - kept, 0)
    yield from pattern.finditer(text, start)


def line_of(match: re.Match[str]) -> str:
    text = match.string
    return text[text.rfind("\n", 0, match.start()) + 1 :].partition("\n")[0].strip()


def tail(path: Path, size: int) -> str:
    """The last `size` bytes before any blank space at the end, as plain text."""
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
    """JSON, with the numbers that C and Fortran print. Raises `ValueError` at anything else."""

    def respelt(word: re.Match[str]) -> str:
        if word[0].startswith('"') or re.fullmatch(r"-?\d+|true|false|null", word[0]):
            return word[0]
        return json.dumps(number(word[0]))

    try:
        return json.loads(re.sub(r'"(?:[^"\\]|\\.)*"|[\w.+-]+', respelt, text))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{text[-200:]!r} is not JSON: {error}") from None


def numbers(line: str) -> list[float]:
    """Those of a line that has no header to say how many there are."""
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
    """One number, whose decimal `mark` is a point, a comma or not known."""
    if re.fullmatch(rf"{INFINITE}|[+-]?nan", word, re.IGNORECASE):
        return float(word)
    if (value := parse_number(word, mark)) is None:
        raise ValueError(f"{word!r:.40} is no number")
    return value


def number_or_gap(word: str, mark: str | None) -> float:
    """The same, but NaN for a word that stands where a number is missing."""
    is_gap = not word or re.fullmatch(MISSING, word, re.IGNORECASE)
    return math.nan if is_gap else number(word, mark)
