"""Merges a table of runs into a record that may already have some of them, or contradict them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from torchgradent.campaign.matching import MOST_ROUNDING, half_a_figure, rounding_of
from torchgradent.campaign.record import Record, Run
from torchgradent.tables.results import Value, numbers_of

# A told run is compared with this many of the nearest runs on record, besides any repeats.
NEIGHBOURS = 32
# A row that contradicts a run is that run only if rounding has moved it by at most this share of
# each input's range. Farther off, it may be a neighbour on the other side of a cliff.
SAME_INPUTS = 2e-3
NO_REPLACING = (
    "In a noisy campaign a repeat is a new run, so `replace` (--replace) is refused. Take the old "
    "runs out with `remove`, and tell the new ones."
)


@dataclass
class Merger:
    """What a table adds to a record. Rows and runs are known by their indices.

    Attributes:
        record: The record, with the runs that were replaced, and any outputs that were filled in.
        fresh: The rows that are still to be added to it.
        replaced: By row, the runs that it has taken the place of.
        conflicts: By row, the successful run at its inputs that it contradicts.
        completed: How many runs have had missing outputs filled in.
        strangers: The fresh rows that are finished, and answer no pending run.
        neighbours: By fresh row, a run that it may be a rounded copy of, with other outputs.
    """

    record: Record
    fresh: list[int] = field(default_factory=list)
    replaced: dict[int, list[int]] = field(default_factory=dict)
    conflicts: dict[int, int] = field(default_factory=dict)
    completed: int = 0
    strangers: list[int] = field(default_factory=list)
    neighbours: dict[int, int] = field(default_factory=dict)


def merged(
    record: Record,
    told: Sequence[Run],
    blanks: Sequence[Collection[str]],
    noisy: bool,
    replacing: bool,
) -> Merger:
    """Compares a table with the record, so that telling it again adds only what is new.

    A run is on record if one there agrees with it to the figures that it is written with. Unless
    the campaign is `noisy`, a row that stands twice counts once. `blanks` has each row's outputs
    whose cells are empty: those say nothing, where NaN says that the output is missing.
    """
    if noisy and replacing:
        raise ValueError(NO_REPLACING)
    distinct: dict[object, int] = {}
    for i, run in enumerate(told):
        values = *run.outputs.values(), *record.axes_of(run).values()
        distinct.setdefault((run.x, run.status, *values), i)
    rows = list(range(len(told)) if noisy else distinct.values())
    near = _Near(record, told)
    runs, spreads = list(record.runs), _spreads(record)
    copies: dict[int, int] = {}
    for i in sorted(rows, key=near.distances.__getitem__):  # Exact matches have the first claim.
        for j in near.runs(i):
            seeds = record.seeds_of(told[i]), record.seeds_of(runs[j])
            if j in copies or (all(seeds) and seeds[0] != seeds[1]):
                continue
            if _is_copy(record, told[i], blanks[i], runs[j], spreads, replacing):
                copies[j] = i
                runs[j] = _filled_in(runs[j], told[i])
                break
    unknown = sorted({*rows} - {*copies.values()})
    answering = record.answers([told[i] for i in unknown], exact=True)
    finished = [] if noisy else [i for k, i in enumerate(unknown) if k not in answering]
    if replacing:
        # A row that is on record still displaces any other run at its inputs.
        repeated = [i for i in copies.values() if {*near.finished(i)} - copies.keys()]
        completed = list(told)
        for i in finished:
            for j in near.finished(i):
                completed[i] = _filled_in(completed[i], runs[j], blanks[i])
        merger = _replacing(record.with_runs(runs), completed, [*finished, *repeated], near, copies)
    else:
        merger = Merger(record.with_runs(runs))
        merger.conflicts = dict(_successes_at(runs, told, finished, near.finished))
    merger.fresh = [i for i in unknown if i not in merger.replaced and i not in merger.conflicts]
    answering = record.answers([told[i] for i in merger.fresh])
    unasked = (i for k, i in enumerate(merger.fresh) if k not in answering)
    merger.strangers = [i for i in unasked if told[i].status != "pending"]
    merger.completed = sum(runs[j] != record.runs[j] for j in copies)
    if not noisy:
        merger.neighbours = dict(_successes_at(runs, told, merger.strangers, near.runs))
    return merger


def with_replacements(record: Record, told: Sequence[Run]) -> Merger:
    """Replaces each finished run by the row at its inputs. The other rows are `fresh`."""
    answering = record.answers(told, exact=True)
    rows = [i for i in range(len(told)) if i not in answering]
    merger = _replacing(record, told, rows, _Near(record, told), {})
    merger.fresh = [i for i in range(len(told)) if i not in merger.replaced]
    return merger


class Twice(ValueError):
    """Two rows would take the place of one run.

    Attributes:
        rows: Their indices.
    """

    def __init__(self, *rows: int) -> None:
        super().__init__(
            f"Rows {rows[0]} and {rows[1]} are at the same inputs, so it is not known which is to "
            "replace the run there. Keep one. Nothing was recorded."
        )
        self.rows = rows


def _replacing(
    record: Record, told: Sequence[Run], rows: Sequence[int], near: _Near, copies: dict[int, int]
) -> Merger:
    """Replaces the finished runs at the inputs of some `rows` by those rows.

    `copies` maps a run to the row that is already known to be a copy of it.
    """
    merger, owners = Merger(record), dict(copies)
    runs = dict(enumerate(record.runs))
    for i in (i for i in rows if told[i].status != "pending"):
        for j in near.finished(i):
            if owners.setdefault(j, i) != i:
                raise Twice(*sorted([owners[j], i]))
            merger.replaced.setdefault(i, []).append(j)
    for i, (first, *others) in merger.replaced.items():
        # The run keeps its own inputs, which the row may have rounded.
        old = runs[first]
        runs[first] = replace(told[i], x=old.x, asked=old.asked)
        if (old.status, told[i].status) == ("ok", "failed"):  # So an old table can't bring it back.
            runs[first] = replace(runs[first], reason=f"{told[i].reason} Its output was {old.y!r}.")
        for j in others:
            del runs[j]
    merger.record = record.with_runs(list(runs.values()))
    return merger


class _Near:
    """Finds the runs on record that each told row may be, once it has been rounded."""

    def __init__(self, record: Record, told: Sequence[Run]) -> None:
        self.known = record.runs
        self.distances = np.zeros(len(told))
        self.nearest = np.zeros((len(told), 0), int)
        self.X, self.others = (
            record.space.rows([run.x for run in runs]) for runs in (told, self.known)
        )
        if self.known and told:
            self.U, self.V = (record.space.to_unit(X).numpy() for X in (self.X, self.others))
            repeats = Counter(run.x for run in self.known).most_common(1)[0][1] - 1
            ranks = range(1, min(NEIGHBOURS + repeats, len(self.known)) + 1)
            distances, self.nearest = KDTree(self.V).query(self.U, ranks)
            self.distances = distances[:, 0]
            here, there = self.X.numpy(), self.others.numpy()
            gaps = abs(here[:, None] - there[self.nearest])
            # Either the row or the run may be the one that was rounded.
            self.agrees = (gaps <= rounding_of(record.space, here)[:, None]).all(-1)
            self.agrees |= (gaps <= rounding_of(record.space, there)[self.nearest]).all(-1)

    def runs(self, row: int) -> list[int]:
        """Returns the runs whose inputs agree with a row's to within rounding, nearest first."""
        return self.nearest[row, self.agrees[row]].tolist() if self.known else []

    def finished(self, row: int) -> list[int]:
        """Returns the finished runs at the same inputs as a row, in the order of the record."""
        found = [j for j in self.runs(row) if self.known[j].status != "pending"]
        if not found or abs(self.U[row] - self.V[found[0]]).max() > SAME_INPUTS:
            return []
        return sorted(j for j in found if self.known[j].x == self.known[found[0]].x)


def _successes_at(
    runs: Sequence[Run], told: Sequence[Run], rows: Sequence[int], find: Callable[[int], list[int]]
) -> Iterator[tuple[int, int]]:
    """Yields each finished row, with the first successful run that `find` gives for it."""
    for i in rows:
        found = [j for j in find(i) if runs[j].status == "ok"]
        if found and told[i].status != "pending":
            yield i, found[0]


def _filled_in(run: Run, other: Run, names: Collection[str] | None = None) -> Run:
    """Returns the run with its missing outputs, or just those in `names`, taken from `other`."""
    if not run.status == other.status == "ok":
        return run
    gaps = [
        k for k, value in run.outputs.items() if value is None and (names is None or k in names)
    ]
    outputs = {**run.outputs, **{name: other.outputs[name] for name in gaps}}
    is_mended = gaps and None not in outputs.values()
    axes = {k: own for k, own in other.recorded.items() if gaps and isinstance(own, list)}
    reason = None if is_mended else run.reason
    return replace(run, outputs=outputs, reason=reason, recorded={**run.recorded, **axes})


def _spreads(record: Record) -> dict[str, float]:
    """Returns the range of each output over the runs, or infinity if it has not varied."""
    tables = {name: record.table([name]).numpy() for name in record.lengths}
    return {name: float(np.nanmax(Y) - np.nanmin(Y)) or np.inf for name, Y in tables.items()}


def _is_copy(
    record: Record,
    told: Run,
    blanks: Collection[str],
    known: Run,
    spreads: dict[str, float],
    replacing: bool,
) -> bool:
    """Whether a row is consistent with a run at its inputs, and so is a copy of that run."""
    if told.status == "pending":
        return True
    if told.status == "ok" and known.status == "failed":  # It may have been taken out on purpose.
        return not replacing and (known.reason or "").endswith(f"was {told.y!r}.")
    if told.status != known.status:
        return False
    # A row that has kept every figure of its inputs is a correction, not a rounded copy.
    is_exact = replacing and told.x == known.x
    for name, value in told.outputs.items():
        if (stored := known.outputs[name]) is None or name in blanks:
            continue
        if value is None or not _agree(value, stored, 0 if is_exact else spreads[name]):
            return False
    stored_axes = record.axes_of(known)
    return all(
        _agree(places, stored_axes[name], 0 if is_exact else float(np.ptp(places)))
        for name, places in record.axes_of(told).items()
        if name in stored_axes
    )


def _agree(told: Value, known: Value, spread: float) -> bool:
    """Whether two outputs agree to within rounding.

    Two whole numbers may be counts or codes, and so must be equal.
    """
    if len(numbers_of(told)) != len(numbers_of(known)):
        return False
    for a, b in zip(numbers_of(told), numbers_of(known), strict=True):
        rounding = min(max(half_a_figure(a), half_a_figure(b)), MOST_ROUNDING * spread)
        if a != b and (abs(a - b) > rounding or a % 1 == 0 == b % 1):
            return False
    return True
