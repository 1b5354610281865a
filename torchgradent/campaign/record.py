"""The record of a campaign's runs. It is immutable: each change makes a new one."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Literal

import torch
from torch import Tensor

from torchgradent.campaign.matching import match
from torchgradent.inference.signal import is_rounding_error, is_white_noise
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
        recorded: Whatever else came with its result.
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
    """Finished runs in the order that they were told, and pending ones in the order asked."""

    space: Space
    finished: tuple[Run, ...] = ()
    pending: tuple[Run, ...] = ()
    outputs: Outputs = Outputs()  # noqa: RUF009 (immutable)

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

    @cached_property
    def lengths(self) -> dict[str, int]:
        """The number of values in each output that some run has."""
        lengths = {}
        for name in self.outputs.names:
            values = (run.outputs[name] for run in self.successes)
            if (value := next((v for v in values if v is not None), None)) is not None:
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
        blocks = []
        for name in names:
            length = self.lengths.get(name, 1)
            gap = math.nan if length == 1 else (math.nan,) * length
            values = [gap if (v := run.outputs[name]) is None else v for run in self.successes]
            blocks.append(torch.tensor(values, dtype=torch.float64, device="cpu").view(-1, length))
        return torch.cat(blocks, 1)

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
        reader = ResultReader(self.outputs, dict(self.lengths))
        for keys in {(*run.recorded, *_present(run)) for run in self.successes}:
            reader.note(keys)
        return reader

    def with_point_moved(self, asked: Point, x: Point) -> Record:
        """Moves the pending run at `asked` to `x`, the point that its simulator will get."""
        runs, i = list(self.pending), [run.x for run in self.pending].index(asked)
        runs[i] = replace(runs[i], x=x, asked=runs[i].asked or asked)
        return replace(self, pending=tuple(runs))

    def with_pending(self, X: Tensor) -> Record:
        return replace(self, pending=self.pending + tuple(Run(tuple(x)) for x in X.tolist()))

    def answers(self, results: Sequence[Run], exact: bool = False) -> dict[int, int]:
        """Maps the index of each result that answers a pending or awaited run to that run's."""
        runs, first = self.runs, len(self.finished)
        waiting = [*range(first, len(runs)), *(i for i in range(first) if runs[i].awaited)]
        told, known = [run.x for run in results], [runs[i].x for i in waiting]
        return {i: waiting[j] for i, j in match(self.space, told, known, exact).items()}

    def with_results(self, results: Sequence[Run], exact: bool = False) -> Record:
        """Returns the record with these results, each replacing any run that it answers."""
        runs, new = dict(enumerate(self.runs)), []
        answers = self.answers(results, exact)
        for i, result in enumerate(results):
            if i in answers:
                old = runs[answers[i]]
                asked = old.asked or old.x
                result = replace(result, asked=None if asked == result.x else asked)
                if old.status == "failed":
                    runs[answers[i]] = result
                    continue
                del runs[answers[i]]
            new.append(result)
        return self.with_runs([*runs.values(), *new])


def _present(run: Run) -> list[str]:
    return [name for name, value in run.outputs.items() if value is not None]
