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
from torchgradent._compat.formats import STATE_FORMAT, CatchUp, upgrade_pickled, upgrade_state_dict
from torchgradent._internals import own_priors
from torchgradent._limits import MAX_HIDDEN_WIDTH, MAX_IMPUTATIONS
from torchgradent._values import plain
from torchgradent._warn import warn
from torchgradent.emulators.base import Effort, Emulator
from torchgradent.emulators.combined import side_by_side, summed
from torchgradent.models.base import checked_outputs
from torchgradent.models.data import Assignment, TrainingData, bounds_from_transforms
from torchgradent.models.drop_in import DropInModel
from torchgradent.models.fitting import Trainer, columns_after, most_alike
from torchgradent.models.group import OutputGroup
from torchgradent.models.large_group import LargeOutputGroup
from torchgradent.models.nodes.modules import refuse
from torchgradent.models.nodes.node import GPNode
from torchgradent.posteriors.leave_one_out import LeaveOneOut
from torchgradent.training.imputation import SAMPLERS
from torchgradent.training.recipe import RECIPES, Architecture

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
        train_Y: `n x m` outputs. NaN marks a missing output, in a run that has others.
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

    Raises:
        ValueError: If a shape, a value or an option is wrong.
        UnsupportedError: For a batch of models, another transform, or a kernel with no gradient.

    Example:
        >>> X = torch.rand(12, 2, dtype=torch.float64)
        >>> model = tg.SingleTaskDeepGP(X, (X.sum(-1) - 1).mul(9).tanh()).fit()
        >>> model.posterior(torch.rand(5, 2)).mean.shape
        torch.Size([5, 1])
    """

    groups: Sequence[OutputGroup]
    fitted: Tensor
    deterministic: Tensor
    membership: Tensor  # groups x m: marks the outputs of each group
    bands: Tensor  # groups x 2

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
        check_choice(preset, "preset", RECIPES)
        choices: dict[str, Any] = {
            "hidden_width": hidden_width,
            "num_imputations": num_imputations,
            "connect_inputs": connect_inputs,
            "isotropic": isotropic,
            "sampler": sampler,
        }
        given = {name: value for name, value in choices.items() if value is not None}
        architecture = replace(RECIPES[preset].architecture, **given)
        check_count(architecture.hidden_width, "hidden_width", most=MAX_HIDDEN_WIDTH)
        check_count(architecture.num_imputations, "num_imputations", most=MAX_IMPUTATIONS)
        check_choice(architecture.sampler, "sampler", SAMPLERS)
        implied = bounds_from_transforms(input_transform, outcome_transform)
        data = TrainingData.parse(
            train_X, train_Y, train_Yvar, implied if bounds is None else bounds
        )
        self._start(data, architecture, deterministic)
        if covar_module is not None:
            for group in self.groups:
                group.use_kernel(covar_module)
                group.check(data)

    def __setattr__(self, name: str, value: Any) -> None:
        """Passes a likelihood on to the last nodes, and refuses modules that would go unused."""
        if name == "likelihood":
            for i, group in enumerate(self.groups):
                group.output.likelihood = copy.deepcopy(value) if i else value
        elif name in NOT_ITS_OWN:
            raise UnsupportedError(
                f"A deep GP's `{name}` cannot be set. Set the modules of its nodes, "
                "`model.hidden` and `model.output`, or pass it when you build the model."
            )
        else:
            super().__setattr__(name, value)

    @classmethod
    def _of_campaign(cls, data: TrainingData, preset: str, noisy: bool, known: int) -> Self:
        """Builds the model of runs that are already checked. The first `known` get no warnings."""
        model = cls.__new__(cls)
        DropInModel.__init__(model)
        model._start(data, RECIPES[preset].architecture, not noisy, noisy, known)
        return model

    def _start(
        self,
        data: TrainingData,
        architecture: Architecture,
        exact: bool,
        noisy: bool = False,
        known: int = 0,
    ) -> None:
        self._architecture = architecture
        self._noisy = noisy
        for name, value in {"deterministic": bool(exact), "format": STATE_FORMAT}.items():
            self.register_buffer(name, torch.tensor(value, device=data.X.device))
        self._hold(data, self._new_groups(data, data.assignments(data.groups()), known), False)
        self.register_load_state_dict_post_hook(sync_after_loading)

    def _new_groups(
        self, data: TrainingData, assignments: list[Assignment], known: int
    ) -> list[OutputGroup]:
        """Builds untrained groups, with whatever the user has set on the present ones.

        It warns of conflicting repeats, unless they are among the first `known` runs.
        """
        options = self._architecture, bool(self.deterministic), self._noisy
        groups = [
            (LargeOutputGroup if own.inducing else OutputGroup)(data, own, *options)
            for own in assignments
        ]
        if old := getattr(self, "groups", None):
            for group in groups:
                parent = most_alike(group, old)
                if parent.is_customised:
                    group.take_modules(parent, data)
        if conflicts := [g.conflict for g in groups if g.conflict and g.conflict[1] >= known]:
            warn(
                f"Runs {conflicts[0][0]} and {conflicts[0][1]} have the same input and different "
                "outputs. The difference is treated as noise."
            )
        return groups

    def _hold(self, data: TrainingData, groups: list[OutputGroup], fitted: bool) -> None:
        """Makes this the model of `data`, with these groups."""
        self.data = data
        self._fit_when_used = False
        device = data.X.device
        marks = torch.zeros(len(groups), self.num_outputs, dtype=torch.bool, device=device)
        for row, group in zip(marks, groups, strict=True):
            row[group.columns] = True
        self.register_buffer("fitted", torch.tensor(fitted, device=device))
        self.register_buffer("membership", marks)
        self.register_buffer("bands", torch.tensor([g.band for g in groups], device=device))
        self.add_module("groups", torch.nn.ModuleList(groups))

    @property
    def stacks(self) -> Sequence[OutputGroup]:
        """The groups of outputs, each with its own `hidden` and `output` nodes."""
        return self.groups

    @property
    def hidden(self) -> GPNode:
        """The hidden nodes of the first output. Each of `stacks` has its own."""
        return self.groups[0].hidden

    @property
    def output(self) -> GPNode:
        """The last node of the first output."""
        return self.groups[0].output

    @property
    def W(self) -> Tensor:
        return self.groups[0].W

    @property
    def switch(self) -> Tensor:
        return self.groups[0].switch

    @property
    def likelihood(self) -> Likelihood:
        return self.output.likelihood

    def fit(self, seed: int = 0) -> Self:
        """Train from scratch. An error or an interrupt leaves the model as it was.

        Args:
            seed: The same seed gives the same model.

        Returns:
            This model.

        Raises:
            UnsupportedError: If something that was set on its nodes cannot be honoured.
        """
        self._check_nodes()
        before = copy.deepcopy(self.groups)
        try:
            Trainer(self.data, seed).fit(self.groups)
        except BaseException:  # An error or an interrupt leaves the model as it was.
            self.groups = before
            raise
        self.fitted = torch.ones_like(self.fitted)
        return self.eval()

    def _check_nodes(self) -> None:
        if names := list(own_priors(self)):
            refuse("prior", f"{names[0]!r}, on the whole model,", "priors on its nodes' modules")
        for group in self.groups:
            group.check(self.data)
            known = group.output.known_noise
            own = group.seen(self.data).noise
            if known is not None and own is not None and not known.equal(own):
                refuse("edit of", "`likelihood.noise`", "known noise in `train_Yvar` alone")

    def update(self, X: Tensor, Y: Tensor, Yvar: Tensor | None = None, *, seed: int = 0) -> Self:
        """Add runs, and train on from where training left off.

        Args:
            X: `q x d` inputs, in the user's units.
            Y: Their `q x m` outputs.
            Yvar: Their `q x m` noise variances, if and only if the model has `train_Yvar`.
            seed: The same seed gives the same model.

        Returns:
            This model.

        Raises:
            ValueError: If a shape or a value is wrong. The model then stays as it was.
        """
        return self._grow(self.data.extended(X, Y, Yvar), seed, len(self.train_X))

    def _grow(
        self,
        data: TrainingData,
        seed: int,
        known: int,
        catch_up: CatchUp | None = None,
    ) -> Self:
        """Trains on `data`, which adds runs to the model's own.

        New groups do the work, so an error or an interrupt leaves this model as it was.
        """
        self._check_nodes()
        before = len(self.train_X)
        trainer = Trainer(data, seed, catch_up)
        assignments = data.assignments(columns_after(self.groups, before, data))
        groups = self._new_groups(data, assignments, known)
        if self.fitted:
            new = min(before, len(data.X) - 1)  # Repeats that are pooled add no rows.
            errors = self._emulator().moments(data.X[new:], Effort.NONE)[0] - data.Y[new:]
            trainer.update(groups, self.groups, self.data, errors)
        else:
            trainer.fit(groups)
        self._hold(data, groups, True)
        return self.eval()

    def subset_output(self, idcs: list[int]) -> Self:
        """Take some of the outputs, without refitting.

        Args:
            idcs: Their indices.

        Returns:
            The model of those outputs, which predicts them as this one does.
        """
        chosen = checked_outputs(self, idcs, "idcs")
        data = self.data
        if chosen == list(range(self.num_outputs)):
            return self
        rows = ~data.Y[:, chosen].isnan().all(-1)
        noise = None if data.Yvar is None else data.Yvar[rows][:, chosen]
        origin, width = data.input_map()  # The box stays, though some runs may go.
        box = origin + width.nan_to_num(posinf=0.0) * origin.new_tensor([[-0.5], [0.5]])
        subset = TrainingData(
            data.X[rows],
            data.Y[rows][:, chosen],
            noise,
            data.bounds if rows.all() or data.bounds is not None else box,
            data.reader,
        )
        subset.output_names = tuple(data.output_names[j] for j in chosen if data.output_names)
        subset.is_noise_estimated = data.is_noise_estimated
        rescale = data.output_map()[1][chosen] / subset.output_map()[1]
        groups = []
        for group in self.groups:
            if columns := [k for k, j in enumerate(chosen) if j in group.columns]:
                kept = [group.columns.index(chosen[k]) for k in columns]
                groups.append(group.subset(subset, columns, kept, rescale[columns]))
        model = copy.deepcopy(self)
        model._hold(subset, groups, bool(self.fitted))
        model._fit_when_used = self._fit_when_used
        return model

    def leave_one_out(self, output: int | None = None) -> LeaveOneOut:
        """Predict each run from the others, without refitting. The result is optimistic.

        Args:
            output: The index of one output. By default, all of them.

        Returns:
            The observed outputs, and their predicted means and variances, in the user's units.
        """
        chosen = checked_outputs(
            self, range(self.num_outputs) if output is None else [output], "output"
        )
        self._require_fit()
        mean = torch.zeros_like(self.train_Y)
        variance = torch.zeros_like(self.train_Y)
        for group in self.groups:
            if {*group.columns} & {*chosen}:
                own_mean, own_variance = group.leave_one_out(self.data)
                mean[:, group.columns] += own_mean
                variance[:, group.columns] += own_variance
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
        parts = list[Emulator]()
        homes = dict[int, tuple[int, int]]()
        for columns, bands in groupby(self.groups, lambda group: group.columns):
            homes |= {j: (len(parts), k) for k, j in enumerate(columns)}
            parts.append(summed([group.emulator(self.data) for group in bands]))
        return side_by_side(parts, [homes[j] for j in range(self.num_outputs)])

    def _restore(self, lists: dict[str, Any]) -> None:
        """Loads a state dict of nested lists, which may leave out the data and the constraints."""
        self._rebuild(lists)
        own = self.state_dict()
        self.load_state_dict(own | {name: own[name].new_tensor(v) for name, v in lists.items()})
        self.eval()

    def _rebuild(self, state: Mapping[str, Any], prefix: str = "") -> None:
        """Rebuilds the groups to match those of a stored model, if they differ."""
        marks, bands = (
            plain(state.get(prefix + k, getattr(self, k))) for k in ("membership", "bands")
        )
        assignments = [
            Assignment(
                [j for j, mark in enumerate(row) if mark],
                tuple(band),
                len(state.get(f"{prefix}groups.{i}.rows", ())),
            )
            for i, (row, band) in enumerate(zip(marks, bands, strict=True))
        ]
        if assignments != [group.assignment for group in self.groups]:
            groups = self._new_groups(self.data, assignments, known=len(self.train_X))
            self._hold(self.data, groups, False)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        found = int(state.get(prefix + "format", STATE_FORMAT))
        if found > STATE_FORMAT:
            raise ValueError(
                f"Expected a state dict of format {STATE_FORMAT}, but got format {found}. "
                "Upgrade torchgradent."
            )
        for group in self.groups:
            group.check(self.data)
        upgrade_state_dict(state, prefix)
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_pickled(self)

    def _meet_other_runs(self, state: dict[str, Tensor]) -> None:
        """Warns that a state dict is for other runs, and has the model fit itself when it is used.

        Imputations belong to the runs that they were drawn for. In a fold of cross-validation, they
        would leak the held-out runs.
        """
        warn(
            "The state dict is for other runs than this model's, so it is not used. The model "
            "will be fitted to its own runs."
        )
        self._fit_when_used = True


def sync_after_loading(model: SingleTaskDeepGP, _: Any) -> None:
    for group in model.groups:
        group.sync_nodes(model.data)
        group.hidden.forget_edits()
        group.output.forget_edits()
