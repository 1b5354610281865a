"""The ask/tell loop (Algorithm 1)."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import torch
from botorch.exceptions import ModelFittingError
from botorch.models.model import Model
from torch import Tensor
from tqdm.auto import tqdm

from torchgradent._checks import check_count, to_float64
from torchgradent._limits import check_runs
from torchgradent.design import surrogate
from torchgradent.design.campaign import Campaign
from torchgradent.design.execution import Runner, Simulator
from torchgradent.design.ledger import Ledger, PathLike
from torchgradent.design.proposal import RIVALS, Feasible, Step, Strategy
from torchgradent.design.record import Record, Run
from torchgradent.design.settings import Settings
from torchgradent.design.sharp_region import map_threshold, unit_gradient
from torchgradent.design.space import Space
from torchgradent.models.log_inputs import LogInputs
from torchgradent.posteriors.leave_one_out import LeaveOneOut
from torchgradent.storage.files import Checkpoint


class SequentialDesign(Ledger):
    """Chooses a simulator's runs, keeps their record, and holds the emulator.

    Slopes are measured in the unit cube of the bounds, so a change of units changes nothing.
    When a checkpoint is resumed, an argument that is not given keeps its stored value.

    Args:
        bounds: `2 x d`, or `{name: (lower, upper)}`.
        seed: The same seed gives the same campaign. By default, 0.
        strategy: `"default"`; `"paper"`, the published algorithm and model; `"alm"`, `"mice"`,
            `"vigf"` or `"alc"`; or a function of a model and of `r x d` points that cover the
            domain, which returns an acquisition function to maximise.
        model: `"deep"`, the default, or `"stationary"`.
        threshold: The slope, in Y per side of the unit cube, from which the response counts as
            sharp. By default it is chosen anew at each step.
        delta: The paper's decision threshold, which only `"paper"` uses. By default, 0.75.
        num_initial: The size of the starting Latin hypercube. By default, `5 d`.
        num_candidates: The size of each step's Latin hypercube of candidates.
        candidates: An `m x d` pool to choose from, without repeats, in place of the box.
        feasible: Takes one point of `d` values, and says whether it may be run.
        log_scale: The names or indices of the inputs to treat on a log scale.
        checkpoint: A file that is saved after every change, and resumed if it exists.
        device: Where the model is fitted and candidates are scored. Runs stay on the CPU.

    Example:
        >>> design = SequentialDesign({"T": (290, 340), "P": (7.6e6, 12e6)}, seed=0)
        >>> design.run(simulator, budget=60).model.posterior(X).mean
    """

    def __init__(
        self,
        bounds: Tensor | Mapping[str, tuple[float, float]],
        seed: int | None = None,
        *,
        strategy: str | Strategy | None = None,
        model: str | None = None,
        threshold: float | None = None,
        delta: float | None = None,
        num_initial: int | None = None,
        num_candidates: int | None = None,
        candidates: Tensor | None = None,
        feasible: Feasible | None = None,
        log_scale: Sequence[str | int] | None = None,
        checkpoint: PathLike | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        space = Space.parse(bounds, () if log_scale is None else log_scale)
        given: dict[str, Any] = {
            "seed": seed,
            "strategy": "custom" if callable(strategy) else strategy,
            "model": model,
            "threshold": threshold,
            "delta": delta,
            "num_initial": num_initial,
            "num_candidates": num_candidates,
            "constrained": True if feasible is not None else None,
            "pool": None if candidates is None else space.pool(candidates),
        }
        given = {name: value for name, value in given.items() if value is not None}
        campaign = Campaign(Record(space), Settings(**given))
        self._configure(strategy, feasible, device or getattr(bounds, "device", None))
        file = None if checkpoint is None else Checkpoint(Path(checkpoint))
        if file is not None and file.content is not None:
            stored = Campaign.loads(file.content, file.path)
            if log_scale is None and stored.record.space.dim == space.dim:
                space = replace(space, log=stored.record.space.log)
            campaign = stored.resumed(space, given, file.path)
        super().__init__(campaign, file)

    def _configure(self, strategy: Any, feasible: Feasible | None, device: Any) -> None:
        if feasible is not None and not callable(feasible):
            raise ValueError(f"Expected `feasible` to be a function, but got {feasible!r:.80}.")
        self._strategy: Strategy | None = strategy if callable(strategy) else None
        self._feasible = feasible
        self._device = to_float64(
            torch.zeros(0, device="cpu"), torch.device(device or "cpu")
        ).device
        self._fitted: tuple[object, surrogate.Surrogate] | None = None

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        strategy: Strategy | None = None,
        feasible: Feasible | None = None,
        device: str | torch.device | None = None,
    ) -> Self:
        """Read a saved campaign. No code is run, and the file is not written to afterwards.

        A file holds no functions. If the campaign had its own `strategy` or `feasible`, give
        them again in order to go on with it.
        """
        design = cls.__new__(cls)
        design._configure(strategy, feasible, device)
        Ledger.__init__(design, Campaign.loads(Path(path).read_bytes(), Path(path)), None)
        return design

    def ask(self, q: int = 1) -> Tensor:
        """The next `q x d` points to run. They are pending until they are told."""
        campaign = self._campaign
        settings, q = campaign.settings, check_count(q, "q")
        check_runs(len(self.runs) + q)
        strategy = self._strategy or RIVALS.get(settings.strategy)
        for needed, given, name in (
            (settings.strategy == "custom", strategy, "strategy"),
            (settings.constrained, self._feasible, "feasible"),
        ):
            if needed and given is None:
                raise ValueError(f"This campaign has its own `{name}` function. Pass it again.")

        step, learned = Step(campaign, q, self._feasible), {}
        if (model := self._try_fit(campaign) if step.needs_model else None) is None:
            X = step.fill_space()
        else:
            learned = surrogate.lessons(campaign, model)
            if strategy is None:
                X, learned["last_threshold"] = step.by_gradent(model, self._device)
            else:
                X = step.by_criterion(strategy, self._in_user_units(model), self._device)
        with self._mutex:
            before = self._campaign
            try:
                self._change(lambda now: replace(now, record=now.record.with_pending(X), **learned))
            except (OSError, RuntimeError):
                self._campaign = before  # Nobody has seen these points, so they are not pending.
                raise
        return X

    def run(
        self,
        simulator: Simulator,
        budget: int,
        *,
        executor: Executor | None = None,
        workers: int | None = None,
        callback: Callable[[SequentialDesign, Run], object] | None = None,
        target_error: float | None = None,
        progress: bool = True,
    ) -> Self:
        """Run the simulator, on any pending points first, until `budget` runs have finished.

        Args:
            simulator: Takes a float64 tensor of `d` values and returns a number. If it raises,
                or returns NaN, infinity or `None`, the run has failed, and counts as finished.
            budget: The number of runs, with those already on record.
            executor: Where to run it. By default, here.
            workers: How many runs to keep going on the executor.
            callback: Called with the design and the run after each one is recorded.
            target_error: Stop early once the leave-one-out error, which is optimistic, is this
                low. It is not tested before there are twice `num_initial` successful runs.
            progress: Whether to show a progress bar, on standard error.
        """
        check_runs(check_count(budget, "budget", 0))
        if not callable(simulator):
            raise ValueError(f"Expected `simulator` to be a function, but got {simulator!r:.80}.")
        if target_error is not None and not 0 < target_error < math.inf:
            raise ValueError(f"Expected a positive `target_error`, but got {target_error}.")
        runner = Runner(self, self.ask, simulator, budget)
        results = runner.start(executor, workers)
        if self._has_reached(target_error):
            runner.stop()
        done = len(self._campaign.record.finished)
        with tqdm(total=max(budget, done), initial=done, unit="run", disable=not progress) as bar:
            for run in results:
                bar.update()
                if callback is not None:
                    callback(self, run)
                if self._has_reached(target_error):
                    runner.stop()
        return self

    @property
    def model(self) -> Model:
        """The emulator of every successful run, in the user's units."""
        return self._in_user_units(self._fit(self._campaign))

    @property
    def threshold(self) -> float:
        """The slope, in Y per side of the unit cube, at which `prob_sharp` draws its map."""
        fixed, space = self._campaign.settings.threshold, self._campaign.record.space
        return fixed or map_threshold(self.model, space)

    def prob_sharp(self, X: Tensor, threshold: float | None = None) -> Tensor:
        """The probability that the slope at `... x d` points is at least the threshold: `...`."""
        gradient = unit_gradient(self.model, self._campaign.record.space, X)
        return gradient.prob_norm_exceeds(self.threshold if threshold is None else threshold)

    def leave_one_out(self) -> LeaveOneOut:
        """Each successful run as the others predict it, with their `error` and `coverage`."""
        return surrogate.leave_one_out(self._fit(self._campaign))

    def summary(self) -> str:
        """A few lines on the state of the campaign, to print."""
        record = self._campaign.record
        lines = [f"Inputs: {record.space}", f"Runs: {record.tally}"]
        if len(record.outputs):
            lines.append(f"Outputs: {record.outputs.min():.6g} to {record.outputs.max():.6g}")
        if record.informative:
            check = self.leave_one_out()
            lines.append(
                f"Leave-one-out (optimistic): error {check.error:.2%} of the range; "
                f"{check.coverage:.0%} of the runs inside their 95% intervals"
            )
        return "\n".join(lines)

    def _fit(self, campaign: Campaign) -> surrogate.Surrogate:
        """Reading the model leaves the campaign as it was: only `ask` stores what was learned."""
        runs = tuple(run for run in campaign.record.finished if run.status == "ok")
        if not runs:
            raise RuntimeError(
                "There is no model yet, because no run has succeeded. Call `run`, or `ask` and "
                "`tell`, first."
            )
        if self._fitted is None or self._fitted[0] != runs:
            self._fitted = runs, surrogate.fit_surrogate(campaign, self._device)
        return self._fitted[1]

    def _try_fit(self, campaign: Campaign) -> surrogate.Surrogate | None:
        try:
            return self._fit(campaign)
        except (torch.linalg.LinAlgError, ModelFittingError) as error:
            warnings.warn(f"The fit failed, so this step fills space: {error}", stacklevel=3)
            return None

    def _in_user_units(self, model: Model) -> Model:
        log = self._campaign.record.space.log
        return LogInputs(model, torch.tensor(log, device=self._device)) if any(log) else model

    def _has_reached(self, target_error: float | None) -> bool:
        record, settings = self._campaign.record, self._campaign.settings
        enough = (
            len(record.outputs) >= 2 * settings.initial(record.space.dim) and record.informative
        )
        return target_error is not None and enough and self.leave_one_out().error <= target_error
