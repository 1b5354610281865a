"""The record of a campaign's runs. It is immutable: each change makes a new one."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import accumulate, count
from typing import Any, Literal

import torch
from torch import Tensor

from torchgradent._limits import MAX_CURVE, MAX_OUTPUTS, MAX_SEED
from torchgradent._values import Level, as_number
from torchgradent.campaign.curves import Curve, Grid, Gridded, common_grid, gridded
from torchgradent.campaign.matching import match
from torchgradent.inference.signal import is_rounding_error, is_white_noise
from torchgradent.maths.random import derived_seed
from torchgradent.space.space import Point, Space
from torchgradent.tables.results import Outputs, Result, ResultReader, Value

GIVEN_UP = "Marked as failed."
# It takes `LEAST_TO_JUDGE` runs to recognise an output as rounding error. To call it white noise
# takes `RUNS_TO_JUDGE` runs for each input, counting at least four inputs.
LEAST_TO_JUDGE, RUNS_TO_JUDGE = 5, 10


@dataclass(frozen=True)
class Run:
    """One run of the simulator.

    Attributes:
        x: Its inputs, in the user's units, with a choice as its code.
        status: `"ok"`, `"failed"` or `"pending"`.
        outputs: If it is ok, each output by name: a number, a tuple for a curve, or `None`.
        reason: Why it failed, is missing an output, or is still pending.
        asked: The point that was proposed, if `x` came back slightly different.
        recorded: Its seeds, the axes of its curves, and whatever else came with its result.
        awaited: For a failure that a late result may replace, its kind: the run was `"overdue"`,
            or its result was `"unusable"`.
    """

    x: Point
    status: Literal["ok", "failed", "pending"] = "pending"
    outputs: Mapping[str, Value | None] = field(default_factory=dict, hash=False)
    reason: str | None = None
    asked: Point | None = None
    recorded: Mapping[str, Any] = field(default_factory=dict, hash=False)
    awaited: Literal["overdue", "unusable"] | None = None

    @property
    def y(self) -> Any:
        """Its lone output, or the dict of several, or `None` if it is not ok."""
        values = list(self.outputs.values())
        return values[0] if len(values) == 1 else dict(self.outputs) or None

    @classmethod
    def finished(cls, x: Sequence[float], result: Result) -> Run:
        problem = result.problem and result.problem.replace("{row}", "this run")
        run = cls(tuple(x), "ok", result.outputs, problem or result.lack, recorded=result.recorded)
        if any(value is not None for value in result.outputs.values()):
            return run
        return replace(run, status="failed", outputs={}, awaited="unusable" if problem else None)


@dataclass(frozen=True)
class Record:
    """Finished runs in the order that they were told, and pending ones in the order asked.

    Attributes:
        pinned: The `grids`, if this is a part of another record and must keep to that one's.
    """

    space: Space
    finished: tuple[Run, ...] = ()
    pending: tuple[Run, ...] = ()
    outputs: Outputs = Outputs()  # noqa: RUF009 (immutable)
    pinned: tuple[tuple[str, Grid], ...] = ()

    def with_runs(self, runs: Sequence[Run]) -> Record:
        finished = tuple(run for run in runs if run.status != "pending")
        return replace(
            self, finished=finished, pending=tuple(r for r in runs if r.status == "pending")
        )

    @property
    def runs(self) -> tuple[Run, ...]:
        return self.finished + self.pending

    @cached_property
    def successes(self) -> tuple[Run, ...]:
        return tuple(run for run in self.finished if run.status == "ok")

    @property
    def spent(self) -> float:
        """The cost of the finished runs, in the units of a budget."""
        return self.space.fidelities.cost([run.x for run in self.finished])

    @property
    def tally(self) -> str:
        ok, pending = len(self.successes), len(self.pending)
        return f"{ok} successful, {len(self.finished) - ok} failed, {pending} pending"

    @property
    def train_X(self) -> Tensor:
        return self.inputs("ok")

    @property
    def train_Y(self) -> Tensor:
        return self.table(self.outputs.names)

    @property
    def log_scale(self) -> tuple[str, ...]:
        """The names of the inputs and outputs that are on a log scale."""
        fields = self.space.reader.fields
        return *(name for name, field in fields.items() if field.log), *self.outputs.log

    def inputs(self, *statuses: str) -> Tensor:
        return self.space.rows([run.x for run in self.runs if run.status in statuses])

    def seeds_of(self, run: Run) -> dict[str, Any]:
        return {name: run.recorded[name] for name in self.space.seeds if name in run.recorded}

    def axes_of(self, run: Run) -> dict[str, tuple[float, ...]]:
        """Returns the places along each axis that a run has."""
        found = {name: run.recorded.get(name) for name in self.outputs.axis_names}
        return {name: tuple(own) for name, own in found.items() if isinstance(own, list)}

    def arguments(self, run: Run) -> dict[str, Level]:
        """Returns what a run's simulator is given, by name."""
        return self.space.named(run.x) | self.seeds_of(run)

    def with_seeds(self, seed: int) -> Record:
        """Gives each pending run any seeds that it lacks, which follow from the campaign's."""
        if not self.space.seeds:
            return self
        used = {as_number(value) for run in self.runs for value in self.seeds_of(run).values()}
        pending = []
        for index, run in enumerate(self.pending, len(self.finished)):
            draws = (1 + derived_seed(seed, index, 2, i) % MAX_SEED for i in count())
            seeds = {}
            for name in self.space.seeds:
                own = as_number(run.recorded.get(name))
                seeds[name] = (
                    int(own) if own.is_integer() else next(n for n in draws if n not in used)
                )
                used.add(seeds[name])
            pending.append(replace(run, recorded={**run.recorded, **seeds}))
        return replace(self, pending=tuple(pending))

    @cached_property
    def grids(self) -> dict[str, Grid]:
        """The common grid of each curve that has its own axis, if some run has that curve."""
        return dict(
            self.pinned or _grids(self.successes, self.outputs) if self.outputs.axes else ()
        )

    def gridded(self, name: str) -> Gridded:
        """Returns a curve that has its own axis, in every successful run, on its common grid."""
        return _gridded(self.successes, self.space, self.outputs, name, self.grids[name])

    @cached_property
    def lengths(self) -> dict[str, int]:
        """The number of values in each output that some run has, or of places on its grid."""
        lengths = {}
        for name in self.outputs.names:
            values = (run.outputs[name] for run in self.successes)
            if (value := next((v for v in values if v is not None), None)) is not None:
                value = self.grids[name].places if name in self.grids else value
                lengths[name] = len(value) if isinstance(value, tuple) else 1
        return lengths

    @cached_property
    def gaps(self) -> dict[str, frozenset[int]]:
        """The indices of the successful runs that are missing each output that some run has."""
        return {
            name: frozenset(i for i, run in enumerate(self.successes) if run.outputs[name] is None)
            for name in self.lengths
        }

    def columns(self, names: Sequence[str]) -> dict[str, range]:
        """Returns the columns of each of these outputs in their `table`."""
        edges = [0, *accumulate(self.lengths.get(name, 1) for name in names)]
        return {name: range(*edges[j : j + 2]) for j, name in enumerate(names)}

    def table(self, names: Sequence[str]) -> Tensor:
        """Returns these outputs of the successful runs, side by side, with NaN where missing."""
        return torch.cat([*map(self._block, names)], 1)

    def _block(self, name: str) -> Tensor:
        if name in self.grids and name in self.lengths:
            return self.gridded(name).Y
        length = self.lengths.get(name, 1)
        gap = math.nan if length == 1 else (math.nan,) * length
        values = [gap if (v := run.outputs[name]) is None else v for run in self.successes]
        return torch.tensor(values, dtype=torch.float64, device="cpu").view(-1, length)

    def requiring(self, names: Sequence[str]) -> Record:
        """Returns the record in which a run that is missing any of these outputs has failed."""
        return self.with_runs(
            [
                replace(run, status="failed", outputs={})
                if run.status == "ok" and any(run.outputs[name] is None for name in names)
                else run
                for run in self.runs
            ]
        )

    def varies(self, name: str) -> bool:
        """Whether the output differs between runs by more than rounding."""
        Y = self.table([name])
        Y = Y[~Y[:, 0].isnan()]
        return len(Y) > 1 and bool((Y.amax(0) - Y.amin(0)).max() > 1e-14 * Y.abs().max())

    def crosses(self, name: str, level: float) -> bool:
        """Whether the output has been two of these: below the level, at it, and above it."""
        Y = self.table([name])
        return len((Y[~Y.isnan()] - level).sign().unique()) > 1

    @cached_property
    def unpredictable(self) -> tuple[str, ...]:
        """The outputs that no run helps to predict. A curve is judged by its most varied value."""
        U, found = self.space.to_unit(self.inputs("ok")), []
        for name in self.lengths:
            Y = self.table([name])
            rows = ~Y[:, 0].isnan()
            if (count := int(rows.sum())) < LEAST_TO_JUDGE or not self.varies(name):
                continue
            y = Y[rows, Y[rows].std(0).argmax()]
            is_enough = count >= RUNS_TO_JUDGE * max(self.space.dim, 4)
            if is_rounding_error(y) or (is_enough and is_white_noise(U[rows], y)):
                found.append(name)
        return tuple(found)

    @cached_property
    def served(self) -> tuple[str, ...]:
        """The outputs that get runs, and a say in when to stop: those that vary and, if any does,
        have a signal."""
        varied = tuple(name for name in self.lengths if self.varies(name))
        if len(varied) < 2:
            return varied
        return tuple(name for name in varied if name not in self.unpredictable) or varied

    @cached_property
    def informative(self) -> bool:
        """Whether there is anything for a model to learn from."""
        return len(self.successes) >= 3 and any(map(self.varies, self.outputs.names))

    def result_reader(self) -> ResultReader:
        """Returns a reader for new results, which must agree with those on record."""
        lengths = {k: size for k, size in self.lengths.items() if k not in self.outputs.axis_of}
        reader = ResultReader(self.outputs, lengths)
        for keys in {(*run.recorded, *_present(run)) for run in self.successes}:
            reader.note(keys)
        return reader

    def with_point_moved(self, run: Run, x: Point) -> Record:
        """Moves a pending run to `x`, the point that its simulator will get."""
        runs = list(self.pending)
        runs[runs.index(run)] = replace(run, x=x, asked=run.asked or run.x)
        return replace(self, pending=tuple(runs))

    def with_pending(self, X: Tensor) -> Record:
        return replace(self, pending=self.pending + tuple(Run(tuple(x)) for x in X.tolist()))

    def pending_at(self, X: Tensor) -> list[Run]:
        """Returns the latest pending run at each point, or a new one where there is none."""
        points, latest = [*map(tuple, X.tolist())][::-1], self.pending[::-1]
        pairs = match(self.space, points, [run.x for run in latest], exact=True)
        return [latest[pairs[i]] if i in pairs else Run(x) for i, x in enumerate(points)][::-1]

    def answers(self, results: Sequence[Run], exact: bool = False) -> dict[int, int]:
        """Maps the index of each result that answers a pending or awaited run to that run's."""
        runs, first = self.runs, len(self.finished)
        waiting = [*range(first, len(runs)), *(i for i in range(first) if runs[i].awaited)]

        def paired(rows: list[int], places: list[int]) -> dict[int, int]:
            told, known = [results[i].x for i in rows], [runs[j].x for j in places]
            return {rows[i]: places[j] for i, j in match(self.space, told, known, exact).items()}

        pairs: dict[int, int] = {}
        for i, seeds in enumerate(map(self.seeds_of, results)):  # These tell repeats apart.
            if seeds:
                same = [j for j in waiting if self.seeds_of(runs[j]) == seeds]
                pairs |= paired([i], [j for j in same if j not in pairs.values()])
        rest = [i for i in range(len(results)) if i not in pairs]
        return pairs | paired(rest, [j for j in waiting if j not in pairs.values()])

    def with_results(self, results: Sequence[Run], exact: bool = False) -> Record:
        """Returns the record with these results, each replacing any run that it answers."""
        runs, new = dict(enumerate(self.runs)), []
        answers = self.answers(results, exact)
        for i, result in enumerate(results):
            if i in answers:
                old = runs[answers[i]]
                asked = old.asked or old.x
                result = replace(
                    result,
                    asked=None if asked == result.x else asked,
                    recorded={**self.seeds_of(old), **result.recorded},
                )
                if old.status == "failed":
                    runs[answers[i]] = result
                    continue
                del runs[answers[i]]
            new.append(result)
        return self.with_runs([*runs.values(), *new])


def own_curve(run: Run, outputs: Outputs, name: str) -> Curve | None:
    """Returns a run's points of a curve that has its own axis, on its log scale if it has one."""
    if (values := run.outputs[name]) is None:
        return None
    return Curve.of(run.recorded[outputs.axis_of[name]], values, name in outputs.log)


# Each change makes a new record, and most leave its successful runs as they were.
@lru_cache(maxsize=4)
def _grids(runs: tuple[Run, ...], outputs: Outputs) -> tuple[tuple[str, Grid], ...]:
    curves = {k: [c for run in runs if (c := own_curve(run, outputs, k))] for k in outputs.axis_of}
    most, grids = min(MAX_CURVE, max(MAX_OUTPUTS // len(outputs.names), 2)), dict[str, Grid]()
    for axis in outputs.axis_names:
        if names := [name for name, own in outputs.axes if own == axis and curves[name]]:
            grids |= dict.fromkeys(names, common_grid([curves[name] for name in names], most))
    return tuple(grids.items())


@lru_cache(maxsize=64)
def _gridded(
    runs: tuple[Run, ...], space: Space, outputs: Outputs, name: str, grid: Grid
) -> Gridded:
    U = space.to_unit(space.rows([run.x for run in runs]))
    with torch.inference_mode(False):
        return gridded(
            grid, [own_curve(run, outputs, name) for run in runs], U, name in outputs.log
        )


def _present(run: Run) -> list[str]:
    return [name for name, value in run.outputs.items() if value is not None]
