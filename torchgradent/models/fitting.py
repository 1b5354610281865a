"""Training a model's output groups: from scratch, or from those of a model of its earlier runs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from torch import Generator, Tensor
from tqdm.auto import tqdm

from torchgradent._checks import check_count
from torchgradent._compat.formats import CatchUp
from torchgradent._warn import is_watched
from torchgradent.emulators.base import keep_memory_warm
from torchgradent.inference.hidden import Chains
from torchgradent.models.data import TrainingData
from torchgradent.models.group import OutputGroup
from torchgradent.models.large_group import LargeOutputGroup
from torchgradent.training import inducing
from torchgradent.training.imputation import Lost
from torchgradent.training.schedule import Kind, Schedule, kind_of_update

# A large model takes so many runs at a time without training, until its inducing runs have grown
# by this factor.
MAX_UNTRAINED, UNTRAINED_GROWTH = 10, 1.04
# Training shows a bar once it has taken this many seconds.
PATIENCE = 5.0


class Trainer:
    """Trains output groups on `data`. Each starts from the same seed."""

    def __init__(self, data: TrainingData, seed: int) -> None:
        keep_memory_warm()
        self.data, self.seed = data, check_count(seed, "seed", 0)
        self.generator = Generator(data.X.device)

    def _each(self, groups: Sequence[OutputGroup]) -> Iterator[tuple[int, OutputGroup]]:
        """Under a progress bar, which in a log file is drawn once a minute."""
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
        catch_up: CatchUp,
    ) -> None:
        """Each starts from the most like of the `old` groups, which are of the data `before`, and
        predicted the new runs with these `errors`."""
        squares = (errors / self.data.output_map()[1]).square().nan_to_num(0.0)
        for i, group in self._each(groups):
            parent = most_alike(group, old)
            if isinstance(group, LargeOutputGroup):
                self._update_large(group, parent, before)
                continue
            sizes, chains = (parent.W.shape[-1], group.W.shape[-1]), parent.latest()
            kind = Kind.UPDATE if catch_up is CatchUp.UPDATE_ONLY else kind_of_update(*sizes)
            if kind is Kind.UPDATE and group.assignment == parent.assignment:
                schedule = group.architecture.recipe.schedules[kind]
                schedule = schedule.after(squares[:, group.columns].mean(-1).max().item())
                if catch_up is not CatchUp.AS_USUAL:
                    schedule = schedule.without("rescue")
                try:
                    self._follow(group, schedule, chains)
                    continue
                except Lost:
                    self.bar.n = i
            if group.band[0]:
                self._train(group, Kind.NEXT_BAND, groups[i - 1].latest())
            else:
                self._train(group, Kind.RESTART, chains)

    def fit_fold(self, group: OutputGroup, whole: OutputGroup, rows: Tensor) -> None:
        """For the `rows` of the runs of `whole`. A few draws make its chains forget the rest."""
        chains = whole.latest()
        for _ in self._each([group]):
            self._train(group, Kind.FOLD, chains._replace(W=chains.W[..., rows]))

    def _train(self, group: OutputGroup, kind: Kind, old: Chains | None, work: float = 1.0) -> None:
        self._follow(group, group.architecture.recipe.schedules[kind], old, work)

    def _follow(
        self, group: OutputGroup, schedule: Schedule, old: Chains | None, work: float = 1.0
    ) -> None:
        """`work` is its part of the group's bar."""
        group.train_chains(
            self.data, schedule, self.generator, old, lambda done: self.bar.update(work * done)
        )

    def _fit_large(self, group: LargeOutputGroup) -> None:
        group.begin(self.data)
        self._train(group, Kind.FIT, None, 0.04)
        self._in_stages(group, 0.96)

    def _in_stages(self, group: LargeOutputGroup, work: float = 1.0) -> None:
        """Give a trained group more and more inducing runs."""
        sizes = inducing.stage_sizes(len(group.runs(self.data).X), len(group.rows))
        for size in sizes:
            old, part = group.latest(), work * size**3 / sum(size**3 for size in sizes)
            group.enlarge(self.data, size, self.generator)
            kind = Kind.EARLY_STAGE if size < inducing.LATE_STAGE else Kind.LATE_STAGE
            self._train(group, kind, old, part)

    def _update_large(
        self, group: LargeOutputGroup, parent: OutputGroup, before: TrainingData
    ) -> None:
        """A few new runs join the inducing runs, with no training. Now and then, room is made."""
        known, count = len(parent.runs(before).X), len(group.runs(self.data).X)
        if (group.columns, group.band) != (parent.columns, parent.band) or count > 1.5 * known:
            return self._fit_large(group)
        group.inherit(parent, self.data)
        usual = inducing.stage_sizes(count)[-1]
        if count - known <= MAX_UNTRAINED and len(group.rows) < usual * UNTRAINED_GROWTH:
            return group.append(self.data, parent, before, self.generator)
        group.prune(self.data, usual - min(max(count - known, usual // 25), usual // 5))
        self._in_stages(group)


def columns_after(old: Sequence[OutputGroup], before: int, data: TrainingData) -> list[list[int]]:
    """The outputs of each group, once there are more runs than `before`. They are grouped anew at
    a restart. Until then, only a run that lacks outputs splits a group."""
    if kind_of_update(before, len(data.X)) is Kind.RESTART:
        return data.groups()
    columns = {frozenset(group.columns) for group in old}
    return sorted(filter(None, (sorted(a & {*b}) for a in columns for b in data.alike())))


def most_alike(group: OutputGroup, others: Sequence[OutputGroup]) -> OutputGroup:
    own, start = set(group.columns), group.band[0]
    return max(others, key=lambda other: (len(own & {*other.columns}), -abs(other.band[0] - start)))
