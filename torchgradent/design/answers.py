"""The answer so far to a campaign's question, in words."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import astuple
from itertools import islice

import torch
from torch import Generator

from torchgradent._values import Level
from torchgradent._warn import UnsafeSettingWarning
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.fidelities import fidelities_of, record_at
from torchgradent.campaign.summary import MAX_SHOWN, describe_outputs, written_input, written_output
from torchgradent.posteriors.estimates import Best, Estimate
from torchgradent.running.progress import percent
from torchgradent.space.units import gaussian_level
from torchgradent.surrogate.by_level import comparisons
from torchgradent.surrogate.emulation import Emulation, event_of
from torchgradent.surrogate.failures import avoided_share
from torchgradent.surrogate.optimum import NoBest, best_setting, eligible_runs
from torchgradent.surrogate.probability import LENGTH
from torchgradent.surrogate.surrogate import Surrogate


def standing(campaign: Campaign, emulation: Emulation) -> str:
    """For a progress bar. It fits no model."""
    record, goal, error = campaign.record, campaign.goal, campaign.latest_error
    if goal is not None:
        marks = goal.met(record) & eligible_runs(campaign, emulation.feasible_marks(record.space))
        if not marks.any():
            return "no run meets the goal yet"
        value = goal.objective.sign * goal.gains(record)[marks].max()
        shown = written_output(record, goal.objective.name, value.item())
        return f"best run: {goal.objective} = {shown}"
    found = emulation.fitted and next(_chances(campaign, emulation, emulation.fitted, 256), None)
    return found or ("" if error is None else f"error about {percent(error)}")


def summary_of(whole: Campaign, parent: Emulation) -> Iterator[str]:
    campaign, emulation = parent.of_truth(whole)
    record, levels = campaign.record, campaign.settings.levels(campaign.record.outputs.names)
    fitted = emulation.try_fit(campaign) if record.informative else None
    yield from (f"Inputs: {whole.record.space}", f"Runs: {whole.record.tally}")
    if whole is not campaign:
        yield from _levels(whole, parent)
    yield from describe_outputs(record, emulation.errors(campaign) if fitted else {}, levels)
    if (share := avoided_share(campaign)) is not None:
        yield f"Avoided: {share:.0%} of the box, where the simulator probably fails"
    if fitted is not None:
        yield from _chances(campaign, emulation, fitted, LENGTH)
    if (goal := campaign.goal) is None:
        return
    yield f"Goal: {goal}"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnsafeSettingWarning)  # The line gives the chance.
            yield f"Best: {describe_best(best_setting(campaign, emulation), campaign)}"
    except NoBest as error:
        yield str(error)


def _levels(campaign: Campaign, emulation: Emulation) -> Iterator[str]:
    levels = fidelities_of(record := campaign.record)
    for code in levels.costs:
        yield f"  {levels.name}={levels.field.value(code)}: {record_at(record, code).tally}"
    yield f"  Cost: {record.spent:.4g} runs of the truth, {levels.field.value(levels.truth)}"
    if not record_at(record).successes:
        yield "The truth cannot be known yet, because none of its runs has succeeded."
    for own in islice(comparisons(campaign, emulation), MAX_SHOWN):
        yield (
            f"Agreement of {own.level} on {own.output}: correlation "
            f"{own.correlation:.2f}, differing by {percent(own.difference)} of the range"
            + ". It does not help to predict the truth, and is left out."
            * own.misleads
        )


def describe_best(best: Best, campaign: Campaign) -> str:
    goal, record = campaign.goal, campaign.record
    inputs = [f"{k}={written_input(record.space, k, best.inputs[k])}" for k in record.space.names]
    assert goal is not None
    values = {}
    for quantity in (goal.objective, *(limit.quantity for limit in goal.limits)):
        mean = torch.as_tensor(best.outputs[quantity.name].mean, dtype=torch.float64).view(-1)
        own = mean if quantity.position is None else mean[quantity.position, None]
        worst = own[(quantity.sign * own).argmin()].item()  # It may be a curve.
        values[str(quantity)] = f"{quantity}={written_output(record, quantity.name, worst)}"
    is_run = not goal.tolerances and not campaign.settings.noisy
    chance = "" if is_run else f" on average, and safe {best.prob_feasible:.1%} of the time"
    return f"{', '.join(inputs)} -> {', '.join(values.values())}{chance}"


def with_interval(estimate: Estimate, figures: int = 3) -> str:
    mean, lower, upper = (f"{x:.{figures}g}" for x in astuple(estimate)[:3])
    return f"{mean} ({lower} to {upper})"


@torch.no_grad()
def _chances(
    campaign: Campaign, emulation: Emulation, fitted: Surrogate, length: int
) -> Iterator[str]:
    """Of the rarer side of each level, if some input has a distribution."""
    record, settings = fitted.record, campaign.settings
    if not record.space.distributions or (settings.constrained and emulation.feasible is None):
        return
    for name, level in settings.levels(record.outputs.names).items():
        if len(fitted.columns.get(name, ())) == 1 and record.varies(name):
            gaussian = gaussian_level(level, name in record.outputs.log)
            feasible = emulation.feasible_marks(record.space)
            event = event_of(fitted, fitted.columns[name][0], gaussian, feasible)
            event = event.rarer_side(record.space)
            found = event.probability(record.space, Generator("cpu").manual_seed(0), length)
            unknown = f", and {found.unknown:.2g} where it fails" * (found.unknown > 0)
            sign = ">" if event.side > 0 else "<"
            yield f"P({name} {sign} {level:.12g}) = {with_interval(found)}{unknown}"


def describe_marginal(marginal: Estimate | dict[Level, float]) -> str:
    """Of a calibrated input, with figures enough to tell its interval's ends apart."""
    if isinstance(marginal, dict):
        return ", ".join(f"{level} {share:.0%}" for level, share in marginal.items())
    size, width = abs(marginal.mean), marginal.upper - marginal.lower
    figures = 3 + round(math.log10(max(size / width, 1.0))) if width else 6
    return with_interval(marginal, figures)
