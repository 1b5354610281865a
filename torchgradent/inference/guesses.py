"""Where the default model's chains start.

The posterior has many modes, and a chain seldom leaves the one it starts in. So the chains start
from different guesses about the simulator, each improved by a sketch, and the evidence chooses
between them. A node that is only fitted to the runs' own outputs stays rough, and overfits.
"""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchgradent.inference.hidden import Chains, Problem
from torchgradent.inference.layer import LENGTHSCALES, VARIANCE
from torchgradent.inference.random import normal, uniform
from torchgradent.inference.sketch import sketch
from torchgradent.inference.starts import best_planes, linear_starts, nodes_of_kinds, smooth, trend
from torchgradent.maths.saturation import HINGE, PLAIN, SWITCH, activate

# Each guess names a chain's first node and its other nodes. Three kinds are switches:
#   level     flips where the smoothed output crosses some level: a cliff of any shape
#   residual  the same once the linear trend is taken out: a cliff on a slope
#   plane     flips across the plane that best explains the output: a straight cliff
# three are hinges:
#   above     bends where the smoothed output leaves a floor
#   below     the same for a ceiling
#   fold      bends along the plane that best explains the output: any kink
# and two are plain:
#   linear    a projection of the inputs: a ridge, or waves
#   idle      a projection that the last layer hardly sees: a stationary GP
GUESSES = (
    ("level", "plane"),
    ("fold", "fold"),
    ("plane", "plane"),
    ("linear", "idle"),
    ("level", "level"),
    ("above", "below"),
    ("plane", "linear"),
    ("fold", "plane"),
    ("level", "idle"),
    ("below", "plane"),
    ("residual", "level"),
    ("idle", "idle"),
    ("level", "above"),
    ("fold", "idle"),
    ("plane", "idle"),
    ("above", "plane"),
)
SWITCHES, HINGES = ("level", "residual", "plane"), ("above", "below", "fold")
# Each start is the best of this many sketches from its guess.
TRIES = 3


def sketched_starts(problem: Problem, count: int, generator: Generator) -> Chains:
    """Chains that cycle through `GUESSES`, for rough hidden nodes and a lengthscale per input."""
    chains = linear_starts(problem, TRIES * count, generator)
    X, y, p = problem.X, problem.y, problem.width
    guesses = [GUESSES[i % len(GUESSES)] for i in range(count)] * TRIES

    nodes = partial(nodes_of_kinds, problem, guesses)

    W, kind = chains.W, SWITCH * nodes(*SWITCHES) + HINGE * nodes(*HINGES)
    for name, value in _guessed_values(problem, chains.W, generator).items():
        W = value.where(nodes(name)[..., None], W)
    bent, (sketched, loss) = kind != PLAIN, sketch(X, y, W, kind)
    W = sketched.where(bent[..., None], W)

    # A sketch is smooth, and as large as its cliff is steep. A plain node starts fully rough.
    chains.hidden[..., VARIANCE] = bent * (W.square().mean(-1).clamp(min=1.0).log() + 1)
    chains.hidden[..., LENGTHSCALES:-1] += 0.5 * bent[..., None]
    chains.hidden[..., -1] = -5.0 * bent
    idle, lengthscales = nodes("idle").to(y.dtype), chains.output[:, LENGTHSCALES:]
    reach = 1 + activate(W, kind).std(-1, correction=0).clamp(min=0.3).log()
    lengthscales[:, :p] += 1.5 * idle - 0.5 * nodes("linear") + reach * (kind == HINGE)
    lengthscales[:, p:] -= 0.5 + idle[:, :1]
    best = count * loss.view(TRIES, count).argmin(0) + torch.arange(count, device=y.device)
    return chains._replace(W=W, switch=kind).take(best)


def _guessed_values(problem: Problem, linear: Tensor, generator: Generator) -> dict[str, Tensor]:
    """`s x p x n` values for each kind of node."""
    X, y, (count, p, _) = problem.X, problem.y, linear.shape
    # Multiples of the golden ratio spread evenly over the outputs' range, whatever the count.
    order = torch.arange(count * p, dtype=y.dtype, device=y.device).view(count, p, 1)
    levels = y.min().lerp(y.max(), 0.1 + 0.8 * ((0.618034 * order + uniform(y, generator)) % 1))
    gains = 0.5 + 1.5 * uniform(y, generator, count, p, 1)
    smoothed = smooth(problem)
    residual = smoothed - X @ trend(X, smoothed)
    residual = math.sqrt(len(y)) * normalize(residual - residual.mean(), dim=0)
    return {
        "level": gains * (smoothed - levels),
        "residual": gains * (residual - normal(y, generator, count, p, 1) / 2),
        "plane": best_planes(problem, count, generator, torch.erf, 64),
        "above": gains * (2 * smoothed - levels - y.min()),
        "below": gains * (levels + y.max() - 2 * smoothed),
        "fold": best_planes(problem, count, generator, torch.relu, 64) / 2,
        "idle": 0.3 * linear,
    }
