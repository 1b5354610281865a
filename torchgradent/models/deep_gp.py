"""The two-layer deep GP."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from torchgradent._checks import check_choice, check_count
from torchgradent._fields import plain
from torchgradent._limits import MAX_HIDDEN_WIDTH, MAX_IMPUTATIONS
from torchgradent._warn import warn
from torchgradent.inference.imputation import SAMPLERS
from torchgradent.models import format_1, training
from torchgradent.models.base import checked_outputs
from torchgradent.models.combined import side_by_side, summed
from torchgradent.models.drop_in import DropInModel
from torchgradent.models.emulator import Effort, Emulator
from torchgradent.models.large_stack import LargeStack
from torchgradent.models.modules import refuse
from torchgradent.models.node import GPNode
from torchgradent.models.presets import PRESETS, Preset
from torchgradent.models.stack import Stack
from torchgradent.models.training_data import Share, TrainingData, bounds_from_transforms
from torchgradent.posteriors.leave_one_out import LeaveOneOut

STATE_FORMAT = 2
NOT_ITS_OWN = {
    "covar_module",
    "mean_module",
    "input_transform",
    "outcome_transform",
    "hidden",
    "output",
}


class SingleTaskDeepGP(DropInModel):
    """A two-layer deep GP for a simulator with one output or many. Raw units in, raw units out.

    It is trained by stochastic imputation and predicts as the mixture of one linked GP for
    each imputation. It computes in float64, on the device of `train_X`. Outputs that share a
    cliff are found, and share a hidden layer: together they cost about one fit.

    Args:
        train_X: `n x d` inputs.
        train_Y: `n x m` outputs. NaN marks an output that a run lacks, if it has others.
        train_Yvar: `n x m` known noise variances, with which each output is fitted apart. Without
            them, the noise is learned.
        bounds: The `2 x d` box of interest. By default, that of `train_X`.
        input_transform: `Normalize` or none. The model scales its inputs either way.
        outcome_transform: `Standardize` or none. The model scales its outputs either way.
        covar_module: Any twice differentiable GPyTorch kernel, for the hidden nodes. Each gets a
            copy, in a `ScaleKernel`, on inputs that are scaled to a unit cube about the origin.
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

    stacks: Sequence[Stack]
    fitted: Tensor
    deterministic: Tensor
    membership: Tensor  # stacks x m: marks the outputs of each stack
    bands: Tensor  # stacks x 2

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        bounds: Tensor | None = None,
        input_transform: torch.nn.Module | None = None,
        outcome_transform: torch.nn.Module | None = None,
        *,
        covar_module: Kernel | None = None,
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
        recipe = replace(PRESETS[preset], **{k: v for k, v in choices.items() if v is not None})
        check_count(recipe.hidden_width, "hidden_width", most=MAX_HIDDEN_WIDTH)
        check_count(recipe.num_imputations, "num_imputations", most=MAX_IMPUTATIONS)
        check_choice(recipe.sampler, "sampler", SAMPLERS)
        implied = bounds_from_transforms(input_transform, outcome_transform)
        box = implied if bounds is None else bounds
        self._start(TrainingData.parse(train_X, train_Y, train_Yvar, box), recipe, deterministic)
        for stack in self.stacks if covar_module is not None else ():
            stack.use_kernel(covar_module)
            stack.check(self.data)

    def __setattr__(self, name: str, value: Any) -> None:
        """Torch would keep these modules, and nothing would use them."""
        if name == "likelihood":
            for i, stack in enumerate(self.stacks):
                stack.output.likelihood = copy.deepcopy(value) if i else value
        elif name in NOT_ITS_OWN:
            raise UnsupportedError(
                f"A deep GP's `{name}` cannot be set. Set the modules of its nodes, "
                "`model.hidden` and `model.output`, or pass it when you build the model."
            )
        else:
            super().__setattr__(name, value)

    @classmethod
    def _of(cls, data: TrainingData, preset: Preset, deterministic: bool, known: int = 0) -> Self:
        """The model of runs that are checked already, as a campaign's are."""
        model = cls.__new__(cls)
        DropInModel.__init__(model)
        model._start(data, preset, deterministic, known)
        return model

    def _start(self, data: TrainingData, preset: Preset, exact: bool, known: int = 0) -> None:
        self._preset = preset
        self.register_buffer("deterministic", torch.tensor(bool(exact), device=data.X.device))
        self._build(data, data.shares(data.groups()), known)
        self.register_load_state_dict_post_hook(_after_loading)

    def _build(self, data: TrainingData, shares: list[Share], known: int) -> None:
        """Become an unfitted model of `data`, whose first `known` runs have been seen before."""
        self.data, self._fit_when_used = data, False
        for name, value in {"format": STATE_FORMAT, "fitted": False}.items():
            self.register_buffer(name, torch.tensor(value, device=data.X.device))
        options = self._preset, bool(self.deterministic)
        stacks = [(LargeStack if s.inducing else Stack)(data, s, *options) for s in shares]
        for stack in stacks if "stacks" in self._modules else ():
            if (parent := training.likest(stack, self.stacks)).is_customised:
                stack.take_modules(parent, data)
        self._hold(stacks)
        conflicts = [s.conflict for s in stacks if s.conflict and s.conflict[1] >= known]
        for first, second in conflicts[:1]:
            warn(
                f"Runs {first} and {second} have the same input and different outputs. "
                "The difference is treated as noise."
            )

    def _hold(self, stacks: list[Stack]) -> None:
        marks = self.train_X.new_zeros(len(stacks), self.num_outputs, dtype=torch.bool)
        for row, stack in zip(marks, stacks, strict=True):
            row[stack.columns] = True
        self.register_buffer("membership", marks)
        self.register_buffer("bands", torch.tensor([s.band for s in stacks], device=marks.device))
        self.add_module("stacks", torch.nn.ModuleList(stacks))

    @property
    def hidden(self) -> GPNode:
        """The hidden nodes of the first output. Each of `stacks` has its own."""
        return self.stacks[0].hidden

    @property
    def output(self) -> GPNode:
        """The last node of the first output."""
        return self.stacks[0].output

    @property
    def W(self) -> Tensor:
        return self.stacks[0].W

    @property
    def switch(self) -> Tensor:
        return self.stacks[0].switch

    @property
    def likelihood(self) -> Likelihood:
        return self.output.likelihood

    def fit(self, seed: int = 0) -> Self:
        """Train from scratch. The same seed gives the same model."""
        self._check_nodes()
        before = copy.deepcopy(self.stacks)
        try:
            training.Trainer(self.data, seed).from_scratch(self.stacks)
        except BaseException:  # An error or an interrupt leaves the model as it was.
            self.stacks = before
            raise
        self.fitted = torch.ones_like(self.fitted)
        return self.eval()

    def _check_nodes(self) -> None:
        for name in self._priors:
            refuse("prior", f"{name!r}, on the whole model,", "priors on the modules of its nodes")
        for stack in self.stacks:
            stack.check(self.data)
            known, own = stack.output.known_noise, stack.seen(self.data).noise
            if known is not None and own is not None and not known.equal(own):
                refuse("edit of", "`likelihood.noise`", "known noise in `train_Yvar` alone")

    def update(self, X: Tensor, Y: Tensor, Yvar: Tensor | None = None, *, seed: int = 0) -> Self:
        """Add `q x d` runs with `q x m` outputs, and retrain from where training left off."""
        return self._grow(self.data.extended(X, Y, Yvar), seed, len(self.train_X))

    def _grow(self, data: TrainingData, seed: int, known: int) -> Self:
        # A copy does the work, so an error or an interrupt leaves this model as it was.
        self._check_nodes()
        before, grown = len(self.train_X), copy.copy(self)
        grown._modules, grown._buffers = dict(self._modules), dict(self._buffers)
        groups = training.groups_after(self.stacks, before, data, self._preset)
        grown._build(data, data.shares(groups), known)
        if self.fitted:
            errors = self._emulator().moments(data.X[before:], Effort.NONE)[0] - data.Y[before:]
            training.Trainer(data, seed).carry_on(grown.stacks, self.stacks, self.data, errors)
            grown.fitted = torch.ones_like(self.fitted)
        else:
            grown.fit(seed)
        self.__dict__.update(grown.eval().__dict__)
        return self

    def subset_output(self, idcs: list[int]) -> Self:
        """The model of these outputs, which predicts them as this one does."""
        chosen, data = checked_outputs(self, idcs, "idcs"), self.data
        if chosen == list(range(self.num_outputs)):
            return self
        rows = ~data.Y[:, chosen].isnan().all(-1)
        noise = None if data.Yvar is None else data.Yvar[rows][:, chosen]
        origin, width = data.input_map()  # The box stays, though some runs may go.
        box = origin + width.nan_to_num(posinf=0.0) * origin.new_tensor([[-0.5], [0.5]])
        model = copy.deepcopy(self)
        model.data = TrainingData(
            data.X[rows],
            data.Y[rows][:, chosen],
            noise,
            data.bounds if rows.all() or data.bounds is not None else box,
            data.gate,
        )
        model.data.output_names = tuple(data.output_names[j] for j in chosen if data.output_names)
        rescale = data.output_map()[1][chosen] / model.data.output_map()[1]
        stacks = []
        for stack in self.stacks:
            if columns := [k for k, j in enumerate(chosen) if j in stack.columns]:
                kept = [stack.columns.index(chosen[k]) for k in columns]
                stacks.append(stack.subset(model.data, columns, kept, rescale[columns]))
        model._hold(stacks)
        return model

    def leave_one_out(self, output: int | None = None) -> LeaveOneOut:
        """Predict each run from the others, without refitting. The result is optimistic.

        Args:
            output: The index of one output. By default, all of them.
        """
        chosen = range(self.num_outputs) if output is None else [output]
        return self._leave_one_out(checked_outputs(self, chosen, "output"))

    def _leave_one_out(self, chosen: list[int]) -> LeaveOneOut:
        self._require_fit()
        mean, variance = torch.zeros_like(self.train_Y), torch.zeros_like(self.train_Y)
        for stack in (stack for stack in self.stacks if {*stack.columns} & {*chosen}):
            for total, part in zip((mean, variance), stack.leave_one_out(self.data), strict=True):
                total[:, stack.columns] += part
        centre, spread = self.data.output_map()
        rows = ~self.train_Y[:, chosen].isnan().all(-1)
        fields = self.train_Y, centre + spread * mean, spread.square() * variance
        observed, mean, variance = (field[rows][:, chosen].squeeze(1) for field in fields)
        return LeaveOneOut(observed, mean, variance)

    def _require_fit(self) -> None:
        if not self.fitted:
            if not self._fit_when_used:
                raise RuntimeError("The model is not fitted. Call `model.fit()` first.")
            self.fit()

    @torch.no_grad()
    def _emulator(self) -> Emulator:
        self._require_fit()
        parts, homes = list[Emulator](), dict[int, tuple[int, int]]()
        for columns, bands in groupby(self.stacks, lambda stack: stack.columns):
            homes |= {j: (len(parts), k) for k, j in enumerate(columns)}
            parts.append(summed([stack.emulator(self.data) for stack in bands]))
        return side_by_side(parts, [homes[j] for j in range(self.num_outputs)])

    def _restore(self, lists: dict[str, Any]) -> None:
        """Load a state dict of nested lists, which may leave out the data and the constraints."""
        self._rebuild(lists)
        own = self.state_dict()
        self.load_state_dict(own | {name: own[name].new_tensor(v) for name, v in lists.items()})
        self.eval()

    def _rebuild(self, state: Mapping[str, Any], prefix: str = "") -> None:
        """Have the stacks that a stored model had."""
        marks, bands = (
            plain(state.get(prefix + k, getattr(self, k))) for k in ("membership", "bands")
        )
        shares = [
            Share(
                [j for j, mark in enumerate(row) if mark],
                tuple(band),
                len(state.get(f"{prefix}stacks.{i}.rows", ())),
            )
            for i, (row, band) in enumerate(zip(marks, bands, strict=True))
        ]
        if shares != [stack.share for stack in self.stacks]:
            self._build(self.data, shares, known=len(self.train_X))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "stacks" not in self._modules:
            self._hold([format_1.take_stack(self)])
            self.register_buffer("format", torch.full_like(self._buffers["format"], STATE_FORMAT))

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if (found := int(state.get(prefix + "format", STATE_FORMAT))) > STATE_FORMAT:
            raise ValueError(
                f"Expected a state dict of format {STATE_FORMAT}, but got format {found}. "
                "Upgrade torchgradent."
            )
        for stack in self.stacks:
            stack.check(self.data)
        if found == 1:
            format_1.migrate_state(state, prefix)
        X, Y, Yvar, bounds = (state.get(f"{prefix}data.{k}") for k in ("X", "Y", "Yvar", "bounds"))
        if self.data.holds(X, Y, Yvar):
            self.data.bounds = None if bounds is None else bounds.to(self.train_X).clone()
            self.data.in_curve.copy_(state.get(prefix + "data.in_curve", self.data.in_curve))
            self._rebuild(state, prefix)
        elif X is not None:
            keys = [key for key in state if key.startswith(prefix)]
            self._meet_other_runs({key.removeprefix(prefix): state.pop(key) for key in keys})
            state.update(self.state_dict(prefix=prefix))
        super()._load_from_state_dict(state, prefix, *args)

    def _meet_other_runs(self, state: dict[str, Tensor]) -> None:
        """Imputations belong to the runs they were drawn for. With other runs, as in a fold of
        cross-validation, they would leak the held-out ones, so the model fits itself instead."""
        warn(
            "The state dict is for other runs than this model's, so it is not used. The model "
            "will be fitted to its own runs."
        )
        self._fit_when_used = True


def _after_loading(model: SingleTaskDeepGP, _: Any) -> None:
    """Pickles name this function, so it stays here."""
    for stack in model.stacks:
        stack.feed(model.data)
        stack.hidden.forget_edits()
        stack.output.forget_edits()
