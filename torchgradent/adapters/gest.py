"""A campaign as a gest-api generator, for libEnsemble and its kin. It needs the `gest` extra."""

from __future__ import annotations

import copy
import math
from typing import Any, Self

import numpy as np

try:
    from gest_api.generator import Generator
    from gest_api.vocs import VOCS, ContinuousVariable, DiscreteVariable, ExploreObjective
except ImportError as error:
    raise ImportError(
        "This needs gest-api. Install it with `pip install 'gest-api>=0.2,<0.3'`."
    ) from error

from torchgradent._values import plain
from torchgradent._warn import warn
from torchgradent.design.sequential_design import SequentialDesign
from torchgradent.design.views import share_checkpoint
from torchgradent.space.fields import Choice, Integer

__all__ = ["GradEntGenerator"]


class GradEntGenerator(Generator):
    """Emulates the objectives, or with none the observables. Whatever else comes is recorded.

    A set of three or more consecutive whole numbers is a count, and any other set is a choice.
    Results are matched with their points by value, so they may come in any order.

    Args:
        vocs: The problem. Its objectives' directions are not used. To optimise, pass `objective=`.
        options: For `SequentialDesign`: `seed`, `log_scale`, `level`, `checkpoint` and the rest.

    Attributes:
        design: The campaign, for its predictions.

    Raises:
        ValueError: If the problem has constraints, or a variable that is unbounded or contextual.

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
        aims = [k for k, aim in vocs.objectives.items() if not isinstance(aim, ExploreObjective)]
        if aims and not options.get("objective"):
            warn(
                f"GradEntGenerator emulates {aims}, and does not optimise. Write 'EXPLORE', or to "
                "optimise, pass `objective=`."
            )
        inputs = {name: _input(variable) for name, variable in vocs.variables.items()}
        inputs |= {name: constant.value for name, constant in vocs.constants.items()}
        options.setdefault("outputs", list(vocs.objectives or sorted(vocs.observables)))
        self.design = SequentialDesign(inputs, **options)
        # A checkpoint's pending runs were lost with the host that was making them.
        self._backlog = sum(run.status == "pending" for run in self.design.runs)

    def _validate_vocs(self, vocs: VOCS) -> None:
        if vocs.constraints:
            raise ValueError(
                f"GradEntGenerator takes no constraints, but got {list(vocs.constraints)}. Make "
                "them objectives, and pass `outcome_constraints=`, or `level=` to map them."
            )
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
        return (
            [] if num_points == 0 else self.design.suggest(1 if num_points is None else num_points)
        )

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Record results.

        Args:
            results: A dict for each run, with its variables and its objectives.

        Raises:
            ValueError: If one is malformed, or has an `_id`. None is then recorded.
        """
        for result in results:
            if result.get("_id") is not None:
                raise ValueError(f"The `_id` {result['_id']!r} is unknown: none are given out.")
        self.design.tell(list(map(self._row, results)))

    def _row(self, result: dict[str, Any]) -> dict[str, Any]:
        """Optimas may mark a result to be ignored. It then counts as a failure."""
        if not result.get("_ignored"):
            return result
        inputs = {name: value for name, value in result.items() if name in self.design.inputs}
        return inputs | dict.fromkeys(self.design.outputs)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Xopt works on a copy of its generator, so the copy takes over the checkpoint."""
        copied = copy.copy(self)
        for name, value in vars(self).items():
            setattr(copied, name, copy.deepcopy(value, memo))
        share_checkpoint(copied.design, self.design)
        return copied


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
