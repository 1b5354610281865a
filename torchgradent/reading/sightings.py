"""The places where an output may be ("sightings"), and the choice among them."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchgradent.reading import words
from torchgradent.reading.mentions import Label, heading_kind
from torchgradent.reading.tables import Table
from torchgradent.tables.names import name_key

# The kinds of place that give a value. Campaign files hold these words.
STATED, HEADED, COLUMN = "a named value", "a named value under a heading", "a table's column"
FINAL = "a named value that is called final"
JSON, BARE, PATTERN = "JSON", "bare numbers", "a pattern"
# A notice says that there is no value. An unclear line may give one, but can't be read.
NOTICE, UNCLEAR = "notice", "unclear"
USE_EXTRACT = "say where it is with `extract=` (--extract NAME=REGEX)"
# At most this many sightings of one output are kept: the latest ones.
MAX_SIGHTINGS = 1_000_000


class Ambiguous(ValueError):
    """There is a result, but more than one way to read it. The message ends with the remedy.

    Attributes:
        line: The number of the line that is in doubt, or 0.
    """

    def __init__(self, message: str, line: int = 0) -> None:
        super().__init__(message)
        self.line = line


def unclear(name: str, line: int, why: str) -> Ambiguous:
    """Returns the error for a line that could change an output's value, and cannot be read."""
    return Ambiguous(
        f"{why[0].upper()}{why[1:]}. If it shows that the run has failed, catch it with `fail_on=` "
        f"(--fail-on REGEX). To read {name!r}, {USE_EXTRACT}.",
        line,
    )


@dataclass(frozen=True, eq=False)
class Site:
    """What many sightings of an output have in common.

    Attributes:
        kind: The kind of place, or `NOTICE` or `UNCLEAR`.
        label: How the program names the output.
        heading: The words that introduce it, on its line or above.
        unit: The unit that stands after the value, or under the column's name.
        table: For a column, its table.
        why: For an unclear line, what is wrong with it.
        is_final: Whether the program calls the value final.
        is_reversed: Whether the value stands before the label, as Dakota has it.
    """

    kind: str
    label: Label
    heading: str = ""
    unit: str = ""
    table: Table | None = None
    why: str = ""
    is_final: bool = False
    is_reversed: bool = False

    @property
    def full_unit(self) -> str:
        """The unit in the label and the one after the value, of which there is usually one."""
        unit = f"{self.label.bracket.strip(' ()[]')} {self.unit}".strip()
        return re.sub(r"(?<=[a-z]{3})s$", "", unit)  # "second" and "seconds" are one unit.


# The number of a line, the cells that it has for the output, and where on it they are.
Sighting = tuple[int, Sequence[str], Site]


class Sightings(deque[Sighting]):
    """The sightings of one output, in the order of the file."""

    def __init__(self) -> None:
        super().__init__(maxlen=MAX_SIGHTINGS)


class Matches(NamedTuple):
    """The sightings that concern an output, once those of other quantities are left out.

    Attributes:
        values: Those that give a value, or a gap where it should be.
        unclear: Those that can't be accounted for, each with the reason.
        notices: The numbers of the lines that say that there is no value.
    """

    values: list[Sighting]
    unclear: list[tuple[int, str]]
    notices: list[int]


def label_among(name: str, sites: Sequence[Site], known: str | None) -> Label | None:
    """Returns the label that equals this name, or else the only one that nearly does.

    The label that earlier runs used, `known`, is preferred. If another is returned, the campaign
    will stop.
    """
    labels = {site.label for site in sites if site.kind not in (NOTICE, UNCLEAR)}
    if known is not None:
        same = {label for label in labels if label.lasting_part == known}
        is_qualified = name_key(known) != name_key(name)
        labels = same or {own for own in labels if is_qualified or not own.is_another_quantity}
    plain = {label for label in labels if not label.before and not label.after}
    for nearly in (
        {label for label in plain if not label.bracket and label.spelling == name},
        {label for label in plain if not label.bracket},
        plain,
        {label for label in labels if not label.after and not words.has(words.ABOUT, label.before)},
    ):
        if len(nearly) > 1:
            raise Ambiguous(
                f"The output {name!r} could be any of {sorted(map(str, nearly))}. Give it one of "
                f"those names, or {USE_EXTRACT}."
            )
        if nearly:
            return nearly.pop()
    return None


def matches_of(
    label: Label, sightings: Sightings, sites: Sequence[Site], any_heading: bool
) -> Matches:
    """Sorts the sightings of the output with this label into values, unclear lines and notices.

    `sites` are the distinct sites of the sightings, in order. Values under different headings may
    be of different quantities, so they are all taken only if `any_heading` is true.
    """
    headings = [site.heading for site in sites if site.label == label and site.kind != NOTICE]
    main = min(headings, key=lambda text: ("plain", "unknown", "about").index(heading_kind(text)))
    if (
        len({*map(_heading_key, headings)}) > 1
        and heading_kind(main) != "plain"
        and not any_heading
    ):
        raise Ambiguous(
            f"The output {label.output!r} stands under several headings, "
            f"{sorted({*map(_heading_key, headings)})!r:.300}. Choose with `take=` (--take "
            f"NAME=last), or {USE_EXTRACT}."
        )
    roles = {site: _role(site, label, main, any_heading) for site in sites}
    if any(role == "value" and not site.is_reversed for site, role in roles.items()):
        why = "the number before the name may be a count"  # An example is `0 errors`.
        roles |= {site: why for site, role in roles.items() if role == "value" and site.is_reversed}
    found = Matches([], [], [])
    for sighting in sightings:
        role = roles[sighting[2]]
        if role == "value":
            found.values.append(sighting)
        elif role == NOTICE:
            found.notices.append(sighting[0])
        elif role:
            found.unclear.append((sighting[0], role))
    return found


def _heading_key(heading: str) -> str:
    return " ".join(words.words_of(heading))


def _role(site: Site, label: Label, heading: str, any_heading: bool) -> str | None:
    """Returns `"value"`, `NOTICE`, why the site is unclear, or `None` for another quantity."""
    if site.label.spelling != label.spelling:
        return None
    if site.label != label and site.label.is_another_quantity:
        return None
    if site.kind in (NOTICE, UNCLEAR):
        return site.why or NOTICE
    if site.label != label:
        return f"{str(site.label)!r} may be the output, or something else"
    kind = heading_kind(site.heading)
    is_main = _heading_key(site.heading) == _heading_key(heading)
    if kind == "plain" or (kind == "unknown" and any_heading):
        return "value"
    if is_main and not words.has(words.ABOUT, heading):
        return "value"
    return f"under {site.heading.strip()!r}, it may be the output, or something else"
