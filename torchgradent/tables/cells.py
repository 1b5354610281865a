"""Reads a file as rows of cells, however it is encoded, delimited or packed.

This module imports nothing heavy.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from torchgradent.tables.names import aligned_names

MAX_BYTES = 32 * 2**20
MAX_UNPACKED = 64 * 2**20  # The most bytes that a workbook may unpack to.
MAX_SHEET_ROWS = 100_000
DELIMITERS = ",;\t|"
ALIGNED = "blank space"
SHEET = "sheet"
COMMENT_MARKS = "#%"

Rows = Iterator[tuple[int, list[str]]]


class Layout(NamedTuple):
    """One way to split a file into cells, or one sheet of a workbook.

    Its rows are numbered from 1, as in a spreadsheet.
    """

    delimiter: str
    rows: Callable[[], Rows]
    sheet: str | None = None


def layouts(path: Path) -> list[Layout]:
    """Returns every way to split a text file into cells, or every sheet of a workbook."""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ValueError("The file is over 32 MiB, the limit for a table.")
    if content.startswith(b"PK\x03\x04"):
        return _sheets(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            "This workbook is .xls, or has a password. Save it as CSV, or plain .xlsx."
        )
    text = decode(content).replace("\r\r\n", "\n")
    delimited = [Layout(mark, partial(_delimited, text, mark)) for mark in DELIMITERS]
    return [*delimited, *(Layout(ALIGNED, partial(_aligned, text, way)) for way in (None, 0, 1))]


def encoding_of(content: bytes, whole: bool = True) -> str:
    """Guesses a file's encoding from its content, which is only its start unless `whole`."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    odd, even = content[1::2].count(0), content[::2].count(0)
    if abs(odd - even) > len(content) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(content, final=whole)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def decode(content: bytes) -> str:
    encoding = encoding_of(content)
    if encoding == "cp1252":
        text = content.removeprefix(codecs.BOM_UTF8).decode(encoding, errors="replace")
    else:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            raise ValueError(f"The file starts as {encoding.upper()} but is damaged.") from None
    return text.replace("\0", "").rstrip("\x1a")


def _delimited(text: str, delimiter: str) -> Rows:
    def unquoted(line: str) -> str:
        """Removes stray quotation marks from a comment, lest they swallow the rows after it."""
        comment = line.lstrip().startswith(tuple(COMMENT_MARKS))
        stray = comment and line.rpartition(f'{delimiter}"')[2].count('"') == 0
        return line.replace('"', "") if stray else line

    number = 0
    lines = map(unquoted, io.StringIO(text + "\n\0", newline=None))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for number, row in enumerate(reader, 1):
            if row == ["\0"]:
                return
            # The end marker has landed in a cell, and any later rows with it.
            if row and row[-1].endswith("\0"):
                raise ValueError(
                    f"Row {number}, column {len(row)}: a quotation mark is never closed."
                )
            yield number, row
    except csv.Error as error:
        raise ValueError(f"Row {number + 1}: {error}.") from None


def _aligned(text: str, way: int | None = None) -> Rows:
    """Yields the rows of a text whose columns are separated by blank space.

    A line with no number may be a header. It is split as `aligned_names(line)[way]`.
    """
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        if way is not None and not re.search(r"(?<!\S)[+-]?\.?\d[\d.,eEdD+-]*(?!\S)", line):
            mark = line.lstrip()[:1] if line.lstrip().startswith(tuple(COMMENT_MARKS)) else ""
            yield number, [*mark, *filter(None, aligned_names(line.replace(mark, "", 1))[way])]
        else:
            cells = re.findall(r'"([^"]*)"|([^ \t\n]+)', line)
            yield number, [quoted or bare for quoted, bare in cells]


def _sheets(content: bytes) -> list[Layout]:
    damaged = "The file is a damaged workbook, or an archive of another kind. Save it as CSV."
    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
    except (zipfile.BadZipFile, NotImplementedError):
        raise ValueError(damaged) from None
    if unpacked > MAX_UNPACKED:
        raise ValueError(
            f"The workbook unpacks to {unpacked / 2**20:,.0f} MiB, and the limit is 64 MiB. Save "
            "the sheet of runs as CSV."
        )
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise ValueError(
            "Workbooks need openpyxl. Install it with `pip install openpyxl`."
        ) from None
    try:
        with warnings.catch_warnings():
            # They are about styles and the like, which are not read.
            warnings.simplefilter("ignore")
            values, formulas = (
                load_workbook(io.BytesIO(content), read_only=True, data_only=flag).worksheets
                for flag in (True, False)
            )
    except Exception as error:  # openpyxl raises whatever its parsers do.
        raise ValueError(damaged) from error
    return [
        Layout(SHEET, partial(_sheet_rows, sheet, other), sheet.title)
        for sheet, other in zip(values, formulas, strict=True)
    ]


def _sheet_rows(values: Any, formulas: Any) -> Rows:
    """Yields a sheet's rows. A formula that was never calculated gives its text, not a number."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # The stated size may be wrong, either way.
    rows = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    number = cells = 0
    try:
        for number, (row, sources) in enumerate(rows, 1):
            if number > MAX_SHEET_ROWS or (cells := cells + len(row)) > MAX_UNPACKED // 8:
                break
            yield number, [_text(*pair) for pair in zip(row, sources, strict=True)]
        else:
            return
    except Exception as error:
        raise ValueError(f"Row {number + 1}: the sheet is damaged. Save it as CSV.") from error
    raise ValueError(
        f"The sheet {values.title!r} reaches beyond {MAX_SHEET_ROWS:,} rows or 8 million cells, "
        "the limit. Delete what is not needed, or save it as CSV."
    )


def _text(cell: Any, source: Any) -> str:
    """Returns a workbook's cell as text.

    A float gets an exponent, so that its decimal point cannot be taken for a thousands separator.
    """
    value = cell.value
    if value is None and cell.data_type != "str":  # "str" marks a formula whose value is "".
        value = source
    return "" if value is None else f"{value:.16e}" if isinstance(value, float) else str(value)
