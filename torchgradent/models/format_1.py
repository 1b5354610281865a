"""Migrations of the models of version 0.1, which had one output and so held one stack's parts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgradent.inference.imputation import Schedule
from torchgradent.inference.starts import varied_starts
from torchgradent.models.presets import Preset
from torchgradent.models.stack import Stack
from torchgradent.models.training_data import Share


def migrate_state(state: dict[str, Tensor], prefix: str = "") -> None:
    """Turns the entries of a state dict that start with `prefix` into format 2, in place."""
    for key in [key for key in state if key.startswith(prefix)]:
        name = key.removeprefix(prefix)
        if name.split(".")[0] in ("W", "switch", "hidden", "output"):
            state[f"{prefix}stacks.0.{name}"] = state.pop(key)
    W = state[prefix + "stacks.0.W"]
    state[prefix + "stacks.0.deterministic"] = state[prefix + "deterministic"]
    state[prefix + "stacks.0.gain"] = W.new_ones(1, len(W))
    state[prefix + "membership"] = W.new_ones(1, 1, dtype=torch.bool)
    state[prefix + "data.in_curve"] = W.new_zeros(1, dtype=torch.long)
    state[prefix + "bands"] = W.new_zeros(1, 2, dtype=torch.long)
    state[prefix + "format"] = torch.full_like(state[prefix + "format"], 2)


def as_it_trained(preset: Preset) -> Preset:
    """With which a stored model catches up on the runs that it lacks, as it would have done."""
    if not preset.review.selections:
        return preset
    return replace(
        preset,
        starts=varied_starts,
        update=Schedule(starts=0, iterations=12, heat=3e-4, cooling=0.5, selections=(0.9,)),
        review=Schedule(starts=12, iterations=60, heat=3e-3, selections=(0.2, 0.5, 0.75)),
    )


def take_stack(model: Any) -> Stack:
    """Takes the nodes and the imputations out of an unpickled model."""
    stack = Stack(model.data, Share([0]), model._preset, bool(model.deterministic))
    stack.W, stack.switch = (model._buffers.pop(name) for name in ("W", "switch"))
    stack.switch = stack.switch.long()
    stack.hidden, stack.output = (model._modules.pop(name) for name in ("hidden", "output"))
    return stack.train(model.training)


def migrate_lists(state: dict[str, Any] | None) -> dict[str, Any] | None:
    """The same for the state dict in a campaign, as lists, which now leaves out the data."""
    if state is None or state["format"] != 1:
        return state
    tensors = {name: torch.from_numpy(np.array(value)) for name, value in state.items()}
    migrate_state(tensors)
    lists = {name: v.tolist() for name, v in tensors.items() if not name.startswith("data.")}
    return {"runs": len(state["data.X"]), "version": "0.1"} | lists
