"""Training a model's output groups: from scratch, or from those of a model of its earlier runs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from torch import Generator, Tensor
from tqdm.auto import tqdm

from torchgradent._checks import check_count
from torchgradent._compat.formats import CatchUp
from torchgradent._warn import is_watched
from torchgradent.inference.hidden import Chains
from torchgradent.maths.tiles import keep_memory_warm
from torchgradent.models.data import TrainingData
from torchgradent.models.group import OutputGroup
from torchgradent.models.large_group import LargeOutputGroup
from torchgradent.training import inducing
from torchgradent.training.imputation import ChainsStuckError
from torchgradent.training.schedule import Kind, Schedule, kind_of_update

# A large model takes up to this many runs at a time without training.
MAX_UNTRAINED = 10
# A large model is trained again once its inducing runs have grown by this factor.
UNTRAINED_GROWTH = 1.04
# Training shows a bar once it has taken this many seconds.
PATIENCE = 5.0


class Trainer:
    """A trainer of output groups on `data`. Each group starts from the same seed."""

    def __init__(self, data: TrainingData, seed: int, catch_up: CatchUp | None = None) -> None:
        keep_memory_warm()
        self.data = data
        self.catch_up = catch_up or CatchUp()
        self.seed = check_count(seed, "seed", 0)
        self.generator = Generator(data.X.device)

    def _each(self, groups: Sequence[OutputGroup]) -> Iterator[tuple[int, OutputGroup]]:
        """Yields each group with its index, after reseeding, under a progress bar.

        In a log file, the bar is drawn once a minute.
        """
        with tqdm(
            total=len(groups),
            delay=PATIENCE,
            leave=False,
            mininterval=0.1 if is_watched() else 60,
            bar_format="Fitting: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        ) as self.bar:
            for i, group in enumerate(groups):
                self.generator.manual_seed(self.seed)
                yield i, group

    def fit(self, groups: Sequence[OutputGroup]) -> None:
        for i, group in self._each(groups):
            if isinstance(group, LargeOutputGroup):
                self._fit_large(group)
            elif group.band[0] == 0:
                self._train(group, Kind.FIT, None)
            else:  # The band before it has found the front already.
                self._train(group, Kind.NEXT_BAND, groups[i - 1].latest())

    def update(
        self,
        groups: Sequence[OutputGroup],
        old: Sequence[OutputGroup],
        before: TrainingData,
        errors: Tensor,
    ) -> None:
        """Trains each group, starting from the most similar of the `old` groups.

        Those were fitted to the data `before`, and predicted the new runs with these `errors`.
        """
        squares = (errors / self.data.output_map()[1]).square().nan_to_num(0.0)
        for i, group in self._each(groups):
            parent = most_alike(group, old)
            if isinstance(group, LargeOutputGroup):
                self._update_large(group, parent, before)
                continue
            sizes = (parent.W.shape[-1], group.W.shape[-1])
            chains = parent.latest()
            kind = kind_of_update(*sizes) if self.catch_up.may_restart else Kind.UPDATE
            if kind is Kind.UPDATE and group.assignment == parent.assignment:
                schedule = group.architecture.recipe.schedules[kind]
                schedule = schedule.after(squares[:, group.columns].mean(-1).max().item())
                try:
                    self._follow(group, schedule, chains)
                    continue
                except ChainsStuckError:
                    self.bar.n = i
            if group.band[0]:
                self._train(group, Kind.NEXT_BAND, groups[i - 1].latest())
            else:
                self._train(group, Kind.RESTART, chains)

    def fit_fold(self, group: OutputGroup, whole: OutputGroup, rows: Tensor) -> None:
        """Trains a cross-validation fold on these `rows` of the runs of `whole`.

        It starts from the chains of `whole`, which a few draws make forget the other runs.
        """
        chains = whole.latest()
        for _ in self._each([group]):
            self._train(group, Kind.FOLD, chains.at_runs(rows))

    def _train(self, group: OutputGroup, kind: Kind, old: Chains | None, work: float = 1.0) -> None:
        self._follow(group, group.architecture.recipe.schedules[kind], old, work)

    def _follow(
        self, group: OutputGroup, schedule: Schedule, old: Chains | None, work: float = 1.0
    ) -> None:
        """Trains a group by `schedule`. `work` is this training's share of the group's bar."""
        schedule = schedule.without(*self.catch_up.without)
        group.train_chains(
            self.data, schedule, self.generator, old, lambda done: self.bar.update(work * done)
        )

    def _fit_large(self, group: LargeOutputGroup) -> None:
        group.begin(self.data)
        self._train(group, Kind.FIT, None, 0.04)
        self._in_stages(group, 0.96)

    def _in_stages(self, group: LargeOutputGroup, work: float = 1.0) -> None:
        """Gives a trained group more inducing runs in stages, and trains it after each."""
        sizes = inducing.stage_sizes(len(group.runs(self.data).X), len(group.rows))
        for size in sizes:
            old = group.latest()
            part = work * size**3 / sum(size**3 for size in sizes)
            group.enlarge(self.data, size, self.generator)
            kind = Kind.EARLY_STAGE if size < inducing.LATE_STAGE else Kind.LATE_STAGE
            self._train(group, kind, old, part)

    def _update_large(
        self, group: LargeOutputGroup, parent: OutputGroup, before: TrainingData
    ) -> None:
        """Updates a large group, where a few new runs join the inducing runs without training.

        When too many have joined, it prunes the inducing runs and trains.
        """
        known = len(parent.runs(before).X)
        count = len(group.runs(self.data).X)
        if (group.columns, group.band) != (parent.columns, parent.band) or count > 1.5 * known:
            return self._fit_large(group)
        group.inherit(parent, self.data)
        usual = inducing.stage_sizes(count)[-1]
        if count - known <= MAX_UNTRAINED and len(group.rows) < usual * UNTRAINED_GROWTH:
            return group.append(self.data, parent, before, self.generator)
        group.prune(self.data, usual - min(max(count - known, usual // 25), usual // 5))
        self._in_stages(group)


def columns_after(old: Sequence[OutputGroup], before: int, data: TrainingData) -> list[list[int]]:
    """Returns the outputs of each group, once there are more runs than `before`.

    They are grouped anew at a restart. Until then, only a run with missing outputs splits a group.
    """
    if kind_of_update(before, len(data.X)) is Kind.RESTART:
        return data.groups()
    columns = {frozenset(group.columns) for group in old}
    return sorted(filter(None, (sorted(a & {*b}) for a in columns for b in data.alike())))


def most_alike(group: OutputGroup, others: Sequence[OutputGroup]) -> OutputGroup:
    """Returns the other group that shares the most outputs with `group`, and the nearest band."""
    own = set(group.columns)
    start = group.band[0]
    return max(others, key=lambda other: (len(own & {*other.columns}), -abs(other.band[0] - start)))
