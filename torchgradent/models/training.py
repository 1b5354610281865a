"""Training a model's stacks: from scratch, or from those of a model of its earlier runs."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Generator, Tensor

from torchgradent._checks import check_count
from torchgradent.inference.imputation import Schedule
from torchgradent.models.emulator import keep_memory_warm
from torchgradent.models.presets import Preset
from torchgradent.models.stack import Stack
from torchgradent.models.training_data import TrainingData


def from_scratch(stacks: Sequence[Stack], data: TrainingData, seed: int) -> None:
    for i, stack in enumerate(stacks):
        if stack.band[0] == 0:
            stack.learn(data, stack.preset.fit, _generator(data, seed), None)
        else:  # The band before it has found the front already.
            stack.learn(
                data, stack.preset.next_band, _generator(data, seed), stacks[i - 1].latest()
            )


def carry_on(
    stacks: Sequence[Stack], old: Sequence[Stack], data: TrainingData, errors: Tensor, seed: int
) -> None:
    """Each starts from the `old` stack that is most like it. `errors` are those of the new runs."""
    surprises = (errors / data.output_map()[1]).square().nan_to_num(0.0)
    for i, stack in enumerate(stacks):
        preset, parent = stack.preset, _likest(stack, old)
        surprise = surprises[:, stack.columns].mean(-1).max().item()
        schedule = preset.warm_schedule(parent.W.shape[-1], stack.W.shape[-1], surprise)
        if (stack.columns, stack.band) != (parent.columns, parent.band):
            schedule = preset.review
        warm = None if schedule == preset.fit else parent.latest()
        if schedule == preset.review and stack.band[0]:
            schedule, warm = preset.next_band, stacks[i - 1].latest()
        stack.learn(data, schedule, _generator(data, seed), warm)


def from_superset(stack: Stack, whole: Stack, rows: Tensor, data: TrainingData) -> None:
    """For the `rows` of the runs of `whole`. A few trajectories make its chains forget the rest."""
    chains = whole.latest()
    schedule = Schedule(starts=0, iterations=3)
    stack.learn(data, schedule, _generator(data, 0), chains._replace(W=chains.W[..., rows]))


def groups_after(
    old: Sequence[Stack], before: int, data: TrainingData, preset: Preset
) -> list[list[int]]:
    """They are found anew at a review. Until then, only a run that lacks outputs splits one."""
    if preset.warm_schedule(before, len(data.X), 1.0) == preset.review:
        return data.groups()
    groups = {frozenset(stack.columns) for stack in old}
    return sorted(filter(None, (sorted(a & {*b}) for a in groups for b in data.alike())))


def _likest(stack: Stack, others: Sequence[Stack]) -> Stack:
    own, start = set(stack.columns), stack.band[0]
    return max(others, key=lambda other: (len(own & {*other.columns}), -abs(other.band[0] - start)))


def _generator(data: TrainingData, seed: int) -> Generator:
    keep_memory_warm()
    return Generator(data.X.device).manual_seed(check_count(seed, "seed", 0))
