"""Upgrades campaign files and state dicts of earlier formats, which docs/formats.md describes."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

CAMPAIGN_FORMAT = 4
STATE_FORMAT = 4

# These keys are added to the state dict of a campaign's model that came from an earlier format.
FROM_FORMAT_1, FROM_BEFORE_3, FROM_BEFORE_4 = MARKS = "pooled_map", "no_rescue", "no_jumps"


class CatchUp(NamedTuple):
    """How a stored model takes in the runs that it has not seen.

    A model from an earlier format does so as its own version did, so that it predicts the same.

    Attributes:
        may_restart: Whether new chains are started, if the runs have grown enough.
        without: The steps of training that its version lacked.
    """

    may_restart: bool = True
    without: tuple[str, ...] = ()

    @classmethod
    def of(cls, state: dict[str, Any], runs: int) -> CatchUp:
        """Returns how a campaign's stored model catches up, given the present number of `runs`."""
        lacked = {"rescue": FROM_BEFORE_3, "jumps": FROM_BEFORE_4}
        without = tuple(step for step, mark in lacked.items() if mark in state)
        return cls(FROM_FORMAT_1 not in state or runs > 1.2 * state["runs"], without)


def upgrade_state_dict(state: dict[str, Tensor], prefix: str = "") -> None:
    """Upgrades a deep GP's entries, whose keys start with `prefix`, in place."""
    if (found := int(state.get(prefix + "format", STATE_FORMAT))) == STATE_FORMAT:
        return
    for key in [key for key in state if key.startswith(prefix)]:
        name = key.removeprefix(prefix)
        if found == 1 and name.split(".")[0] in ("W", "switch", "hidden", "output"):
            name = f"stacks.0.{name}"
        state[prefix + _renamed(name)] = state.pop(key)
    if found == 1:  # Format 1 had one output, and so one group.
        W = state[prefix + "groups.0.W"]
        state[prefix + "groups.0.deterministic"] = state[prefix + "deterministic"]
        state[prefix + "groups.0.gain"] = W.new_ones(1, len(W))
        state[prefix + "membership"] = W.new_ones(1, 1, dtype=torch.bool)
        state[prefix + "data.in_curve"] = W.new_zeros(1, dtype=torch.long)
        state[prefix + "bands"] = W.new_zeros(1, 2, dtype=torch.long)
    for key in [key for key in state if key.startswith(prefix) and key.endswith(".W")]:
        state[key.removesuffix("W") + "slack"] = torch.zeros_like(state[key])
    state[prefix + "format"] = torch.full_like(state[prefix + "format"], STATE_FORMAT)


def upgrade_pickled(model: Any) -> None:
    """Gives an unpickled deep GP the entries that format 4 added."""
    model.format = torch.full_like(model.format, STATE_FORMAT)
    for group in getattr(model, "groups", ()):
        if not hasattr(group, "slack"):
            group.register_buffer("slack", torch.zeros_like(group.W))


def _renamed(name: str) -> str:
    return re.sub(r"\.shares$", ".noise_factors", re.sub(r"^stacks\.", "groups.", name))


def upgrade_units(state: dict[str, Tensor], prefix: str) -> None:
    """Drops the mask of log-scale inputs, which a campaign's model stored in earlier formats."""
    state.pop(prefix + "log", None)


def upgraded_model_state(state: dict[str, Any] | None) -> dict[str, Any] | None:
    """Upgrades a campaign's state dict, whose values are lists.

    The result is marked so that the model takes in new runs as its own release did.
    """
    if state is None or state["format"] == STATE_FORMAT:
        return state
    if state["format"] == 1:  # Format 1 stored the model's own copy of the runs.
        tensors = {name: torch.from_numpy(np.array(value)) for name, value in state.items()}
        upgrade_state_dict(tensors)
        lists = {name: v.tolist() for name, v in tensors.items() if not name.startswith("data.")}
        return {"runs": len(state["data.X"]), **dict.fromkeys(MARKS, True)} | lists
    # A `version` marked a model that came from format 1.
    names = {name: FROM_FORMAT_1 if name == "version" else _renamed(name) for name in state}
    renamed = {names[name]: value for name, value in state.items()}
    marks = [FROM_BEFORE_4] + [FROM_BEFORE_3] * (state["format"] < 3)
    return renamed | {"format": STATE_FORMAT} | dict.fromkeys(marks, True)


def upgraded_run(run: dict[str, Any]) -> dict[str, Any]:
    """Upgrades a run from format 1, in which only its reason showed that it had been given up."""
    return run | {"awaited": "overdue" if run.get("reason") == "Marked as failed." else None}


def upgraded_campaign(fields: dict[str, Any]) -> dict[str, Any]:
    if fields["format"] == 1:  # Format 1 had one output.
        runs = list(map(upgraded_run, fields["runs"]))
        fields = fields | {"outputs": [{"name": "y", "log": False}], "runs": runs}
    return fields | {
        k: upgraded_model_state(fields.get(k)) for k in ("model_state", "latest_state")
    }
