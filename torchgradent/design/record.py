"""The record of a campaign's runs. It is immutable: each change makes a new one."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch

from torchgradent.design.space import Space

Point = tuple[float, ...]


@dataclass(frozen=True)
class Run:
    """One run of the simulator.

    Attributes:
        x: Its inputs, in the user's units.
        status: `"ok"`, `"failed"` or `"pending"`.
        y: Its output, if it is ok.
        reason: Why it failed, or why it is still pending.
        asked: The point that was proposed, if `x` came back slightly different.
    """

    x: Point
    status: Literal["ok", "failed", "pending"] = "pending"
    y: float | None = None
    reason: str | None = None
    asked: Point | None = None

    @classmethod
    def finished(cls, x: Sequence[float], y: float) -> Run:
        if math.isfinite(y):
            return cls(tuple(x), "ok", y)
        return cls(tuple(x), "failed", reason=f"The output was {y}.")


@dataclass(frozen=True)
class Record:
    """Finished runs in the order that they were told, and pending ones in the order asked."""

    space: Space
    finished: tuple[Run, ...] = ()
    pending: tuple[Run, ...] = ()

    @classmethod
    def of(cls, space: Space, runs: Sequence[Run]) -> Record:
        pending = tuple(run for run in runs if run.status == "pending")
        return cls(space, tuple(run for run in runs if run.status != "pending"), pending)

    @property
    def informative(self) -> bool:
        """Whether there is anything for a model to learn from."""
        y = self.outputs
        return len(y) >= 3 and bool(y.max() > y.min())

    @property
    def runs(self) -> tuple[Run, ...]:
        return self.finished + self.pending

    @property
    def tally(self) -> str:
        ok, failed, pending = (len(self.inputs(s)) for s in ("ok", "failed", "pending"))
        return f"{ok} successful, {failed} failed, {pending} pending"

    def inputs(self, *statuses: str) -> torch.Tensor:
        return self.space.rows([run.x for run in self.runs if run.status in statuses])

    @property
    def outputs(self) -> torch.Tensor:
        values = [run.y for run in self.finished if run.status == "ok"]
        return torch.tensor(values, dtype=torch.float64, device="cpu").view(-1, 1)

    def with_pending(self, X: torch.Tensor) -> Record:
        return replace(self, pending=self.pending + tuple(Run(tuple(x)) for x in X.tolist()))

    def with_results(self, results: Sequence[Run]) -> Record:
        """Each result takes the place of the pending run that it answers, if there is one."""
        told = self.space.rows([run.x for run in results])
        answers = match(self.space, told, self.inputs("pending"))
        finished = list(results)
        for i, j in answers.items():
            if (asked := self.pending[j].x) != results[i].x:
                finished[i] = replace(results[i], asked=asked)
        pending = tuple(run for j, run in enumerate(self.pending) if j not in answers.values())
        return replace(self, finished=self.finished + tuple(finished), pending=pending)

    def sentinels(self) -> list[int]:
        """The finished runs whose output is so large that it may stand for a failure."""
        sizes = {i: abs(run.y) for i, run in enumerate(self.finished) if run.y is not None}
        typical = statistics.median_low(sizes.values()) if sizes else 0.0
        return [i for i, size in sizes.items() if size > min(1e29, max(1e8, 1e6 * typical))]


def match(space: Space, told: torch.Tensor, known: torch.Tensor) -> dict[int, int]:
    """Pairs rows of `told` with rows of `known` that rounding could explain, the closest first.

    That is rounding to three figures, held between 0.5% and 2% of each input's range.
    """
    tolerance = (5e-3 * told.abs() / space.unit_lengths(told)).clamp(5e-3, 2e-2)
    known_unit, close = space.to_unit(known), []
    for i, (point, allowed) in enumerate(zip(space.to_unit(told), tolerance, strict=True)):
        gaps = ((known_unit - point).abs() / allowed).amax(-1)
        nearest = gaps.topk(min(len(gaps), 8), largest=False)
        close += [
            (gap, i, j) for gap, j in zip(*(t.tolist() for t in nearest), strict=True) if gap <= 1
        ]
    pairs: dict[int, int] = {}
    taken = set()
    for _, i, j in sorted(close):
        if i not in pairs and j not in taken:
            pairs[i] = j
            taken.add(j)
    return pairs
