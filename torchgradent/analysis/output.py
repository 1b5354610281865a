"""What a question is about: one output of a design or of a model, over a box."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from torchgradent._checks import check_count, check_level
from torchgradent._warn import FailingRegionWarning, warn
from torchgradent.analysis.priors import with_distributions
from torchgradent.design.sequential_design import SequentialDesign
from torchgradent.design.views import (
    column_names,
    columns_of,
    failure_map_of,
    feasible_marks,
    space_of,
    truth_of,
)
from torchgradent.emulators.base import Effort, Pair
from torchgradent.models.base import one_output, point_reader_of, points_for, whole_emulator
from torchgradent.space.fields import Choice, as_given
from torchgradent.space.space import Space
from torchgradent.space.units import gaussian_level
from torchgradent.surrogate.by_level import of_truth
from torchgradent.surrogate.emulation import NO_FEASIBLE
from torchgradent.surrogate.probability import Marker


class AnalysedOutput:
    """Its `moments` are those of what is Gaussian: the output, or on a log scale its logarithm."""

    def __init__(
        self, source: Any, output: Any, bounds: Any = None, seed: int = 0, distributions: Any = None
    ) -> None:
        self.source = source
        self.design = truth_of(source) if isinstance(source, SequentialDesign) else None
        if self.design is not None:
            self.model, self.columns = self.design.model, _columns(self.design, output)
        elif isinstance(source, Model):
            self.model, self.columns = source, [one_output(source, output)]
        else:
            raise TypeError(f"Expected a SequentialDesign or a model, but got {source!r:.80}.")
        emulator = whole_emulator(self.model).select(self.columns)
        self.emulator, self.log = emulator.gaussian(), emulator.log
        self.bounds, self.device = bounds, self.emulator.width.device
        self.seed, self.distributions = check_count(seed, "seed", 0), distributions

    def one_value(self) -> AnalysedOutput:
        if self.design is not None and len(self.columns) > 1:
            example = column_names(self.design)[self.columns[0]]
            raise ValueError(f"That output is a curve. Choose one value, as `output={example!r}`.")
        return self

    def points(self, points: Any, argument: str) -> Tensor:
        if self.design is None:
            X = points_for(self.model, points, argument)
        else:
            space = space_of(self.source)
            X = of_truth(space, space.point_reader.read(points, argument, self.device))
        return torch.atleast_2d(X.detach())

    @cached_property
    def space(self) -> Space:
        """The inputs, with the distributions that the question is under."""
        emulated = None if self.design is None else space_of(self.design)
        return with_distributions(self._box(), self.distributions, emulated)

    def _box(self) -> Space:
        if self.bounds is None and self.design is None:
            raise ValueError("A model does not know its box. Pass `bounds=`, or the design.")
        if self.bounds is None and self.design is not None:
            return space_of(self.design)
        reader, box = point_reader_of(self.model)[0], Space.parse(self.bounds)
        by_name = reader.named and isinstance(self.bounds, Mapping)
        if box.dim != len(reader.fields) or (by_name and {*box.names} != {*reader.fields}):
            raise ValueError(
                f"Expected `bounds` with a range for each of {list(reader.fields)}, but got {box}."
            )
        if not reader.named:
            return box
        given = [box.reader.fields[name] for name in (reader.fields if by_name else box.names)]
        inputs = []
        for (name, own), field in zip(reader.fields.items(), given, strict=True):
            if isinstance(own, Choice) or isinstance(field, Choice):
                if by_name and own != field:
                    raise ValueError(f"Expected {name!r} as {as_given(own)} in `bounds`.")
                inputs.append((name, own))
            else:
                ends: dict[str, Any] = {"lower": field.lower, "upper": field.upper}
                inputs.append((name, replace(own, **ends, distribution=field.distribution)))
        return Space(tuple(inputs)).with_log([name for name, own in inputs if own.log])

    def moments(self, X: Tensor, effort: Effort = Effort.FULL) -> Pair:
        """The means and the standard deviations: `... x k` each, for a curve of `k` values."""
        mean, variance = self.emulator.moments(X, effort)
        return mean, variance.clamp(min=1e-300).sqrt()

    def level(self, level: Any) -> float:
        return gaussian_level(check_level(level), bool(self.log[0]))

    def feasible(self, X: Tensor, is_needed: bool = True) -> Tensor:
        """Marks the points that the design's `feasible` allows."""
        marks = None if self.design is None else feasible_marks(self.design, X)
        if marks is None and self.design is not None and is_needed:
            raise ValueError(f"The feasible part of the box is not known, because {NO_FEASIBLE}")
        return torch.ones_like(X[..., 0], dtype=torch.bool) if marks is None else marks

    @cached_property
    def failing(self) -> Marker:
        """Marks the points at which the simulator probably fails."""
        if self.design is None:
            return lambda X: torch.zeros_like(X[..., 0], dtype=torch.bool)
        chances = failure_map_of(self.design)
        return lambda X: (chances(X.cpu()) > 0.5).to(X.device)

    def failing_share(self, X: Tensor, what: str, consequence: str) -> float:
        """Of these points, with a warning if there is any."""
        warn_of_failures(share := self.failing(X).double().mean().item(), what, consequence)
        return share


def warn_of_failures(share: float, what: str, consequence: str) -> None:
    if share > 0:
        warn(
            f"The simulator probably fails at {share:.1%} of {what}, for which the emulator cannot "
            f"speak. {consequence}",
            FailingRegionWarning,
        )


def _columns(design: SequentialDesign, output: Any) -> list[int]:
    columns, names = columns_of(design), column_names(design)
    output = design.outputs[0] if output is None and len(columns) == 1 else output
    if output not in (*columns, *names):
        raise ValueError(
            f"Expected `output=` to name one of the outputs {list(columns)!r:.400}, but got "
            f"{output!r}."
        )
    return list(columns[output]) if output in columns else [names.index(output)]
