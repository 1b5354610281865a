"""Outputs that the user's own regular expressions find."""

from __future__ import annotations

import re
from collections import deque
from pathlib import Path
from typing import Any

from torchgradent._limits import MAX_OUTPUTS
from torchgradent.reading import printed, words
from torchgradent.reading.result import Origin, Place, Reading
from torchgradent.reading.sightings import MAX_SIGHTINGS, PATTERN, Ambiguous
from torchgradent.reading.taking import numbers_in, taken

NEXT_WORD = re.compile(r"[ \t]*+[(\[]?([^\s,;)\]=:]{1,20}+)(?![ \t]*+[=:])")


def extracted(
    name: str,
    pattern: re.Pattern[str],
    path: Path,
    rule: str | None,
    is_curve: bool,
    reading: Reading,
) -> Any:
    """Returns a pattern's last match, the one that a `rule` takes, or for a curve every match.

    It returns `None` if nothing matches, and otherwise notes the value's origin in the `reading`.
    """
    size = MAX_OUTPUTS + 1 if is_curve else 1 if rule in (None, "last") else MAX_SIGHTINGS
    found, total = deque[tuple[int, str, str]](maxlen=size), 0
    for line, match in printed.matches(pattern, path):
        total += 1
        if rule != "first" or not found:
            group = match.lastindex or 0
            word = NEXT_WORD.match(match.string, match.end(group))
            unit = word[1].rstrip(".") if word else ""
            cell = (match[group] or "").strip().rstrip(",;")
            found.append((line, cell, unit if words.UNIT.fullmatch(unit) else ""))
    if not found:
        return None
    lines, cells, units = zip(*found, strict=True)
    if len(found) == MAX_SIGHTINGS:
        raise Ambiguous(
            f"The pattern for {name!r} has over {MAX_SIGHTINGS:,} matches, the limit for anything "
            "but the first or the last. Make it match less."
        )
    if len({*units} - {""}) > 1:
        raise Ambiguous(
            f"The values of {name!r} are in different units, {sorted({*units})}. Have the program "
            "print one unit, or put the unit in the pattern."
        )
    values = numbers_in(name, cells)
    value = values if is_curve else taken(rule or "last", values)
    index = values.index(value) if rule in ("min", "max") and value in values else -1
    reading.places[name] = Place(PATTERN, unit=max(units))
    reading.origins[name] = Origin(lines[index], total)
    return value
