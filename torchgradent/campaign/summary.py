"""A campaign, and a run, in words."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from torchgradent._values import extent, written
from torchgradent.campaign.cautions import about_early_ends, about_signal
from torchgradent.campaign.record import Record, Run
from torchgradent.running.progress import percent
from torchgradent.space.fields import Real
from torchgradent.space.space import Point, Space

MAX_SHOWN = 12


def describe_outputs(
    record: Record, errors: Mapping[str, float], noise: Mapping[str, str]
) -> list[str]:
    lines, names = [], record.outputs.names
    for name in list(record.lengths)[:MAX_SHOWN]:
        values = record.table([name])
        values = values[~values[:, 0].isnan()]
        title = "Outputs" if len(names) == 1 else f"Output {name}"
        curve = f", in a curve of {values.shape[1]:,} values" if values.shape[1] > 1 else ""
        if name in record.grids:
            places = record.grids[name].places
            curve += f" against {record.outputs.axis_of[name]} from {extent(places[0], places[-1])}"
        some = f", from {len(values)} runs" if len(values) < len(record.successes) else ""
        lines.append(f"{title}: {extent(values.min(), values.max())}{curve}{some}")
        if not math.isnan(errors.get(name, math.nan)):
            lines.append(
                f"{'  ' * (len(names) > 1)}Estimated error: {percent(errors[name])} of the range"
            )
        if name in noise:
            lines.append(f"{'  ' * (len(names) > 1)}Noise of one run: {noise[name]}")
    if len(record.lengths) > MAX_SHOWN:
        lines.append(f"... and {len(record.lengths) - MAX_SHOWN} more outputs")
    if record.successes and (absent := [name for name in names if name not in record.lengths]):
        lines.append(f"No run has: {', '.join(absent)}")
    return [*lines, *about_early_ends(record, record.lengths), *about_signal(record)]


def written_input(space: Space, name: str, value: Any, figures: int = 6) -> str:
    """Formats an input's value, with enough figures for its range."""
    field = space.reader.fields.get(name)
    if not isinstance(field, Real) or not isinstance(value, float):
        return str(value)
    return written(value, field.upper - field.lower, figures)


def written_output(record: Record, name: str, value: float, figures: int = 6) -> str:
    """Formats an output's value, with enough figures for the range that the runs have given."""
    values = (run.outputs[name] for run in record.successes)
    numbers = [own for own in values if isinstance(own, float)] or [0.0]
    return written(value, max(numbers) - min(numbers), figures)


def describe_inputs(space: Space, x: Point) -> str:
    named = space.named(x)
    return ", ".join(f"{name}={written_input(space, name, named[name])}" for name in space.names)


def describe_run(record: Record, run: Run) -> str:
    def output(name: str, value: Any) -> str:
        if isinstance(value, float):
            return f"{name}={written_output(record, name, value)}"
        return f"{name}={'None' if value is None else '[...]'}"

    result = ", ".join(output(*pair) for pair in run.outputs.items())
    if not result:
        result = "pending" if run.status == "pending" else f"failed: {run.reason}"
    return f"{describe_inputs(record.space, run.x)} -> {result}"
