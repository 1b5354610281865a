"""The error that a precision below float64 adds to a network."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from torchgradent._warn import warn
from torchgradent.distilling.layers import Features, Tensors, moments_at, prob_failure_at
from torchgradent.distilling.sampling import Sampler
from torchgradent.emulators.base import Effort
from torchgradent.running.progress import percent
from torchgradent.space.fields import Field, Real

POINTS = 1024
# An error below this share of an output's range gets no warning, however small the gap was.
NEGLIGIBLE = 1e-5
# A warning is given above this relative error of a standard deviation, or error of a probability.
SD_TOLERANCE = 0.1
PROBABILITY_TOLERANCE = 0.01
REMEDY = "Use a network that has stayed in float64, or shift and scale the values to be nearer 1."


def measure_rounding(
    rounded: Tensors, original: Tensors, fields: Mapping[str, Field], facts: dict[str, Any]
) -> dict[str, Any]:
    """Compares a network with its original, and warns if rounding has spoilt it.

    Returns the facts with each output's `rounding`, a root mean square over its range, which its
    `gap` then includes. A later conversion cannot restore lost digits, so neither ever shrinks.
    """
    box = {
        name: replace(field, lower=lower, upper=upper) if isinstance(field, Real) else field
        for (name, field), lower, upper in zip(fields.items(), *facts["bounds"], strict=True)
    }
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        X = Sampler(box, Generator("cpu").manual_seed(0)).typical(POINTS)
        exact = _in_float64(original, box)
        rounded = {name: tensor.cpu() for name, tensor in rounded.items()}
        mean, variance = moments_at(exact, X, Effort.FULL)
        rounded_mean, rounded_variance = moments_at(rounded, X, Effort.FULL)
        shift = _error(prob_failure_at(rounded, X), prob_failure_at(exact, X), 1.0)

    gaps = {}
    rounding = {}
    spoilt_sds = []
    for name, columns in _columns(facts).items():
        values = mean[:, columns]
        span = (values.max() - values.min()).item() or values.abs().max().item()
        earlier = facts.get("rounding", {}).get(name, 0.0)
        rounding[name] = max(earlier, _error(rounded_mean[:, columns], values, span))
        gaps[name] = math.sqrt(facts["gap"][name] ** 2 + (rounding[name] ** 2 - earlier**2))
        sd = variance[:, columns].sqrt()
        typical_sd = sd.square().mean().sqrt().item()
        if _error(rounded_variance[:, columns].sqrt(), sd, typical_sd) > SD_TOLERANCE:
            spoilt_sds.append(name)
    facts = facts | {"gap": gaps, "rounding": rounding}
    if "failures" in facts:
        earlier = facts["failures"].get("rounding", 0.0)
        facts["failures"] = facts["failures"] | {"rounding": max(earlier, shift)}

    faults = rounding_faults(facts)
    faults += [f"The variance of {name!r} is wrong, or out of range." for name in spoilt_sds]
    warn_of_rounding(faults)
    return facts


def rounding_faults(facts: Mapping[str, Any]) -> list[str]:
    """Describes each output whose gap is mostly rounding, and a map of failures that has moved."""
    faults = [
        f"Its gap for {name!r} is {percent(facts['gap'][name])} of the range, which its `sd` does "
        "not allow for."
        for name, error in facts.get("rounding", {}).items()
        if error > max(NEGLIGIBLE, facts["gap"][name] / math.sqrt(2))
    ]
    shift = facts.get("failures", {}).get("rounding", 0.0)
    if shift > PROBABILITY_TOLERANCE:
        faults.append(f"Its `prob_failure` has moved by {shift:.2g}.")
    return faults


def warn_of_rounding(faults: list[str]) -> None:
    if faults:
        warn(" ".join(["A lower precision has spoilt the network.", *faults, REMEDY]))


def _in_float64(tensors: Tensors, box: Mapping[str, Field]) -> Tensors:
    """Returns the tensors on the CPU in float64. If they were rounded already, the features are
    worked out again from the box, and the centres are moved by a typical rounding error."""
    exact = {k: v.cpu().double() if v.is_floating_point() else v.cpu() for k, v in tensors.items()}
    dtype = tensors["scale"].dtype
    if dtype != torch.float64:
        exact |= Features.of([*box.values()]).tensors
        exact["centre"] = exact["centre"] * (1 + torch.finfo(dtype).eps / 4)
    return exact


def _columns(facts: Mapping[str, Any]) -> dict[str, list[int]]:
    """Finds the columns of each output. Those of a curve are named `wake[0]` and so on."""
    columns: dict[str, list[int]] = {name: [] for name in facts["gap"]}
    for j, title in enumerate(facts["outputs"]):
        columns[title if title in columns else title.rpartition("[")[0]].append(j)
    return columns


def _error(found: Tensor, expected: Tensor, unit: float) -> float:
    """Returns the root mean square error in a unit. A value that is not finite is off by 1."""
    errors = (found.double() - expected) / (unit or 1.0)
    return errors.nan_to_num(1.0, 1.0, 1.0).square().mean().sqrt().item()
