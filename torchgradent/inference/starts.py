"""Where the chains start.

The posterior has many modes, and a chain seldom leaves the one it starts in. So the chains
start from different guesses about the simulator, and the evidence chooses between them.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from torchgradent.inference.hidden import Chains, Problem
from torchgradent.inference.layer import LENGTHSCALES, NUGGET, VARIANCE, Layer
from torchgradent.inference.random import normal, uniform
from torchgradent.inference.sketch import sketch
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
R0, L0, HL, XL = -5.0, 0.5, 1.0, 0.5


def linear_starts(problem: Problem, count: int, generator: Generator) -> Chains:
    """Nodes that project the inputs, the first of them near the direction of the linear trend."""
    X, p, d = problem.X, problem.width, problem.X.shape[1]
    directions = normal(X, generator, count, p, d) / math.sqrt(d)
    directions[:, 0] = normalize(_trend(X, problem.y), dim=0) + 0.3 * directions[:, 0]
    hidden, output = problem.hidden_prior, problem.output_prior
    return Chains(
        W=math.sqrt(12) * normalize(directions, dim=-1) @ X.T,
        switch=torch.zeros(count, p, dtype=torch.long, device=X.device),
        hidden=hidden.clip(hidden.centre).repeat(count, p, 1),
        output=output.clip(output.centre).repeat(count, 1),
    )


def varied_starts(problem: Problem, count: int, generator: Generator) -> Chains:
    """Chains that cycle through `GUESSES`, for rough hidden nodes and a lengthscale per input."""
    chains = linear_starts(problem, TRIES * count, generator)
    X, y, p = problem.X, problem.y, problem.width
    guesses = [GUESSES[i % len(GUESSES)] for i in range(count)] * TRIES

    def nodes(*kinds: str) -> Tensor:
        marks = [[first in kinds] + [rest in kinds] * (p - 1) for first, rest in guesses]
        return torch.tensor(marks, device=y.device)

    W, kind = chains.W, SWITCH * nodes(*SWITCHES) + HINGE * nodes(*HINGES)
    for name, value in _guessed_values(problem, chains.W, generator).items():
        W = value.where(nodes(name)[..., None], W)
    bent, (sketched, loss) = kind != PLAIN, sketch(X, y, W, kind)
    W = sketched.where(bent[..., None], W)

    # A sketch is smooth, and as large as its cliff is steep. A plain node starts fully rough.
    chains.hidden[..., VARIANCE] = bent * (W.square().mean(-1).clamp(min=1.0).log() + 1)
    chains.hidden[..., LENGTHSCALES:-1] += L0 * bent[..., None]
    chains.hidden[..., -1] = R0 * bent
    idle, lengthscales = nodes("idle").to(y.dtype), chains.output[:, LENGTHSCALES:]
    reach = HL + activate(W, kind).std(-1, correction=0).clamp(min=0.3).log()
    lengthscales[:, :p] += 1.5 * idle - 0.5 * nodes("linear") + reach * (kind == HINGE)
    lengthscales[:, p:] -= XL + idle[:, :1]
    best = count * loss.view(TRIES, count).argmin(0) + torch.arange(count, device=y.device)
    return chains._replace(W=W, switch=kind).take(best)


def _guessed_values(problem: Problem, linear: Tensor, generator: Generator) -> dict[str, Tensor]:
    """`s x p x n` values for each kind of node."""
    X, y, (count, p, _) = problem.X, problem.y, linear.shape
    # Multiples of the golden ratio spread evenly over the outputs' range, whatever the count.
    order = torch.arange(count * p, dtype=y.dtype, device=y.device).view(count, p, 1)
    levels = y.min().lerp(y.max(), 0.1 + 0.8 * ((0.618034 * order + uniform(y, generator)) % 1))
    gains = 0.5 + 1.5 * uniform(y, generator, count, p, 1)
    smoothed = _smooth(problem)
    residual = smoothed - X @ _trend(X, smoothed)
    residual = math.sqrt(len(y)) * normalize(residual - residual.mean(), dim=0)
    return {
        "level": gains * (smoothed - levels),
        "residual": gains * (residual - normal(y, generator, count, p, 1) / 2),
        "plane": _best_planes(problem, count, generator, torch.erf),
        "above": gains * (2 * smoothed - levels - y.min()),
        "below": gains * (levels + y.max() - 2 * smoothed),
        "fold": _best_planes(problem, count, generator, torch.relu) / 2,
        "idle": 0.3 * linear,
    }


def extended(problem: Problem, chains: Chains, generator: Generator) -> Chains:
    """Chains of the problem's earlier runs, with values at the later ones drawn from each node."""
    known = chains.W.shape[-1]
    root = (layer := Layer(problem.X, chains.hidden, problem.hidden_prior.rough)).root
    old = torch.linalg.solve_triangular(root[..., :known, :known], chains.W[..., None], upper=False)
    new = normal(old, generator, *chains.W.shape[:2], len(problem.X) - known, 1)
    white = torch.cat([old, new * layer.variance.sqrt()[..., None]], -2)
    return chains._replace(W=(root @ white)[..., 0])


def _trend(X: Tensor, y: Tensor) -> Tensor:
    """The least-squares slope."""
    X = X - X.mean(0)
    ridge = 1e-6 * torch.eye(X.shape[1], dtype=X.dtype, device=X.device)
    return torch.linalg.solve(X.T @ X + ridge, X.T @ y)


def _smooth(problem: Problem) -> Tensor:
    """The outputs, as a Matern GP would fit them through a little noise."""
    theta = problem.hidden_prior.centre.clone()
    theta[NUGGET], theta[-1] = math.log(3e-3), 0.0
    layer = Layer(problem.X, theta, rough=True)
    return layer.k @ (layer.inverse @ problem.y)


def _best_planes(
    problem: Problem,
    count: int,
    generator: Generator,
    bend: Callable[[Tensor], Tensor],
    tries: int = 64,
) -> Tensor:
    """Planes, each the best of many at explaining, once bent, what the earlier ones leave."""
    X, y = problem.X, problem.y
    known = torch.cat([torch.ones_like(X[:, :1]), X, X.square()], -1).expand(count, -1, -1)
    planes = []
    for _ in range(problem.width):
        heights = normalize(normal(X, generator, count, tries, X.shape[1]), dim=-1) @ X.T
        through = (len(X) * uniform(X, generator, count, tries, 1)).long()
        W = 8 * (heights - heights.gather(-1, through))
        basis, steps = torch.linalg.qr(known).Q, bend(W)
        steps = steps - steps @ basis @ basis.mT
        explained = (steps @ y).square() / (steps.square().sum(-1) + 1e-6)
        planes.append(W.take_along_dim(explained.argmax(-1)[:, None, None], 1))
        known = torch.cat([known, bend(planes[-1]).mT], -1)
    return torch.cat(planes, 1)
