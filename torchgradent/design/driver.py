"""How a campaign makes one run: by calling a function, or by driving a program."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchgradent.campaign.record import Record, Run
from torchgradent.running.calls import Call, takes_names
from torchgradent.running.commands import Command, program_of
from torchgradent.running.preflight import preflight
from torchgradent.running.program import ProgramFailed
from torchgradent.running.reading import Reading, Wanted
from torchgradent.running.templates import as_received
from torchgradent.space.fields import Count, Real
from torchgradent.space.space import Point
from torchgradent.tables.results import Result, storable

# The key under which a run whose result is in doubt has its folder recorded.
FOLDER = "run folder"


def driver_for(simulator: Callable[..., Any], record: Record, here: bool) -> Driver:
    """Refuses a simulator that could not be run. `here` is whether it runs on this machine."""
    if not isinstance(simulator, Command):
        return Driver(simulator, record)
    preflight(simulator, dict(record.space.inputs), record.outputs.names, here)
    return ProgramDriver(simulator, record)


class Driver:
    """Calls a function.

    Attributes:
        rounds: Whether the simulator may get other values than it is sent.
    """

    rounds = False
    causes_of_sameness = "the simulator does not use its inputs, or returns too few digits"

    def __init__(self, simulator: Callable[..., Any], record: Record) -> None:
        self.simulator, self.space = simulator, record.space
        self.by_name = takes_names(simulator, list(dict(self.space.inputs)), "simulator")

    def received(self, x: Point) -> Point:
        """The point that the simulator gets when it is sent `x`."""
        return x

    def call(self, x: Point, record: Record) -> Call:
        return Call(self.simulator, self.space.named(x) if self.by_name else x)

    def result(self, value: Any, record: Record) -> Result:
        """From what a call returned."""
        if not isinstance(value, Reading):
            return record.result_reader().read(value)
        if value.problem:
            result = Result(dict.fromkeys(record.outputs.names), storable(value.value))
            result = result._replace(problem=value.problem)
        else:
            result = record.result_reader().read(value.value)
        if result.problem and value.folder:
            result = result._replace(recorded=result.recorded | {FOLDER: value.folder})
        return result._replace(cautions=(*result.cautions, *value.cautions))

    def recovered(self, record: Record) -> Iterator[Run]:
        """Runs whose results were in doubt, and can be read now."""
        yield from ()


class ProgramDriver(Driver):
    """Tells a program which outputs to look for, and allows for how its format specs round."""

    causes_of_sameness = (
        "the program reads the original case and not the run's copy, through an absolute path or a "
        "script that changes folder; a `{name}` is in a comment, or a later line overrules it; the "
        "result is a file that was in the case already; or it prints too few digits"
    )

    def __init__(self, command: Command, record: Record) -> None:
        super().__init__(command, record)
        self.program, self.labels = program_of(command), dict[str, str]()
        self.places = self.program.places(self.space.names)
        self.rounds = any(place.spec for own in self.places.values() for place in own)

    def received(self, x: Point) -> Point:
        return tuple(
            float(as_received(field.value(code), self.places.get(name, ())))
            if type(field) in (Real, Count)
            else code
            for (name, field), code in zip(self.space.reader.fields.items(), x, strict=True)
        )

    def _wanted(self, record: Record) -> Wanted:
        inputs = tuple(dict(self.space.inputs))
        return Wanted(record.outputs.names, dict(record.lengths), dict(self.labels), inputs)

    def call(self, x: Point, record: Record) -> Call:
        if type(self.simulator).__call__ is not Command.__call__:  # A subclass has its own way.
            return replace(super().call(x, record), is_program=True)
        arguments = {"values": self.space.named(x), "wanted": self._wanted(record)}
        return Call(self.program.run, arguments, is_program=True)

    def result(self, value: Any, record: Record) -> Result:
        if isinstance(value, Reading) and not value.problem:
            self.labels |= value.labels
        return super().result(value, record)

    def recovered(self, record: Record) -> Iterator[Run]:
        for run in record.finished:
            if run.awaited == "unusable" and isinstance(run.recorded.get(FOLDER), str):
                with suppress(ProgramFailed):
                    reading = self.program.read(Path(run.recorded[FOLDER]), self._wanted(record))
                    if not (result := self.result(reading, record)).problem:
                        yield replace(Run.finished(run.x, result), asked=run.asked)
                        record = record.with_results([Run.finished(run.x, result)], exact=True)
