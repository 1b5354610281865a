"""Reads the value of an output that a program names, from all the lines that concern it."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from torchgradent._limits import MAX_OUTPUTS
from torchgradent.reading.mentions import Label, heading_kind
from torchgradent.reading.positions import DECLARE_CURVE
from torchgradent.reading.result import Origin, Place, Reading
from torchgradent.reading.sightings import (
    COLUMN,
    FINAL,
    HEADED,
    MAX_SIGHTINGS,
    NOTICE,
    STATED,
    UNCLEAR,
    USE_EXTRACT,
    Ambiguous,
    Matches,
    Sighting,
    Sightings,
    Site,
    label_among,
    matches_of,
    unclear,
)
from torchgradent.reading.tables import lead
from torchgradent.reading.taking import about_last_row, numbers_in, taken


@dataclass
class NamedOutput:
    """An output, with the lines that concern it.

    Attributes:
        name: The output's name.
        matches: The lines that concern it.
        rule: Which of several values the user has chosen to take, if they have.
        is_curve: Whether the output is a curve, and so takes all the values.
        is_complete: Whether every sighting was kept, since there were fewer than `MAX_SIGHTINGS`.
    """

    name: str
    matches: Matches
    rule: str | None
    is_curve: bool
    is_complete: bool

    @classmethod
    def find(
        cls, name: str, sightings: Sightings, known: str | None, rule: str | None, is_curve: bool
    ) -> NamedOutput | None:
        """Returns the output, or `None` if no line concerns it.

        `known` is its label in earlier runs.
        """
        sites = list(dict.fromkeys(site for _, _, site in sightings))
        if label := label_among(name, sites, known):
            matches = matches_of(label, sightings, sites, any_heading=rule is not None)
        else:
            own = [s for s in sightings if s[2].label[2:] == Label(name, name)[2:]]
            matches = Matches(
                [],
                [(line, site.why) for line, _, site in own if site.kind == UNCLEAR],
                [line for line, _, site in own if site.kind == NOTICE],
            )
        is_complete = len(sightings) < MAX_SIGHTINGS
        return cls(name, matches, rule, is_curve, is_complete) if any(matches) else None

    @property
    def last(self) -> Sighting | None:
        """The last sighting that gives a value, if there is one."""
        return self.matches.values[-1] if self.matches.values else None

    def read(self, reading: Reading, outputs: Collection[str]) -> Any:
        """Returns a number, a curve or NaN, and notes in the `reading` where it was found."""
        chosen = self._chosen()
        self._check_accounted_for(chosen)
        withdrawn = max(self.matches.notices, default=0)
        if not chosen or (withdrawn > chosen[-1][0] and self.rule != "first"):
            reading.origins[self.name] = Origin(withdrawn, len(self.matches.values))
            return math.nan
        cells = [cell for _, own, _ in chosen for cell in own or [""]]
        values = numbers_in(self.name, cells, self._neighbours(chosen[-1]))
        value = self._value(chosen, values)
        is_picked = self.rule in ("min", "max") and value in values and len(values) == len(chosen)
        is_one = self.rule in (None, "first", "last") and len(values) == 1
        choices = len(self.matches.values) if is_one else len(values)
        line, _, site = chosen[values.index(value) if is_picked else -1]
        reading.origins[self.name] = Origin(line, choices)
        if not all(map(math.isnan, value if isinstance(value, list) else [value])):
            place = Place(self._kind(site), site.label.lasting_part, site.full_unit)
            reading.places[self.name] = place
            self._add_cautions(reading, chosen, outputs)
        return value

    def _kind(self, site: Site) -> str:
        """Returns the kind of place, which tells a final value from an unfinished one."""
        if site.kind != STATED:
            return site.kind
        if site.is_final and self.rule in (None, "last") and not self.is_curve:
            return FINAL
        return STATED if heading_kind(site.heading) == "plain" else HEADED

    def _chosen(self) -> list[Sighting]:
        """Returns the sightings that make up the value. For several, a column is preferred."""
        values = self.matches.values
        if not values or (self.rule in (None, "last") and not self.is_curve):
            return values[-1:]
        if not self.is_complete:
            raise Ambiguous(
                f"The output {self.name!r} has over {MAX_SIGHTINGS:,} values, the limit for "
                "anything but the last. Have the program print fewer."
            )
        # `Cd =` is not a missing value if its values are on the lines under it.
        values = [
            own
            for own, following in zip(values, [*values[1:], None], strict=True)
            if own[1] or not (following and following[2].table and following[2].kind == STATED)
        ]
        rows = [own for own in values if own[2].kind == COLUMN] or values
        if self.rule:
            return rows[:1] if self.rule == "first" else rows
        if len(rows[-1][1]) > 1:
            return rows[-1:]
        return _last_stage(rows)[-MAX_OUTPUTS - 1 :]

    def _check_accounted_for(self, chosen: Sequence[Sighting]) -> None:
        """Raises `Ambiguous` if an unclear line could change the value, or the units differ."""
        first, last = (chosen[0][0], chosen[-1][0]) if chosen else (0, 0)
        for line, why in reversed(self.matches.unclear):
            if self.rule == "first":
                matters = line <= last or not chosen
            else:
                matters = line >= first or self.rule not in (None, "last")
            if matters:
                raise unclear(self.name, line, why)
        units = {site.full_unit for _, cells, site in chosen if cells}
        if any(units) and self.rule != "first":
            sites = {site for _, _, site in self.matches.values}
            units |= {site.full_unit for site in sites if site.full_unit}
        if len(units) > 1:
            raise Ambiguous(
                f"The values of {self.name!r} are in different units, {sorted(units)}. Have the "
                f"program print one unit, or {USE_EXTRACT}."
            )

    def _neighbours(self, sighting: Sighting) -> list[str]:
        """Returns nearby cells, which show the decimal mark that the program uses."""
        table = sighting[2].table
        earlier = [cell for _, cells, _ in self.matches.values[-20:] for cell in cells[:20]]
        return [*(table.rows[-1] if table else ()), *earlier]

    def _value(self, chosen: Sequence[Sighting], values: list[float]) -> Any:
        line, cells, site = chosen[-1]
        if self.is_curve or (site.kind == COLUMN and len(cells) > 1 and not self.rule):
            return values
        is_one_list = len(chosen) == 1 and sum(bool(own[1]) for own in self.matches.values) == 1
        if len(values) > len(chosen) and not (self.rule and is_one_list):
            raise Ambiguous(
                f"{str(site.label)!r} has {max(len(own[1]) for own in chosen)} values. If it is a "
                f"curve, {DECLARE_CURVE}. To take one of them, {USE_EXTRACT}.",
                line,
            )
        return taken(self.rule or "last", values)

    def _add_cautions(
        self, reading: Reading, chosen: Sequence[Sighting], outputs: Collection[str]
    ) -> None:
        site = chosen[-1][2]
        if site.label.before or heading_kind(site.heading) == "about":
            label = f"{site.heading} {site.label}".strip()
            reading.cautions.append(f"The output {self.name!r} is read from {label!r}.")
        if site.table is None or self.rule or len(chosen[-1][1]) > 1:
            return
        first = site.table.names[0] if site.table.names else ""
        is_output = first in outputs or first == str(site.label)
        if not self.is_curve:
            is_numbered = site.kind == COLUMN and len(site.table.rows) > 1
            self._check_settled(reading, "" if is_output else first or "number" * is_numbered)
        elif not is_output and len(site.table.rows) > 1:
            tables = dict.fromkeys(own[2].table for own in chosen)
            axis = [lead(row) for table in tables if table for row in table.rows]
            if all(map(math.isfinite, axis)):
                reading.axes[self.name] = first, axis

    def _check_settled(self, reading: Reading, first_column: str) -> None:
        cells = [own[1][0] for own in _last_stage(self.matches.values) if own[1]]
        sample = [*cells[: -1 : len(cells) // 2000 + 1], cells[-1]]
        with suppress(Ambiguous):  # An earlier row need not be readable.
            values = numbers_in(self.name, sample)
            reading.cautions += about_last_row(self.name, values, len(cells), first_column)


def _last_stage(sightings: Sequence[Sighting]) -> list[Sighting]:
    """Returns the sightings in the last table and its earlier pages.

    If the last sighting is not in a table, it returns them all.
    """
    last = sightings[-1][2].table
    if last is None:
        return list(sightings)
    return [own for own in sightings if own[2].table and own[2].table.stage is last.stage]
