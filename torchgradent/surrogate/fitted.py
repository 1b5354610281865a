"""The fitted campaign, which is all that strategies, analyses, plots, reports and exports see."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from botorch.models.model import Model
from torch import Tensor
from torch.special import ndtr, ndtri

from torchgradent._limits import starting_runs_by_fidelity
from torchgradent._threads import users_threads
from torchgradent._warn import warn
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.fidelities import campaign_at
from torchgradent.campaign.goal import Goal
from torchgradent.campaign.record import Record
from torchgradent.emulators.base import Effort, Emulator
from torchgradent.emulators.widened import nearness
from torchgradent.maths.distances import spread_indices
from torchgradent.maths.tiles import in_tiles
from torchgradent.posteriors.prediction import Prediction
from torchgradent.space.fidelities import Fidelities
from torchgradent.space.fields import Field, Real
from torchgradent.space.scatter import Scatter
from torchgradent.space.space import Point, Space, box_sample
from torchgradent.surrogate.failures import failure_map, missing_map
from torchgradent.surrogate.fidelities import Joint
from torchgradent.surrogate.fitter import Fitter
from torchgradent.surrogate.fitting import TooLarge
from torchgradent.surrogate.plateau import Runs, Threshold, strict_threshold
from torchgradent.surrogate.surrogate import Surrogate

if TYPE_CHECKING:
    from torchgradent.design.questions.base import Question

T = TypeVar("T")
NO_FEASIBLE = (
    "this campaign has a `feasible` function, which its file does not hold. Pass it to `load`, in "
    "Python: `SequentialDesign.load(path, feasible=...)`."
)
# The box is represented by a sample of this many points.
SAMPLE = 2048
# At the edge of a plateau, a low fidelity is this far from the high one, in the unit cube.
FIDELITY_GAP = 0.1
# The edge of a region that fails is at some probability of failure. That keeps this far from 1, and
# from the least at any run, which is that of the scattered failures.
EDGE_MARGIN = 0.15


def _kept(compute: Callable[[FittedCampaign], T]) -> cached_property[T]:
    """Makes a property that is computed once for each fidelity, until another run finishes."""

    @wraps(compute)
    def get(self: FittedCampaign) -> T:
        key = compute.__name__, self.fidelity
        if key not in self.kept:
            self.kept[key] = compute(self)
        return self.kept[key]

    return cached_property(get)


@dataclass(frozen=True, eq=False)
class FittedCampaign:
    """A campaign at one fidelity, with all that its runs imply. Each part is fitted on first use.

    It is the one place that says what is safe. A point is *usable* for some outputs if it is
    feasible, and the simulator works there and gives them. It is *safe* if it is usable, and not
    beyond any limit. Its points have no column for the fidelity. A plain campaign is the case of
    one fidelity.

    Attributes:
        whole: The campaign at every fidelity.
        fidelity: The code of this view's fidelity.
        campaign: The runs at this fidelity, which is a constant among their inputs.
        question: What the campaign is for.
        fitter: The object that fits and caches the model.
        kept: Results that depend on the finished runs alone, which later views may share.
    """

    whole: Campaign
    fidelity: float
    campaign: Campaign
    question: Question
    fitter: Fitter
    kept: dict[Any, Any]

    @classmethod
    def of(cls, whole: Campaign, question: Question, fitter: Fitter) -> FittedCampaign:
        """Returns a campaign at its high fidelity."""
        high = whole.record.space.fidelities.high
        kept = fitter.kept_for(whole.record)
        return cls(whole, high, campaign_at(whole, high), question, fitter, kept)

    def at(self, fidelity: float) -> FittedCampaign:
        if fidelity == self.fidelity:
            return self
        return replace(self, fidelity=fidelity, campaign=campaign_at(self.whole, fidelity))

    def as_last_fitted(self) -> FittedCampaign | None:
        """Returns the campaign as it was at its last fit, which can be read without another."""
        if self.fitter.latest is None:
            return None
        whole = replace(self.whole, record=self.fitter.latest.record)
        earlier = replace(self, whole=whole, campaign=campaign_at(whole, self.fidelity), kept={})
        return earlier if earlier.record.successes else None

    # The record.

    @property
    def record(self) -> Record:
        return self.campaign.record

    @property
    def space(self) -> Space:
        return self.record.space

    @property
    def fidelities(self) -> Fidelities:
        return self.whole.record.space.fidelities

    @property
    def box(self) -> Space | None:
        """The inputs' ranges and distributions, if they are known."""
        return self.space

    @property
    def fields(self) -> dict[str, Field]:
        return dict(self.space.reader.fields)

    @property
    def columns(self) -> dict[str, range]:
        """Where each output is among those of the `model`."""
        return self.record.columns(self.record.outputs.names)

    @property
    def column_names(self) -> list[str]:
        """The name of each model column. A curve's are `name[0]`, `name[1]` and so on."""
        return [
            name if len(own) == 1 else f"{name}[{i}]"
            for name, own in self.columns.items()
            for i in range(len(own))
        ]

    def select(self, output: Any) -> list[int]:
        """Returns the columns that a user's `output=` names: an output, or one value of a curve."""
        columns, names = self.columns, self.column_names
        output = next(iter(columns)) if output is None and len(columns) == 1 else output
        if output not in (*columns, *names):
            raise ValueError(
                f"Expected `output=` to name one of the outputs {list(columns)!r:.400}, but got "
                f"{output!r}."
            )
        return list(columns[output]) if output in columns else [names.index(output)]

    def output_of(self, column: int) -> str:
        """Returns the name of the output that has this column of the `emulator`."""
        return self.surrogate.name_of(column)

    def read_points(self, points: Any, argument: str) -> Tensor:
        """Converts a user's points to a tensor. They may name the high fidelity, and no other."""
        X = self.whole.record.space.point_reader.read(points, argument, self.fitter.device)
        return self.fidelities.only_high(X)

    def split(self, X: Tensor) -> Iterator[tuple[Tensor, FittedCampaign, Tensor]]:
        """Groups points by their fidelity column.

        For each fidelity, it yields a mask of its rows, the campaign at that fidelity, and its
        points without that column.
        """
        codes = self.fidelities.codes_in(X)
        for code in codes.unique().tolist() or [self.fidelity]:
            yield codes == code, self.at(code), self.fidelities.rows_without(X[codes == code])

    def starting_sizes(self, count: int = 0) -> list[int]:
        """Returns the size of the starting design at each fidelity, from the lowest.

        If only some of the fidelities are to be run, `count` says how many.
        """
        initial = self.campaign.settings.initial(self.space)
        return starting_runs_by_fidelity(
            initial, self.space.dim, count or len(self.fidelities.costs)
        )

    # What is safe.

    @property
    def knows_feasible(self) -> bool:
        """Whether the campaign's `feasible` function is available, or it has none."""
        return self.fitter.feasible is not None or not self.campaign.settings.constrained

    def feasible_among(self, points: Iterable[Point]) -> list[bool]:
        """Tests whether each point may be run. All may, if `feasible` is not available."""
        if self.fitter.feasible is None:
            return [True for _ in points]
        test = self.fitter.feasibility(self.whole.record.space)
        with users_threads():
            return [test(self.fidelities.at(x, self.fidelity)) for x in points]

    def feasible(self, X: Tensor) -> Tensor:
        """Marks the `... x d` points that may be run, or all if `feasible` is not available."""
        if self.fitter.feasible is None:
            return torch.ones_like(X[..., 0], dtype=torch.bool)
        marks = self.feasible_among(map(tuple, X.reshape(-1, X.shape[-1]).tolist()))
        return torch.tensor(marks, dtype=torch.bool, device=X.device).view(X.shape[:-1])

    def _failure_map(self, outputs: Sequence[str], sharp: bool) -> Callable[[Tensor], Tensor]:
        """Returns the map for some outputs. Those that the same runs are missing share one."""
        gaps = {name: own for name in outputs if (own := self.record.gaps.get(name))}
        key = "failure_map", self.fidelity, sharp, frozenset().union(*gaps.values())
        if key not in self.kept:
            record = self.record
            found = missing_map(record, sharp, [*gaps]) if gaps else failure_map(record, sharp)
            self.kept[key] = found
        return self.kept[key]

    def prob_failure(self, X: Tensor, outputs: Sequence[str] = ()) -> Tensor:
        """Returns the probability that a run fails, or is missing any of the `outputs`.

        The `... x d` points are on the CPU. A tolerance can take an input on a log scale to 0 or
        below, where nothing is known. That counts as a failure.
        """
        chances = self._failure_map(outputs, self.question.is_local)(X)
        if tolerances := self.campaign.settings.tolerances:
            return chances.masked_fill(Scatter(self.space, (), tolerances).is_floored(X), 1.0)
        return chances

    def broad_prob_failure(self, X: Tensor, outputs: Sequence[str] = ()) -> Tensor:
        """Returns `prob_failure` for the `outputs` and those that the question requires, by a map
        that does not try to resolve an edge."""
        return self._failure_map([*outputs, *self.question.required], False)(X)

    def failing(self, X: Tensor, outputs: Sequence[str] = ()) -> Tensor:
        """Marks the points at which a run probably fails, or is missing any of the `outputs`."""
        return (self.prob_failure(X.cpu(), outputs) > 0.5).to(X.device)

    def failed_points(self, outputs: Sequence[str]) -> Tensor:
        """Returns the points of the runs that failed, or are missing any of the `outputs`."""
        given = [name for name in outputs if name in self.record.lengths]
        return self.record.requiring(given).inputs("failed")

    def unreached(self, X: Tensor, name: str) -> Tensor:
        """Marks the `m x k` places on a curve's axis that runs near `m x d` points end short of."""
        own = self.record.gridded(name)
        rows = (~own.Y[:, 0].isnan()).nonzero()[:, 0]
        rows = rows[spread_indices(len(rows), 1000, rows.device)]
        U, beyond = self.space.to_unit(self.record.train_X[rows]), own.beyond[rows].double()
        return in_tiles(lambda V: nearness(V, U) @ beyond, self.space.to_unit(X.cpu()), 1024) > 0.5

    def known_feasible(self, X: Tensor) -> Tensor:
        """Marks the points that may be run, and raises if `feasible` is not available."""
        if not self.knows_feasible:
            raise ValueError(f"The feasible part of the box is not known, because {NO_FEASIBLE}")
        return self.feasible(X)

    def usable(self, X: Tensor, outputs: Sequence[str]) -> Tensor:
        """Marks the feasible points at which a run probably gives the `outputs`."""
        return self.known_feasible(X) & ~self.failing(X, outputs)

    def edges(self, outputs: Sequence[str]) -> tuple[float, float]:
        """Returns the probabilities of failure between which a failing region's edge may lie."""
        key = "least_prob_failure", self.fidelity, *outputs
        if key not in self.kept:
            self.kept[key] = self.prob_failure(self.emulator.train_X.cpu(), outputs).min().item()
        return min(self.kept[key] + EDGE_MARGIN, 0.5), 1 - EDGE_MARGIN

    def prob_usable(self, X: Tensor, outputs: Sequence[str], optimism: float = 0.0) -> Tensor:
        """Returns the probability that each point is feasible, and outside any region where runs
        fail or miss the `outputs`. Scattered failures do not count.

        The probit of a run's success is raised by `optimism`.
        """
        (low, high), chances = self.edges(outputs), self.prob_failure(X, outputs)
        chances = ndtr(ndtri(chances) - optimism)
        return ((high - chances) / (high - low)).clamp(0.0, 1.0) * self.known_feasible(X)

    def usable_runs(self, outputs: Sequence[str]) -> Tensor:
        """Marks the runs of `train_X` that have the `outputs`, and are feasible and in the box."""
        X = self.record.train_X
        is_inside = ((self.space.to_unit(X) - 0.5).abs() <= 0.5 + 1e-6).all(-1)
        has_gap = self.record.table(outputs).isnan().any(-1) if outputs else ~is_inside
        return is_inside & self.known_feasible(X) & ~has_gap

    def safe_runs(self, goal: Goal) -> Tensor:
        """Marks the runs of `train_X` that are usable for a goal, and met its limits."""
        return self.usable_runs(goal.names) & goal.met(self.record)

    def threshold(self, columns: Sequence[int], level: float, side: float) -> Threshold:
        """Returns the threshold for the event that any of an output's `columns` is beyond a level.

        `side` is 1 for strictly above, and -1 for strictly below. The columns are the `emulator`'s.
        """
        emulator = self.emulator.select(columns)
        return strict_threshold(emulator, self.runs_of(columns), emulator.warp.level(level), side)

    def runs_of(self, columns: Sequence[int]) -> Runs:
        """Returns some columns of one output, in the runs of every fidelity that the model uses."""
        model, name = self.whole_model, self.output_of(columns[0])
        record = model.inner.record if isinstance(model, Joint) else model.record
        Y = record.table([name])[:, [j - self.surrogate.columns[name].start for j in columns]]
        # A repeat of a run says nothing of a plateau.
        distinct = [
            *{(run.x, run.outputs[name]): i for i, run in enumerate(record.successes)}.values()
        ]
        X, Y = record.train_X[distinct], Y[distinct]
        lengths = X.new_ones(len(record.space.level_features))
        lengths[self.fidelities.features] = FIDELITY_GAP
        ranges = [x for f, x in zip(record.space.fields, X.T, strict=True) if type(f) is Real]
        return Runs(
            lengths * record.space.to_unit(X),
            self.surrogate.units.select(columns).warp.cpu().to_gaussian(Y),
            lambda P: (
                lengths * record.space.to_unit(self.fidelities.rows_at(P.cpu(), self.fidelity))
            ),
            any(len(x.unique()) < len(x) / 3 for x in ranges),
        )

    @cached_property
    def avoided_share(self) -> float | None:
        """The share of the box that gets no runs. It is `None` if no run or every run failed."""
        required = self.question.required
        if not 0 < len(self.record.requiring(required).successes) < len(self.record.finished):
            return None
        chances = self.prob_failure(box_sample(self.space, SAMPLE), required)
        return (chances > self.question.most_risk).double().mean().item()

    def domain_sample(self, count: int) -> Tensor:
        """Returns about `count` feasible points of the box or the pool, the same each time."""
        pool = self.campaign.settings.pool
        for size in (count, 8 * count, 64 * count):  # More are tried if few are feasible.
            X = box_sample(self.space, size) if pool is None else self.space.rows(pool)
            X = X[spread_indices(len(X), size, X.device)]
            kept = X[self.feasible(X)]
            if len(kept) >= count / 8 or len(X) < size:
                break
        return kept if len(kept) else self.record.train_X

    # The emulator.

    @property
    def whole_model(self) -> Surrogate:
        """The model of every fidelity. It raises if no run at this fidelity has succeeded."""
        if not self.record.successes:
            raise RuntimeError(self.fidelities.why_no_model(self.fidelity))
        return self.fitter.model_of(self.whole)

    @cached_property
    def surrogate(self) -> Surrogate:
        """The model at this fidelity, of the outputs that some run has."""
        key = "surrogate", self.fidelity
        found = self.kept.get(key) or self.whole_model.at(self.fidelity)
        self.kept[key] = found if found.record is self.record else found.of(self.record)
        return self.kept[key]

    @property
    def emulator(self) -> Emulator:
        """The emulator of the outputs that some run has, in the user's units."""
        return self.surrogate.emulator

    def can_be_fitted(self) -> bool:
        """Fits the model and returns whether that worked, with a warning if it did not."""
        try:
            self.fitter.model_of(self.whole)
        except (torch.linalg.LinAlgError, ModelFittingError, TooLarge) as error:
            warn(f"The fit failed, so this step fills space: {error}")
            return False
        return True

    @property
    def model(self) -> Model:
        """The BoTorch model of every output, in the user's units."""
        for name in self.record.outputs.names:
            self.surrogate.columns_of(name)  # Without one, the others' indices would be wrong.
        return self.surrogate.in_user_units

    def predict(self, X: Tensor) -> dict[str, Prediction]:
        """Predicts each output that some run has, at `... x d` points."""
        noisy = self.campaign.settings.noisy
        if self.fidelity == self.fidelities.high:
            return self.surrogate.predict(X, noisy=noisy)
        joint, names = self.whole_model, self.record.lengths
        if isinstance(joint, Joint) and all(joint.knows(self.fidelity, name) for name in names):
            found = joint.predict(self.fidelities.rows_at(X, self.fidelity), noisy=noisy)
            return {name: found[name] for name in found if name in names}
        return self._own_model.predict(X, noisy=noisy)

    @_kept
    def _own_model(self) -> Surrogate:
        """The model of this low fidelity's runs alone, for when the joint model leaves it out."""
        return Fitter(self.fitter.device).model_of(self.campaign)

    @_kept
    def errors(self) -> dict[str, float]:
        """Each output's root mean variance over its range, where it is usable.

        It is NaN for an output that has not varied, since the model knows nothing of its scale.
        """
        if not self.knows_feasible:
            warn(f"The error is estimated over the whole box, because {NO_FEASIBLE}")
        X = self.domain_sample(SAMPLE)
        errors = {}
        for name, whole in self.surrogate.predict(X, Effort.ROUGH).items():
            works = (self._failure_map([name], False)(X) <= 0.5).numpy()
            if name in self.record.grids:
                works = works[:, None] & ~self.unreached(X, name).numpy()
            mean, sd = (own[works] if works.any() else own for own in (whole.mean, whole.sd))
            values = np.append(self.record.table([name]).numpy(), mean)
            span = np.nanmax(values) - np.nanmin(values)
            size = np.mean(sd**2) ** 0.5
            errors[name] = float(size / span) if self.record.varies(name) else math.nan
        return errors

    def error_of(self, name: str) -> float:
        """Returns an output's estimated error. That of a constant is 0, once two runs have it."""
        self.surrogate.columns_of(name)
        errors = self.errors
        if self.record.varies(name):
            return errors[name]
        return 0.0 if (~self.record.table([name])[:, 0].isnan()).sum() > 1 else math.nan
