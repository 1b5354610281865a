"""A campaign's model: fitting it, carrying it from step to step, and reading it."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from torchgradent._compat.formats import FROM_FORMAT_1, MARKS, CatchUp
from torchgradent._internals import shallow_copy
from torchgradent._limits import MAX_SIZE
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.record import Record
from torchgradent.emulators.base import Effort, Emulator
from torchgradent.maths.random import derived_seed
from torchgradent.models import stationary
from torchgradent.models.base import whole_emulator
from torchgradent.models.data import TrainingData
from torchgradent.models.deep import SingleTaskDeepGP
from torchgradent.models.in_units import ModelInUnits
from torchgradent.posteriors.leave_one_out import LeaveOneOut
from torchgradent.posteriors.prediction import Prediction
from torchgradent.space.points import PointReader
from torchgradent.space.space import CPU
from torchgradent.space.units import Asinh, LevelScales, Units
from torchgradent.surrogate.agreement import agreements, prior_gap
from torchgradent.surrogate.warps import with_asinh
from torchgradent.training.level_scales import find_level_scales
from torchgradent.training.schedule import Kind, kind_of_update


class TooLarge(ValueError):
    """An output is too large for a model."""


@dataclass(frozen=True)
class Surrogate:
    """A fitted `model` of the outputs that some run has, and its `units`.

    Attributes:
        pooled_map: Whether the map of the sharp region takes all the chains as one Gaussian.
    """

    record: Record
    model: Model
    units: Units
    pooled_map: bool = False

    @property
    def device(self) -> torch.device:
        return self.units.log.device

    def of(self, record: Record) -> Surrogate:
        """Returns a copy, with its caches, for a record that has the same successful runs."""
        same = copy.copy(self)
        object.__setattr__(same, "record", record)
        return same

    def at(self, fidelity: float) -> Surrogate:
        """Returns the model at one fidelity. That of a plain campaign has only one."""
        return self

    @cached_property
    def columns(self) -> dict[str, range]:
        """Where each output is among the model's."""
        return self.record.columns(list(self.record.lengths))

    def columns_of(self, name: str) -> range:
        if name not in self.columns:
            raise RuntimeError(
                f"There is no model of {name!r} yet, because no run has that output."
            )
        return self.columns[name]

    def name_of(self, column: int) -> str:
        return next(name for name, own in self.columns.items() if column in own)

    @cached_property
    def modelled(self) -> Tensor:
        """The runs' outputs, as the model has them, on the CPU."""
        return self.units.to_modelled(*_runs(self.record, self.device)).cpu()

    @property
    def seen(self) -> tuple[Tensor, Tensor]:
        """The points and the `modelled` outputs of every run that the model has learned from."""
        return self.record.inputs("ok"), self.modelled

    @cached_property
    def in_user_units(self) -> Model:
        if self.units.is_identity:
            return self.model
        return ModelInUnits(self.model, self.record.space.reader, self.units)

    @property
    def emulator(self) -> Emulator:
        """The emulator of every output, in the user's units."""
        return whole_emulator(self.in_user_units)

    def on_features(self, log: bool) -> Model:
        """Returns a model that takes features as its inputs.

        With `log`, its outputs are in the user's units. Otherwise each is on the scale on which it
        is Gaussian.
        """
        units = (self.units if log else self.units.unwarped()).of_outputs_alone()
        return ModelInUnits(self.model, PointReader.unnamed(len(units.fields)), units)

    @torch.no_grad()
    def predict(self, X: Tensor, effort: Effort = Effort.FULL) -> dict[str, Prediction]:
        emulator = self.emulator.thinned() if effort is Effort.ROUGH else self.emulator
        fields = [field.cpu() for field in emulator.predict(X.to(self.device), effort)]
        return {
            name: Prediction(
                *(t[..., own.start : own.stop].squeeze(-1).contiguous().numpy() for t in fields)
            )
            for name, own in self.columns.items()
        }

    @cached_property
    def _left_out(self) -> tuple[Tensor, Tensor]:
        """The leave-one-out means and variances of every output, in the user's units."""
        if isinstance(self.model, SingleTaskDeepGP):
            whole = self.model.leave_one_out()
        else:
            whole = stationary.leave_one_out(self.model, self.modelled.to(self.device))
        moments = (t.view(len(t), -1) for t in (whole.mean, whole.variance))
        gaussian = self.units.to_gaussian(_runs(self.record, self.device)[0], *moments)
        return self.units.warp.moments(*gaussian)

    def leave_one_out(self, names: list[str]) -> LeaveOneOut:
        chosen = [j for name in names for j in self.columns_of(name)]
        observed, lengths = self.record.table(names).to(self.device), self.record.lengths
        rows = ~observed.isnan().all(-1)
        mean, variance = (t[rows][:, chosen].squeeze(1) for t in self._left_out)
        return LeaveOneOut(
            observed[rows].squeeze(1), mean, variance, tuple(lengths[n] for n in names)
        )

    @property
    def state(self) -> dict[str, Any] | None:
        """A deep GP's state dict as lists, without the runs, which the campaign has."""
        if not isinstance(self.model, SingleTaskDeepGP):
            return None
        scales = self.units.scales and torch.stack(self.units.scales).tolist()
        asinh = {"asinh": torch.stack(self.units.asinh).tolist()} if self.units.asinh else {}
        # GPyTorch's constraints never change, and hold an infinity, which JSON does not have.
        return {"runs": len(self.record.successes), "level_scales": scales, **asinh} | {
            name: value.tolist()
            for name, value in self.model.state_dict().items()
            if "_constraint." not in name and not name.startswith("data.")
        }


def units_of(record: Record, device: torch.device) -> Units:
    """Returns a record's units, without any scales for its categories or fidelities."""
    log = [name in record.outputs.log for name, size in record.lengths.items() for _ in range(size)]
    return Units(record.space.fields, torch.tensor(log, device=device))


def fit_surrogate(campaign: Campaign, device: torch.device, last: Surrogate | None) -> Surrogate:
    """Fits the model of every successful run, starting from the stored state if there is one.

    If the `last` model has that state, it is copied rather than rebuilt.
    """
    record, settings, n = campaign.record, campaign.settings, len(campaign.record.successes)
    state, units = _stored_state(campaign), units_of(record, device)
    (X, Y), bounds = _runs(record, device), _bounds(record).to(device)
    _check_sizes(record, units.to_modelled(X, Y))
    reader = record.space.reader if units.is_identity else PointReader.unnamed(X.shape[1])
    curves = {name: own for name, own in record.columns([*record.lengths]).items() if len(own) > 1}
    seed = derived_seed(settings.seed, n)
    if settings.model == "stationary":
        if curves:
            raise ValueError(
                f'The output {next(iter(curves))!r} is a curve, which needs `model="deep"`.'
            )
        units = with_asinh(campaign, units)
        model = stationary.fit(X, units.to_modelled(X, Y), bounds, reader, seed)
        return Surrogate(record, model, units)

    def data(count: int, units: Units) -> TrainingData:
        modelled = units.to_modelled(X[:count], Y[:count])
        return TrainingData(X[:count], modelled, None, bounds, reader, list(curves.values()))

    # Repeats are the point of a noisy campaign. In any other, each is reported once.
    known = n if settings.noisy else 0 if state is None else state["runs"]
    new_model = partial(
        SingleTaskDeepGP._of_campaign, preset=settings.preset, noisy=settings.noisy, known=known
    )
    if state is None:
        units = _fitted_units(campaign, units)
        return Surrogate(record, new_model(data(n, units)).fit(seed), units)
    seen, scales, asinh = state["runs"], state.get("level_scales"), state.get("asinh")
    units = units._replace(scales=scales and LevelScales(*X.new_tensor(scales)))
    units = units._replace(asinh=asinh and Asinh(*X.new_tensor(asinh)))
    if last is not None and last.state == state and isinstance(last.model, SingleTaskDeepGP):
        model = shallow_copy(last.model)
    else:
        model = new_model(data(seen, units))
        notes = "runs", "level_scales", "asinh", *MARKS
        model._restore({k: v for k, v in state.items() if k not in notes})
    if seen < n:
        if kind_of_update(seen, n) is Kind.RESTART:
            units = _fitted_units(campaign, units)
        model._grow(data(n, units), seed, known, CatchUp.of(state, n))
    return Surrogate(record, model, units, FROM_FORMAT_1 in (campaign.model_state or ()))


def _stored_state(campaign: Campaign) -> dict[str, Any] | None:
    """Returns the stored model's state, unless it has an asinh about another threshold."""
    state, record = campaign.latest_state or campaign.model_state, campaign.record
    if state is None or "asinh" not in state:
        return state
    (centres, scales), columns = state["asinh"], record.columns([*record.lengths])
    thresholds = campaign.thresholds.items()
    pairs = ((j, level) for name, level in thresholds for j in columns.get(name, ()))
    return None if any(scales[j] and centres[j] != level for j, level in pairs) else state


def _bounds(record: Record) -> Tensor:
    """Returns the bounds of the features, as the model's priors are to see them."""
    bounds = record.space.feature_bounds.clone()
    low_fidelities = list(record.space.fidelities.features)
    bounds[:, low_fidelities] = 0.5 + bounds.new_tensor([[-0.5], [0.5]]) / prior_gap(record)
    return bounds


def _runs(record: Record, device: torch.device) -> tuple[Tensor, Tensor]:
    """Returns the features and the outputs of the successful runs."""
    features = record.space.features(record.inputs("ok"))
    return features.to(device), record.table(list(record.lengths)).to(device)


def _check_sizes(record: Record, Y: Tensor) -> None:
    sizes = Y.nan_to_num().abs().amax(-1)
    if rows := (sizes > MAX_SIZE).nonzero()[:, 0].tolist():
        index = record.runs.index(record.successes[rows[0]])
        raise TooLarge(
            f"Run {index} has an output of {sizes[rows[0]]:g} in size, and a model takes at most "
            f"{MAX_SIZE:g}. Take it out with `design.mark_failed({index})`, or use `log_scale`."
        )


def _fitted_units(campaign: Campaign, units: Units) -> Units:
    """Returns the units with the warps and the scales that the runs now favour."""
    record = campaign.record
    units = with_asinh(campaign, _with_level_scales(record, units._replace(asinh=None)))
    return _with_level_scales(record, units) if units.asinh else units


def _with_level_scales(record: Record, units: Units) -> Units:
    space, (X, Y), device = record.space, _runs(record, CPU), units.log.device
    Y, columns = units.warp.cpu().to_gaussian(Y), record.columns([*record.lengths])
    found, U = (
        LevelScales(*Y.new_zeros(2, X.shape[1], Y.shape[1])),
        space.to_unit(record.inputs("ok")),
    )
    for own in agreements(record):
        if units.asinh and units.asinh.scale[columns[own.output][0]]:
            continue  # The fidelity's shift and scale are in the user's units.
        feature = space.fidelities.features[space.fidelities.low.index(own.code)]
        place = feature, list(columns[own.output])
        found.shifts[place], found.log_scales[place] = own.shift, math.log(own.scale)
    # A choice's scales could not be combined with a fidelity's, which matter more.
    free = [own for own in columns.values() if not found.log_scales[:, own].any()]
    pairs = zip(found, find_level_scales(X, U, Y, space.choices, free), strict=True)
    scales = LevelScales(*((first + second).to(device) for first, second in pairs))
    return units._replace(scales=scales if any(field.any() for field in scales) else None)
