"""A campaign, and a run, in words."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from torchgradent.campaign.cautions import about_levels, about_signal
from torchgradent.campaign.record import Record, Run
from torchgradent.running.progress import percent

MAX_SHOWN = 12


def describe_outputs(
    record: Record, errors: Mapping[str, float], levels: Mapping[str, float]
) -> list[str]:
    lines, names = [], record.outputs.names
    for name in list(record.lengths)[:MAX_SHOWN]:
        values = record.table([name])
        values = values[~values[:, 0].isnan()]
        title = "Outputs" if len(names) == 1 else f"Output {name}"
        curve = f", in a curve of {values.shape[1]:,} values" if values.shape[1] > 1 else ""
        some = f", from {len(values)} runs" if len(values) < len(record.successes) else ""
        lines.append(f"{title}: {values.min():.6g} to {values.max():.6g}{curve}{some}")
        if not math.isnan(errors.get(name, math.nan)):
            lines.append(
                f"{'  ' * (len(names) > 1)}Estimated error: {percent(errors[name])} of the range"
            )
    if len(record.lengths) > MAX_SHOWN:
        lines.append(f"... and {len(record.lengths) - MAX_SHOWN} more outputs")
    if record.successes and (absent := [name for name in names if name not in record.lengths]):
        lines.append(f"No run has: {', '.join(absent)}")
    lines += [f"Level: {name} = {level:g}" for name, level in levels.items()]
    return [*lines, *about_levels(record, levels), *about_signal(record)]


def listed(values: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{k}={v:.6g}" if isinstance(v, float) else f"{k}={v}" for k, v in values.items()
    )


def describe_run(record: Record, run: Run) -> str:
    inputs = {
        name: value
        for name, value in record.space.named(run.x).items()
        if name in record.space.names
    }
    outputs = {k: "[...]" if isinstance(v, tuple) else v for k, v in run.outputs.items()}
    return f"{listed(inputs)} -> {listed(outputs) if outputs else f'failed: {run.reason}'}"
