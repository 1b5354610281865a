"""A campaign as a gest-api generator, for libEnsemble, Xopt and Optimas.

It needs the `gest` extra. "The host" is the library that calls the generator and makes the runs.
"""

from __future__ import annotations

import copy
import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np

try:
    from gest_api.generator import Generator
    from gest_api.vocs import VOCS, ContinuousVariable, DiscreteVariable
except ImportError as error:
    raise ImportError(
        "This needs gest-api. Install it with `pip install 'gest-api>=0.2,<0.3'`."
    ) from error

from torchgradent._values import plain
from torchgradent._warn import warn
from torchgradent.adapters.gest_goal import contradiction, goal_arguments, stored_settings
from torchgradent.adapters.gest_results import as_row, is_from_optimas
from torchgradent.campaign.merging import Merger, merged
from torchgradent.campaign.record import Run
from torchgradent.campaign.rows import runs_from_rows
from torchgradent.design.access import ledger_of
from torchgradent.design.sequential_design import SequentialDesign
from torchgradent.space.fields import Choice, Integer

if TYPE_CHECKING:
    import pandas

__all__ = ["GradEntGenerator"]


class GradEntGenerator(Generator):
    """Optimises or emulates the problem that a VOCS states.

    Up to four objectives to minimise or maximise are optimised, under the constraints. Otherwise
    the objectives, or with none the observables, are emulated. Whatever else comes is recorded.
    A set of three or more consecutive whole numbers is a count, and any other set is a choice.
    Results are matched with their points by value, so they may come in any order.

    Args:
        vocs: The problem.
        options: For `SequentialDesign`: `seed`, `log_scale`, `checkpoint` and the rest. With
            `level=`, `strategy=` or `objective=""`, it only emulates.

    Attributes:
        design: The campaign, for its predictions and its best setting or its front.

    Raises:
        ValueError: If an option contradicts the VOCS, if there are constraints and nothing to
            optimise, or if a variable is unbounded or contextual.

    Example:
        >>> from gest_api.vocs import VOCS
        >>> from torchgradent.adapters.gest import GradEntGenerator
        >>> generator = GradEntGenerator(VOCS(variables={"a": [0, 1]}, objectives={"y": "EXPLORE"}))
        >>> generator.ingest([x | {"y": x["a"] ** 2} for x in generator.suggest(5)])
        >>> len(generator.design.train_X)
        5
    """

    def __init__(self, vocs: VOCS, **options: Any) -> None:
        super().__init__(vocs)
        self.vocs = vocs
        inputs = {name: _input(variable) for name, variable in vocs.variables.items()}
        inputs |= {name: constant.value for name, constant in vocs.constants.items()}
        if options.get("outputs") is None:
            modelled = [*(vocs.objectives or sorted(vocs.observables)), *vocs.constraints]
            options["outputs"] = list(dict.fromkeys(modelled))
        stored = stored_settings(options.get("checkpoint"))
        options |= goal_arguments(vocs, inputs, options, stored)
        self.design = SequentialDesign(inputs, **options)
        self._keeps_repeats = stored.noisy if options.get("noisy") is None else options["noisy"]
        # The results that the host has given. They are the only ones that it may remove.
        self._held: list[Run] = []
        # Until a point is suggested or a new result comes, the host may be replaying its history.
        self._is_resuming = True
        # A checkpoint's pending runs were lost with the host that was making them.
        self._backlog = sum(run.status == "pending" for run in self.design.runs)

    def _validate_vocs(self, vocs: VOCS) -> None:
        if not (vocs.objectives or vocs.observables):
            raise ValueError("Expected at least one objective or observable to emulate.")
        for name, variable in vocs.variables.items():
            bounded = all(map(math.isfinite, getattr(variable, "domain", ())))
            known = type(variable) in (ContinuousVariable, DiscreteVariable)
            if not (known and bounded) or isinstance(variable.dtype, tuple):
                raise ValueError(
                    f"Expected the variable {name!r} to be one bounded number or one of a set, but "
                    f"got {variable!r}."
                )

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """Choose the next points.

        Args:
            num_points: How many. By default, one.

        Returns:
            A dict of the variables and the constants for each.
        """
        for _ in range(self._backlog):
            statuses = [run.status for run in self.design.runs]
            if "pending" in statuses:
                self.design.cancel(statuses.index("pending"))
        self._backlog = 0
        self._is_resuming = False
        return (
            [] if num_points == 0 else self.design.suggest(1 if num_points is None else num_points)
        )

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Record results. One that is on record already, as in a replayed history, counts once.

        Args:
            results: A dict for each run, with its variables, objectives and constraints. One that
                Xopt or Optimas marks as failed needs only its variables.

        Raises:
            ValueError: If one is malformed, or has an `_id`. None is then recorded.
        """
        # Optimas passes new results one at a time, and a history all at once.
        is_history = len(results) > 1 and is_from_optimas(results[0])
        self._held = self._held + self._tell(results, is_history or self._is_resuming)

    def add_data(self, data: pandas.DataFrame | None) -> None:
        """Record the table that is given to `Xopt(data=...)`, less the runs that are on record.

        Args:
            data: A row for each run, as `ingest` takes them.
        """
        if data is not None:
            self._held = self._held + self._tell(data.to_dict("records"), is_history=True)

    @property
    def data(self) -> pandas.DataFrame:
        """The table of runs. Xopt's `remove_data` and `reset_data` assign what is to be left.

        The host's results that are missing from the new table are then removed. Runs that the host
        never had, such as those of a checkpoint, stay.
        """
        return self.design.to_frame()

    @data.setter
    def data(self, data: pandas.DataFrame) -> None:
        results = data.to_dict("records")
        kept = self._tell(results, is_history=True)
        gone = self._places(self._held) - self._places(kept)
        if gone:
            self.design.remove(sorted(gone))
        self._held = kept

    def _tell(self, results: list[dict[str, Any]], is_history: bool) -> list[Run]:
        """Records the results that are new, and returns them all as runs.

        Outside a history, an equal result of a noisy simulator is a replicate, and so is new.
        """
        rows = [as_row(result, self.vocs, self.design) for result in results]
        record = ledger_of(self.design).record
        runs = runs_from_rows(record, rows)
        merger = Merger(record, fresh=list(range(len(rows))))
        if is_history or not self._keeps_repeats:
            merger = merged(record, runs, _missing(runs), self._keeps_repeats, replacing=False)
        new = {*merger.fresh, *merger.conflicts}
        if new:
            self.design.tell([rows[i] for i in sorted(new)])
            self._is_resuming = False
        if merger.record != record:  # Some rows have outputs that the runs on record are missing.
            old = [i for i in range(len(rows)) if i not in new]
            blanks = _missing([runs[i] for i in old])
            ledger_of(self.design).tell_new([rows[i] for i in old], blanks, replacing=False)
        return runs

    def _places(self, runs: list[Run]) -> set[int]:
        """Returns the indices at which these results are on record."""
        record = ledger_of(self.design).record
        places = set[int]()
        for run in runs:
            distances = [math.dist(run.x, known.x) for known in record.finished]
            least = min(distances, default=0.0)
            for i, known in enumerate(record.finished):
                if distances[i] == least and i not in places:
                    alone = record.with_runs([known])
                    if not merged(alone, [run], _missing([run]), noisy=True, replacing=False).fresh:
                        places.add(i)
                        break
        return places

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restores a generator. Version 0.3 and earlier did not check its goal against the VOCS."""
        self.__dict__.update(state)
        self._is_resuming = True
        if "_held" not in state:
            self._held = list(ledger_of(self.design).record.finished)
            self._keeps_repeats = True
            goal = ledger_of(self.design).campaign.goal
            problem = goal and contradiction(self.vocs, goal)
            if problem:
                warn(f"{problem} Make a new generator, and call its `design.tell(old.design)`.")

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Xopt works on a copy of its generator, so the copy takes over the checkpoint."""
        # The new host has given no results yet.
        state: dict[str, Any] = self.__dict__ | {"_held": []}
        copied = copy.copy(self)
        copied.__dict__.update(copy.deepcopy(state, memo))
        ledger_of(copied.design).share_checkpoint(ledger_of(self.design))
        return copied


def _missing(runs: list[Run]) -> list[list[str]]:
    """Returns each run's missing outputs, which do not count as contradicting the record."""
    return [[name for name, value in run.outputs.items() if value is None] for run in runs]


def _input(variable: Any) -> Any:
    if isinstance(variable, ContinuousVariable):
        lower, upper = variable.domain
        whole = np.issubdtype(np.dtype(variable.dtype), np.integer)
        return Integer(math.ceil(lower), math.floor(upper)) if whole else (lower, upper)
    levels = sorted(map(plain, variable.values), key=repr)
    if len(levels) > 2 and all(type(level) is int for level in levels):
        counts = Integer(min(levels), max(levels))
        return counts if counts.upper - counts.lower + 1 == len(levels) else Choice(sorted(levels))
    return Choice(levels) if len(levels) > 1 else levels[0]
