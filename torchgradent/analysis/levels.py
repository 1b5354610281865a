"""Where, and how often, an output is above a level."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy.stats import beta, qmc
from torch import Tensor
from torch.special import ndtr

from torchgradent._warn import warn
from torchgradent.analysis.estimates import Estimate, Exceedance
from torchgradent.analysis.output import AnalysedOutput
from torchgradent.emulators.base import Effort
from torchgradent.maths.random import normal
from torchgradent.maths.resampling import systematic

# The box is sampled by so many independent Sobol sequences, of this length.
SEQUENCES, LENGTH = 8, 4096
# A point this many rough standard deviations from the level is on its side for certain.
CERTAIN = 12.0
# The share is drawn so many times, at so many points that stand for all the doubtful ones.
DRAWS, DOUBTFUL = 4000, 640
# With `n` runs of `d` inputs, `d / n` of each error's variance is common to them all, up to this.
MOST_COMMON = 0.25


@torch.no_grad()
def prob_above(
    design: Any, points: Any, level: float, *, output: Any = None, bounds: Any = None
) -> np.ndarray:
    """The probability that the output is above a level, at each of some points.

    Args:
        design: A `SequentialDesign`, or a model.
        points: `n` points, in the user's units.
        level: In the output's units.
        output: One of several: a name on a design, and an index on a model.
        bounds: They are only checked, since the answer does not depend on them.

    Returns:
        `n` probabilities, or `n x k` for a curve.

    Example:
        >>> design = tg.SequentialDesign({"a": (0, 1), "b": (0, 1)})
        >>> design = design.run(lambda a, b: a + b, budget=10, progress=False)
        >>> tg.analysis.prob_above(design, [[0.1, 0.2], [0.9, 0.8]], 1.0).round(2).tolist()
        [0.0, 1.0]
    """
    target = AnalysedOutput(design, output, bounds)
    X = target.points(points, "points")
    if bounds is not None:
        _ = target.space
    mean, sd = target.moments(X)
    if not (feasible := target.feasible(X, is_needed=False)).all():
        warn(f"{int((~feasible).sum()):,} of the points are not feasible, so no run is near them.")
    target.failing(X, "these points", "`design.prob_failure` says which.")
    return ndtr((mean - target.level(level)) / sd).squeeze(-1).cpu().numpy()


@torch.no_grad()
def exceedance(
    design: Any,
    level: float,
    samples: Any = None,
    *,
    output: Any = None,
    bounds: Any = None,
    seed: int = 0,
    population: bool = False,
) -> Exceedance:
    """The share of the feasible box, or of your own samples of the inputs, that is above a level.

    Its interval comes from joint draws of the emulator, since errors at nearby points move
    together. For the box, it allows for the sampling too.

    Args:
        design: A `SequentialDesign`, or a model.
        level: In the output's units.
        samples: `n` points, in the user's units, in place of the box.
        output: One of several: a name on a design, and an index on a model.
        bounds: The box, as a design takes it. A model needs it, and a design has its own.
        seed: Of the points and the draws.
        population: Whether `samples` are independent draws from a population, whose share is
            wanted. By default the interval is for the share of these very points, and is narrower.

    Returns:
        Its `mean`, its 95% interval from `lower` to `upper`, and the share that is `unknown`
        because the simulator fails there.

    Raises:
        ValueError: If the output is a curve, or the feasible part is not known.

    Example:
        >>> design = tg.SequentialDesign({"a": (0, 1), "b": (0, 1)})
        >>> design = design.run(lambda a, b: a + b, budget=10, progress=False)
        >>> round(tg.analysis.exceedance(design, 1.0).mean, 1)
        0.5
    """
    target = AnalysedOutput(design, output, bounds, seed).one_value()
    if samples is None:
        X, sequence = _feasible_sample(target, seed)
    elif bounds is not None and target.design is not None:
        raise ValueError("Expected `samples` or `bounds`, but got both. Leave one out.")
    else:
        X = _feasible_samples(target, samples)
    what = "the box" if samples is None else "the samples"
    failing = target.failing(X, what, "That share is `unknown`, and is not counted as above.")

    z = _standardised(target, X, target.level(level)).masked_fill(failing, -torch.inf)
    chances, n = ndtr(z), len(X)
    draws = chances.mean() + _fluctuations(target, X, z) / n
    if samples is None:
        # Student's t for so few sequences; and three points may always have been missed.
        excess = z.new_zeros(SEQUENCES).index_add_(0, sequence, chances - chances.mean())
        error = 1.2 * excess.std() * SEQUENCES**0.5 / n
        draws += (error**2 + (1.5 / n) ** 2).sqrt() * normal(X, target.generator, DRAWS)
    fractions = draws.cpu().numpy()
    if population and samples is not None:  # Jeffreys' posterior, given each draw of the count.
        counts = n * fractions.clip(0, 1)
        fractions = beta.rvs(counts + 0.5, n - counts + 0.5, random_state=seed)
    estimate = Estimate.of(chances.mean().item(), fractions)
    unknown = failing.double().mean().item()
    return Exceedance(*estimate, unknown=unknown, population=bool(population) or samples is None)


def _feasible_sample(target: AnalysedOutput, seed: int) -> tuple[Tensor, Tensor]:
    """Points that cover the feasible part of the box, and the sequence that each is from."""
    sequences = [qmc.Sobol(target.space.dim, rng=[seed, i]) for i in range(SEQUENCES)]
    parts: list[tuple[Tensor, Tensor]] = []
    for length in (LENGTH, LENGTH, 2 * LENGTH, 4 * LENGTH, 8 * LENGTH):
        U = np.concatenate([sequence.random(length) for sequence in sequences])
        X = target.space.spread(torch.from_numpy(U)).to(target.device)
        kept = target.feasible(X).nonzero()[:, 0]
        parts.append((X[kept], kept // length))
        if (count := sum(len(points) for points, _ in parts)) >= 2 * LENGTH:
            break
    if count == 0:
        raise ValueError("`feasible` accepts none of the box. Pass feasible points as `samples`.")
    X, sequence = map(torch.cat, zip(*parts, strict=True))
    return X, sequence


def _feasible_samples(target: AnalysedOutput, samples: Any) -> Tensor:
    X = target.points(samples, "samples").flatten(0, -2)
    if not (feasible := target.feasible(X, is_needed=False)).any():
        raise ValueError("Expected at least one feasible point in `samples`, but got none.")
    if not feasible.all():
        warn(
            f"{int((~feasible).sum()):,} of the {len(X):,} samples are not feasible, and are left "
            "out. The share is that of the others."
        )
    return X[feasible]


def _standardised(target: AnalysedOutput, X: Tensor, level: float) -> Tensor:
    """By how many standard deviations the output is above the level."""
    mean, sd = (moment[:, 0] for moment in target.moments(X, Effort.ROUGH))
    near = (mean - level).abs() < CERTAIN * sd
    sd[near] = target.moments(X[near])[1][:, 0]
    return (mean - level) / sd


def _fluctuations(target: AnalysedOutput, X: Tensor, z: Tensor) -> Tensor:
    """Draws of the number of points above the level, less its mean."""
    doubt = (ndtr(z) * ndtr(-z)).sqrt()
    if doubt.sum() < 1e-6:
        return z.new_zeros(DRAWS)
    rows = (doubt > 1e-9).nonzero()[:, 0]
    weights = torch.ones_like(z[rows])
    if len(rows) > DOUBTFUL:
        rows, times = systematic(doubt, DOUBTFUL)
        weights = times * doubt.sum() / (DOUBTFUL * doubt[rows])
    points = X[rows]
    values, vectors = torch.linalg.eigh(target.emulator.correlation(points, points, order=3))
    root = vectors * values.clamp(min=0.0).sqrt()
    errors = normal(z, target.generator, DRAWS, len(rows)) @ root.T / root.norm(dim=1)
    # The emulator knows nothing of the bias of its own settings, which shifts all its errors alike.
    common = min(X.shape[1] / len(target.emulator.train_X), MOST_COMMON)
    errors = (1 - common) ** 0.5 * errors + common**0.5 * normal(z, target.generator, DRAWS, 1)
    return ((z[rows] + errors > 0).double() - ndtr(z[rows])) @ weights
