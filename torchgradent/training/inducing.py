"""Inducing runs: conditioning both layers on a few hundred of thousands of runs.

The inducing runs are chosen in stages, each time from those that the model so far predicts worst.
So they gather along the cliff, and the others are left only if they would teach it little. What
those do add is the averaging of noise, so each is pooled with the inducing run nearest to it.
"""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchgradent.emulators.linked import LinkedEmulator
from torchgradent.inference.sides import Cavity
from torchgradent.maths.distances import index_of_nearest
from torchgradent.maths.moments import group_sums
from torchgradent.maths.random import gumbel, normal
from torchgradent.maths.saturation import JUMP, activate, side

# Up to this many runs, every one is used exactly.
MAX_EXACT = 600
# The first stage has this many inducing runs, and each later stage `GROWTH` times as many.
FIRST_STAGE = 200
GROWTH = 1.3
# From this many inducing runs on, new chains would cost too much.
LATE_STAGE = 350
# This many values of the hidden layer are tried at a run that is added without training.
PARTICLES = 256


def stage_sizes(n: int, start: int = 0) -> list[int]:
    """Returns the number of inducing runs at each stage after `start`.

    The last is the harmonic mean of `n` and `MAX_EXACT`: 750 of 1,000, and 1,132 of 10,000.
    """
    sizes = [min(round(2 * n * MAX_EXACT / (n + MAX_EXACT)), n)]
    while (size := round(sizes[0] / GROWTH)) > max(start, FIRST_STAGE - 1):
        sizes.insert(0, size)
    return sizes


def spread_out(X: Tensor, Y: Tensor, count: int) -> Tensor:
    """Returns the indices of the first stage's `count` runs, spread out in inputs and outputs."""
    lead = Y[:, Y.square().sum(0).argmax(), None]
    points = torch.cat([X, lead / (lead.max() - lead.min()).clamp(min=1e-12) / 2], 1)
    # Alternate picks are the run farthest from the earlier picks. The others ignore distance, since
    # the farthest runs favour the faces of the box.
    rows = []
    distance = torch.full_like(X[:, 0], torch.inf)
    for i in range(count):
        free = (distance >= 0).nonzero()[:, 0]
        rows.append(distance.argmax() if i % 2 else free[int(0.618034 * i % 1 * len(free))])
        distance = distance.minimum((points - points[rows[-1]]).square().sum(-1))
        distance[rows[-1]] = -1.0
    return torch.stack(rows)


def enlarged(
    rows: Tensor,
    size: int,
    X: Tensor,
    errors: Tensor,
    variance: Tensor,
    noise: Tensor,
    generator: Generator,
) -> tuple[Tensor, Tensor, Tensor]:
    """Adds inducing runs to `rows`, up to `size`, given all runs' `n x m` errors, variances and
    noise.

    A run is drawn in proportion to its variance, and to the part of its squared error that noise
    cannot explain. Choosing by the error alone would collect the noisiest.

    Returns:
        The `M` rows; the `M x m` shifts of their outputs, from pooling; and the factor by which
        that has lowered the noise of each.
    """
    misfit = (errors.square() - 9 * noise).clamp(min=0.0)
    odds = (variance + misfit).sum(-1)
    keys = odds.clamp(min=1e-300).log() + gumbel(X, generator, len(X))
    keys[rows] = -torch.inf
    rows = torch.cat([rows, keys.topk(max(size - len(rows), 0)).indices])

    home = index_of_nearest(X, X[rows])
    home[rows] = torch.arange(len(rows), device=X.device)
    # A pooled run informs its inducing run only as far as the model can bridge the gap.
    own = noise.mean(-1).clamp(min=1e-300)
    uncertainty = variance.mean(-1)
    uncertainty = uncertainty + uncertainty[rows][home] + misfit.mean(-1)
    weights = own[rows][home] / (own + uncertainty.index_fill(0, rows, 0.0))
    total = group_sums(weights, home, len(rows))
    pooled = group_sums(weights[:, None] * errors, home, len(rows))
    return rows, pooled / total[:, None] - errors[rows], 1 / total


def hidden_values_at(
    emulator: LinkedEmulator, x: Tensor, y: Tensor, nugget: Tensor, generator: Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Draws the hidden layer at one new run, given the others, by importance sampling.

    Args:
        emulator: The emulator of the earlier runs.
        x: The run's `d` inputs, in the user's units.
        y: Its `m x s` outputs, as the last layer of each imputation has them.
        nugget: That layer's `s` noise variances.
        generator: The source of the draws.

    Returns:
        The `s x p` values and their slack, and the factor on the noise that the run needs. That is
        more than 1 if they fail to explain it, so that the last layer is not bent to fit it.
    """
    hidden = emulator.hidden(x[None])
    last = emulator.last
    assert emulator.switch is not None
    s, p, _ = hidden.mean.shape
    k = last.Z.shape[-1]
    W = hidden.mean + hidden.variance.sqrt() * normal(x, generator, s, p, PARTICLES)
    is_jump = (emulator.switch == JUMP)[..., None]
    W = normal(x, generator, *W.shape).where(is_jump, W) if is_jump.any() else W  # Try both sides.
    inputs = torch.cat([activate(W, emulator.switch).mT, x.expand(s, PARTICLES, -1)], -1)
    mean, variance, _ = last.moments(inputs[..., :k])
    misfit = (y[..., None] - mean).square().mean(0)
    variance = variance + nugget[:, None]
    log_likelihood = -(misfit / variance + variance.log()) / 2
    best = (log_likelihood + gumbel(x, generator, s, PARTICLES)).argmax(-1, keepdim=True)
    excess = (misfit / 4 - variance).gather(1, best)[:, 0] / nugget
    W = W.take_along_dim(best[:, None], 2)
    site, slack = Cavity(hidden.mean, hidden.variance).sites(side(W))
    values, slack = site.where(is_jump, W)[..., 0], (slack * is_jump)[..., 0]
    return values, slack, 1 + excess.clamp(min=0.0).quantile(0.75)
