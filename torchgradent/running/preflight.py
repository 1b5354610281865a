"""Checks a command against a campaign's inputs and outputs, before any run is spent."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

from torchgradent._limits import MAX_SEED
from torchgradent._values import lookalike
from torchgradent._warn import warn
from torchgradent.running.calls import SimulatorError
from torchgradent.running.commands import Command, program_of
from torchgradent.running.program import Program
from torchgradent.running.templates import Place, as_received, formatted, places
from torchgradent.space.fields import Choice, Constant, Count, Field, Real, levels_of

if TYPE_CHECKING:
    from torchgradent.space.space import Space
    from torchgradent.tables.results import Outputs

# This matches decks of LS-DYNA and Nastran, whose lines have fixed columns unless they have commas.
FIXED_COLUMNS = re.compile(r"^(\*KEYWORD|BEGIN BULK)\b", re.MULTILINE | re.IGNORECASE)


def preflight(
    command: Command,
    space: Space,
    outputs: Outputs,
    here: bool,
    spare: Collection[str] = (),
) -> None:
    """Checks a command, and raises `SimulatorError` or warns of what is wrong.

    `here` is whether the program runs on this machine. It need not be given the `spare` inputs.
    """
    inputs = dict(space.inputs) | dict.fromkeys(space.seeds, Count(1, MAX_SEED))
    varied = [name for name, field in inputs.items() if not isinstance(field, Constant)]
    with warnings.catch_warnings(action="ignore"):
        command.check(varied, here)
    command.check([name for name in varied if name not in spare], here)
    program = program_of(command)
    try:
        _check_outputs(program, [*outputs.names, *outputs.axis_names])
        if both := [k for k, _ in program.take if k in (*outputs.axis_of, *outputs.axis_names)]:
            raise ValueError(f"{both[0]!r} is in both `take` and `axes`. Leave it out of one.")
        for name, used in program.places(inputs).items():
            _check_specs(name, inputs[name], used)
    except ValueError as error:
        raise SimulatorError(f"{error} Nothing was run.") from None
    _check_columns(program, [name for name, field in inputs.items() if type(field) is Real])


def _check_outputs(program: Program, outputs: Sequence[str]) -> None:
    for name in program.curves:
        if name not in outputs and name not in program.extract:
            raise ValueError(f"`curves` has {name!r}, but the outputs are {list(outputs)}.")
    for name, _ in program.take:
        if name not in outputs and name not in program.extract:
            raise ValueError(f"`take` has {name!r}, but the outputs are {list(outputs)}.")
    spare = [name for name in program.extract if name not in outputs]
    for name in outputs:
        if name not in program.extract and (other := lookalike(name, spare)):
            raise ValueError(f"`extract` has {other!r}, but the output is named {name!r}.")


def _check_specs(name: str, field: Field | Constant, used: Sequence[Place]) -> None:
    """Checks that an input's extreme values fit its format specs, and stay apart when rounded."""
    if isinstance(field, Real):
        margin = 1e-3 * (field.upper - field.lower) if type(field) is Real else 0.0
        values = [field.value(field.lower + margin), field.value(field.upper - margin)]
    else:
        values = list(levels_of(field))
    for value in values:
        for place in used:
            formatted(value, place)
    received = [as_received(value, used) for value in values]
    if isinstance(field, Constant) and received != values:
        warn(f"A format spec rounds the constant {name} = {values[0]} to {received[0]}.")
    elif len(set(received)) < len(values) or (isinstance(field, Choice) and received != values):
        raise ValueError(
            f"A format spec rounds the values {values} of {name!r} to {received}. Ask for more "
            "digits."
        )


def _check_columns(program: Program, real_inputs: Sequence[str]) -> None:
    """Warns of a placeholder that has no width, in a deck that has fixed columns."""
    for path, template in program.case.files.items():
        text = template.text
        if FIXED_COLUMNS.search(text):
            cards = (line for line in text.splitlines() if "," not in line and line[:1] != "$")
            bare = [p.name for card in cards for p in places(card, real_inputs) if not p.spec]
            if bare:
                warn(
                    f"{path} seems to have fixed columns, and {{{bare[0]}}} is filled in with up "
                    f"to 17 digits, which would shift the line. Give its width: {{{bare[0]}:10}}."
                )
