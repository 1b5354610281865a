"""Where, and how often, an output is above a level."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy.stats import beta
from torch import Generator, Tensor
from torch.special import ndtr

from torchgradent._checks import check_level
from torchgradent._warn import ExtrapolationWarning, warn
from torchgradent.analysis.output import AnalysedOutput, warn_of_failures
from torchgradent.campaign.cautions import about_points
from torchgradent.posteriors.estimates import Estimate, Exceedance
from torchgradent.surrogate.plateau import Side
from torchgradent.surrogate.probability import Event, sides_left


@torch.no_grad()
def prob_above(
    design: Any, points: Any, level: float, *, output: Any = None, bounds: Any = None
) -> np.ndarray:
    """Returns the probability that the output is strictly above a level, at each of some points.

    Args:
        design: A `SequentialDesign`, or a model.
        points: `n` points, in the user's units.
        level: The threshold, in the output's units.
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
    level = check_level(level)
    events = [Event.of(target.fitted, column, level, 1.0) for column in target.columns]
    for message in about_points(target.fitted.box, X) if target.fitted.box else ():
        warn(message, ExtrapolationWarning)
    if not (feasible := target.fitted.feasible(X)).all():
        warn(f"{int((~feasible).sum()):,} of the points are not feasible, so no run is near them.")
    failing = events[0].failing(X).double().mean().item()
    warn_of_failures(failing, "these points", "A run there may fail, or be missing this output.")
    mean, sd = target.moments(X)
    z = (mean - mean.new_tensor([event.level for event in events])) / sd
    for j, event in enumerate(events):
        if isinstance(event.emulator, Side):
            z[..., j] = event.emulator.value(X)[0]
        elif event.emulator.has_jump:
            z[..., j] = event.emulator.score(X, event.level)
    return ndtr(z).squeeze(-1).cpu().numpy()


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
    below: bool = False,
    distributions: Any = None,
) -> Exceedance:
    """Returns the probability that the output is strictly above a level (reliability analysis).

    The probability is under the inputs' distributions, and a range is uniform. With `samples`, it
    is the share of those points at which the output is above the level.

    The interval comes from joint draws of the emulator, since errors at nearby points move
    together. Without `samples`, it allows for the sampling too, and a small probability is
    resolved by importance sampling.

    Args:
        design: A `SequentialDesign`, or a model.
        level: The threshold, in the output's units.
        samples: `n` points, in the user's units, in place of the box.
        output: One of several: a name on a design, and an index on a model.
        bounds: The box, as a design takes it. A model needs it, and a design has its own.
        seed: The seed of the points and the draws.
        population: Whether `samples` are independent draws from a population, whose share is
            wanted. By default the interval is for the share of these very points, and is narrower.
        below: Whether it is the probability of being strictly below the level that is wanted.
        distributions: Frozen SciPy distributions by name, in place of some inputs' own.

    Returns:
        Its `mean`, its 95% interval from `lower` to `upper`, and the share that is `unknown`
        because the simulator fails there, or does not give this output.

    Raises:
        ValueError: If the output is a curve, or the feasible part is not known.

    Example:
        >>> design = tg.SequentialDesign({"a": (0, 1), "b": (0, 1)})
        >>> design = design.run(lambda a, b: a + b, budget=10, progress=False)
        >>> round(tg.analysis.exceedance(design, 1.0).mean, 1)
        0.5
    """
    target = AnalysedOutput(design, output, bounds, seed, distributions).one_value()
    if below not in (True, False):
        raise ValueError(f"Expected `below` to be True or False, but got {below!r:.80}.")
    side, generator = -1.0 if below else 1.0, Generator("cpu").manual_seed(target.seed)
    column, level = target.columns[0], check_level(level)
    event = Event.of(target.fitted, column, level, side)
    if isinstance(event.emulator, Side):
        _warn_of_edge(event.emulator, bool(sides_left(target.fitted, column, level)), level)
    else:
        _warn_if_never_crossed(target.fitted.runs_of([column]).Y[:, 0], event.level, level)
    if samples is None:
        found = event.probability(target.space, generator)
    elif distributions is not None or (bounds is not None and target.fitted.box is not None):
        other = "bounds" if distributions is None else "distributions"
        raise ValueError(f"Expected `samples` or `{other}`, but got both. Leave one out.")
    else:
        found = _share(event, _feasible_samples(target, samples).cpu(), population, generator)
    warn_of_failures(
        found.unknown,
        "the box" if samples is None else "the samples",
        f"That share is `unknown`, and is not counted as {'below' if below else 'above'}.",
    )
    return found


def _warn_if_never_crossed(y: Tensor, threshold: float, level: float) -> None:
    """Warns if the runs' values `y` all lie on one side of a `threshold` on their own scale."""
    if len((y[~y.isnan()] > threshold).unique()) == 1:
        warn(
            f"No run has crossed the level of {level:.12g}, so the probability rests on "
            "extrapolation, and its interval may be too narrow.",
            ExtrapolationWarning,
        )


def _warn_of_edge(side: Side, is_left: bool, level: float) -> None:
    """Warns if too few runs have left a plateau to say where the output does."""
    if not is_left:
        warn(
            f"No run has left the plateau at {level:.12g}, so nothing is known of where the output "
            "does. The interval does not allow for that. Make more runs."
        )
    elif side.edge and side.edge.runs_beyond <= len(side.width):
        warn(
            f"Only {side.edge.runs_beyond} of the runs have left the plateau at {level:.12g}, "
            "which is too few to place its edge. The interval may be too narrow. Make more runs."
        )


def _share(event: Event, X: Tensor, population: bool, generator: Generator) -> Exceedance:
    chances, draws = event.share_of(X, X.new_full((n := len(X),), 1 / n), generator)
    fractions = draws.numpy()
    if population:  # Jeffreys' posterior, given each draw of the count.
        counts, seed = n * fractions.clip(0, 1), generator.initial_seed()
        fractions = beta.rvs(counts + 0.5, n - counts + 0.5, random_state=seed)
    unknown = event.failing(X).double().mean().item()
    return Exceedance(*Estimate.of(chances.mean().item(), fractions), unknown, bool(population))


def _feasible_samples(target: AnalysedOutput, samples: Any) -> Tensor:
    X = target.points(samples, "samples").flatten(0, -2)
    if not (feasible := target.fitted.known_feasible(X)).any():
        raise ValueError("Expected at least one feasible point in `samples`, but got none.")
    if not feasible.all():
        warn(
            f"{int((~feasible).sum()):,} of the {len(X):,} samples are not feasible, and are left "
            "out. The share is that of the others."
        )
    return X[feasible]
