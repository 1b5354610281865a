"""Reads a run's outputs from what its program wrote, by name wherever they are named."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from torchgradent._values import Row, as_number
from torchgradent.reading import printed
from torchgradent.reading.labels import stated_labels
from torchgradent.reading.mentions import Names
from torchgradent.reading.named import NamedOutput
from torchgradent.reading.patterns import extracted
from torchgradent.reading.positions import Positions, numbers_or_none
from torchgradent.reading.result import Origin, Place, Reading, Wanted
from torchgradent.reading.scan import Scan
from torchgradent.reading.sightings import BARE, JSON, PATTERN, USE_EXTRACT, Ambiguous, unclear
from torchgradent.reading.tables import Table
from torchgradent.reading.taking import numbers_in, taken

# If a result is ambiguous, at most this many of the program's named values are kept with it.
MAX_KEPT = 50


class Reader:
    """Reads stdout or a results file once. It raises `ValueError` if there is no result."""

    def __init__(
        self,
        path: Path,
        is_stdout: bool,
        wanted: Wanted,
        extract: Mapping[str, re.Pattern[str]],
        curves: Collection[str],
    ) -> None:
        self.path = path
        self.is_stdout = is_stdout
        self.wanted = wanted
        self.extract = extract
        self.curves = {*curves, *wanted.curves, *(k for k, n in wanted.lengths.items() if n > 1)}
        self.names = [name for name in wanted.outputs or curves if name not in extract]
        self.reading = Reading(fidelity=wanted.fidelity)

    def read(self) -> Reading:
        try:
            self.reading.value = self._result()
        except Ambiguous as error:
            quoted = f"Line {error.line:,} is {printed.line_at(self.path, error.line)!r:.200}. "
            self.reading.problem = f"{quoted if error.line else ''}{error}"
            self.reading.value = self._every_value(list(self._labels)[-MAX_KEPT:], {})
            self.reading.value["last line"] = self.scan.last_line.strip()[-1000:]
        return self.reading

    @cached_property
    def scan(self) -> Scan:
        return self._scan_for(self.names)

    def _scan_for(self, names: Collection[str]) -> Scan:
        others = [*self.wanted.inputs, *self.wanted.outputs]
        return Scan(self.path, Names(names, others), has_comments=not self.is_stdout)

    @cached_property
    def _labels(self) -> dict[str, bool]:
        """Every name that the program gives a value, with whether that may be a result."""
        return stated_labels(self.path) | dict.fromkeys(filter(None, self.scan.tables.names), True)

    def _result(self) -> Any:
        found: dict[str, Any] = {}
        for name, pattern in self.extract.items():
            rule, is_curve = self.wanted.take.get(name), name in self.curves
            value = extracted(name, pattern, self.path, rule, is_curve, self.reading)
            found |= {} if value is None else {name: value}
        if not self.extract or self.names:
            try:
                rest = self._rest()
            except ValueError as error:
                if isinstance(error, Ambiguous) or not found:
                    raise
                rest = {}
            if not self.extract and not isinstance(rest, _Named):
                return rest
            found |= rest if isinstance(rest, dict) else self._in_order(rest)
        if not found:
            patterns = [pattern.pattern for pattern in self.extract.values()]
            raise ValueError(f"nothing matches {' or '.join(patterns)}")
        for name in self.wanted.outputs:
            if name not in found and name not in self.wanted.lengths:
                raise Ambiguous(self._absence([name]))
        return dict.fromkeys(self.wanted.outputs) | found

    def _in_order(self, values: Any) -> dict[str, Any]:
        if len(self.names) == 1:
            return {self.names[0]: values}
        if not isinstance(values, list) or len(values) != len(self.names):
            raise Ambiguous(self._absence(self.names))
        return dict(zip(self.names, values, strict=True))

    def _absence(self, names: Sequence[str]) -> str:
        if names[0] in self.extract:
            return (
                f"Nothing matches {self.extract[names[0]].pattern}, the pattern for {names[0]!r}. "
                "Correct it, or run again if the output is only missing at this point."
            )
        seen = list(self._labels)
        return (
            f"It names {f'{seen!r:.300}' if seen else 'nothing'}, and not {list(names)}. Give each "
            f"output the program's own name, or {USE_EXTRACT}."
        )

    def _rest(self) -> Any:
        """Reads the outputs that have no pattern: from JSON, by name, or else by position."""
        scan = self.scan
        if (result := self._json()) is not None:
            return result
        if not self.wanted.outputs and not self.names:
            return self._unprompted()
        named = self._named(scan, self.names)
        table = scan.tables.table
        table = table if table and (table is scan.closing_table or table.marked) else None
        labelled = [place.label for place in self.wanted.places.values() if _is_named(place)]
        if table and not labelled and self._goes_by_position(table, named):
            parts = self.names, self.curves, self.wanted, self.reading, self.is_stdout
            return Positions(scan, table, *parts).read()
        if named:
            return self._by_name(named)
        if self._names_values() and not self.wanted.lengths:
            raise Ambiguous(self._absence(self.names))
        if labelled:
            raise ValueError(f"it does not name {labelled}")
        return self._last_line()

    def _named(self, scan: Scan, names: Sequence[str]) -> dict[str, NamedOutput]:
        found = {}
        for name in names:
            place, rule = self.wanted.places.get(name), self.wanted.take.get(name)
            known = place.label if place and _is_named(place) else None
            found[name] = NamedOutput.find(
                name, scan.sightings[name], known, rule, name in self.curves
            )
        return {name: output for name, output in found.items() if output}

    def _by_name(self, named: Mapping[str, NamedOutput]) -> _Named:
        found = _Named({name: own.read(self.reading, self.names) for name, own in named.items()})
        if not any(own.last for own in named.values()):
            line = max(self.reading.origins[name].line for name in named)
            raise ValueError(f"no value follows {printed.line_at(self.path, line)!r:.200}")
        lines = [self.reading.origins[name].line for name in named if name in self.reading.places]
        if lines and self.scan.last_alarm >= max(lines):
            alarm = re.sub(r"\d+", "N", printed.line_at(self.path, self.scan.last_alarm))
            self.reading.cautions.append(
                f"A run has printed {alarm!r:.200} after its results, which are used. If that "
                "means that it failed, catch it with `fail_on=` (--fail-on REGEX)."
            )
        return found

    def _json(self) -> Any:
        """Parses the whole file, or else its last line, as JSON. Returns `None` if neither is."""
        result, line = None, self.scan.last_line.strip()
        if not self.is_stdout and self.path.stat().st_size <= printed.MAX_LINE:
            text = "".join(printed.blocks(self.path)).strip()
            with suppress(ValueError):
                result = printed.parse_json(text) if text.startswith(("{", "[")) else None
        if result is None and line.startswith(("{", "[")):
            with suppress(ValueError):
                result = printed.parse_json(line)
        # Dakota's results may end with a gradient in brackets.
        if isinstance(result, list) and any(
            o.last for o in self._named(self.scan, self.names).values()
        ):
            return None
        if isinstance(result, dict):
            self._note_keys(result)
        elif result is not None:
            result = self._in_a_list(result)
        return result

    def _note_keys(self, result: dict[str, Any]) -> None:
        """Notes where the outputs are in a JSON object, and applies any `take` rules."""
        rules = [name for name in self.wanted.take if name in result and name not in self.extract]
        for name in self.names:
            if result.get(name) is not None and name not in rules:
                sightings = self.scan.sightings[name]
                line = sightings[-1][0] if sightings else self.scan.last_number
                self.reading.places[name] = Place(JSON, name)
                self.reading.origins[name] = Origin(line, max(len(sightings), 1))
        if rules:
            scan = self.scan if {*rules} <= {*self.names} else self._scan_for(rules)
            result |= self._by_name(self._named(scan, rules))

    def _in_a_list(self, values: Any) -> Any:
        """Returns the outputs from bare numbers that are not in a table."""
        for name in self.names:
            self.reading.places[name] = Place(BARE)
            self.reading.origins[name] = Origin(self.scan.last_number)
        rules = [name for name in self.wanted.take if name not in self.extract]
        if rules and len(self.names) != 1:
            raise Ambiguous(self._absence(rules))
        if not rules:
            return values
        numbers = [*map(as_number, values if isinstance(values, list) else [values])]
        return taken(self.wanted.take[rules[0]], numbers or [math.nan])

    def _last_line(self) -> Any:
        if not (line := self.scan.last_line.strip()):
            raise ValueError("it is empty")
        if line.startswith(("{", "[")):
            return printed.parse_json(line)
        numbers = printed.numbers(line)
        if self.scan.scaled:
            raise unclear("the result", self.scan.scaled, "it is a factor for the numbers under it")
        return self._in_a_list(numbers[0] if len(numbers) == 1 else numbers)

    def _unprompted(self) -> Any:
        """Reads the result for a caller that has named no outputs."""
        table, lines = self.scan.closing_table, self.scan.only_numbers
        if self.wanted.take:
            found = self._every_value([*self._labels], self.wanted.take)
            if absent := [name for name in self.wanted.take if name not in found]:
                raise Ambiguous(self._absence(absent))
            return found
        if table and table.names and table.width > 1 and not self.scan.scaled:
            with suppress(Ambiguous):
                return Row(numbers_in("the last row", table.rows[-1]), table.names)
        elif lines and len(lines) > 1:
            return [number for line in lines for number in printed.numbers(line)]
        if self._names_values() and not (table and table.width == 1):
            return self._every_value([*self._labels], {})
        return self._last_line()

    def _every_value(self, labels: Sequence[str], rules: Mapping[str, str]) -> dict[str, float]:
        """Returns the value of each label that clearly has one.

        An ambiguous label is skipped, unless it is in `rules`, when `Ambiguous` is raised.
        """
        scan, found = self._scan_for({*labels, *rules}), {}
        for label in dict.fromkeys([*labels, *rules]):
            with suppress(*([] if label in rules else [Ambiguous])):
                sightings = scan.sightings[label]
                if output := NamedOutput.find(label, sightings, None, rules.get(label), False):
                    found[label] = output.read(Reading(), ())
        return found

    def _names_values(self) -> bool:
        """Returns whether the program names possible results, and not just counts or inputs."""
        is_bare = self.scan.closing_table and not self.scan.closing_table.names
        return not is_bare and any(
            is_real and label not in self.wanted.inputs for label, is_real in self._labels.items()
        )

    def _goes_by_position(self, table: Table, named: Mapping[str, NamedOutput]) -> bool:
        """Returns whether to read the outputs from a table by position, rather than by name.

        Names take precedence. The exceptions are a last line that is just the outputs, with no
        header, and a header that names only some outputs, each in its own position.
        """
        if any(line >= table.end for own in named.values() for line, _ in own.matches.unclear):
            return False
        if any(line > table.end for own in named.values() for line in own.matches.notices):
            return False
        last = {name: own.last for name, own in named.items() if own.last}
        if not last:
            return not named or table is self.scan.closing_table
        here = {
            name: str(site.label) for name, (line, _, site) in last.items() if line == table.end
        }
        if here:  # A header that names only some of the outputs must have those in their places.
            places = dict(zip(self.names, table.names, strict=False))
            is_history = (
                len(table.rows) > 1 and table.rising and table.names[:1] != [*here.values()][:1]
            )
            fits = table.width == len(self.names) > len(last) and not is_history
            return fits and all(places.get(name) == label for name, label in here.items())
        if table.marked or not (self.is_stdout or len(last) < len(self.names) or table.above):
            return False
        if self.wanted.take.keys() & last.keys():
            return False
        return self._is_a_summary(
            {k: numbers_or_none(" ".join(own[1][:1])) for k, own in last.items()}
        )

    def _is_a_summary(self, named: Mapping[str, list[float]]) -> bool:
        """Returns whether a last line of bare numbers holds the outputs.

        `named` holds the values that the program gave them by name on earlier lines.
        """
        last = numbers_or_none(self.scan.last_line)
        if len(last) != len(self.names):
            return len(self.names) == 1 and len(last) == self.wanted.lengths.get(self.names[0])
        stated = {name: values[0] for name, values in named.items() if len(values) == 1}
        if all(_close(value, last[self.names.index(name)]) for name, value in stated.items()):
            return True
        if len(stated) == len(last) and all(map(_close, sorted(stated.values()), sorted(last))):
            return False  # They are the same values, in another order.
        self.reading.cautions.append(
            f"The last line is taken as the outputs {self.names}, though the program gives other "
            f"values by those names before it. To take those, {USE_EXTRACT}."
        )
        return True


class _Named(dict[str, Any]):
    """Outputs that were found by name, as opposed to a program's own JSON."""


def _is_named(place: Place) -> bool:
    return place.kind not in (BARE, PATTERN)


def _close(a: float, b: float) -> bool:
    """Returns whether two values agree to 5%, as a late iterate and the final value would."""
    return math.isclose(a, b, rel_tol=0.05)
