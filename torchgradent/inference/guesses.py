"""Where the default model's chains start.

The posterior has many modes, and a chain seldom leaves the one it starts in. So the chains start
from different guesses about the simulator, each improved by a sketch, and the evidence chooses
between them. A node that is only fitted to the runs' own outputs stays rough, and overfits.
"""

from __future__ import annotations

from functools import partial

import torch
from torch import Generator

from torchgradent.inference.hidden import Chains, Problem
from torchgradent.inference.layer import LENGTHSCALES, NUGGET, VARIANCE
from torchgradent.inference.sketch import Bends, Bumps, quadratic_noise, sketch
from torchgradent.inference.starts import best_planes, guessed_values, linear_starts, nodes_of_kinds
from torchgradent.maths.saturation import HINGE, PLAIN, SWITCH, activate

# Each guess names a chain's first node and its other nodes. Three kinds are switches:
#   level     flips where the smoothed output crosses some level: a cliff of any shape
#   residual  the same once the linear trend is taken out: a cliff on a slope
#   plane     flips across the plane that best explains the output: a straight cliff
# three are hinges:
#   above     bends where the smoothed output leaves a floor
#   below     the same for a ceiling
#   fold      bends along the plane that best explains the output: any kink
# and three are plain:
#   ridge     a curved coordinate along which alone the output varies: a ridge, or waves
#   linear    a projection of the inputs
#   idle      a projection that the last layer hardly sees: a stationary GP
GUESSES = (
    ("level", "plane"),
    ("fold", "fold"),
    ("plane", "plane"),
    ("ridge", "idle"),
    ("level", "level"),
    ("above", "below"),
    ("plane", "linear"),
    ("fold", "plane"),
    ("level", "idle"),
    ("ridge", "linear"),
    ("residual", "level"),
    ("idle", "idle"),
    ("level", "above"),
    ("below", "plane"),
    ("ridge", "idle"),
    ("fold", "idle"),
)
SWITCHES, HINGES = ("level", "residual", "plane"), ("above", "below", "fold")
# Each start is the best of three sketches, which expect slopes of these sizes.
STEEPNESS, RIDGE_STEEPNESS = (0.7, 2.0, 7.0), (0.3, 0.5, 0.8)
# Bumps can follow noise too, so a ridge must have this many times less of it than a quadratic.
RIDGE_GAIN = 5.0
# A plane is the best of so many.
PLANES = 64


def sketched_starts(problem: Problem, count: int, generator: Generator) -> Chains:
    """Chains that cycle through `GUESSES`, for a last layer with a lengthscale per input."""
    guesses = [GUESSES[i % len(GUESSES)] for i in range(count)] * len(STEEPNESS)
    chains, nodes = (
        linear_starts(problem, len(guesses), generator),
        partial(nodes_of_kinds, problem, guesses),
    )
    X, y, p = problem.X, problem.y, problem.width

    W, kind = chains.W.clone(), SWITCH * nodes(*SWITCHES) + HINGE * nodes(*HINGES)
    values = guessed_values(problem, chains.W, generator, PLANES)
    values["fold"] = best_planes(problem, len(guesses), generator, torch.relu, PLANES) / 2
    for name, value in values.items():
        W = value.where(nodes(name)[..., None], W)
    scale, ridge_scale = (
        y.new_tensor(s).repeat_interleave(count) for s in (STEEPNESS, RIDGE_STEEPNESS)
    )
    sketched, evidence, noise = sketch(X, y, W, Bends(kind), scale)
    W = sketched.where((kind != PLAIN)[..., None], W)
    ridge, start = nodes("ridge")[:, 0], 8 * ridge_scale[:, None, None] * W[:, :1]
    if ridge.any():
        found = sketch(X, y, start[ridge], Bumps(), ridge_scale[ridge])
        usual = quadratic_noise(X, y)
        sound, evidence[ridge] = found.noise < usual / RIDGE_GAIN, -found.noise
        ridge[ridge.clone()] = sound
        W[ridge, :1] = found.W[sound]

    # A sketch is smooth, and as large as its cliff is steep. Any other node starts fully rough.
    smooth, linear = kind != PLAIN, nodes("linear", "ridge")
    smooth[ridge, 0], linear[ridge, 0] = True, False
    chains.hidden[..., VARIANCE] = smooth * (W.square().mean(-1).clamp(min=1.0).log() + 1)
    if problem.hidden_prior.rough:
        chains.hidden[..., -1] = -5.0 * smooth
    # A rough node would soak up noise before a small nugget had grown to it.
    if not problem.exact and len(y) >= 5 * X.shape[1]:
        chains.output[:, NUGGET].clamp_(min=noise.quantile(0.02).log())
    idle, lengthscales = nodes("idle").to(y.dtype), chains.output[:, LENGTHSCALES:]
    reach = 1 + activate(W, kind).std(-1, correction=0).clamp(min=0.3).log()
    lengthscales[:, :p] += 1.5 * idle - 0.5 * linear + reach * (kind == HINGE)
    lengthscales[:, p:] -= (0.5 + idle[:, :1]) * ~ridge[:, None]
    best = count * evidence.view(-1, count).argmax(0) + torch.arange(count, device=y.device)
    return chains._replace(W=W, switch=kind).take(best)
