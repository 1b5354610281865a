"""Reads an output such as `T (K)` from a program that calls it just `T`."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torchgradent.reading.reader import Reader
from torchgradent.reading.result import Place, Reading
from torchgradent.reading.sightings import BARE, USE_EXTRACT
from torchgradent.tables.names import name_and_unit, name_key


def read_with_units(reader: Reader) -> Reading:
    """Reads the outputs. One whose whole name is never written is looked for without its unit.

    Bare numbers under no header keep their precedence. If the program gives another unit, the
    result is in doubt.
    """
    short = _short_names(reader)
    other = _with_names(reader, short)
    if not any(other.scan.sightings[name] for name in short.values()):
        return reader.read()
    with suppress(ValueError):
        reading = reader.read()
        if not reading.problem and all(reading.places.get(k) == Place(BARE) for k in short):
            return reading
    reading, whole = other.read(), {own: name for name, own in short.items()}
    parts = {k: _renamed(getattr(reading, k), whole) for k in ("places", "origins", "axes")}
    value = _renamed(reading.value, whole) if isinstance(reading.value, dict) else reading.value
    reading = replace(reading, value=value, **parts)
    for name in short.keys() & reading.places.keys():
        unit, given = name_and_unit(name)[1], reading.places[name].unit
        if given not in ("", unit, unit.removesuffix("s")) and not reading.problem:
            reading.problem = (
                f"It gives {name!r} in {given!r}. Put that unit in the name, or {USE_EXTRACT}."
            )
    return reading


def _short_names(reader: Reader) -> dict[str, str]:
    """Returns the name without its unit, of each output that no other name could then mean."""
    wanted = reader.wanted
    keys = [name_key(name_and_unit(name)[0]) for name in (*wanted.inputs, *wanted.outputs)]
    pairs = ((name, name_and_unit(name)[0]) for name in reader.names)
    return {
        name: own
        for name, own in pairs
        if own != name and keys.count(name_key(own)) == 1 and not reader.scan.sightings[name]
    }


def _with_names(reader: Reader, names: Mapping[str, str]) -> Reader:
    """Returns a reader of the same file, with some of its outputs renamed."""
    wanted = reader.wanted
    outputs, curves = (
        tuple(names.get(k, k) for k in own) for own in (wanted.outputs, reader.curves)
    )
    parts: Any = {k: _renamed(getattr(wanted, k), names) for k in ("lengths", "places", "take")}
    wanted = replace(wanted, outputs=outputs, curves=(), **parts)
    return Reader(reader.path, reader.is_stdout, wanted, reader.extract, curves)


def _renamed(values: Mapping[str, Any], names: Mapping[str, str]) -> Any:
    return {names.get(name, name): value for name, value in values.items()}
