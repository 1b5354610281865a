"""The ask/tell loop (Algorithm 1): the front of a campaign."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from botorch.models.model import Model
from torch import Tensor

from torchgradent._checks import as_points, check_count, to_float64
from torchgradent._fields import Level, as_given, as_number
from torchgradent._limits import check_runs
from torchgradent._warn import warn
from torchgradent.design import (
    accuracy,
    campaign_file,
    cautions,
    failures,
    rows,
    sharp_region,
    surrogate,
)
from torchgradent.design.arguments import open_campaign
from torchgradent.design.campaign import Campaign
from torchgradent.design.domain import Allowed, Domain
from torchgradent.design.driver import driver_for
from torchgradent.design.ledger import Ledger
from torchgradent.design.loop import Loop
from torchgradent.design.proposal import Step, Strategy
from torchgradent.design.record import Record, Run
from torchgradent.design.space import CPU, Point
from torchgradent.design.summary import describe_run, summarise
from torchgradent.design.surrogate import Surrogate
from torchgradent.posteriors.leave_one_out import LeaveOneOut
from torchgradent.posteriors.prediction import Prediction
from torchgradent.running.calls import Call, takes_names
from torchgradent.running.progress import Progress
from torchgradent.storage.files import PathLike
from torchgradent.tables.frames import to_pandas

if TYPE_CHECKING:
    import pandas

# A data frame, a list of dicts, a dict of arrays, or an `n x d` array.
Points = Any
NOT_GIVEN: Any = object()
NO_FEASIBLE = (
    "this campaign has a `feasible` function, which its file does not hold. Pass it to `load`."
)


class SequentialDesign:
    """Chooses a simulator's runs, keeps their record, and holds the emulator.

    Slopes are measured in the unit cube of the bounds, so a change of units changes nothing.
    When a checkpoint is resumed, an argument that is not given keeps its stored value.

    Args:
        bounds: The inputs by name: each `(lower, upper)`, an `Integer`, a `Choice`, or a bare
            value, which is a constant. Or `2 x d` bounds. Constants are not among the `d`.
        seed: The same seed gives the same campaign. By default, 0.
        outputs: The names of the outputs, each a number or a curve. By default, one, `"y"`.
        log_scale: The inputs, by name or index, and the outputs to treat on a log scale.
        noisy: Whether runs at one point differ. If so the noise is learned, and points may repeat.
        level: A limit, or `{output: limit}`. The runs then go to where the output crosses it.
        strategy: `"default"`; `"paper"`, the published algorithm and model; `"alm"`, `"mice"`,
            `"vigf"` or `"alc"`; or a function of a model and of `r x d` points that cover the
            domain, which returns an acquisition function to maximise.
        model: `"deep"`, the default, or `"stationary"`.
        threshold: The slope, in Y per side of the unit cube, from which the response counts as
            sharp, or `{output: slope}`. By default it is chosen anew at each step.
        delta: The paper's decision threshold, which only `"paper"` uses. By default, 0.75.
        num_initial: The size of the starting Latin hypercube. By default, `5 d`.
        num_candidates: The size of each step's Latin hypercube of candidates.
        candidates: A pool of points to choose from, in place of the box.
        feasible: Is called with one point, as a simulator is, and says whether it may be run.
        checkpoint: A file that is saved after every change, and resumed if it exists.
        device: Where the model is fitted and candidates are scored. Runs stay on the CPU.

    Example:
        >>> design = SequentialDesign({"T": (290, 340), "P": (7.6e6, 12e6)}, outputs=["density"])
        >>> design.run(simulator, budget=60).predict({"T": [300, 310], "P": 9e6})["density"].mean
    """

    _estimated: tuple[tuple[Run, ...], dict[str, float]] | None = None
    _said: frozenset[str] = frozenset()

    def __init__(
        self,
        bounds: Tensor | Mapping[str, Any],
        seed: int | None = None,
        *,
        outputs: Sequence[str] | None = None,
        log_scale: Sequence[str | int] | None = None,
        noisy: bool | None = None,
        level: float | Mapping[str, float] | None = None,
        strategy: str | Strategy | None = None,
        model: str | None = None,
        threshold: float | Mapping[str, float] | None = None,
        delta: float | None = None,
        num_initial: int | None = None,
        num_candidates: int | None = None,
        candidates: Points | None = None,
        feasible: Callable[..., object] | None = None,
        checkpoint: PathLike | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        settings = {
            "seed": seed,
            "noisy": noisy,
            "level": level,
            "strategy": "custom" if callable(strategy) else strategy,
            "model": model,
            "threshold": threshold,
            "delta": delta,
            "num_initial": num_initial,
            "num_candidates": num_candidates,
            "constrained": True if feasible is not None else None,
        }
        campaign, file = open_campaign(bounds, outputs, log_scale, candidates, settings, checkpoint)
        self._configure(campaign, strategy, feasible, device or getattr(bounds, "device", None))
        self._ledger = Ledger(campaign, file)

    def _configure(self, campaign: Campaign, strategy: Any, feasible: Any, device: Any) -> None:
        if feasible is not None:
            takes_names(feasible, list(dict(campaign.record.space.inputs)), "feasible")
        self._strategy: Strategy | None = strategy if callable(strategy) else None
        self._feasible = feasible
        self._device = to_float64(torch.zeros(0, device=CPU), torch.device(device or CPU)).device
        self._fitted: Surrogate | None = None

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        strategy: Strategy | None = None,
        feasible: Callable[..., object] | None = None,
        device: str | torch.device | None = None,
    ) -> Self:
        """Read a saved campaign. No code is run, and the file is not written to afterwards.

        A file holds no functions. If the campaign had its own `strategy` or `feasible`, give
        them again in order to go on with it.
        """
        campaign = campaign_file.loads(Path(path).read_bytes(), Path(path))
        design = cls.__new__(cls)
        design._configure(campaign, strategy, feasible, device)
        design._ledger = Ledger(campaign)
        return design

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._record.space}: {self._record.tally}>"

    def __copy__(self) -> Self:
        design = type(self).__new__(type(self))
        vars(design).update(vars(self), _ledger=copy.copy(self._ledger))
        return design

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_campaign" in state:  # As version 0.1 pickled it.
            campaign, fitted, _, _ = map(
                state.pop, ("_campaign", "_fitted", "_checkpoint", "_mutex")
            )
            state["_ledger"], state["_fitted"] = Ledger(campaign), None
            if fitted is not None:
                record = campaign.record.with_runs(fitted[0])
                state["_fitted"] = Surrogate.adopting(record, fitted[1], state["_device"])
        vars(self).update(state)

    # The record.

    @property
    def _record(self) -> Record:
        return self._ledger.record

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the `d` inputs that vary: x0, x1, ... if the bounds had none."""
        return self._record.space.names

    @property
    def inputs(self) -> dict[str, Any]:
        """Every input, as `bounds` gives it by name."""
        return {name: as_given(field) for name, field in self._record.space.inputs}

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return self._record.outputs.names

    @property
    def log_scale(self) -> tuple[str, ...]:
        """The names of the inputs and outputs that are on a log scale."""
        fields = self._record.space.gate.fields
        return *(name for name, field in fields.items() if field.log), *self._record.outputs.log

    @property
    def level(self) -> dict[str, float]:
        """The limits that the runs look for, by the name of the output."""
        return self._ledger.campaign.settings.levels(self.outputs)

    @property
    def bounds(self) -> Tensor:
        """`2 x d` bounds."""
        return self._record.space.bounds

    @property
    def runs(self) -> tuple[Run, ...]:
        """The finished runs in the order told, then the pending ones."""
        return self._record.runs

    @property
    def train_X(self) -> Tensor:
        """The `n x d` inputs of the successful runs."""
        return self._record.inputs("ok")

    @property
    def train_Y(self) -> Tensor:
        """Their `n x m` outputs, with a column for each value of a curve, and NaN for a gap."""
        return self._record.table(self.outputs)

    @property
    def history(self) -> dict[str, dict[int, float]]:
        """Each output's `estimate_error` at some proposals, by the number of successful runs."""
        entries = self._ledger.campaign.errors
        return {
            name: {entry[0]: entry[j] for entry in entries if entry[j] is not None}
            for j, name in enumerate(self.outputs, 1)
        }

    def to_frame(self) -> pandas.DataFrame:
        """A row for each of `runs`: inputs, outputs, `status`, `reason`, and what else was told."""
        return to_pandas(*rows.table_of(self._record))

    def to_csv(self, path: PathLike, output: str | None = None) -> None:
        """Write the runs as the command line reads them. `output` renames a lone output."""
        self._ledger.to_csv(Path(path), output)

    def save(self, path: PathLike) -> None:
        """Write the whole campaign, with the model last used, to one JSON file, atomically."""
        fitted = self._fitted
        self._ledger.save(Path(path), None if fitted is None else (fitted.record, fitted.state))

    # The loop.

    def ask(self, q: int = 1) -> Tensor:
        """The next `q x d` points to run. They are pending until they are told."""
        with self._ledger.proposing:
            return self._ask(check_count(q, "q"), None)

    def _ask(self, q: int, received: Callable[[Point], Point] | None) -> Tensor:
        campaign = self._ledger.campaign
        check_runs(len(self.runs) + q)
        for needed, given, name in (
            (campaign.settings.strategy == "custom", self._strategy, "strategy"),
            (campaign.settings.constrained, self._feasible, "feasible"),
        ):
            if needed and given is None:
                raise ValueError(f"This campaign has its own `{name}` function. Pass it again.")
        step, learned = (
            Step(campaign, q, Domain(campaign, self._allowed(), received)),
            dict[str, Any](),
        )
        if (fitted := self._try_fit(campaign) if step.needs_model else None) is None:
            X = step.fill_space()
        else:
            learned = {"model_state": fitted.state, "latest_state": None}
            if campaign.error_is_due:
                learned["errors"] = campaign.errors_with(self._errors(campaign))
            X, learned["last_threshold"] = step.propose(fitted, self._strategy)
        self._ledger.propose(X, learned, campaign.record)
        return X

    def suggest(self, q: int = 1) -> list[dict[str, Level]]:
        """`ask`, as dicts of plain values with the constants, ready for `simulator(**row)`."""
        return list(map(self._record.space.named, self.ask(q).tolist()))

    def tell(self, X: Points, Y: Any = NOT_GIVEN) -> None:
        """Record finished runs, asked for or not, in any order. On an error, none is recorded.

        A point that a text file has rounded still answers its pending run. An output of NaN,
        infinity or `None` is lacking, and a run that lacks them all has failed.

        Args:
            X: Alone, dicts or a data frame with inputs and outputs by name. Other keys are
                recorded. A frame from `to_frame`, or another design, keeps its statuses.
                With `Y`, `q` points.
            Y: Their `q` results: numbers, dicts, or rows in the order of `outputs`.
        """
        if Y is NOT_GIVEN and isinstance(X, SequentialDesign):
            self._ledger.tell(partial(rows.carried_over, other=X._record))
        elif Y is NOT_GIVEN:
            self._ledger.tell(partial(rows.runs_from_rows, rows=X))
        else:
            self._ledger.tell(partial(rows.runs_from_arrays, X=X, Y=Y))

    def cancel(self, index: int) -> None:
        """Drop `runs[index]`, which is pending, as if it had never been asked for."""
        self._ledger.cancel(index)

    def mark_failed(self, index: int) -> None:
        """Take the outputs of `runs[index]` out of the model, or give up on it if it is pending."""
        self._ledger.mark_failed(index)

    def run(
        self,
        simulator: Callable[..., Any],
        budget: int,
        *,
        executor: Executor | None = None,
        workers: int | None = None,
        callback: Callable[[SequentialDesign, Run], object] | None = None,
        target_error: float | None = None,
        timeout: float | None = None,
        progress: bool = True,
    ) -> Self:
        """Run the simulator, on any pending points first, until `budget` runs have finished.

        Args:
            simulator: If its parameters name all the inputs, two or more, or it takes only
                `**kwargs`, it is called by name. Any other takes a float64 tensor of `d` values.
                It returns a number, a dict, or a sequence in the order of `outputs`. If it raises,
                or returns NaN, infinity or `None`, the run has failed, and counts as finished.
            budget: The number of runs, with those already on record.
            executor: Where to run it. By default, here.
            workers: How many runs to keep going on the executor. By default, its size.
            callback: Called with the design and the run after each one is recorded.
            target_error: Stop early once every output's `estimate_error` is this low. It is not
                tested before there are twice `num_initial` successful runs, nor until they cover
                the box.
            timeout: The seconds, from its start, after which a run has failed. A `Command` is
                killed. A function is left to run, and a late result replaces the failure.
            progress: Whether to show progress, on standard error.
        """
        check_runs(check_count(budget, "budget", 0))
        driver = driver_for(
            simulator, self._record, isinstance(executor, ThreadPoolExecutor | None)
        )
        for name, value in (("target_error", target_error), ("timeout", timeout)):
            if value is not None and not 0 < as_number(value) < math.inf:
                raise ValueError(f"Expected a positive `{name}`, but got {value}.")

        def after_each(run: Run) -> bool:
            bar.advance(describe_run(self._record, run), self._ledger.campaign.latest_error)
            if callback is not None:
                callback(self, run)
            return not self._has_reached(target_error)

        def ask() -> Point:
            if not driver.rounds:
                return tuple(self.ask()[0].tolist())
            with self._ledger.proposing:
                return tuple(self._ask(1, driver.received)[0].tolist())

        if recovered := list(driver.recovered(self._record)):
            self._ledger.change(lambda record: record.with_results(recovered, exact=True))
        goal, done = 0 if self._has_reached(target_error) else budget, len(self._record.finished)
        loop = Loop(self._ledger, ask, driver, goal, executor, workers, timeout)
        with Progress(max(budget, done), done, progress) as bar:
            loop.run(after_each)
        for message in cautions.about_levels(self._record, self.level):
            warn(message)
        return self

    def _allowed(self) -> Allowed | None:
        if self._feasible is None:
            return None
        space, feasible = self._record.space, self._feasible
        by_name = takes_names(feasible, list(dict(space.inputs)), "feasible")
        return lambda x: bool(Call(feasible, space.named(x) if by_name else x)())

    def _has_reached(self, target_error: float | None) -> bool:
        campaign = self._ledger.campaign
        record, least = campaign.record, 2 * campaign.settings.initial(campaign.record.space)
        if target_error is None or len(record.successes) < least or not record.informative:
            return False
        if len(record.lengths) < len(self.outputs) or self._try_fit(campaign) is None:
            return False
        errors = self._errors(campaign)
        reached = max(errors[name] for name in record.served) <= target_error
        return (
            reached and Step(campaign, 1, Domain(campaign, self._allowed())).runs_cover_the_domain()
        )

    # The results.

    @property
    def model(self) -> Model:
        """The emulator of every successful run, in the user's units, with `train_Y`'s outputs."""
        fitted = self._fit()
        for name in self.outputs:
            fitted.columns_of(name)  # Without one, the indices of the others would be wrong.
        return fitted.in_user_units

    def predict(self, points: Points) -> dict[str, Prediction]:
        """Each output that some run has, by name: its `mean`, `sd`, `lower` and `upper`."""
        X = self._points(points, "points")
        return self._fit().predict(X)

    def estimate_error(self, output: str | None = None) -> float:
        """The root mean square error over the box, as a share of the output's range.

        It is the emulator's own view, where runs are feasible and work, and knows nothing of a
        cliff that no run has crossed. With no name, it is that of the worst output that has a
        signal. It is 0 for an output that has been constant, and NaN until two runs have it.
        """
        campaign = self._ledger.campaign
        names = self.outputs if output is None else [self._one(output)]
        for name in names:
            self._fit(campaign).columns_of(name)
        errors, record = self._errors(campaign), campaign.record
        if output is None and record.served:
            return max(errors[name] for name in record.served)
        if record.varies(names[0]):
            return errors[names[0]]
        return 0.0 if (~record.table(names[:1])[:, 0].isnan()).sum() > 1 else math.nan

    def _errors(self, campaign: Campaign) -> dict[str, float]:
        """Of this campaign, though another thread may have told a result since."""
        if self._estimated is None or self._estimated[0] != campaign.record.finished:
            if campaign.settings.constrained and self._feasible is None:
                warn(f"The error is estimated over the whole box, because {NO_FEASIBLE}")
            X = Domain(campaign, self._allowed()).whole(accuracy.SAMPLE)
            errors = accuracy.estimated_errors(self._fit(campaign), campaign.record, X)
            self._estimated = campaign.record.finished, errors
        return self._estimated[1]

    def prob_failure(self, points: Points) -> np.ndarray:
        """The probability that the simulator fails at each point, from where it has and hasn't."""
        return failures.prob_failure(self._record, self._points(points, "points")).numpy()

    def _points(self, points: Points, argument: str) -> Tensor:
        return torch.atleast_2d(as_points(points, argument, self._record.space.gate, CPU).detach())

    @property
    def threshold(self) -> Any:
        """The slope, in Y per side of the unit cube, at which `prob_sharp` draws its map.

        With several outputs, it is a dict of them.
        """
        slopes = {name: self._threshold(name) for name in self.outputs}
        return slopes if len(slopes) > 1 else slopes[self.outputs[0]]

    def _threshold(self, name: str) -> float:
        fixed = self._ledger.campaign.settings.threshold_of(name)
        return fixed or sharp_region.map_threshold(self._fit(), name)

    def prob_sharp(
        self, X: Points, threshold: float | None = None, *, output: str | None = None
    ) -> Tensor:
        """The probability that the slope at `... x d` points is at least the threshold: `...`.

        For a curve, it is that of the value most likely to be sharp there.
        """
        name, X = self._one(output), as_points(X, "X", self._record.space.gate, self._device)
        level = self._threshold(name) if threshold is None else threshold
        return sharp_region.prob_sharp(self._fit(), name, X, level)

    def leave_one_out(self, output: str | None = None) -> LeaveOneOut:
        """Each successful run as the others predict it, for one output or by default for all."""
        return self._fit().leave_one_out([*self.outputs] if output is None else [self._one(output)])

    def summary(self) -> str:
        """A few lines on the state of the campaign, to print."""
        campaign = self._ledger.campaign
        fitted = self._try_fit(campaign) if campaign.record.informative else None
        return summarise(campaign.record, self._errors(campaign) if fitted else {}, self.level)

    def _one(self, output: str | None) -> str:
        if output is None and len(self.outputs) == 1:
            return self.outputs[0]
        if output not in self.outputs:
            raise ValueError(
                f"Expected `output=` to name one of the outputs {list(self.outputs)}, but got "
                f"{output!r}."
            )
        return output

    def _fit(self, campaign: Campaign | None = None) -> Surrogate:
        """Reading the model leaves the campaign as it was: only `ask` stores what was learned."""
        campaign = campaign or self._ledger.campaign
        if not campaign.record.successes:
            raise RuntimeError(
                "There is no model yet, because no run has succeeded. Call `run`, or `ask` and "
                "`tell`, first."
            )
        if self._fitted is None or self._fitted.record.successes != campaign.record.successes:
            self._fitted = surrogate.fit_surrogate(campaign, self._device, self._fitted)
            for message in cautions.about_signal(campaign.record):
                if message not in self._said:
                    self._said = self._said | {message}
                    warn(message)
        return self._fitted

    def _try_fit(self, campaign: Campaign) -> Surrogate | None:
        try:
            return self._fit(campaign)
        except (torch.linalg.LinAlgError, ModelFittingError, surrogate.TooLarge) as error:
            warn(f"The fit failed, so this step fills space: {error}")
            return None


def feasible_marks(design: SequentialDesign, X: Tensor) -> Tensor | None:
    """Marks those of `... x d` points that may be run. It is `None` if that cannot be known."""
    if (allowed := design._allowed()) is None:
        is_lost = design._ledger.campaign.settings.constrained
        return None if is_lost else torch.ones_like(X[..., 0], dtype=torch.bool)
    marks = [allowed(tuple(x)) for x in X.reshape(-1, X.shape[-1]).tolist()]
    return torch.tensor(marks, dtype=torch.bool, device=X.device).view(X.shape[:-1])


def tell_new(design: SequentialDesign, table: Points) -> int:
    """Tell the rows that are not on record yet, and say how many they are."""
    return design._ledger.tell_new(partial(rows.runs_from_rows, rows=table))


def share_checkpoint(design: SequentialDesign, original: SequentialDesign) -> None:
    """Let a copy write the checkpoint in the place of its original."""
    design._ledger.share_checkpoint(original._ledger)
