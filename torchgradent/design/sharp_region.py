"""The map of the sharp region, with slopes measured in the unit cube."""

from __future__ import annotations

import torch
from botorch.models.model import Model
from scipy.stats import qmc
from torch import Tensor

from torchgradent.design.space import Space
from torchgradent.maths.moments import outer
from torchgradent.models.base import gradient_posterior
from torchgradent.posteriors.gradient import GradientPosterior


def unit_gradient(model: Model, space: Space, X: Tensor) -> GradientPosterior:
    """The gradient at `... x d` points in the user's units, per side of the unit cube."""
    gradient = gradient_posterior(model, X)
    lengths = space.unit_lengths(torch.as_tensor(X).to(gradient.mean))
    return GradientPosterior(gradient.mean * lengths, gradient.covariance * outer(lengths))


def map_threshold(model: Model, space: Space) -> float:
    """The slope of the steepest tenth of the domain, or a fifth of the cliff's, if that is more.

    The second keeps gentle slopes off the map when the cliff covers less than a tenth.
    """
    X = space.from_unit(torch.from_numpy(qmc.Sobol(space.dim, seed=0).random(2048)))
    slopes = unit_gradient(model, space, X).mean.norm(dim=-1)
    return max(slopes.quantile(0.9).item(), slopes.quantile(0.995).item() / 5)
