"""One pass over a program's output, which notes every place where an output may be."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from torchgradent.reading import headers, printed, words
from torchgradent.reading.following import Follower, Header
from torchgradent.reading.mentions import Label, Mention, Names, heading_kind
from torchgradent.reading.sightings import JSON, NOTICE, STATED, UNCLEAR, Sightings, Site
from torchgradent.reading.tables import (
    COMMENT_MARKS,
    Table,
    is_mostly_numbers,
    is_numbers,
    is_value,
)

# At most this many line layouts are cached.
MAX_LAYOUTS = 4096
RULE = re.compile(r"[\s#%!]*+[-=_+:|,;\s]*+")
HAS_VALUE = re.compile(r"(?i)\d|nan|inf|\*\*\*|failed")
NUMBERED = re.compile(r"(?<!\w)[^\W\d]*+\d\w*+(?:\.\d\w*+)*+")
# MATLAB prints a common factor above an array.
FACTOR = re.compile(r"\s*+1\.0e[+-]\d+ ++\*\s*+")
# Grace, and so GROMACS, names each column but the first in a legend.
LEGEND = re.compile(r'@\s*+(?:s(\d+)\s++legend|legend\s++string\s++(\d+))\s++"(.*)"')


class Layout(NamedTuple):
    """What all lines that differ only in their digits have in common.

    Attributes:
        kind: It is a `"rule"` or empty, a `"comment"`, all `"numbers"`, a MATLAB `"factor"`, a
            `"directive"` of Grace, the start of a `"json"` object, or other `"text"`.
        has_value: Whether it may be a row.
        is_alarm: Whether it says that the solver has not succeeded.
        indent: The width of the blank space that it starts with.
        heading: Its words, if it may be a heading of the lines under it.
        mentions: What it says of the outputs.
        columns: The outputs that it would name, as a header.
        sites: The site of each of the mentions, by the heading above them.
        numbered: The words of its labels that have digits, each with its place. A line with other
            digits there has other labels, and so another layout.
    """

    kind: str
    has_value: bool
    is_alarm: bool
    indent: int
    heading: str
    mentions: list[Mention]
    columns: list[Label]
    sites: dict[str, list[Site]]
    numbered: list[tuple[slice, str]]


class Scan:
    """One pass over a file. Parts of a long file that cannot concern the outputs are skipped.

    Attributes:
        sightings: By output, each place that gives its value, or withdraws it, or is unclear.
        tables: The `Follower` that has tracked the file's tables.
        last_named: The number of the last line that has an output's name.
        last_alarm: The number of the last line that says that the solver has not succeeded.
        last_line: The last line that is not empty, a rule or, in a results file, a comment.
        last_number: The number of that line.
        only_numbers: All the lines but comments, if the file is short and has nothing else.
        scaled: The number of the line with a common factor for the last rows, or 0.
    """

    def __init__(self, path: Path, names: Names, has_comments: bool) -> None:
        self.sightings = {name: Sightings() for name in names.outputs}
        self.tables = Follower(names, self.sightings)
        self.last_line = ""
        self.last_named = self.last_alarm = self.last_number = self.scaled = 0
        is_short = path.stat().st_size <= printed.MAX_LINE
        self.only_numbers: list[str] | None = [] if has_comments and is_short else None
        self._names = names
        self._has_comments = has_comments
        self._layouts: dict[Any, Layout] = {}
        self._legends = {-1: "index"}
        # The headings that are in force, each with the least indent of the lines under it.
        self._sections: list[tuple[int, str]] = []
        numbered = [name for name in names.outputs if any(map(str.isdigit, name))]
        self._numbered_names = Names(numbered).pattern if numbered else None
        for first, block in printed.numbered_blocks(path, None if is_short else self._matters):
            self._read(first, block)
        self.tables.close_header()

    @property
    def closing_table(self) -> Table | None:
        """The table whose last row is the last line, if there is one."""
        table = self.tables.table
        return table if table and table.end == self.last_number else None

    def _matters(self, block: str) -> bool:
        if self.tables.is_following and any(mark in block for mark in "0123456789*nN"):
            return True
        return self._names.are_in(block)

    def _read(self, first: int, block: str) -> None:
        lines, shapes = block.split("\n"), block.translate(printed.ZEROS).split("\n")
        json_end = tried_to = 0
        for number, (line, shape) in enumerate(zip(lines, shapes, strict=True), first):
            layout = self._layout(line, shape)
            if layout.kind == "rule":
                continue
            if layout.kind == "json" and number >= tried_to:
                length = _length_of_object(lines, number - first)
                tried_to = number + length
                if self._json(lines[number - first : number - first + length], number):
                    json_end = tried_to
            if layout.kind != "comment" or not self._has_comments:
                self.last_line, self.last_number = line, number
                if layout.kind == "numbers" and self.only_numbers is not None:
                    self.only_numbers.append(line)
                else:
                    self.only_numbers = None
            if number < json_end:
                self.tables.add_text("")
            elif layout.kind == "directive":
                self._legend(line, number)
            else:
                self._line(layout, line, shape, number)

    def _layout(self, line: str, shape: str) -> Layout:
        key: Any = (shape, *self._numbered_names.findall(line)) if self._numbered_names else shape
        while layout := self._layouts.get(key):
            if not layout.numbered or all(line[place] == word for place, word in layout.numbered):
                return layout
            key = key, *(line[place] for place, _ in layout.numbered)
        return self._learn(key, line)

    def _learn(self, key: Any, line: str) -> Layout:
        if len(self._layouts) >= MAX_LAYOUTS:
            self._layouts.clear()
        kind = _kind_of(line)
        mentions, columns = list[Mention](), list[Label]()
        if kind in ("text", "comment", "json") and self._names.pattern.search(line):
            mentions = self._names.mentions(line)
            if kind == "json" and line.count("{") > line.count("}") and line.rstrip()[-1].isdigit():
                mentions = [
                    Mention(mention.label, "unclear") for mention in mentions
                ]  # The line is cut off.
            if not any(mention.statement for mention in mentions):
                columns = self._columns_named(line)
            if columns and headers.COMPONENTS.search(line):
                mentions = []
        is_statement = any(mention.statement for mention in mentions)
        has_value = kind == "numbers" or (
            kind == "text" and not is_statement and _may_be_a_row(line)
        )
        indent = len(line) - len(line.lstrip())
        heading = "" if mentions or columns or kind != "text" else _heading_in(line)
        is_alarm = bool(words.ALARM.search(line))
        numbered = _numbered_words(line, [*(mention.label for mention in mentions), *columns])
        layout = Layout(kind, has_value, is_alarm, indent, heading, mentions, columns, {}, numbered)
        self._layouts[key] = layout
        return layout

    def _columns_named(self, line: str) -> list[Label]:
        listed = headers.COMPONENTS.search(line)
        ways = [re.split(", ?", listed[1])] if listed else headers.ways_to_split(line)
        names = (name.removesuffix("[0]") for way in ways for name in way)
        return list(dict.fromkeys(label for name in names for label in self._names.labels(name)))

    def _line(self, layout: Layout, line: str, shape: str, number: int) -> None:
        sections = self._sections
        while sections and layout.indent < sections[-1][0]:
            sections.pop()
        if layout.is_alarm and not layout.mentions:
            self.last_alarm = number
        if layout.mentions or layout.columns:
            self._note(layout, line, number)
        if layout.kind == "factor":
            self.scaled = number
        elif layout.has_value and self.tables.take_row(line, shape, number):
            if self.scaled:
                self.tables.doubt_last_row("a factor above it may apply to it")
            if sections and not sections[-1][0]:
                sections.pop()
        else:
            self.scaled *= line.lstrip().startswith("Column")
            self.tables.add_text(line)
            if layout.heading or (sections and not layout.mentions and not layout.columns):
                self._enter(layout, line)

    def _enter(self, layout: Layout, line: str) -> None:
        """Updates the headings that are in force, given a line of text.

        A heading holds for the lines that are indented under it. One such as `Residuals` also holds
        for the lines that follow it at any indent, until other text comes.
        """
        if self._sections and not self._sections[-1][0] and not HAS_VALUE.search(line):
            self._sections.pop()
        if layout.heading and heading_kind(layout.heading) == "about":
            self._sections.append((0, layout.heading))
        elif layout.heading and line.rstrip().endswith((":", "{")):
            self._sections.append((layout.indent + 1, layout.heading))
        del self._sections[:-8]

    def _note(self, layout: Layout, line: str, number: int) -> None:
        self.last_named = number
        above = " ".join(heading for _, heading in self._sections) if self._sections else ""
        if above not in layout.sites:
            layout.sites[above] = [_site(mention, above) for mention in layout.mentions]
        for (label, _, statement), site in zip(layout.mentions, layout.sites[above], strict=True):
            if statement and self.tables.is_following and not label.is_another_quantity:
                self.tables.close_header()
            cells = tuple(map(line.__getitem__, statement.cells)) if statement else ()
            self.sightings[label.output].append((number, cells, site))
            if statement and statement.is_open:
                self.tables.expect_rows(Header(line, number, site.heading, [label], True))
        if layout.columns:
            heading = above if heading_kind(above) == "about" else ""
            self.tables.expect_rows(Header(line, number, heading, layout.columns))

    def _legend(self, line: str, number: int) -> None:
        if axis := re.match(r'@\s*+xaxis\s++label\s++"(.+)"', line.lstrip()):
            self._legends[-1] = axis[1]
        if legend := LEGEND.match(line.lstrip()):
            self._legends[min(int(legend[1] or legend[2]), 10_000)] = legend[3]
            names = [self._legends.get(j, f"s{j}") for j in range(-1, max(self._legends) + 1)]
            text = "# " + "\t".join(names)
            self.tables.expect_rows(Header(text, number, "", self._columns_named(text)))
            self.tables.add_text(text)

    def _json(self, lines: list[str], number: int) -> bool:
        """Notes the outputs in an object at line `number`, and returns whether it is JSON."""
        try:
            document = printed.parse_json("\n".join(lines))
        except ValueError:
            return False
        found = list(self._keys(document, "", 0))
        at_the_top = {site.label.output for _, site in found if not site.heading}
        for cells, site in found:
            if not site.heading or site.label.output not in at_the_top:
                self.last_named = number + _line_of_key(lines, site.label.spelling)
                self.sightings[site.label.output].append((self.last_named, cells, site))
        return True

    def _keys(self, value: Any, path: str, depth: int) -> Iterator[tuple[list[str], Site]]:
        """Yields the cells and the site of each key that names an output, up to 8 levels deep."""
        if isinstance(value, list) and depth < 8:
            for item in value:
                yield from self._keys(item, path, depth + 1)
        for key, item in value.items() if isinstance(value, dict) and depth < 8 else ():
            if not isinstance(item, dict):
                items = item if isinstance(item, list) else [item]
                cells = [own if isinstance(own, str) else json.dumps(own) for own in items]
                for label in self._names.labels(key):
                    yield cells, Site(JSON, label, path)
            yield from self._keys(item, f"{path} {key}", depth + 1)


def _numbered_words(line: str, labels: list[Label]) -> list[tuple[slice, str]]:
    """Returns each word of the labels that has a digit, with each place where the line has it."""
    wanted = {word for label in labels for word in NUMBERED.findall(" ".join(label[1:]).lower())}
    found = NUMBERED.finditer(line) if wanted else ()
    return [(slice(*word.span()), word[0]) for word in found if word[0].lower() in wanted]


def _length_of_object(lines: list[str], start: int) -> int:
    """Returns the number of lines until the braces balance, or a line cannot be JSON."""
    depth = 0
    for stop in range(start, len(lines)):
        depth += lines[stop].count("{") - lines[stop].count("}")
        if depth <= 0 or not re.match(r'\s*+(?:$|[-"{}\[\]\dtfnNI])', lines[stop]):
            break
    return stop + 1 - start


def _line_of_key(lines: list[str], key: str) -> int:
    """Returns the index of the least indented line with the key, among an object's first 200."""
    found = [i for i, line in enumerate(lines[:200]) if f'"{key}' in line]
    return min(found, key=lambda i: len(lines[i]) - len(lines[i].lstrip()), default=0)


def _may_be_a_row(line: str) -> bool:
    """Returns whether a line may be a table's row.

    It is not one if it starts with words, and is a statement or a long sentence.
    """
    cells = re.findall(r"[^\s,;|]+", line)
    if not HAS_VALUE.search(line) or not cells:
        return False
    if any(map(is_value, cells[:2])) and not re.search(r"=|:(?!\d)", cells[0]):
        return True
    if re.search(r"=|:(?!\d)", line):
        return False
    return len(cells) <= 3 or is_mostly_numbers(cells) or bool(re.search(r"[,;|\t]|\S  ", line))


def _kind_of(line: str) -> str:
    start = line.lstrip()
    if RULE.fullmatch(line):
        return "rule"
    if FACTOR.fullmatch(line):
        return "factor"
    if is_numbers(line):
        return "numbers"
    if start.startswith(COMMENT_MARKS):
        return "comment"
    if re.match(r"@\s*+(?:s\d|legend|title|subtitle|[xy]axis|TYPE|view|world|with)", start):
        return "directive"
    return "json" if re.match(r'\{\s*+(?:$|")', start) else "text"


def _heading_in(line: str) -> str:
    """Returns the words of a line that ends in a colon, or of a title like `=== Residuals ===`."""
    if len(line) > 200 or line.lstrip().startswith("&"):  # `&` starts a Fortran namelist.
        return ""
    if line.rstrip().endswith((":", "{")):
        return line.strip(' \t"{:=')
    kinds = words.ABOUT, words.NEUTRAL
    found = words.words_of(line)
    is_title = all(any(kind.fullmatch(word) for kind in kinds) for word in found)
    is_about = words.has(words.ABOUT, line) and not words.has(words.TIMING, line)
    return " ".join(found) if is_title and is_about and not HAS_VALUE.search(line) else ""


def _site(mention: Mention, above: str) -> Site:
    label, kind, statement = mention
    if kind == "notice":
        return Site(NOTICE, label)
    if kind == "unclear" or statement is None:
        return Site(UNCLEAR, label, why="it names the output, with a number that may be its value")
    heading = f"{above} {statement.heading}".strip()
    if words.ALARM.search(statement.heading + statement.unit):
        return Site(NOTICE, label)
    is_final = words.has(words.FINAL, f"{heading} {statement.label}")
    flags = {"is_final": is_final, "is_reversed": statement.is_reversed}
    return Site(STATED, label, heading, statement.unit, None, "", **flags)
