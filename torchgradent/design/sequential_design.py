"""The ask/tell loop (Algorithm 1), which is the public interface of a campaign."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from torchgradent._checks import check_count, check_device
from torchgradent._limits import check_runs
from torchgradent._values import Level, as_number, extent
from torchgradent._warn import ExtrapolationWarning, FailingRegionWarning, warn
from torchgradent.analysis.observations import Observations
from torchgradent.analysis.posterior import check_enough
from torchgradent.campaign import cautions, rows
from torchgradent.campaign.arguments import open_campaign
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.file import dumps, loads
from torchgradent.campaign.ledger import Ledger
from torchgradent.campaign.record import Record, Run
from torchgradent.campaign.summary import describe_run
from torchgradent.design.domain import Received
from torchgradent.design.driver import driver_for
from torchgradent.design.loop import Loop
from torchgradent.design.proposal import has_reached, propose
from torchgradent.design.questions import FindFront, Optimise, question_of
from torchgradent.design.strategies.criteria import MakeCriterion
from torchgradent.design.summary import summary_of
from torchgradent.posteriors.estimates import Best
from torchgradent.posteriors.leave_one_out import LeaveOneOut
from torchgradent.posteriors.prediction import Prediction
from torchgradent.running.progress import Progress
from torchgradent.space.fields import Seed, as_given
from torchgradent.space.space import CPU
from torchgradent.storage.files import PathLike
from torchgradent.surrogate import sharp_region
from torchgradent.surrogate.door import as_fitted
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.fitter import Fitter
from torchgradent.tables.frames import to_pandas

if TYPE_CHECKING:
    import pandas

# A data frame, a list of dicts, a dict of arrays, or an `n x d` array.
Points = Any
NOT_GIVEN: Any = object()
# A design's own attributes. A subclass may add others.
PARTS = "_ledger", "_strategy", "_fitter", "_view"


class SequentialDesign:
    """Chooses a simulator's runs, keeps their record, and holds the emulator.

    Slopes are measured in the unit cube of the bounds, so a change of units changes nothing.
    When a checkpoint is resumed, an argument that is not given keeps its stored value.

    Args:
        bounds: The inputs by name: each `(lower, upper)`, an `Integer`, a `Choice`, a `Fidelity`,
            a `Seed`, a frozen SciPy distribution, or a bare value, which is a constant. Or `2 x d`
            bounds. Constants and seeds are not among the `d`.
        seed: The same seed gives the same campaign. By default, 0.
        outputs: The names of the outputs, each a number or a curve. By default, one, `"y"`.
        axes: `{curve: the name of its axis}`, for curves whose places differ from run to run. A run
            then gives both, of any length, with NaN at a gap.
        log_scale: The inputs, by name or index, and the outputs to treat on a log scale.
        noisy: Whether runs at one point differ. If so, points may repeat, and the noise is learned,
            as it varies over the box. The answers are then about the mean response.
        level: A limit, or `{output: limit}`. The runs then go to where the output crosses it.
            If inputs have distributions, they go where they narrow the probability of that.
        objective: What to maximise: an output, as `"lift"`, or a formula in outputs and inputs, as
            `"lift / drag"`. `"-drag"` minimises. Two to four, as `"lift, -drag"`, have a `front`.
            Inputs with distributions are not chosen, and the objective's mean is taken over them.
        outcome_constraints: What the best setting must meet, as `["drag <= 0.02"]`. Each side may
            be a formula. With distributions and no objective, the runs narrow the probability that
            any is broken, which `analysis.violation` gives.
        tolerances: By name, the standard deviation of the normal error with which an input can be
            set.
        reliability: How often the best setting must be safe, under distributions, tolerances and
            the emulator's doubt. It is from 0.5 to 0.99999, and by default 0.95.
        correlations: Between inputs that have distributions, as `{("load", "E"): -0.5}`. They are
            those of the normal scores, in a Gaussian copula.
        strategy: `"default"`; `"paper"`, the published algorithm and model; `"alm"`, `"mice"`,
            `"vigf"` or `"alc"`; or a function of a model and of `r x d` points that cover the
            domain, which returns an acquisition function to maximise.
        model: `"deep"`, the default, or `"stationary"`.
        threshold: The slope, in Y per side of the unit cube, from which the response counts as
            sharp, or `{output: slope}`. By default it is chosen anew at each step.
        delta: The paper's decision threshold, which only `"paper"` uses. By default, 0.75.
        num_initial: The size of the starting Latin hypercube. By default, `5 d`, or with an
            objective `2 d + 4`. With a `Fidelity`, all of it is run at the lowest fidelity.
        num_candidates: The size of each step's Latin hypercube of candidates.
        candidates: A pool of points to choose from, in place of the box.
        feasible: Is called with one point, as a simulator is, and says whether it may be run.
        checkpoint: A file that is saved after every change, and resumed if it exists.
        device: Where the model is fitted and candidates are scored. Runs stay on the CPU.

    Raises:
        ValueError: If an argument is wrong, or the checkpoint is damaged or for another problem.
        RuntimeError: If another process holds the checkpoint.

    Example:
        >>> design = tg.SequentialDesign({"T": (290, 340), "P": (1, 9)}, outputs=["ratio"])
        >>> design = design.run(lambda T, P: T / (P + 9), budget=12, progress=False)
        >>> design.predict({"T": [300, 330], "P": 6})["ratio"].mean.round().tolist()
        [20.0, 22.0]
    """

    def __init__(
        self,
        bounds: Tensor | Mapping[str, Any],
        seed: int | None = None,
        *,
        outputs: Sequence[str] | None = None,
        axes: Mapping[str, str] | None = None,
        log_scale: Sequence[str | int] | None = None,
        noisy: bool | None = None,
        level: float | Mapping[str, float] | None = None,
        objective: str | Sequence[str] | None = None,
        outcome_constraints: Sequence[str] | None = None,
        tolerances: Mapping[str, float] | None = None,
        reliability: float | None = None,
        correlations: Mapping[tuple[str, str], float] | None = None,
        strategy: str | MakeCriterion | None = None,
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
            "objective": objective,
            "outcome_constraints": outcome_constraints,
            "tolerances": tolerances,
            "reliability": reliability,
            "strategy": "custom" if callable(strategy) else strategy,
            "model": model,
            "threshold": threshold,
            "delta": delta,
            "num_initial": num_initial,
            "num_candidates": num_candidates,
            "constrained": True if feasible is not None else None,
        }
        campaign, file = open_campaign(
            bounds, outputs, axes, log_scale, candidates, correlations, settings, checkpoint
        )
        device = getattr(bounds, "device", None) if device is None else device
        fitter = _fitter(campaign, device, feasible)
        self._open(Ledger(campaign, file), strategy, fitter)

    def _open(self, ledger: Ledger, strategy: Any, fitter: Fitter) -> None:
        self._ledger = ledger
        self._strategy: MakeCriterion | None = strategy if callable(strategy) else None
        self._fitter = fitter
        self._view: FittedCampaign | None = None

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        strategy: MakeCriterion | None = None,
        feasible: Callable[..., object] | None = None,
        device: str | torch.device | None = None,
    ) -> Self:
        """Read a saved campaign. No code is run, and the file is not written to afterwards.

        Args:
            path: The campaign's file.
            strategy: The campaign's own function, if it had one and is to choose more runs. A file
                holds no functions.
            feasible: Its `feasible` function, likewise. `best` and the probabilities need it too.
            device: Where the model is fitted and candidates are scored.

        Returns:
            The design.

        Raises:
            ValueError: If the file is damaged, or from a newer version.
        """
        design = cls.__new__(cls)
        campaign = loads(Path(path).read_bytes(), Path(path))
        design._open(Ledger(campaign), strategy, _fitter(campaign, device, feasible))
        return design

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._record.space}: {self._record.tally}>"

    def __copy__(self) -> Self:
        design = type(self).__new__(type(self))
        vars(design).update(vars(self))
        design._open(copy.copy(self._ledger), self._strategy, copy.copy(self._fitter))
        return design

    def __getstate__(self) -> dict[str, Any]:
        """Stores the campaign in its file format, so that a pickle names no private class."""
        campaign, latest = self._ledger.campaign, self._fitter.latest
        return {
            "campaign": dumps(
                campaign.with_model(latest.record, latest.state) if latest else campaign
            ),
            "checkpoint": self._ledger.checkpoint_name,
            "strategy": self._strategy,
            "feasible": self._fitter.feasible,
            "device": str(self._fitter.device),
            "others": {name: value for name, value in vars(self).items() if name not in PARTS},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "campaign" not in state:
            from torchgradent._compat.pickles import upgrade_design

            return upgrade_design(self, state)
        campaign = loads(state["campaign"], Path("The pickle"))
        fitter = Fitter(torch.device(state["device"]), state["feasible"])
        vars(self).update(state["others"])
        self._open(Ledger(campaign, None, state["checkpoint"]), state["strategy"], fitter)

    @property
    def _fitted(self) -> FittedCampaign:
        """The campaign as it stands, at its high fidelity. Every answer comes from this."""
        campaign, view = self._ledger.campaign, self._view
        if view is None or view.whole is not campaign:
            view = self._view = FittedCampaign.of(campaign, question_of(campaign), self._fitter)
        return view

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
        space = self._record.space
        return {k: as_given(own) for k, own in space.inputs} | dict.fromkeys(space.seeds, Seed())

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return self._record.outputs.names

    @property
    def log_scale(self) -> tuple[str, ...]:
        """The names of the inputs and outputs that are on a log scale."""
        return self._record.log_scale

    @property
    def level(self) -> dict[str, float]:
        """The limits that the runs look for, by the name of the output."""
        return self._ledger.campaign.levels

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
        return self._record.train_X

    @property
    def train_Y(self) -> Tensor:
        """The successful runs' `n x m` outputs: a column per value of a curve, NaN if missing.

        A curve that has its own axis is on the common grid, with any part that a run lacks filled
        in.
        """
        return self._record.train_Y

    @property
    def history(self) -> dict[str, dict[int, float]]:
        """Each output's `estimate_error` at some proposals, by the number of successful runs."""
        return self._ledger.campaign.history

    def to_frame(self) -> pandas.DataFrame:
        """Tabulate the runs.

        Returns:
            A row for each of `runs`: inputs, outputs, `status`, `reason`, and what else was told.

        Raises:
            ImportError: If pandas is not installed.
        """
        return to_pandas(*rows.table_of(self._record))

    def to_csv(self, path: PathLike, output: str | None = None) -> None:
        """Write the runs as the command line reads them.

        Args:
            path: The file, which is replaced.
            output: Another name for a lone output.

        Raises:
            ValueError: If the path is that of the checkpoint.
        """
        self._ledger.to_csv(Path(path), output)

    def save(self, path: PathLike) -> None:
        """Write the whole campaign, with the model last used, to one JSON file, atomically.

        Args:
            path: The file, which is replaced.

        Raises:
            RuntimeError: If another process holds it as its checkpoint.
        """
        latest = self._fitter.latest
        self._ledger.save(Path(path), (latest.record, latest.state) if latest else None)

    # The loop.

    def ask(self, q: int = 1) -> Tensor:
        """Choose the next runs. They are pending until they are told.

        Args:
            q: How many.

        Returns:
            `q x d` points, in the user's units, with a choice as its code. They have no column for
            a `Seed`, which `suggest` gives.

        Raises:
            ValueError: If there are not so many points left to run.
        """
        return self._record.space.rows([run.x for run in self._propose(check_count(q, "q"))])

    def _propose(self, q: int, received: Received = None, most: float = math.inf) -> Sequence[Run]:
        with self._ledger.proposing:
            return propose(self._ledger, self._fitted, self._strategy, q, received, most)

    def suggest(self, q: int = 1) -> list[dict[str, Level]]:
        """Choose the next runs, as `ask` does.

        Args:
            q: How many.

        Returns:
            A dict of plain values for each, with any constants and seeds, for `simulator(**row)`.
        """
        X = self.ask(q)
        return list(map(self._record.arguments, self._record.pending_at(X)))

    def tell(self, X: Points, Y: Any = NOT_GIVEN, *, replace: bool = False) -> None:
        """Record finished runs, asked for or not, in any order. On an error, none is recorded.

        A point that a text file has rounded still answers its pending run. An output of NaN,
        infinity or `None` is missing, and a run with every output missing has failed.

        Args:
            X: Alone, dicts or a data frame with inputs and outputs by name. Other keys are
                recorded. A frame from `to_frame`, or another design, keeps its statuses.
                With `Y`, `q` points.
            Y: Their `q` results: numbers, dicts, or rows in the order of `outputs`.
            replace: Whether a row at the inputs of a finished run takes its place, and its index.
                Otherwise both are kept.

        Raises:
            ValueError: If a row is malformed. The message names it. Or if `replace` is given in a
                noisy campaign, where a repeat is a new run.
        """
        if Y is NOT_GIVEN and isinstance(X, SequentialDesign):
            read = partial(rows.carried_over, other=X._record)
        elif Y is NOT_GIVEN:
            read = partial(rows.runs_from_rows, rows=X)
        else:
            read = partial(rows.runs_from_arrays, X=X, Y=Y)
        self._ledger.tell(read, replace)

    def observe(
        self,
        observations: Any,
        sd: Any = None,
        *,
        discrepancy: float | Mapping[str, float] | None = None,
    ) -> None:
        """Make a calibration the campaign's question, so that later runs go where its posterior is.

        `analysis.calibrate(design)` then gives that posterior. The measurements are saved with the
        campaign, and replace any that it had. It need have no runs yet.

        Args:
            observations: Rows with the known inputs and the measured outputs, as for
                `analysis.calibrate`. An empty list ends the calibration.
            sd: The standard deviation of their errors, likewise. By default, it is learned.
            discrepancy: How wrong the solver may be, as a share of its value, likewise.

        Raises:
            ValueError: If a name or a value is wrong, or the campaign has another goal.
        """
        if isinstance(observations, list) and not observations:
            return self._ledger.observe(None)
        record = self._fitted.record
        given = Observations.parse(record, observations, sd, discrepancy)
        check_enough(given, record.space.dim - len(given.known))
        self._ledger.observe(given.arguments)

    def remove(self, indices: int | Iterable[int]) -> None:
        """Take runs out of the record, whatever their status. Later runs get lower indices.

        Args:
            indices: Their places in `runs`.

        Raises:
            ValueError: If there is no such run. None is then removed.
        """
        self._ledger.remove(indices)

    def cancel(self, index: int) -> None:
        """Drop a pending run, as if it had never been asked for.

        Args:
            index: Its place in `runs`.

        Raises:
            ValueError: If that run is not pending.
        """
        self._ledger.cancel(index)

    def mark_failed(self, index: int | Iterable[int]) -> None:
        """Take a run's outputs out of the model, or give up on it if it is pending.

        Args:
            index: Its place in `runs`, or the places of several.
        """
        self._ledger.mark_failed(index)

    def run(
        self,
        simulator: Callable[..., Any],
        budget: float,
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
            budget: The number of runs, with those already on record. With a `Fidelity` it is their
                cost, in high-fidelity runs, and the campaign stops short of exceeding it.
            executor: Where to run it. By default, here.
            workers: How many runs to keep going on the executor. By default, its size.
            callback: Called with the design and the run after each one is recorded.
            target_error: Stop early once every output's `estimate_error` is this low. It is not
                tested before there are twice `num_initial` successful runs, nor until they cover
                the box.
            timeout: The seconds, from its start, after which a run has failed. A `Command` is
                killed. A function is left to run, and a late result replaces the failure.
            progress: Whether to show progress, on standard error.

        Returns:
            This design.

        Raises:
            RuntimeError: If the simulator cannot be run, keeps failing, or gives a result that
                cannot be used. Whatever has finished is on record.
        """
        fidelities = self._record.space.fidelities
        if not fidelities.is_a_cost(budget):
            check_count(budget, "budget", 0)
        check_runs(math.ceil(budget))
        driver = driver_for(
            simulator, self._ledger, isinstance(executor, ThreadPoolExecutor | None)
        )
        for name, value in (("target_error", target_error), ("timeout", timeout)):
            if value is not None and not 0 < as_number(value) < math.inf:
                raise ValueError(f"Expected a positive `{name}`, but got {value}.")

        def after_each(run: Run) -> bool:
            bar.advance(describe_run(self._record, run), fidelities.cost([run.x]))
            if callback is not None:
                callback(self, run)
            return not is_done()

        def ask(most: float) -> Run:
            if not driver.rounds and most >= 1:
                X = self.ask()
                return self._record.pending_at(X)[0]
            return self._propose(1, driver.received, most)[0]

        def how_it_stands() -> str:
            fitted = self._fitted
            return fitted.question.progress(fitted)

        def is_done() -> bool:
            return has_reached(self._fitted, target_error)

        if recovered := list(driver.recovered(self._record)):
            self._ledger.change(lambda record: record.with_results(recovered, exact=True))
        goal, done = 0 if is_done() else budget, self._record.spent
        loop = Loop(self._ledger, ask, driver, goal, executor, workers, timeout)
        with Progress(max(budget, done), done, progress, how_it_stands) as bar:
            loop.run(after_each)
        for message in cautions.about_levels(self._fitted.record, self.level):
            warn(message)
        return self

    # The results.

    @property
    def model(self) -> Model:
        """The emulator of every successful run, in the user's units, with `train_Y`'s outputs."""
        fitted = self._fitted
        _ = fitted.model  # This raises if some output has no model.
        return fitted.whole_model.in_user_units

    def predict(self, points: Points) -> dict[str, Prediction]:
        """Predict the response, which for a noisy simulator is the mean over many runs.

        Args:
            points: `n` points, in the user's units: a table, dicts, or an `n x d` array. They are
                at the high fidelity, unless they name another value of a `Fidelity`.

        Returns:
            By name, each output that some run has: its `mean`, `sd`, `lower` and `upper`, and its
            `noise`, which is the sd of one more run. Each is an array of `n` values, or `n x k` for
            a curve. A curve in `axes` has its `k` places as `axis`.

        Raises:
            RuntimeError: If no run has succeeded yet, or none at the fidelity that is asked about.
        """
        X = self._points(points)
        parts = [(marks, own.predict(part)) for marks, own, part in self._fitted.split(X)]

        for _, own, part in self._fitted.split(X):
            _warn_of_unusable(own, part)

        def merged(*pieces: np.ndarray) -> np.ndarray:
            whole = np.empty((*X.shape[:-1], *pieces[0].shape[1:]))
            for (marks, _), piece in zip(parts, pieces, strict=True):
                whole[marks.numpy()] = piece
            return whole

        def joined(own: list[Prediction]) -> Prediction:
            mean, sd, lower, upper, noise = map(merged, *((*p._response, p.noise) for p in own))
            return Prediction(mean, sd, lower, upper, noise, own[0].axis)

        return {
            name: joined([part[name] for _, part in parts])
            for name in parts[0][1]
            if all(name in part for _, part in parts)
        }

    def best(self) -> Best:
        """Give the best setting that has been found for the `objective`.

        If nothing is uncertain, it is the best run that met the constraints. With noise, it is the
        run that the emulator thinks best. With tolerances or distributions, it has the best mean
        objective of the settings that are safe with the probability `reliability`, and need not
        have been run.

        Returns:
            Its chosen `inputs`, as `suggest` gives them; its `outputs` by name, each with `mean`,
            `sd`, `lower` and `upper`; its `objectives`, by their text; and `prob_feasible`, the
            probability that it is safe.

        Raises:
            ValueError: If the campaign has no objective, or several.
            RuntimeError: If no setting is known to meet the constraints, or the campaign was
                loaded without its `feasible` function.
        """
        if FindFront.is_asked(self._ledger.campaign):
            raise ValueError(
                "This campaign has several objectives, so no setting is the best. Use `front()`."
            )
        return self.front()[0]

    def front(self) -> list[Best]:
        """Give the Pareto front: the safe settings that no other beats in every objective.

        They are runs, or the emulator's settings, as for `best`.

        Returns:
            What `best` returns for each, in order of the first objective, from its best value.

        Raises:
            ValueError: If the campaign has no objective.
            RuntimeError: As for `best`.
        """
        fitted = self._fitted
        return Optimise(fitted.whole).answer(fitted)

    def estimate_error(self, output: str | None = None) -> float:
        """Estimate the emulator's error, from its own variance, where runs can give the output.

        It is a mean under the inputs' distributions, and knows nothing of a cliff that no run has
        crossed.

        Args:
            output: A name. By default, the worst of the outputs that have a signal.

        Returns:
            The root mean square error, as a fraction of the output's range. It is 0 for an output
            that has been constant, and NaN until two runs have it.
        """
        fitted = self._fitted
        names = self.outputs if output is None else [self._one(output)]
        errors = {name: fitted.error_of(name) for name in names}
        worst_of = fitted.record.served if output is None else ()
        return max(errors[name] for name in worst_of or names[:1])

    def prob_failure(self, points: Points) -> np.ndarray:
        """Map where the simulator fails, from where it has and hasn't.

        Args:
            points: `n` points, as for `predict`.

        Returns:
            The `n` probabilities that a run fails.
        """
        X = self._points(points)
        chances = X.new_empty(X.shape[:-1])
        for marks, fitted, part in self._fitted.split(X):
            chances[marks] = fitted.prob_failure(part)
        return chances.numpy()

    def _points(self, points: Points) -> Tensor:
        reader = self._record.space.point_reader
        return torch.atleast_2d(reader.read(points, "points", CPU).detach())

    @property
    def threshold(self) -> Any:
        """The slope, in Y per side of the unit cube, at which `prob_sharp` draws its map.

        With several outputs, it is a dict of them.
        """
        slopes = {name: sharp_region.map_threshold(self._fitted, name) for name in self.outputs}
        return slopes if len(slopes) > 1 else slopes[self.outputs[0]]

    def prob_sharp(
        self, X: Points, threshold: float | None = None, *, output: str | None = None
    ) -> Tensor:
        """Map the sharp region.

        Args:
            X: `... x d` points, in any form that `predict` takes.
            threshold: A slope, in Y per side of the unit cube. By default, the design's own.
            output: A name, if there are several. A curve is as sharp as its sharpest value.

        Returns:
            The probability that the slope is at least the threshold: `...`.
        """
        name, fitted = self._one(output), self._fitted
        X = fitted.read_points(X, "X")
        slope = sharp_region.map_threshold(fitted, name) if threshold is None else threshold
        return sharp_region.prob_sharp(fitted.surrogate, name, X, slope)

    def leave_one_out(self, output: str | None = None) -> LeaveOneOut:
        """Predict each successful high-fidelity run from the others, without refitting.

        Args:
            output: A name. By default, all the outputs.

        Returns:
            The observed outputs, and their predicted means and variances, in the user's units.
        """
        names = [*self.outputs] if output is None else [self._one(output)]
        return self._fitted.surrogate.leave_one_out(names)

    def summary(self) -> str:
        """Describe the state of the campaign.

        Returns:
            A few lines to print: the inputs, the runs, each output's range and estimated error,
            and the answer so far to the campaign's question.
        """
        return "\n".join(summary_of(self._fitted))

    def _one(self, output: str | None) -> str:
        if output is None and len(self.outputs) == 1:
            return self.outputs[0]
        if output not in self.outputs:
            raise ValueError(
                f"Expected `output=` to name one of the outputs {list(self.outputs)}, but got "
                f"{output!r}."
            )
        return output


def _warn_of_unusable(fitted: FittedCampaign, X: Tensor) -> None:
    """Warns of the points that are outside the box, or where a run may fail or lack an output."""
    for message in cautions.about_points(fitted.space, X):
        warn(message, ExtrapolationWarning)
    gaps = [name for name, own in fitted.record.gaps.items() if own]
    if count := int(fitted.failing(X, gaps).sum()) if len(X) else 0:
        missing = f", or is missing some of {gaps!r:.200}," * bool(gaps)
        warn(
            f"The simulator probably fails{missing} at {count:,} of these {len(X):,} points. The "
            "emulator cannot speak for them.",
            FailingRegionWarning,
        )
    for name in fitted.record.grids.keys() & fitted.record.lengths.keys():
        if len(X) and (marks := fitted.unreached(X.flatten(0, -2), name)).any():
            places = np.array(fitted.record.grids[name].places)[marks.any(0).numpy()]
            warn(
                f"Runs near {int(marks.any(1).sum()):,} of these {len(marks):,} points do not "
                f"cover all of the axis of {name!r}. Some of its values where "
                f"{fitted.record.outputs.axis_of[name]} is {extent(places[0], places[-1], 4)} are "
                "extrapolated from other runs, with wider error bars.",
                ExtrapolationWarning,
            )


def _fitter(campaign: Campaign, device: Any, feasible: Any) -> Fitter:
    """Checks the device, and that `feasible` can be called, before anything is written."""
    fitter = Fitter(check_device(CPU if device is None else device), feasible)
    fitter.feasibility(campaign.record.space)
    return fitter


as_fitted.register(SequentialDesign, lambda design: design._fitted)
