"""How a campaign's program has been read so far, so that every run is read as the first was."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from torchgradent.reading.result import Place, Reading, Wanted
from torchgradent.reading.sightings import PATTERN, USE_EXTRACT
from torchgradent.space.space import Space
from torchgradent.tables.results import Outputs


@dataclass(frozen=True)
class Precedent:
    """What earlier runs of a program have settled.

    Attributes:
        take: By output, which of several values is taken.
        places: By fidelity and then by output, where the first run had it. Without a fidelity,
            the first key is empty.
        axes: By curve, the first column of the table that it was first read from.
        program: The name of the program that was last run, for the report.
    """

    take: Mapping[str, str] = field(default_factory=dict)
    places: Mapping[str, Mapping[str, Place]] = field(default_factory=dict)
    axes: Mapping[str, list[float]] = field(default_factory=dict)
    program: str = ""

    @classmethod
    def from_file(cls, fields: Mapping[str, Any]) -> Precedent:
        places = {
            fidelity: {name: Place(*place) for name, place in own.items()}
            for fidelity, own in fields["places"].items()
        }
        return cls(dict(fields["take"]), places, dict(fields["axes"]), fields.get("program", ""))

    def wanted(
        self, space: Space, outputs: Outputs, lengths: Mapping[str, int], fidelity: str
    ) -> Wanted:
        """Returns what a run is asked for. To a program, an axis is one more curve."""
        axes = {axis: lengths[name] for name, axis in outputs.axes if name in lengths}
        return Wanted(
            outputs=(*outputs.names, *outputs.axis_names),
            lengths={**lengths, **axes},
            places=self.places.get(fidelity, {}),
            inputs=tuple(space.all_names),
            take=self.take,
            fidelity=fidelity,
            curves=(*outputs.axis_of, *outputs.axis_names),
        )

    def of_outputs(self, outputs: Outputs, given: Collection[str]) -> Precedent:
        """Returns the precedent with the places and axes of only the `given` outputs."""
        names = {*given, *(axis for name, axis in outputs.axes if name in given)}
        places = {
            fidelity: {name: place for name, place in own.items() if name in names}
            for fidelity, own in self.places.items()
        }
        axes = {name: axis for name, axis in self.axes.items() if name in names}
        return replace(self, places=places, axes=axes)

    def with_take(self, take: Mapping[str, str]) -> Precedent:
        """Adds `take` rules, or raises `ValueError` if runs were read under other rules."""
        for name, rule in take.items():
            before = self.take.get(name, "last")
            if rule != before and any(name in own for own in self.places.values()):
                raise ValueError(
                    f"The runs on record have the {before} value of {name!r}, and `take` now asks "
                    f"for the {rule}. The two can't be mixed. Start a new campaign, or first take "
                    "those runs out with `remove`. Nothing was run."
                )
        return replace(self, take={**self.take, **take})

    def departure(self, reading: Reading) -> str | None:
        """Describes how a reading differs from the first, with the remedy, or returns `None`."""
        for name, place in reading.places.items():
            for fidelity, own in self.places.items():
                first = own.get(name, place)
                # A pattern, or another fidelity's program, may not show the unit.
                is_alike = fidelity == reading.fidelity and PATTERN not in (first.kind, place.kind)
                if first.unit != place.unit and (is_alike or (first.unit and place.unit)):
                    return (
                        f"The output {name!r} has {_unit(place)} here, but had {_unit(first)} in "
                        "the first run. Have the program print one unit. If that word is no unit, "
                        f"{USE_EXTRACT}."
                    )
                if is_alike and first != place:
                    return (
                        f"The output {name!r} is read from {_described(place)} here, but was read "
                        f"from {_described(first)} in the first run. If this run has failed, catch "
                        f"that with `fail_on=` (--fail-on REGEX). Otherwise {USE_EXTRACT}."
                    )
        return None

    def about_axes(self, reading: Reading) -> list[str]:
        """Returns warnings of curves that are stacked by position, though their axes differ."""
        return [
            f"The curve {name!r} is tabulated against {column or 'the first column'}, whose values "
            "differ between runs. Curves are stacked by position, as if on one grid. That suits "
            "the nodes of a mesh. For times or angles, have the program write the same ones in "
            "every run, or name the axis in `axes` (--axis CURVE=AXIS), in a new campaign."
            for name, (column, axis) in reading.axes.items()
            if not _is_same(self.axes.get(name, axis), axis)
        ]

    def with_reading(self, reading: Reading) -> Precedent:
        """Returns the precedent with any places and axes that this reading is the first to show."""
        own = {**reading.places, **self.places.get(reading.fidelity, {})}
        axes = {name: axis for name, (_, axis) in reading.axes.items()} | dict(self.axes)
        return replace(self, places={**self.places, reading.fidelity: own}, axes=axes)


def _unit(place: Place) -> str:
    return f"the unit {place.unit!r}" if place.unit else "no unit"


def _described(place: Place) -> str:
    return f"{place.kind} ({place.label!r})" if place.label else place.kind


def _is_same(first: list[float], second: list[float]) -> bool:
    """Whether two axes agree to a thousandth of their span.

    Axes of different lengths pass, because such curves are refused elsewhere.
    """
    slack = 1e-3 * (max(first) - min(first))
    pairs = zip(first, second, strict=False)
    return len(first) != len(second) or all(abs(a - b) <= slack for a, b in pairs)
