"""The two-layer deep GP."""

from __future__ import annotations

import copy
import warnings
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchgradent._checks import check_choice, check_count
from torchgradent.inference.hidden import Chains, Problem, output_inputs
from torchgradent.inference.imputation import SAMPLERS, Schedule, impute
from torchgradent.inference.leave_one_out import leave_one_out
from torchgradent.inference.starts import extended
from torchgradent.models.drop_in import DropInModel
from torchgradent.models.emulator import keep_memory_warm
from torchgradent.models.linked_emulator import LinkedEmulator
from torchgradent.models.node import GPNode
from torchgradent.models.presets import PRESETS
from torchgradent.models.training_data import TrainingData, bounds_from_transforms
from torchgradent.posteriors.leave_one_out import LeaveOneOut

STATE_FORMAT = 1


class SingleTaskDeepGP(DropInModel):
    """A two-layer deep GP for a simulator with one output. Raw units in, raw units out.

    It is trained by stochastic imputation and predicts as the mixture of one linked GP for
    each imputation. It computes in float64, on the device of `train_X`.

    Args:
        train_X: `n x d` inputs.
        train_Y: `n x 1` outputs.
        train_Yvar: `n x 1` known noise variances. Without them, the noise is learned.
        bounds: The `2 x d` box of interest. By default, that of `train_X`.
        input_transform: `Normalize` or none. The model scales its inputs either way.
        outcome_transform: `Standardize` or none. The model scales its outputs either way.
        deterministic: Whether the simulator is known to have no noise. What the model learns as
            noise is then detail that it could not resolve, and widens the error bars.
        preset: `"default"`, or `"paper"` for the published model. It sets the priors, the
            training schedule, and whichever of the following are not given.
        hidden_width: The number of hidden nodes.
        num_imputations: The number of linked GPs in the mixture. Past the number of chains,
            which is 8 by default, it is rounded up to a multiple of that.
        connect_inputs: Whether the last layer sees the inputs beside the hidden nodes.
        isotropic: Whether each node has one lengthscale, or one for each of its inputs.
        sampler: `"hamiltonian"`, or the published `"elliptical"`.

    Example:
        >>> model = SingleTaskDeepGP(train_X, train_Y).fit(seed=0)
        >>> model.posterior(X).mean
    """

    switch: Tensor
    W: Tensor
    fitted: Tensor
    deterministic: Tensor

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        bounds: Tensor | None = None,
        input_transform: torch.nn.Module | None = None,
        outcome_transform: torch.nn.Module | None = None,
        *,
        deterministic: bool = False,
        preset: str = "default",
        hidden_width: int | None = None,
        num_imputations: int | None = None,
        connect_inputs: bool | None = None,
        isotropic: bool | None = None,
        sampler: str | None = None,
    ) -> None:
        super().__init__()
        check_choice(preset, "preset", PRESETS)
        choices: dict[str, Any] = {
            "hidden_width": hidden_width,
            "num_imputations": num_imputations,
            "connect_inputs": connect_inputs,
            "isotropic": isotropic,
            "sampler": sampler,
        }
        self._preset = replace(
            PRESETS[preset], **{k: v for k, v in choices.items() if v is not None}
        )
        check_count(self._preset.hidden_width, "hidden_width")
        check_count(self._preset.num_imputations, "num_imputations")
        check_choice(self._preset.sampler, "sampler", SAMPLERS)
        implied = bounds_from_transforms(input_transform, outcome_transform)
        data = TrainingData(train_X, train_Y, train_Yvar, implied if bounds is None else bounds)
        self._build(data, deterministic)
        self.register_load_state_dict_post_hook(_after_loading)

    def _build(self, data: TrainingData, deterministic: bool, known: int = 0) -> None:
        """Become an unfitted model of `data`, whose first `known` runs have been seen before."""
        X, y, noise = data.scaled()
        conflict = data.conflict() if noise is None else None
        if conflict and conflict[1] >= known:
            warnings.warn(
                f"Runs {conflict[0]} and {conflict[1]} have the same input and different outputs. "
                "The difference is treated as noise.",
                stacklevel=3,
            )
        deterministic = bool(deterministic) and noise is None and conflict is None
        preset = self._preset = self._preset.adapted(noise is not None, conflict is not None)
        s, p, (n, d) = preset.draws * preset.chains, preset.hidden_width, X.shape
        self.data, self._fit_when_used = data, False
        flags = {"format": STATE_FORMAT, "fitted": False, "deterministic": deterministic}
        for name, value in flags.items():
            self.register_buffer(name, torch.tensor(value, device=X.device))
        self.register_buffer("W", X.new_zeros(s, p, n))
        self.register_buffer("switch", X.new_zeros(s, p, dtype=torch.bool))
        seen = d if preset.connect_inputs else 0
        self.hidden = GPNode(X, self._draws(), preset.hidden.build(0, d, preset.isotropic, X))
        self.output = GPNode(
            output_inputs(self.W, self.switch, X, preset.connect_inputs),
            y.expand(1, s, n),
            preset.output.build(p, seen, preset.isotropic, X),
            noise,
        )

    def fit(self, seed: int = 0) -> Self:
        """Train from scratch. The same seed gives the same model."""
        self._train(self._preset.fit, seed)
        return self

    def update(self, X: Tensor, Y: Tensor, Yvar: Tensor | None = None, *, seed: int = 0) -> Self:
        """Add `q x d` runs with `q x 1` outputs, and retrain from where training left off."""
        data, before = self.data.extended(X, Y, Yvar), len(self.train_X)
        # A copy does the work, so an error or an interrupt leaves this model as it was.
        updated = copy.deepcopy(self)
        updated._build(data, bool(self.deterministic), known=before)
        if self.fitted:
            errors = self._emulator().value(data.X[before:])[0] - data.Y[before:, 0]
            surprise = (errors / data.output_map()[1]).square().max().item()
            schedule = self._preset.warm_schedule(before, len(data.X), surprise)
            old = self._chains().take(slice(self._preset.chains))
            updated._train(schedule, seed, None if schedule == self._preset.fit else old)
        else:
            updated.fit(seed)
        self.__dict__.update(updated.__dict__)
        return self

    def leave_one_out(self) -> LeaveOneOut:
        """Predict each run from the others, without refitting. The result is optimistic."""
        self._require_fit()
        centre, spread = self.data.output_map()
        mean, variance = leave_one_out(self._problem(), self._chains())
        return LeaveOneOut(self.train_Y[:, 0], centre + spread * mean, spread.square() * variance)

    def _problem(self) -> Problem:
        preset = self._preset
        priors = self.hidden.prior, self.output.prior
        return Problem(*self.data.scaled(), *priors, preset.hidden_width, preset.connect_inputs)

    def _chains(self) -> Chains:
        hidden = self.hidden.theta().repeat(self._preset.draws, 1, 1)
        return Chains(self.W, self.switch, hidden.detach(), self.output.theta().detach())

    def _draws(self) -> Tensor:
        """The imputations by draw and chain: `r x c x p x n`."""
        return self.W.unflatten(0, (self._preset.draws, -1))

    def _train(self, schedule: Schedule, seed: int, old: Chains | None = None) -> None:
        preset, problem = self._preset, self._problem()
        generator = torch.Generator(problem.X.device).manual_seed(check_count(seed, "seed", 0))
        keep_memory_warm()
        with torch.inference_mode():
            groups = [] if old is None else [extended(problem, old, generator)]
            if schedule.starts:
                groups.append(preset.starts(problem, schedule.starts, generator))
            sampler, starts = SAMPLERS[preset.sampler], Chains.join(*groups)
            chains = impute(
                problem, starts, schedule, sampler, preset.chains, preset.draws, generator
            )
        self.W, self.switch = chains.W.clone(), chains.switch.clone()
        self.fitted = torch.ones_like(self.fitted)
        self._feed_nodes(chains.hidden[: preset.chains], chains.output)
        self.eval()

    def _feed_nodes(self, hidden: Tensor | None = None, output: Tensor | None = None) -> None:
        """Hand the nodes their imputed data, and their hyperparameters if these have changed."""
        X, y, _ = self.data.scaled()
        inputs = output_inputs(self.W, self.switch, X, self._preset.connect_inputs)
        self.hidden.adopt(X, self._draws(), hidden)
        self.output.adopt(inputs, y.expand(1, len(self.W), -1), output)

    def _require_fit(self) -> None:
        if not self.fitted:
            if not self._fit_when_used:
                raise RuntimeError("The model is not fitted. Call `model.fit()` first.")
            self.fit()

    @torch.no_grad()
    def _emulator(self) -> LinkedEmulator:
        self._require_fit()
        (origin, width), (centre, spread) = self.data.input_map(), self.data.output_map()
        zero, one = torch.zeros_like(centre), torch.ones_like(spread)
        p, k = self._preset.hidden_width, self.output.train_inputs[0].shape[-1]
        last_origin = torch.cat([zero.expand(p), origin])[:k]
        last_width = torch.cat([one.expand(p), width])[:k]
        noise = self.likelihood.noise.mean() * spread.square()
        return LinkedEmulator(
            train_X=self.train_X,
            train_Y=self.train_Y[:, 0],
            width=width,
            noise=noise * ~self.deterministic,
            first=(self.hidden.conditioned(origin, width, zero, one),),
            last=self.output.conditioned(last_origin, last_width, centre, spread),
            switch=self.switch,
            unresolved=noise * self.deterministic,
        )

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """Imputations belong to the runs they were drawn for. With other runs, as in a fold of
        cross-validation, they would leak the held-out ones, so the model fits itself instead."""
        if (found := int(state.get(prefix + "format", STATE_FORMAT))) > STATE_FORMAT:
            raise ValueError(
                f"Expected a state dict of format {STATE_FORMAT}, but got format {found}. "
                "Upgrade torchgradent."
            )
        X, Y, Yvar, bounds = (state.get(f"{prefix}data.{k}") for k in ("X", "Y", "Yvar", "bounds"))
        if self.data.holds(X, Y, Yvar):
            self.data.bounds = None if bounds is None else bounds.to(self.W).clone()
        elif X is not None:
            warnings.warn(
                "The state dict is for other runs than this model's, so it is not used. The "
                "model will be fitted to its own runs.",
                stacklevel=2,
            )
            for key in [key for key in state if key.startswith(prefix)]:
                del state[key]
            state.update(self.state_dict(prefix=prefix))
            self._fit_when_used = True
        super()._load_from_state_dict(state, prefix, *args)


def _after_loading(model: SingleTaskDeepGP, _: Any) -> None:
    model._feed_nodes()
