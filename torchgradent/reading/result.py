"""What a campaign asks the reader for, and what it gets back."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Place(NamedTuple):
    """Where an output is read from. Every run must have it in the same place.

    Attributes:
        kind: The kind of place, such as a table's column.
        label: The program's name for it, if it has one.
        unit: The unit that the program gives, if it gives one.
    """

    kind: str
    label: str = ""
    unit: str = ""


class Origin(NamedTuple):
    """The line that an output's value is from, or 0, and how many values there were in all."""

    line: int
    choices: int = 1


@dataclass(frozen=True)
class Wanted:
    """What a campaign asks of a run, and what its earlier runs have shown.

    Attributes:
        outputs: The outputs' names. A program that is called directly is asked for none.
        lengths: The number of values in each output that some run has had.
        places: Where each output has been found, so that no other label stands in for it.
        inputs: The names of the inputs, which a program may well print too.
        take: By output, which of several values to take.
        fidelity: The run's fidelity, since each fidelity may be another program.
        curves: Outputs that are curves, though no run may have shown that yet.
    """

    outputs: tuple[str, ...] = ()
    lengths: Mapping[str, int] = field(default_factory=dict)
    places: Mapping[str, Place] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()
    take: Mapping[str, str] = field(default_factory=dict)
    fidelity: str = ""
    curves: tuple[str, ...] = ()


@dataclass
class Reading:
    """What was read from a run's output.

    Attributes:
        value: The result, as a function would return it. With a `problem`, whatever was found.
        places: Where each output that has a value was found.
        origins: The line that each output was read from.
        axes: For each curve that is a column, the name and the cells of its table's first column.
        cautions: What the user should be warned of.
        problem: Why the result is in doubt, and the remedy.
        folder, path: The run's folder, and the file that was read.
        fidelity: The run's fidelity, as it was asked for.
    """

    value: Any = None
    places: dict[str, Place] = field(default_factory=dict)
    origins: dict[str, Origin] = field(default_factory=dict)
    axes: dict[str, tuple[str, list[float]]] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    problem: str | None = None
    folder: str | None = None
    path: str | None = None
    fidelity: str = ""

    @property
    def is_whole(self) -> bool:
        """Whether there is a result, with no value missing from it."""
        values = self.value.values() if isinstance(self.value, dict) else self.value
        values = values if isinstance(values, Iterable) else [values]
        return not self.problem and all(value is not None and value == value for value in values)
