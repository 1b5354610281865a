"""What is worth a warning when results come in."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

from torch import Tensor

from torchgradent._values import extent
from torchgradent.campaign.fidelities import record_at
from torchgradent.campaign.record import Record, Run
from torchgradent.space.fields import Real
from torchgradent.space.space import Space
from torchgradent.tables.results import numbers_of
from torchgradent.tables.sentinels import sentinels

# An input is outside its bounds once it is this share of its range beyond them.
SLACK = 0.02


def _outside(space: Space, X: Tensor) -> Iterator[tuple[list[int], str]]:
    """Yields, for each input that is out of bounds in `n x d` points, the rows and a phrase."""
    nearest = X.clamp(*space.bounds)
    outside = (X - nearest).abs() > SLACK * space.unit_lengths(nearest)
    for j, (name, field) in enumerate(space.reader.fields.items()):
        if isinstance(field, Real) and (rows := outside[:, j].nonzero()[:, 0].tolist()):
            yield rows, f"outside the bounds, {name} {field}, such as {name} = {X[rows[0], j]:.12g}"


def about_points(space: Space, X: Tensor) -> Iterator[str]:
    """Yields warnings of `... x d` points that are asked about, and are out of bounds."""
    for rows, where in _outside(space, X.reshape(-1, space.dim).cpu()):
        yield f"{len(rows):,} of the points are {where}. The emulator extrapolates there."


def about_told(before: Record, results: Sequence[Run]) -> Iterator[str]:
    """Yields warnings of unrequested results that are out of bounds, or match no pending run."""
    answers, space = before.answers(results), before.space
    strangers = [i for i in range(len(results)) if i not in answers]
    X = space.rows([results[i].x for i in strangers])
    for rows, where in _outside(space, X):
        yield (
            f"{len(rows)} of the runs told are {where} in row {strangers[rows[0]]}. They are used. "
            "Check their units, and the order of the inputs."
        )
    strangers = [i for i in strangers if results[i].status != "pending"]
    left = len(before.pending) - sum(j >= len(before.finished) for j in answers.values())
    if strangers and left:
        yield (
            f"{len(strangers)} of the runs told, such as row {strangers[0]}, match none of the "
            f"{left} that are pending. They are recorded as new runs. If they answer pending ones, "
            "drop those with `design.cancel(index)`, or `run` will repeat them."
        )


def about_seeds(before: Record, results: Sequence[Run]) -> Iterator[str]:
    """Yields a warning of results that repeat both the point and the seed of an earlier one."""
    seen = {(run.x, repr(before.seeds_of(run))) for run in before.successes}
    rows = []
    for i, run in enumerate(results):
        if run.status == "ok" and (seeds := before.seeds_of(run)):
            rows += [i] * ((run.x, repr(seeds)) in seen)
            seen.add((run.x, repr(seeds)))
    if rows:
        yield (
            f"Rows {rows!r:.200} have the same inputs and seed as earlier runs. Copies make the "
            "noise seem less than it is, so take them out with `remove`."
        )


def about_withdrawn(before: Record, results: Sequence[Run]) -> Iterator[str]:
    """Yields a warning of failures told at the inputs of a success, which they do not remove."""
    successes = {run.x for run in before.successes}
    if rows := [
        i for i, run in enumerate(results) if run.status == "failed" and run.x in successes
    ]:
        yield (
            f"Rows {rows!r:.200} are told as failed, at the inputs of runs that succeeded. Both "
            "are kept, and the model still has the old outputs. To correct runs, use "
            "`replace=True`."
        )


def about_outputs(before: Record, after: Record) -> Iterator[str]:
    """Yields warnings of values that newly look like failure codes, and of absent outputs."""
    for name in after.outputs.names:
        known, suspects = _suspects(before, name), _suspects(after, name)
        for value in sorted(set(suspects) - set(known)):
            first, *others = suspects[value]
            which = "the output" if len(after.outputs.names) == 1 else f"{name!r} ="
            also = f" So have runs {others}." if others else ""
            yield (
                f"Run {first}, at {list(after.finished[first].x)}, has {which} {value:g}, which is "
                f"out of keeping with the others and will swamp the model.{also} If it stands for "
                f"a failure, mark failures with NaN instead, and take it out with "
                f"`design.mark_failed({suspects[value] if others else first})`."
            )
        enough = 5 * after.space.dim
        if name not in after.lengths and len(before.successes) < enough <= len(after.successes):
            yield f"None of {len(after.successes)} runs has the output {name!r}. Check its name."


def _suspects(record: Record, name: str) -> dict[float, list[int]]:
    """Returns the runs that have each suspected failure code.

    A curve is judged by its value of largest magnitude.
    """
    values = {i: run.outputs.get(name) for i, run in enumerate(record.finished)}
    numbers = {i: max(numbers_of(own), key=abs) for i, own in values.items() if own is not None}
    found = sentinels(list(numbers.values()))
    return {value: [i for i, number in numbers.items() if number == value] for value in found}


def about_levels(record: Record, levels: Mapping[str, float]) -> Iterator[str]:
    """Yields warnings of levels that no run has crossed."""
    for name, level in levels.items():
        if name in record.lengths and not record.crosses(name, level):
            values = (Y := record.table([name]))[~Y.isnan()]
            yield (
                f"No run has reached the level of {level:.12g}: {name!r} has been from "
                f"{extent(values.min(), values.max())}. Until one does, every other run looks "
                "for it, and the rest improve the emulator as a whole."
            )


def about_early_ends(record: Record, names: Iterable[str]) -> Iterator[str]:
    """Yields warnings of curves that some runs give over only a part of their axis."""
    for name in (name for name in names if name in record.grids and name in record.lengths):
        if (beyond := record.gridded(name).beyond).any():
            yield (
                f"{int(beyond.any(1).sum()):,} of the runs do not cover all of the axis of "
                f"{name!r}. The rest of each is extrapolated from other runs, and any answer that "
                "takes in the whole curve rests on that."
            )


def about_signal(record: Record) -> Iterator[str]:
    """Yields warnings of outputs that no run helps to predict."""
    for name in record.unpredictable:
        effect = (
            "It gets no runs of its own, and no say in when to stop, unless that changes."
            if name not in record.served
            else "It may vary faster than they can follow, or not depend on these inputs."
        )
        yield (
            f"No run helps to predict the output {name!r}: so far it is like rounding error or "
            f"noise. {effect}"
        )


def about_sameness(record: Record, causes: str) -> Iterator[str]:
    """Yields a warning if the simulator gives the same result whatever its inputs."""
    n = len(record.successes)
    parts = [record_at(record, code) for code in record.space.fidelities.costs]
    if n >= 3 and not any(own.varies(name) for own in parts for name in own.lengths):
        where = record.space.fidelities.at_each
        yield (
            f"All {n} successful runs gave the same output{where}. Unless the "
            f"response is flat there, the likely causes are that {causes}."
        )
