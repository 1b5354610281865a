"""A small network that approximates a design's probability of a failed run."""

from __future__ import annotations

import torch
from torch import Generator, Tensor
from tqdm.auto import tqdm

from torchgradent._warn import warn
from torchgradent.distilling.layers import Features, failure_log_odds
from torchgradent.distilling.sampling import Sampler
from torchgradent.distilling.source import Source
from torchgradent.distilling.training import fit_probability

POINTS = 2**13
STEPS = 2500
# A root mean square departure from the design's probabilities above this gets a warning.
TOO_WIDE = 0.05


def distil_failures(
    source: Source, generator: Generator, bar: tqdm
) -> tuple[dict[str, Tensor], dict[str, float]]:
    """Fits layers to a design's `prob_failure`. There are none if that is 0 everywhere.

    Returns the layers by name, and two facts: the `share` of the box in which the simulator
    probably fails, and the `gap`, which is the root mean square departure from the probabilities.
    """
    points = Sampler(source.fields, generator)
    features = Features.of([*source.fields.values()])
    teacher = source.fitted.prob_failure
    # With many inputs, a failing region may be too small for a uniform sample to find.
    runs = [source.fitted.record.inputs(status) for status in ("ok", "failed")]
    near_runs = [points.near(X, torch.ones_like(X[:, 0]), POINTS // 4) for X in runs if len(X)]
    X = torch.cat([points.anywhere(2 * POINTS), *near_runs])
    chances = teacher(X)
    if not chances.any():
        return {}, {"share": 0.0, "gap": 0.0}
    # The decision boundary is where the probability is a half, so two rounds add points there.
    for _ in range(2):
        edge = points.near(X, (chances * (1 - chances)).square(), POINTS // 2)
        X = torch.cat([X, edge])
        chances = torch.cat([chances, teacher(edge)])
    bar.reset(STEPS)
    layers = fit_probability(features.at(X), chances, STEPS, generator, bar.update)

    fresh = points.typical(POINTS // 2)
    expected = teacher(fresh)
    found = failure_log_odds(features.at(fresh), layers).sigmoid()
    gap = (found - expected).square().mean().sqrt().item()
    if gap > TOO_WIDE:
        warn(
            f"The network's probability of a failed run departs from the design's by {gap:.2g}. "
            "Where that matters, use `design.prob_failure`."
        )
    facts = {"share": (expected > 0.5).double().mean().item(), "gap": gap}
    return {f"failure_{i}": matrix for i, matrix in enumerate(layers)}, facts
