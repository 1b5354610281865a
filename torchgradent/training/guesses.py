"""Where the default model's chains start.

The posterior has many modes, and a chain seldom leaves the one it starts in. So the chains start
from different guesses about the simulator, each improved by a parametric fit, and the evidence
chooses between them. A node that is only fitted to the runs' own outputs stays rough, and overfits.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import torch
from torch import Generator, Tensor

from torchgradent.inference.hidden import Chains, Problem
from torchgradent.inference.layer import LENGTHSCALES, NUGGET, VARIANCE
from torchgradent.maths.saturation import HINGE, PLAIN, SWITCH, activate
from torchgradent.training.node_guesses import (
    across_ridges,
    best_planes,
    guessed_values,
    nodes_of_kinds,
)
from torchgradent.training.parametric import Bends, Bumps, ParametricFit, fit_parametric
from torchgradent.training.starts import linear_starts

# Each guess names a chain's first node and its other nodes. Three kinds are switches:
#   contour   flips where the smoothed output crosses some value: a cliff of any shape
#   residual  flips likewise, once the linear trend is taken out: a cliff on a slope
#   plane     flips across the plane that best explains the output: a straight cliff
# three are hinges:
#   above     bends where the smoothed output leaves a floor
#   below     bends where the smoothed output leaves a ceiling
#   fold      bends along the plane that best explains the output: any kink
# and three are plain:
#   ridge     a curved coordinate along which alone the output varies: a ridge, or waves
#   linear    a projection of the inputs
#   idle      a projection that the last layer hardly sees: a stationary GP
GUESSES = (
    ("contour", "plane"),
    ("fold", "fold"),
    ("plane", "plane"),
    ("ridge", "idle"),
    ("contour", "contour"),
    ("above", "below"),
    ("plane", "linear"),
    ("fold", "plane"),
    ("contour", "idle"),
    ("ridge", "linear"),
    ("residual", "contour"),
    ("idle", "idle"),
    ("contour", "above"),
    ("below", "plane"),
    ("ridge", "idle"),
    ("fold", "idle"),
)
SWITCHES = ("contour", "residual", "plane")
HINGES = ("above", "below", "fold")
# Each start is the best of three fits, which expect slopes of these sizes.
STEEPNESS = (0.7, 2.0, 7.0)
RIDGE_STEEPNESS = (0.3, 0.5, 0.8)
# Bumps can follow noise too, so a ridge's fit must leave this many times less noise than any other
# fit.
RIDGE_GAIN = 2.0
# A ridge's fit must also swing up and down this often, since switches suit the flat sides of a lone
# ridge.
SWINGS = 2.6
# Each plane is the best of this many random ones.
PLANES = 64


def parametric_starts(
    problem: Problem, count: int, steps: Collection[str], generator: Generator
) -> Chains:
    """Returns chains that cycle through `GUESSES`.

    The last layer must have a lengthscale for each input.
    """
    X = problem.X
    y = problem.y
    guesses = [GUESSES[i % len(GUESSES)] for i in range(count)]
    # A kind of start that is switched off gives way to the most similar other kind.
    swaps = {} if "hinge_starts" in steps else dict(zip(HINGES, SWITCHES, strict=True))
    swaps |= {} if "ridge_starts" in steps else {"ridge": "linear"}
    guesses = [(swaps.get(first, first), swaps.get(rest, rest)) for first, rest in guesses]
    nodes = partial(nodes_of_kinds, problem, guesses * len(STEEPNESS))
    chains = linear_starts(problem, count * len(STEEPNESS), generator)

    W = chains.W
    kind = SWITCH * nodes(*SWITCHES) + HINGE * nodes(*HINGES)
    values = guessed_values(problem, W, generator, PLANES)
    values["fold"] = best_planes(problem, len(W), generator, torch.relu, PLANES) / 2
    for name, value in values.items():
        W = value.where(nodes(name)[..., None], W)
    bends = fit_parametric(X, y, W, Bends(kind), y.new_tensor(STEEPNESS).repeat_interleave(count))
    W = bends.W.where((kind != PLAIN)[..., None], W)
    merit = bends.evidence

    ridge = nodes("ridge")
    tried = ridge[:, 0].clone()
    if tried.any():
        scale = y.new_tensor(RIDGE_STEEPNESS).repeat_interleave(count)[tried]
        start = W[tried, :1]  # Every other try keeps to the linear trend.
        start[::2] = start[::2].lerp(across_ridges(problem), 0.85)
        found = fit_parametric(X, y, 8 * scale[:, None, None] * start, Bumps(), scale)
        sound = (found.noise < bends.noise.min() / RIDGE_GAIN) & (_swings(found) > SWINGS)
        ridge[tried, 0] = sound
        merit[tried] = -found.noise
        W[ridge] = found.W[sound, 0]

    chains = chains._replace(W=W, switch=kind)
    _set_hyperparameters(problem, chains, ridge, nodes("linear", "ridge") & ~ridge, nodes("idle"))
    # A rough node would soak up noise before a small nugget had grown to it.
    if "noise_start" in steps and not problem.exact and len(y) >= 15 + 5 * X.shape[1]:
        chains.output[:, NUGGET].clamp_(min=bends.noise.quantile(0.02).log())
    best = merit.view(-1, count).argmax(0)
    return chains.take(count * best + torch.arange(count, device=y.device))


def _swings(found: ParametricFit) -> Tensor:
    """Returns the total variation of the fitted output along the node, over its range."""
    shape = found.shape.take_along_dim(found.W[:, 0].argsort(-1), -1)
    return shape.diff().abs().sum(-1) / (shape.amax(-1) - shape.amin(-1))


def _set_hyperparameters(
    problem: Problem, chains: Chains, ridge: Tensor, linear: Tensor, idle: Tensor
) -> None:
    """Sets the chains' hyperparameters in place, to suit their nodes.

    `ridge`, `linear` and `idle` are `s x p` masks of the plain nodes of each kind.
    """
    W = chains.W
    kind = chains.switch
    p = problem.width
    # A parametric node is smooth, and as large as its cliff is steep. Any other starts rough.
    is_parametric = (kind != PLAIN) | ridge
    chains.hidden[..., VARIANCE] = is_parametric * (W.square().mean(-1).clamp(min=1.0).log() + 1)
    if problem.hidden_prior.rough:
        chains.hidden[..., -1] = -5.0 * is_parametric
    idle = idle.to(W.dtype)
    lengthscales = chains.output[:, LENGTHSCALES:]
    reach = 1 + activate(W, kind).std(-1, correction=0).clamp(min=0.3).log()
    lengthscales[:, :p] += 1.5 * idle - 0.5 * linear + reach * (kind == HINGE)
    lengthscales[:, p:] -= (0.5 + idle[:, :1]) * ~ridge[:, :1]
