"""The map of the sharp region, with slopes measured in the unit cube."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from scipy.stats import qmc
from torch import Tensor

from torchgradent.design.candidates import stream
from torchgradent.design.space import Space
from torchgradent.design.surrogate import Surrogate
from torchgradent.maths.moments import outer
from torchgradent.models.base import gradient_posterior
from torchgradent.posteriors.gradient import GradientPosterior

# So many of a curve's values, evenly spaced, stand for it.
CURVE_SAMPLES = 12


def box_sample(space: Space, count: int) -> Tensor:
    """Points that cover the box, the same each time."""
    return space.spread(torch.from_numpy(qmc.Sobol(space.dim, rng=stream(0)).random(count)))


def _unit_gradients(surrogate: Surrogate, name: str, X: Tensor) -> list[GradientPosterior]:
    """At `... x d` points in the user's units, per side of the unit cube."""
    columns: Sequence[int] = surrogate.columns_of(name)
    count = min(len(columns), CURVE_SAMPLES)
    columns = [columns[(2 * i + 1) * len(columns) // (2 * count)] for i in range(count)]
    lengths = surrogate.record.space.unit_lengths(X.to(surrogate.device))
    gradients = (gradient_posterior(surrogate.in_user_units, X, output=j) for j in columns)
    return [GradientPosterior(g.mean * lengths, g.covariance * outer(lengths)) for g in gradients]


def map_threshold(surrogate: Surrogate, name: str) -> float:
    """The slope of the steepest tenth of the domain, or a fifth of the cliff's, if that is more.

    The second keeps gentle slopes off the map when the cliff covers less than a tenth.
    """
    X = box_sample(surrogate.record.space, 2048 if len(surrogate.columns_of(name)) == 1 else 256)
    slopes = torch.stack([g.mean.norm(dim=-1) for g in _unit_gradients(surrogate, name, X)]).amax(0)
    return max(slopes.quantile(0.9).item(), slopes.quantile(0.995).item() / 5)


def prob_sharp(surrogate: Surrogate, name: str, X: Tensor, threshold: float) -> Tensor:
    """For a curve, it is that of the value most likely to be sharp. A constant is nowhere sharp."""
    chances = [g.prob_norm_exceeds(threshold) for g in _unit_gradients(surrogate, name, X)]
    has_slopes = surrogate.record.varies(name) and not surrogate.record.space.level_features.all()
    return torch.stack(chances).amax(0) * has_slopes
