"""`torchgradent run --dry-run`: one run at the middle of the box, shown step by step."""

from __future__ import annotations

import math
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.precedent import Precedent
from torchgradent.cli.console import say, show
from torchgradent.reading.printed import line_at
from torchgradent.reading.result import Reading
from torchgradent.running.calls import Call
from torchgradent.running.evaluation import evaluate
from torchgradent.running.program import Program
from torchgradent.running.templates import fill
from torchgradent.space.fields import Choice, Constant, Field
from torchgradent.tables.results import ResultReader

MAX_LINES = 40  # At most this many lines of each template are shown.


def dry_run(
    program: Program, campaign: Campaign, lengths: Mapping[str, int], timeout: float | None
) -> None:
    """Makes one run and shows each step. Raises `RuntimeError` if a campaign could not use it.

    `lengths` are those of the outputs that earlier runs have had.
    """
    space, outputs = campaign.record.space, campaign.record.outputs
    values = {name: _middle(field) for name, field in space.inputs}
    values = program.received(values | dict.fromkeys(space.seeds, 1))
    show("\n".join([*_setup(program, values), ""]))
    precedent = (campaign.precedent or Precedent()).of_outputs(outputs, lengths)
    precedent = precedent.with_take(dict(program.take))
    wanted = precedent.wanted(space, outputs, lengths, str(values.get(space.fidelities.name, "")))
    call = Call(program.run, {"values": values, "wanted": wanted, "prefix": "dry-run"})
    outcome = evaluate(call, "dry-run", timeout).outcome
    assert outcome is not None
    if outcome.kind != "returned":
        raise RuntimeError(f"The run failed. {outcome.reason} See {program.directory}.")
    reading = outcome.value
    show(f"Folder\n  {reading.folder}\n")
    if problem := reading.problem or precedent.departure(reading):
        raise RuntimeError(problem)
    result = ResultReader(outputs, dict(lengths)).read(reading.value)
    if result.problem:
        raise RuntimeError(result.problem.replace("{row}", "this run"))
    lines = [f"Read from {program.results or 'stdout'}, in a run of {outcome.seconds:.3g} s"]
    for name, value in (result.outputs | result.recorded).items():
        lines.append(
            f"  {name} = {_described(value)}{' (recorded)' * (name not in wanted.outputs)}"
        )
        lines += _origin(reading, name, isinstance(value, tuple | list), precedent.take.get(name))
    show("\n".join([*lines, ""]))
    for caution in (*reading.cautions, *result.cautions):
        say(f"Warning: {caution}")
    if all(value is None for value in result.outputs.values()):
        raise RuntimeError(f"The run failed. {result.lack}")
    say("That was a dry run: nothing was stored in the campaign.")


def _origin(reading: Reading, name: str, is_curve: bool, rule: str | None) -> list[str]:
    """Describes the line that a value was read from, and how many other candidates there were."""
    if name not in reading.origins:
        return []
    line, choices = reading.origins[name]
    quoted = f"    {line:>4} | {line_at(Path(reading.path or ''), line)[:200]}"
    if is_curve:
        return [quoted, "           That is the curve's last line."]
    if choices <= 1:
        return [quoted, "           There are no others to choose from."]
    others = "1 other" if choices == 2 else f"{choices - 1:,} others"
    remedy = "" if rule else f" Choose with --take {shlex.quote(name)}=first, min, max or mean."
    return [quoted, f"           It is the {rule or 'last'} of {choices:,}, with {others}.{remedy}"]


def _middle(field: Field | Constant) -> Any:
    """Returns an input's value for the dry run, which for a range is its middle.

    A choice takes its first category, a fidelity its cheapest, and a distribution its median.
    """
    if isinstance(field, Constant | Choice):
        return field.value if isinstance(field, Constant) else field.first
    if field.distribution:
        return field.value(float(field.distribution.frozen.median()))
    low, high = field.lower, field.upper
    return field.value(math.sqrt(low) * math.sqrt(high) if field.log else low / 2 + high / 2)


def _setup(program: Program, values: Mapping[str, Any]) -> Iterator[str]:
    yield "Inputs"
    yield from (f"  {name} = {value}" for name, value in values.items())
    for path, template in program.case.files.items():
        pairs = ((line, fill(line, values)) for line in template.text.splitlines())
        lines = [f"  {i:>4} | {new}" for i, (old, new) in enumerate(pairs, 1) if new != old]
        if lines:
            yield from (f"Filled in {path}", *lines[:MAX_LINES])
        if lines[MAX_LINES:]:
            yield f"  ... and {len(lines) - MAX_LINES} more lines"
    deck = "" if program.stdin is None else f" < {shlex.quote(str(program.stdin))}"
    yield f"Command\n  {shlex.join(program.filled_arguments(values))}{deck}"


def _described(value: Any) -> str:
    if isinstance(value, tuple | list) and value:
        return f"a curve of {len(value):,} values, from {value[0]} to {value[-1]}"
    return "missing" if value is None else f"{value}"[:200]
