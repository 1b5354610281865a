"""Training a model's stacks: from scratch, or from those of a model of its earlier runs."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Generator, Tensor
from tqdm.auto import tqdm

from torchgradent._checks import check_count
from torchgradent._warn import is_watched
from torchgradent.inference.hidden import Chains
from torchgradent.inference.imputation import Schedule
from torchgradent.models import inducing
from torchgradent.models.emulator import keep_memory_warm
from torchgradent.models.large_stack import LargeStack
from torchgradent.models.presets import Preset, magnitude
from torchgradent.models.stack import Stack
from torchgradent.models.training_data import TrainingData

# A large model takes so many runs at a time without training, until its inducing runs have grown
# by this factor.
MAX_UNTRAINED, UNTRAINED_GROWTH = 10, 1.04
# Training shows a bar once it has taken this many seconds.
PATIENCE = 5.0


class Trainer:
    """Trains stacks on `data`. Each starts from the same seed."""

    def __init__(self, data: TrainingData, seed: int) -> None:
        keep_memory_warm()
        self.data, self.seed = data, check_count(seed, "seed", 0)
        self.generator = Generator(data.X.device)

    def from_scratch(self, stacks: Sequence[Stack]) -> None:
        with self._bar(len(stacks)) as self.bar:
            for i, stack in enumerate(stacks):
                self.generator.manual_seed(self.seed)
                if isinstance(stack, LargeStack):
                    self._begin(stack)
                elif stack.band[0] == 0:
                    self._learn(stack, stack.preset.fit, None)
                else:  # The band before it has found the front already.
                    self._learn(stack, stack.preset.next_band, stacks[i - 1].latest())

    def carry_on(
        self, stacks: Sequence[Stack], old: Sequence[Stack], before: TrainingData, errors: Tensor
    ) -> None:
        """Each starts from the most like of the `old` stacks, which are of the data `before`, and
        predicted the new runs with these `errors`."""
        surprises = (errors / self.data.output_map()[1]).square().nan_to_num(0.0)
        with self._bar(len(stacks)) as self.bar:
            for i, stack in enumerate(stacks):
                self.generator.manual_seed(self.seed)
                preset, parent = stack.preset, likest(stack, old)
                if isinstance(stack, LargeStack):
                    self._enlarge(stack, parent, before)
                    continue
                surprise = surprises[:, stack.columns].mean(-1).max().item()
                schedule = preset.warm_schedule(parent.W.shape[-1], stack.W.shape[-1], surprise)
                if stack.share != parent.share:
                    schedule = preset.review
                warm = None if schedule == preset.fit else parent.latest()
                if schedule == preset.review and stack.band[0]:
                    schedule, warm = preset.next_band, stacks[i - 1].latest()
                self._learn(stack, schedule, warm, surprise=magnitude(surprise))

    def from_superset(self, stack: Stack, whole: Stack, rows: Tensor) -> None:
        """For the `rows` of the runs of `whole`. A few draws make its chains forget the rest."""
        chains = whole.latest()
        with self._bar(1) as self.bar:
            self.generator.manual_seed(self.seed)
            self._learn(
                stack,
                Schedule(starts=0, iterations=2, gap=2, refresh=3),
                chains._replace(W=chains.W[..., rows]),
            )

    def _learn(
        self,
        stack: Stack,
        schedule: Schedule,
        old: Chains | None,
        part: float = 1.0,
        surprise: float = 0.0,
    ) -> None:
        n, d = stack.seen(self.data).X.shape
        schedule = schedule.for_runs(n, d, surprise)
        step = part / (schedule.iterations + 1)
        stack.learn(self.data, schedule, self.generator, old, lambda: self.bar.update(step))
        self.bar.update(step * 0.999)

    def _begin(self, stack: LargeStack) -> None:
        stack.begin(self.data)
        self._learn(stack, stack.preset.fit, None, 0.04)
        self._in_stages(stack, 0.96)

    def _in_stages(self, stack: LargeStack, part: float = 1.0) -> None:
        """Give a trained stack more and more inducing runs."""
        sizes = inducing.stage_sizes(len(stack.runs(self.data).X), len(stack.rows))
        for size in sizes:
            old, work = stack.latest(), part * size**3 / sum(size**3 for size in sizes)
            stack.enlarge(self.data, size, self.generator)
            self._learn(stack, stack.preset.stage(size), old, work)

    def _enlarge(self, stack: LargeStack, parent: Stack, before: TrainingData) -> None:
        """A few new runs join the inducing runs, with no training. Now and then, room is made."""
        known, count = len(parent.runs(before).X), len(stack.runs(self.data).X)
        if stack.share[:2] != parent.share[:2] or count > 1.5 * known:
            return self._begin(stack)
        stack.inherit(parent, self.data)
        usual = inducing.stage_sizes(count)[-1]
        if count - known <= MAX_UNTRAINED and len(stack.rows) < usual * UNTRAINED_GROWTH:
            return stack.append(self.data, parent, before, self.generator)
        stack.prune(self.data, usual - min(max(count - known, usual // 25), usual // 5))
        self._in_stages(stack)

    def _bar(self, total: int) -> tqdm:
        """In a log file, it is drawn once a minute."""
        return tqdm(
            total=total,
            delay=PATIENCE,
            leave=False,
            mininterval=0.1 if is_watched() else 60,
            bar_format="Fitting: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        )


def groups_after(
    old: Sequence[Stack], before: int, data: TrainingData, preset: Preset
) -> list[list[int]]:
    """They are found anew at a review. Until then, only a run that lacks outputs splits one."""
    if preset.warm_schedule(before, len(data.X), 1.0) == preset.review:
        return data.groups()
    groups = {frozenset(stack.columns) for stack in old}
    return sorted(filter(None, (sorted(a & {*b}) for a in groups for b in data.alike())))


def likest(stack: Stack, others: Sequence[Stack]) -> Stack:
    own, start = set(stack.columns), stack.band[0]
    return max(others, key=lambda other: (len(own & {*other.columns}), -abs(other.band[0] - start)))
