"""The map of the sharp region, with slopes measured in the unit cube."""

from __future__ import annotations

import torch
from torch import Tensor

from torchgradent.emulators.base import Emulator
from torchgradent.maths.moments import outer
from torchgradent.models.base import emulator_of
from torchgradent.posteriors.gradient import GradientPosterior
from torchgradent.space.space import Space, box_sample
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.surrogate import Surrogate

# A curve is represented by this many of its values, evenly spaced.
CURVE_SAMPLES = 12


def _emulators(surrogate: Surrogate, name: str) -> list[Emulator]:
    columns = surrogate.columns_of(name)
    count = min(len(columns), CURVE_SAMPLES)
    middles = ((2 * i + 1) * len(columns) // (2 * count) for i in range(count))
    return [emulator_of(surrogate.in_user_units, columns[i]) for i in middles]


def unit_gradient(space: Space, emulator: Emulator, X: Tensor) -> GradientPosterior:
    """Returns the gradient per side of the unit cube, at `... x d` points in the user's units."""
    lengths = space.unit_lengths(X := X.to(emulator.width.device))
    mean, covariance = emulator.gradient(X)
    return GradientPosterior(mean * lengths, covariance * outer(lengths))


def map_threshold(fitted: FittedCampaign, name: str) -> float:
    """Returns the slope from which an output counts as sharp. Unless the user has fixed it, it is
    that of the steepest tenth of the domain, or a fifth of the cliff's, if that is more.

    The second keeps gentle slopes off the map when the cliff covers less than a tenth.
    """
    if fixed := fitted.campaign.settings.threshold_of(name):
        return fixed
    surrogate = fitted.surrogate
    X = box_sample(surrogate.record.space, 2048 if len(surrogate.columns_of(name)) == 1 else 256)
    gradients = (
        unit_gradient(surrogate.record.space, each, X) for each in _emulators(surrogate, name)
    )
    slopes = torch.stack([gradient.mean.norm(dim=-1) for gradient in gradients]).amax(0)
    return max(slopes.quantile(0.9).item(), slopes.quantile(0.995).item() / 5)


def prob_sharp(surrogate: Surrogate, name: str, X: Tensor, threshold: float) -> Tensor:
    """Returns the probability that an output's slope exceeds `threshold` at the points `X`.

    For a curve, it is that of the value most likely to be sharp. A constant is nowhere sharp.

    The result is the mean of the chains' own probabilities. One Gaussian for them all would let the
    uncertainty of a single chain draw a cliff that the rest deny.
    """

    def chance(emulator: Emulator) -> Tensor:
        chains = range(emulator.thinned().mixture_size)
        whole = surrogate.pooled_map or len(chains) == 1
        members = [emulator] if whole else map(emulator.thinned, chains)
        gradients = (unit_gradient(surrogate.record.space, member, X) for member in members)
        return torch.stack([g.prob_norm_exceeds(threshold) for g in gradients]).mean(0)

    has_slopes = surrogate.record.varies(name) and not surrogate.record.space.level_features.all()
    return torch.stack([*map(chance, _emulators(surrogate, name))]).amax(0) * has_slopes
