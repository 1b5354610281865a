"""The chance that any of a campaign's constraints is broken (system reliability analysis)."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import astuple, replace
from typing import Any

import torch
from scipy.stats import norm
from torch import Generator, Tensor

from torchgradent._checks import check_count
from torchgradent._warn import ExtrapolationWarning, warn
from torchgradent.analysis.output import warn_of_failures
from torchgradent.campaign.goal import Goal
from torchgradent.posteriors.estimates import Estimate, Violation
from torchgradent.space.fields import Real
from torchgradent.space.scatter import About, Scatter
from torchgradent.space.space import CPU
from torchgradent.surrogate.door import BareModel, as_fitted
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.optimum import best_settings
from torchgradent.surrogate.plateau import plateau_at
from torchgradent.surrogate.probability import Inputs
from torchgradent.surrogate.violation import likeliest_point, violation_of


@torch.no_grad()
def violation(design: Any, at: Mapping[str, Any] | None = None, *, seed: int = 0) -> Violation:
    """Returns the probability that any of a design's `outcome_constraints` is broken.

    The probability is under the inputs' distributions, with their correlations, and under any
    tolerances. It is about the mean response, without the noise of one run. Its interval allows for
    the emulator's doubt and for the sampling, as that of `exceedance` does.

    Args:
        design: A `SequentialDesign` that has constraints.
        at: Values of the inputs that are chosen, by name. With an objective it must have them all,
            and by default it is the best setting. With none, any range that it lacks is uniform.
        seed: The seed of the points and the draws.

    Returns:
        Its `mean`, with its 95% interval from `lower` to `upper`; the reliability index `beta`; the
        likeliest failing `point`; the probability for `each` constraint; and the probability that
        is `unknown`, because the simulator fails or does not give a constrained output.

    Raises:
        ValueError: If the design has no constraints, nothing is uncertain, or `at` is wrong.
        RuntimeError: If no run has some constrained output, or there is no best setting.

    Example:
        >>> from scipy.stats import norm
        >>> design = tg.SequentialDesign({"a": norm(), "b": norm()}, outcome_constraints=["y <= 3"])
        >>> design = design.run(lambda a, b: 0.6 * a + 0.8 * b, budget=14, progress=False)
        >>> round(tg.analysis.violation(design).beta, 1)
        3.0
    """
    fitted = as_fitted(design)
    if isinstance(fitted, BareModel):
        raise TypeError(
            f"Expected a SequentialDesign, for its constraints, but got {design!r:.80}."
        )
    goal = fitted.campaign.goal
    if goal is None or not goal.limits:
        raise ValueError(
            "This campaign has no `outcome_constraints`. For one output and one level, use "
            "`exceedance`."
        )
    inputs = _inputs(fitted, goal, at)
    setting = (*inputs.scatter.free, *inputs.setting.tolist()) if isinstance(inputs, About) else ()
    key = "violation", fitted.fidelity, check_count(seed, "seed", 0), setting
    if key not in fitted.kept:
        fitted.kept[key] = _estimated(fitted, goal, inputs, Generator("cpu").manual_seed(key[2]))
    risk = copy.deepcopy(fitted.kept[key])
    _warn_of_runs(fitted, goal)
    warn_of_failures(
        risk.unknown, "the inputs", "That share is `unknown`, and is not counted as a violation."
    )
    return risk


def _estimated(
    fitted: FittedCampaign, goal: Goal, inputs: Inputs, generator: Generator
) -> Violation:
    outputs = replace(goal, objectives=()).names
    event = violation_of(fitted, goal.limits, outputs)
    whole, each = event.probability(inputs, generator), {}
    for limit in goal.limits:
        own = whole
        if len(goal.limits) > 1:
            own = violation_of(fitted, [limit], outputs).probability(inputs, generator)
        each[limit.given] = Estimate(*astuple(own)[:3])
    point = likeliest_point(event, inputs, generator)
    named = None if point is None else fitted.space.named(point.tolist())
    beta = float(norm.isf(whole.mean))
    return Violation(whole.mean, whole.lower, whole.upper, whole.unknown, beta, named, each)


def _inputs(fitted: FittedCampaign, goal: Goal, at: Any) -> Inputs:
    """Returns the distribution of the points that the probability is over."""
    space = fitted.space
    if goal.objectives and not goal.scatters:
        raise ValueError(
            "Nothing is uncertain in this campaign, so a setting meets its constraints or does "
            "not. Give some inputs distributions, or `tolerances`."
        )
    if at is None and len(goal.objectives) > 1:
        raise ValueError(
            "There are several objectives. Pass a point of `front()`: `at=own.inputs`."
        )
    if at is None and goal.objectives:
        at = best_settings(fitted, goal)[0].inputs
    if at is None:
        return space
    if not isinstance(at, Mapping):
        raise ValueError(f"Expected `at` as {{input: value}}, but got {at!r:.80}.")
    chosen = [name for name in space.names if name not in goal.uncertain]
    wrong = [name for name in at if name in goal.uncertain or name not in dict(space.inputs)]
    if wrong or (goal.objectives and not {*chosen} <= {*at}):
        raise ValueError(
            f"Expected `at` to have {'all' if goal.objectives else 'some'} of the inputs that are "
            f"chosen, {chosen}, and no others, but got {list(at)}."
        )
    free = [name for name in space.names if name not in at]
    return About(Scatter(space, free, goal.tolerances), _setting(fitted, at))


def _setting(fitted: FittedCampaign, at: Mapping[str, Any]) -> Tensor:
    """Reads the values in `at` into a point, with a warning of any that is outside the box."""
    space = fitted.space
    row = space.named(space.bounds[0].tolist()) | dict(at)
    x = fitted.read_points([row], "at").to(CPU)[0]
    for (name, field), value in zip(space.reader.fields.items(), x.tolist(), strict=True):
        if isinstance(field, Real) and not field.lower <= value <= field.upper:
            warn(f"`at` is outside the box, {name} {field}. The emulator extrapolates there.")
    return x


def _warn_of_runs(fitted: FittedCampaign, goal: Goal) -> None:
    """Warns of what the runs leave the emulator unable to judge."""
    emulated = [limit for limit in goal.limits if limit.quantity.outputs]
    margins = [limit.margins(limit.quantity.at_runs(fitted.record)) for limit in emulated]
    if margins and not any((own < 0).any() for own in margins):
        warn(
            "No run has broken a constraint, so the probability rests on extrapolation, and its "
            "interval may be too narrow. Make more runs.",
            ExtrapolationWarning,
        )
    for limit, own in zip(emulated, margins, strict=True):
        if not limit.quantity.plain and (own == 0).sum() > 1 and plateau_at(own, 0.0) == 0:
            warn(
                f"Several runs are exactly at the limit '{limit}'. If one of its outputs has a "
                "plateau there, part of that counts as broken. Constrain that output on its own."
            )
