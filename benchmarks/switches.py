"""Switches off departures from the paper, in this process: the recipe's steps, and the design's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from torchgradent.acquisition import objectives, optimize
from torchgradent.design.strategies.cliffs import AsPublished, SeekCliffs
from torchgradent.training import inducing
from torchgradent.training.recipe import RECIPES
from torchgradent.training.schedule import Schedule


def _without_covariances(self: objectives.Benefit) -> tuple:
    """The benefit, with a candidate's own variance in the place of ALC, at about its size."""
    k, variance = len(self.rows), self.variance[: len(self.rows)]
    fraction = self.correlation.diagonal()[:k]
    return 0.1 * variance / variance.max() + self._closed(self.points[:k]), fraction


# What to replace, for each departure that is no step of the recipe.
PATCHES = {
    "drawn_threshold": (SeekCliffs, "_threshold", AsPublished._threshold),
    "between_runs": (SeekCliffs, "candidates", SeekCliffs.candidates._replace(between_runs=False)),
    "alc_term": (objectives.Benefit, "evaluate", _without_covariances),
    "gap_term": (objectives.Benefit, "_closed", lambda _, X: 0 * X[:, 0]),
    "front": (optimize, "_from_front", lambda _, second, *__: second.argmax()),
    "approximation": (inducing, "MAX_EXACT", 20_000),
    "greed": (optimize, "GREED", 0),
    "update_temperature": (Schedule, "after", lambda self, _: self),
}


@contextmanager
def without(*names: str) -> Iterator[None]:
    recipe = RECIPES["default"].without(*{*names} - {*PATCHES})
    with ExitStack() as stack:
        stack.enter_context(patch.dict(RECIPES, default=recipe))
        for name in {*names} & {*PATCHES}:
            stack.enter_context(patch.object(*PATCHES[name]))
        yield
