"""Reading what a program has written, of any size, in bounded memory."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

from torchgradent.tables.cells import decode
from torchgradent.tables.numbers import parse_number

MAX_RESULT = 4 * 2**20  # Bytes.
NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
# A terminal's colour codes, and whatever else could steer one.
CONTROLS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")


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


def last_line(path: Path) -> Any:
    """The result that is on it. Raises `ValueError` if there is none."""
    return _result(re.split("[\r\n]", tail(path, MAX_RESULT))[-1].strip())


def results_file(path: Path) -> Any:
    """The whole file, if that is JSON or only numbers and comments. Otherwise, its last line."""
    if path.stat().st_size > MAX_RESULT:
        return last_line(path)
    text = decode(path.read_bytes()).strip()
    lines = [line for line in text.splitlines() if line.strip() and line.lstrip()[0] not in "#%!"]
    try:
        if text.startswith(("{", "[")):
            return _result(text)
        numbers = [number for line in lines for number in _numbers(line.strip())]
        if numbers:
            return numbers[0] if len(numbers) == 1 else numbers
    except ValueError:
        pass
    return _result(lines[-1].strip() if lines else "")


def _result(text: str) -> Any:
    if not text:
        raise ValueError("it is empty")
    if text.startswith(("{", "[")):
        try:
            return json.loads(_as_json(text))
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{text[-200:]!r} is not JSON: {error}") from None
    numbers = _numbers(text)
    return numbers[0] if len(numbers) == 1 else numbers


def _as_json(text: str) -> str:
    """With the numbers that C and Fortran print, outside strings, as Python's parser takes them."""

    def respelt(word: re.Match[str]) -> str:
        if word[0].startswith('"') or re.fullmatch(r"-?\d+|true|false|null", word[0]):
            return word[0]
        return json.dumps(_number(word[0]))

    return re.sub(r'"(?:[^"\\]|\\.)*"|[\w.+-]+', respelt, text)


def _numbers(line: str) -> list[float]:
    words = re.split(r"\s*[,;]\s+|\s+[,;]?|;", line.rstrip(",; "))
    for word in words:
        if re.fullmatch(r"[+-]?\d+,\d+([ed][+-]?\d+)?", word, re.IGNORECASE):
            raise ValueError(
                f"{word!r} could be one number or two. Print a decimal point, or a space after "
                "the comma"
            )
    try:
        return [_number(cell) for word in words for cell in word.split(",")]
    except ValueError:
        raise ValueError(f"{line[-200:]!r} is neither numbers nor a JSON object") from None


def _number(word: str) -> float:
    if (number := float(word) if NOT_FINITE.fullmatch(word) else parse_number(word, ".")) is None:
        raise ValueError(f"{word!r:.40} is no number")
    return number
