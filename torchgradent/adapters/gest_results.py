"""Converts results from Xopt and Optimas to rows for `SequentialDesign.tell`."""

from __future__ import annotations

import re
from typing import Any

from gest_api.vocs import VOCS

from torchgradent._values import plain
from torchgradent.design.sequential_design import SequentialDesign
from torchgradent.tables.frames import free_name

# Optimas gives a failed trial's status by number to a generator, and by name in its history.
OPTIMAS_FAILED = (3, "FAILED")


def as_row(result: dict[str, Any], vocs: VOCS, design: SequentialDesign) -> dict[str, Any]:
    """Returns the row, which has a status and a reason if the host says that the run failed."""
    if result.get("_id") is not None:
        raise ValueError(f"The `_id` {result['_id']!r} is unknown: none are given out.")
    row = {name: _unspelt(value, vocs.variables.get(name)) for name, value in result.items()}
    if reason := _failure(result):
        taken = [*design.inputs, *design.outputs]
        return row | {free_name("status", taken): "failed", free_name("reason", taken): reason}
    absent = [name for name in vocs.constraints if name not in result]
    if absent and is_from_optimas(result):
        raise ValueError(
            f"Optimas did not report the constraints {absent}. List them among the VOCS's "
            "observables too, since it passes on only those and the objectives."
        )
    return row


def is_from_optimas(result: dict[str, Any]) -> bool:
    return "_status" in result


def _failure(result: dict[str, Any]) -> str | None:
    """Returns why the run failed, or `None` if the host does not say that it did."""
    if _is_set(result.get("xopt_error")):
        trace = result.get("xopt_error_str")
        return _exception_in(trace if isinstance(trace, str) else "") or "Xopt reported an error."
    if _is_set(result.get("_ignored")):
        return f"Optimas ignored the trial: {result.get('_ignored_reason') or 'it gave no reason'}"
    if plain(result.get("_status", result.get("trial_status"))) in OPTIMAS_FAILED:
        return "Optimas reported that the trial failed."
    return None


def _is_set(flag: Any) -> bool:
    """Reads a flag. A data frame fills a missing one with NaN, which Python takes as true."""
    return plain(flag) == 1


def _exception_in(trace: str) -> str:
    """Returns the last exception of a traceback, without the frames."""
    last = re.split(r"(?m)^Traceback \(most recent call last\):\n(?: .*\n)*", trace)[-1]
    return last.strip()[:1000]


def _unspelt(value: Any, variable: Any) -> Any:
    """Restores a member of a variable's set, which Optimas's history holds as text."""
    members = getattr(variable, "values", ())
    if not isinstance(value, str) or value in members:
        return value
    return next((member for member in members if str(member) == value), value)
