"""Adding a table of runs to a record that may have some of them already."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from torchgradent.campaign.matching import half_a_figure
from torchgradent.campaign.record import Record, Run

# A told run is compared with so many of the nearest on record.
NEIGHBOURS = 32


def new_runs(record: Record, told: Sequence[Run], repeats: bool) -> tuple[Record, list[Run]]:
    """The record, with any outputs that its runs lacked and these have, and the runs it lacks.

    A run is on record if one there agrees with it to the figures that it is written with. Unless
    `repeats` are meaningful, a row that stands twice among the `told` counts once.
    """
    if not repeats:
        told = list({(run.x, run.status, *run.outputs.values()): run for run in told}.values())
    known, taken, fresh = list(record.runs), set[int](), list[int]()
    if not known or not told:
        return record, list(told)
    here, there = (
        record.space.to_unit(record.space.rows([r.x for r in runs])) for runs in (told, known)
    )
    distances, nearest = KDTree(there).query(here, range(1, min(NEIGHBOURS, len(known)) + 1))
    for i in np.argsort(distances[:, 0], kind="stable"):  # Exact matches have the first claim.
        run = told[i]
        same = (j for j in nearest[i] if j not in taken and _is_same(run, known[j]))
        if (j := next(same, None)) is None:
            fresh.append(i)
            continue
        taken.add(j)
        if run.status == known[j].status == "ok":
            own = {name: value for name, value in known[j].outputs.items() if value is not None}
            known[j] = replace(known[j], outputs=dict(run.outputs) | own)
    return record.with_runs(known), [told[i] for i in sorted(fresh)]


def _is_same(told: Run, known: Run) -> bool:
    if not _agree(told.x, known.x):
        return False
    if told.status == "pending":
        return True
    if told.status == "ok" and known.status == "failed":  # Unless it was taken out on purpose.
        return (known.reason or "").endswith(f"was {told.y!r}.")
    pairs = ((value, known.outputs.get(name)) for name, value in told.outputs.items())
    both = [(np.ravel(a), np.ravel(b)) for a, b in pairs if a is not None and b is not None]
    return told.status == known.status and all(_agree(a, b) for a, b in both)


def _agree(told: Iterable[float], known: Iterable[float]) -> bool:
    """A whole number may be a count or a code, and must be equal."""
    return all(
        a == b or (abs(a - b) <= half_a_figure(a) and not (a % 1 == 0 == b % 1))
        for a, b in zip(told, known, strict=True)
    )
