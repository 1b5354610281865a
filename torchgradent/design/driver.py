"""How a campaign makes one run: by calling a function, or by driving a program."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchgradent._warn import warn
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.ledger import Ledger
from torchgradent.campaign.precedent import Precedent
from torchgradent.campaign.record import Record, Run
from torchgradent.reading.result import Reading, Wanted
from torchgradent.running.calls import Call, SimulatorError, takes_names
from torchgradent.running.commands import Command, program_of
from torchgradent.running.preflight import preflight
from torchgradent.running.program import ProgramFailed
from torchgradent.running.templates import as_received
from torchgradent.space.fields import Count, Real
from torchgradent.space.space import Point
from torchgradent.tables.results import Result, storable

# The key that records a run's folder when its result could not be used.
FOLDER = "run folder"


def driver_for(simulator: Callable[..., Any], ledger: Ledger, here: bool) -> Driver:
    """Returns the driver for a simulator, and raises if the simulator could not be run.

    `here` is whether it runs on this machine.
    """
    if not isinstance(simulator, Command):
        return Driver(simulator, ledger.record)
    check_command(simulator, ledger.campaign, here)
    return ProgramDriver(simulator, ledger)


def check_command(command: Command, campaign: Campaign, here: bool) -> None:
    # An uncertain load or strength may enter only through a constraint.
    spare = campaign.goal.uncertain_in_limits if campaign.goal else ()
    preflight(command, campaign.record.space, campaign.record.outputs, here, spare)


class Driver:
    """Runs a simulator that is a Python function.

    Attributes:
        rounds: Whether the simulator may get other values than it is sent.
    """

    rounds = False
    causes_of_sameness = "the simulator does not use its inputs, or returns too few digits"

    def __init__(self, simulator: Callable[..., Any], record: Record) -> None:
        self.simulator, self.space = simulator, record.space
        self.by_name = takes_names(simulator, self.space.all_names, "simulator")
        if self.space.seeds and not self.by_name:
            raise SimulatorError(
                f"The simulator takes one tensor, which has no place for the seed. Have it take "
                f"{self.space.all_names} by name. Nothing was run."
            )

    def received(self, x: Point) -> Point:
        """Returns the point that the simulator gets when it is sent `x`."""
        return x

    def call(self, run: Run, record: Record) -> Call:
        return Call(self.simulator, record.arguments(run) if self.by_name else run.x)

    def result(self, value: Any, record: Record) -> Result:
        """Converts what a call returned to a result."""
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
        """Yields the runs whose results were unusable, and can be read now."""
        yield from ()


class ProgramDriver(Driver):
    """Tells a program which outputs to look for, and allows for how its format specs round."""

    causes_of_sameness = (
        "the program reads the original case and not the run's copy, through an absolute path or a "
        "script that changes folder; a `{name}` is in a comment, or a later line overrules it; the "
        "result is a file that was in the case already; or it prints too few digits"
    )

    def __init__(self, command: Command, ledger: Ledger) -> None:
        super().__init__(command, ledger.record)
        self.program = program_of(command)
        self.ledger = ledger
        self._settle_take()
        self.places = self.program.places(self.space.names)
        self.rounds = any(place.spec for own in self.places.values() for place in own)

    def _settle_take(self) -> None:
        """Adds the command's `take` to the stored one, unless runs on record contradict it."""
        record, take = self.ledger.record, dict(self.program.take)
        stored = self.precedent.of_outputs(record.outputs, record.lengths)
        if curves := [name for name in take if record.lengths.get(name, 1) > 1]:
            raise SimulatorError(f"`take` has {curves[0]!r}, but it is a curve in this campaign.")
        kept = {name: rule for name, rule in stored.take.items() if name not in self.program.curves}
        precedent = replace(
            stored, take=kept, program=Path(self.program.arguments[0]).name
        ).with_take(take)
        for name, rule in take.items():
            if name in record.lengths and rule != stored.take.get(name, "last"):
                warn(
                    f"`take` asks for the {rule} value of {name!r}. Make sure that the runs on "
                    "record have the same: it is not known how they were read."
                )
        self.ledger.keep_precedent(precedent)

    @property
    def precedent(self) -> Precedent:
        return self.ledger.campaign.precedent or Precedent()

    def received(self, x: Point) -> Point:
        return tuple(
            float(as_received(field.value(code), self.places.get(name, ())))
            if type(field) in (Real, Count)
            else code
            for (name, field), code in zip(self.space.reader.fields.items(), x, strict=True)
        )

    def _wanted(self, x: Point, record: Record) -> Wanted:
        fidelity = str(self.space.fidelities.values[self.space.fidelities.of(x)])
        return self.precedent.wanted(self.space, record.outputs, record.lengths, fidelity)

    def call(self, run: Run, record: Record) -> Call:
        if type(self.simulator).__call__ is not Command.__call__:  # A subclass has its own way.
            return replace(super().call(run, record), is_program=True)
        arguments = {"values": record.arguments(run), "wanted": self._wanted(run.x, record)}
        return Call(self.program.run, arguments, is_program=True)

    def result(self, value: Any, record: Record) -> Result:
        """Converts a reading to a result, which is unusable if it was not read as the first was."""
        if not isinstance(value, Reading) or value.problem:
            return super().result(value, record)
        own_axes = [*record.outputs.axis_of, *record.outputs.axis_names]
        value = replace(value, axes={k: v for k, v in value.axes.items() if k not in own_axes})
        if departure := self.precedent.departure(value):
            problem = f"The result in {value.path} is in doubt. {departure}"
            found = value.value if isinstance(value.value, dict) else {"returned": value.value}
            return super().result(replace(value, value=found, problem=problem), record)
        cautions = value.cautions + self.precedent.about_axes(value)
        result = super().result(replace(value, cautions=cautions), record)
        if not result.problem:
            found = {k: result.recorded.get(k) for k in record.outputs.axis_names} | result.outputs
            given = {k: own for k, own in value.places.items() if found.get(k) is not None}
            self.ledger.keep_precedent(self.precedent.with_reading(replace(value, places=given)))
        return result

    def recovered(self, record: Record) -> Iterator[Run]:
        for run in record.finished:
            if run.awaited == "unusable" and isinstance(run.recorded.get(FOLDER), str):
                with suppress(ProgramFailed):
                    wanted = self._wanted(run.x, record)
                    reading = self.program.read(Path(run.recorded[FOLDER]), wanted)
                    if not (result := self.result(reading, record)).problem:
                        result.recorded.update(record.seeds_of(run))
                        yield replace(Run.finished(run.x, result), asked=run.asked)
                        record = record.with_results([Run.finished(run.x, result)], exact=True)
