"""The lines of text among rows of numbers: which are headers, and which are only messages."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Literal

from torchgradent.reading import words
from torchgradent.reading.tables import (
    BLANK,
    COMMENT_MARKS,
    NUMBER,
    Table,
    cells_of,
    is_numbers,
    is_value,
    row_of,
    trimmed,
)
from torchgradent.tables.names import aligned_names

MAX_HEADER = 2**20  # Characters.
# A comment mark, or a word that introduces the names, as Tecplot's `VARIABLES =` does.
LEAD_IN = re.compile(r"\s*+(?:[#%!$]+|//)?\s*+(?:[A-Za-z ]++[=:]\s)?")
# A title that lists its components, as CalculiX's `forces (fx,fy,fz) for set MID` does.
COMPONENTS = re.compile(r"\w ?\(((?:[A-Za-z][\w.]*+, ?)++[A-Za-z][\w.]*+)\)")
# Matches a column name that is not an English word: it is short, or has capitals, digits or marks.
SYMBOL = re.compile(r"\S{1,2}|.+[A-Z\d_(\[/].*|[(\[].*")


@lru_cache(maxsize=16)
def ways_to_split(header: str) -> list[list[str]]:
    """Returns the ways to split a line into column names, the likeliest first."""
    if len(header) > MAX_HEADER:
        return []
    bare = LEAD_IN.sub("", header, 1).strip()
    ways = [trimmed(cells_of(bare, mark)) for mark in ";,\t|" if mark in bare]
    ways += aligned_names(bare)
    ways = [[re.sub(r"^\d+:", "", name) for name in names] for names in ways]
    return [
        names
        for names in ways
        if any(names) and not any(NUMBER.fullmatch(name) or "=" in name for name in names)
    ]


def title_of(header: str) -> str:
    """Returns the words around a list of components, which tell one such block from another."""
    listed = COMPONENTS.search(header)
    return " ".join(re.sub(r"\(.*?\)|\S*\d\.\d\S*", " ", header).split()) if listed else ""


def table_under(
    header: str, line: str, score: Callable[[list[str]], int] = lambda _: 0
) -> Table | None:
    """Returns the table that starts with this line, if it has a cell for each name in the header.

    The header is split only in the ways that have the highest `score`.
    """
    is_comment = header.lstrip().startswith(COMMENT_MARKS)
    for delimiter, names, cells in _pairings(header, line, score):
        marked = is_comment or (delimiter != BLANK and delimiter in header)
        numeric = sum(map(is_value, cells))
        if 2 * numeric > len(cells) or (marked and numeric):
            table = Table(list(names), marked, delimiter, header)
            table.rows.append(cells)
            return table
    return None


def _pairings(
    header: str, line: str, score: Callable[[list[str]], int]
) -> Iterator[tuple[str, list[str], list[str]]]:
    """Yields each delimiter, list of names and list of cells with which the line fits the header.

    Exact fits, which leave no cell over, come first.
    """
    ways = ways_to_split(header)
    best = max(map(score, ways), default=0)
    ways = [names for names in ways if score(names) == best]
    if listed := COMPONENTS.search(header):
        names = re.split(", ?", listed[1])
        numbering = cells_of(line, BLANK)[: -len(names)]
        if all(map(str.isdigit, numbering)):
            ways = [[""] * len(numbering) + names]
    if not ways:
        return
    shared = [mark for mark in ";,\t|" if mark in header and mark in line]
    delimiters = [*shared, *(mark for mark in (";", BLANK, ",", "|") if mark in f"{line} ")]
    for is_exact in (True, False):
        for delimiter in delimiters:
            found = cells_of(line.partition(" #")[0], delimiter)
            for names in ways:
                if is_exact != (len(trimmed(found)) <= len(names) <= len(found)):
                    continue
                cells = row_of(line, delimiter, len(names))
                if not cells or (delimiter == BLANK and any(map(_is_delimited, found))):
                    continue
                if is_exact or (len(cells) > 1 and all(map(is_value, cells))):
                    yield delimiter, names, cells


def _is_delimited(cell: str) -> bool:
    return bool(re.search(r"[=;]|[,:]$", cell)) or ("." in cell and "," in cell)


def table_without_header(above: str, line: str) -> Table | None:
    """Returns the table that starts with this line, if the line is all numbers."""
    if not is_numbers(line) or not re.search(r"\w", line):
        return None
    delimiter = next((mark for mark in ";|," if mark in line), BLANK)
    table = Table([], False, delimiter, above)
    table.rows.append(trimmed(cells_of(line, delimiter)))
    return table


@lru_cache(maxsize=64)
def is_message(text: str, outputs: re.Pattern[str]) -> bool:
    """Returns whether a line reads as a sentence, ignoring the names of the `outputs`."""
    text = outputs.sub("x", text).strip()
    if COMPONENTS.search(text) or re.search(r"\S(?:\t|  |,\w)", text.lstrip("#%!* ")):
        return False
    found = words.words_of(re.sub(r"[(\[].*?[)\]]|\w*_\w*", " ", text[:400]))
    starts_with_a_verb = bool(found) and found[0].lower().endswith("ing")
    return starts_with_a_verb or any(map(words.MESSAGE.fullmatch, found))


@lru_cache(maxsize=64)
def is_header(text: str, outputs: re.Pattern[str]) -> bool:
    """Returns whether a line is clearly a header, by its layout or by its words."""
    if is_message(text, outputs):
        return False
    text = outputs.sub("x", text).strip().lstrip("#%! ")
    names = text.split()
    if COMPONENTS.search(text) or re.search(r"\S(?:\t|  |[,;]\S| ?\|)|=$", text):
        return True
    typical = (SYMBOL, words.COUNTER, words.TIMING)
    return 2 * sum(any(kind.fullmatch(name) for kind in typical) for name in names) > len(names)


def after_text(
    table: Table, text: Sequence[str], row: list[str], new: Table | None, outputs: re.Pattern[str]
) -> Literal["goes on", "another table", "unclear"]:
    """Decides whether a row that fits a table continues it, after some lines of `text`.

    `new` is the table that the row would otherwise start.
    """
    keeps_step = table.keeps_step_with(row)
    is_alike = table.is_laid_out_like(row)
    if new and new.names == table.names and new.names:
        return "goes on"
    if new and new.names and not is_message(text[-1], outputs):
        if not is_header(text[-1], outputs):
            return "goes on" if keeps_step else "unclear"
        is_plain = new.marked or words.has(words.TIMING, text[-1])
        return "unclear" if keeps_step and is_alike and not is_plain else "another table"
    if keeps_step and is_alike:
        return "goes on"
    is_comments = all(line.lstrip().startswith(COMMENT_MARKS) for line in text)
    if _is_title(text[-1], outputs) or not is_alike or (table.width == 1 and not is_comments):
        return "unclear"
    return "goes on"


def _is_title(text: str, outputs: re.Pattern[str]) -> bool:
    """Returns whether a line may introduce numbers of another kind, as `Timing summary` does."""
    if text.rstrip().endswith(":"):
        return True
    if any(map(str.isdigit, text)):
        return False
    is_about = words.has(words.ABOUT, text) or words.has(words.STATISTIC, text)
    return words.has(words.TIMING, text) or (is_about and not is_message(text, outputs))
