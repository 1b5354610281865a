"""A file as rows of cells, however it is encoded, delimited or packed. Imports nothing heavy."""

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

MAX_BYTES = 32 * 2**20
MAX_UNPACKED = 64 * 2**20  # Of a workbook.
MAX_SHEET_ROWS = 100_000
DELIMITERS = ",;\t|"
ALIGNED, SHEET = "blank space", "sheet"
COMMENT_MARKS = "#%"

Rows = Iterator[tuple[int, list[str]]]


class Layout(NamedTuple):
    """One way to split a file, or one sheet of a workbook. Rows have a spreadsheet's numbers."""

    delimiter: str
    rows: Callable[[], Rows]
    sheet: str | None = None


def layouts(path: Path) -> list[Layout]:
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
    return [*delimited, Layout(ALIGNED, partial(_aligned, text))]


def decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise ValueError(f"The file starts as {encoding.upper()} but is damaged.") from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.replace("\0", "").rstrip("\x1a")


def _delimited(text: str, delimiter: str) -> Rows:
    def unquoted(line: str) -> str:
        """A stray quotation mark in a comment must not swallow the rows after it."""
        comment = line.lstrip().startswith(tuple(COMMENT_MARKS))
        stray = comment and line.rpartition(f'{delimiter}"')[2].count('"') == 0
        return line.replace('"', "") if stray else line

    number, lines = 0, map(unquoted, io.StringIO(text + "\n\0", newline=None))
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


def _aligned(text: str) -> Rows:
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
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
            "Workbooks need openpyxl. Install it with `pip install 'torchgradent[excel]'`."
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and the like, which are not read.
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
    """A formula that has never been calculated stands as its text, which is no number."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # The stated size may be wrong, either way.
    rows = zip(*(sheet.iter_rows(values_only=True) for sheet in (values, formulas)), strict=True)
    number = cells = 0
    try:
        for number, (row, sources) in enumerate(rows, 1):
            if number > MAX_SHEET_ROWS or (cells := cells + len(row)) > MAX_UNPACKED // 8:
                break
            pairs = zip(row, sources, strict=True)
            yield number, [_text(source if cell is None else cell) for cell, source in pairs]
        else:
            return
    except Exception as error:
        raise ValueError(f"Row {number + 1}: the sheet is damaged. Save it as CSV.") from error
    raise ValueError(
        f"The sheet {values.title!r} reaches beyond {MAX_SHEET_ROWS:,} rows or 8 million cells, "
        "the limit. Delete what is not needed, or save it as CSV."
    )


def _text(cell: Any) -> str:
    """A number gets an exponent, so that its decimal point cannot be taken for a separator."""
    return "" if cell is None else f"{cell:.16e}" if isinstance(cell, float) else str(cell)
