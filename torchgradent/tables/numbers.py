"""Parses numbers with decimal commas, grouped digits or Fortran's exponents."""

from __future__ import annotations

import re
from collections.abc import Iterable

NUMBER = re.compile(
    r"(?P<sign>[+-]?)(?P<digits>[\d.,][\d.,' ]*)(?:[ed](?P<power>[+-]?\d+)|(?P<bare>[+-]\d{3}))?",
    re.IGNORECASE | re.ASCII,
)
LOOKALIKES = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
    | {chr(code + 0xFEE0): chr(code) for code in map(ord, "0123456789.,+-eE")}  # Full width.
)


def _readings(cell: str) -> dict[str, float]:
    """Returns the cell's value under each decimal mark that makes it a number."""
    parts = NUMBER.fullmatch(cell.translate(LOOKALIKES).strip().removeprefix("'"))
    if parts is None:
        return {}
    power = parts["power"] or parts["bare"]
    readings = {}
    for mark, other in (".,", ",."):
        whole, found, fraction = parts["digits"].partition(mark)
        if not power and re.fullmatch(rf"[1-9]\d{{0,2}}([{other}' ])\d{{3}}(\1\d{{3}})*", whole):
            whole = re.sub(r"\D", "", whole)
        # Fortran drops the letter from a three-digit exponent, but never the decimal mark.
        if (whole + fraction).isdigit() and (found or not parts["bare"]):
            readings[mark] = float(f"{parts['sign']}{whole}.{fraction}e{power or 0}")
    return readings


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """Returns the decimal mark that the cells use, or `None` if they do not say or do not agree."""
    readings = [_readings(cell) for cell in cells]
    marks = {mark for options in readings if len(options) == 1 for mark in options}
    if marks:
        return marks.pop() if len(marks) == 1 else None
    # Only numbers like 1,234 or 1.234 are left. Take what is written as the mark if it is usual.
    written = {
        min(options, key=lambda m: abs(options[m]))
        for options in readings
        if len(set(options.values())) == 2
    }
    return "," if written == {","} and delimiter == ";" else "." if written <= {"."} else None


def parse_number(cell: str, mark: str | None) -> float | None:
    """Returns the value of a cell, or `None` if it is not a number.

    Raises `ValueError` if the cell could be either of two numbers.
    """
    readings = _readings(cell)
    values = sorted(set(readings.values()), key=abs)
    if len(values) == 2 and readings.get(mark or "") != values[0]:
        raise ValueError(
            f"{cell!r} could be {values[0]:g} or {values[1]:g}. Use one decimal mark throughout, "
            "and no thousands separators."
        )
    return values[0] if values else None
