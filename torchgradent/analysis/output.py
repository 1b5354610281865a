"""The subject of an analysis: one output of a design or of a model, over a box."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from torchgradent._checks import check_count
from torchgradent._warn import FailingRegionWarning, warn
from torchgradent.analysis.priors import with_distributions
from torchgradent.emulators.base import Effort, Pair
from torchgradent.models.base import point_reader_of, whole_emulator
from torchgradent.space.columns import in_order_of
from torchgradent.space.fields import Choice, as_given
from torchgradent.space.space import Space
from torchgradent.surrogate.door import BareModel, as_fitted


class AnalysedOutput:
    """One output of a design or a model.

    Its `moments` are on the scale where the posterior is Gaussian: that of the output itself, or of
    its `warp`.
    """

    def __init__(
        self, source: Any, output: Any, bounds: Any = None, seed: int = 0, distributions: Any = None
    ) -> None:
        self.fitted = as_fitted(source)
        if isinstance(self.fitted, BareModel) and not isinstance(source, Model):
            raise TypeError(f"Expected a SequentialDesign or a model, but got {source!r:.80}.")
        self.model = self.fitted.model
        self.columns = self.fitted.select(output)
        emulator = whole_emulator(self.model).select(self.columns)
        self.emulator = emulator.gaussian()
        self.warp = emulator.warp
        self.device = self.emulator.width.device
        self.bounds = bounds
        self.seed = check_count(seed, "seed", 0)
        self.distributions = distributions

    def one_value(self) -> AnalysedOutput:
        """Returns `self`, or raises `ValueError` if the output is a whole curve."""
        if len(self.columns) > 1:
            example = self.fitted.column_names[self.columns[0]]
            raise ValueError(f"That output is a curve. Choose one value, as `output={example!r}`.")
        return self

    def points(self, points: Any, argument: str) -> Tensor:
        return torch.atleast_2d(self.fitted.read_points(points, argument).detach())

    @cached_property
    def space(self) -> Space:
        """The inputs, with the distributions that the analysis assumes."""
        box = self.fitted.box if self.bounds is None else self._given_box()
        if box is None:
            raise ValueError("A model does not know its box. Pass `bounds=`, or the design.")
        return with_distributions(box, self.distributions, self.fitted.box)

    def _given_box(self) -> Space:
        reader = point_reader_of(self.model)[0]
        box = Space.parse(in_order_of(self.bounds, [*reader.fields]))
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
        """Returns the means and standard deviations: `... x k` each, for a curve of `k` values."""
        mean, variance = self.emulator.moments(X, effort)
        return mean, variance.clamp(min=1e-300).sqrt()


def warn_of_failures(share: float, what: str, consequence: str) -> None:
    if share > 0:
        amount = f"{share:.1%}" if share >= 0.001 else f"{share:.2g}"
        warn(
            f"The simulator probably fails at {amount} of {what}, or is missing the output there, "
            f"and the emulator cannot speak for that. {consequence}",
            FailingRegionWarning,
        )
