"""Where, and how often, an output is above a level."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor
from torch.special import ndtr

from torchgradent.analysis.estimates import Estimate, Exceedance
from torchgradent.analysis.subject import Subject
from torchgradent.inference.random import normal
from torchgradent.maths.resampling import systematic
from torchgradent.models.emulator import Effort

# The box is sampled by so many independent Sobol sequences, of this length.
SEQUENCES, LENGTH = 8, 4096
# A point this many rough standard deviations from the level is on its side for certain.
CERTAIN = 12.0
# The share is drawn so many times, at so many points that stand for all the doubtful ones.
DRAWS, DOUBTFUL = 4000, 640
# With `n` runs of `d` inputs, `d / n` of each error's variance is common to them all, up to this.
MOST_SHARED = 0.25


@torch.no_grad()
def prob_above(
    design: Any, points: Any, level: float, *, output: Any = None, bounds: Any = None
) -> np.ndarray:
    """At each point, the probability that the output is above `level`: `n`, or a curve's `n x k`.

    It does not depend on `bounds`, which are only checked.
    """
    subject = Subject(design, output, bounds)
    X = subject.points(points, "points")
    if bounds is not None:
        _ = subject.space
    mean, sd = subject.moments(X)
    subject.failing(X, "these points", "`design.prob_failure` says which.")
    return ndtr((mean - subject.level(level)) / sd).squeeze(-1).cpu().numpy()


@torch.no_grad()
def exceedance(
    design: Any,
    level: float,
    samples: Any = None,
    *,
    output: Any = None,
    bounds: Any = None,
    seed: int = 0,
) -> Exceedance:
    """The share of the box, or of your own `samples` of the inputs, that is above `level`.

    Its interval comes from joint draws of the emulator, since errors at nearby points move
    together. For the box, it allows for the sampling too.
    """
    subject = Subject(design, output, bounds, seed).one_value()
    if samples is None:
        sequences = (qmc.Sobol(subject.space.dim, rng=[seed, i]) for i in range(SEQUENCES))
        U = np.concatenate([sequence.random(LENGTH) for sequence in sequences])
        X = subject.space.spread(torch.from_numpy(U)).to(subject.device)
    elif bounds is not None and subject.design is not None:
        raise ValueError("Expected `samples` or `bounds`, but got both. Leave one out.")
    elif len(X := subject.points(samples, "samples").flatten(0, -2)) == 0:
        raise ValueError("Expected at least one point in `samples`, but got none.")
    what = "the box" if samples is None else "the samples"
    failing = subject.failing(X, what, "That share is `unknown`, and is not counted as above.")

    z = _standardised(subject, X, subject.level(level)).masked_fill(failing, -torch.inf)
    chances = ndtr(z)
    draws = chances.mean() + _fluctuations(subject, X, z) / len(X)
    if samples is None:
        # Student's t for so few sequences; and three points may always have been missed.
        error = 1.2 * chances.view(SEQUENCES, -1).mean(1).std() / SEQUENCES**0.5
        draws += (error**2 + (1.5 / len(X)) ** 2).sqrt() * normal(X, subject.generator, DRAWS)
    estimate = Estimate.of(chances.mean().item(), draws.cpu().numpy())
    return Exceedance(*estimate, unknown=failing.double().mean().item())


def _standardised(subject: Subject, X: Tensor, level: float) -> Tensor:
    """By how many standard deviations the output is above the level."""
    mean, sd = (moment[:, 0] for moment in subject.moments(X, Effort.ROUGH))
    near = (mean - level).abs() < CERTAIN * sd
    sd[near] = subject.moments(X[near])[1][:, 0]
    return (mean - level) / sd


def _fluctuations(subject: Subject, X: Tensor, z: Tensor) -> Tensor:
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
    values, vectors = torch.linalg.eigh(subject.emulator.correlation(points, points, order=3))
    root = vectors * values.clamp(min=0.0).sqrt()
    errors = normal(z, subject.generator, DRAWS, len(rows)) @ root.T / root.norm(dim=1)
    # The emulator knows nothing of the bias of its own settings, which shifts all its errors alike.
    shared = min(X.shape[1] / len(subject.emulator.train_X), MOST_SHARED)
    errors = (1 - shared) ** 0.5 * errors + shared**0.5 * normal(z, subject.generator, DRAWS, 1)
    return ((z[rows] + errors > 0).double() - ndtr(z[rows])) @ weights
