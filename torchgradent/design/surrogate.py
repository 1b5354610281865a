"""The model of a campaign: fitting it, carrying it from step to step, and reading it."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from numpy.random import SeedSequence
from torch import Tensor

from torchgradent._limits import MAX_SIZE
from torchgradent._points import Gate
from torchgradent.design import stationary
from torchgradent.design.campaign import Campaign
from torchgradent.design.record import Record
from torchgradent.models import format_1
from torchgradent.models.base import whole_emulator
from torchgradent.models.deep_gp import SingleTaskDeepGP
from torchgradent.models.emulator import Effort
from torchgradent.models.level_scales import LevelScales, find_level_scales
from torchgradent.models.presets import PRESETS
from torchgradent.models.training_data import TrainingData
from torchgradent.models.user_units import UserUnits
from torchgradent.posteriors.leave_one_out import Z_95, LeaveOneOut
from torchgradent.posteriors.prediction import Prediction


def derived_seed(*keys: int) -> int:
    return int(SeedSequence(keys).generate_state(1)[0])


class TooLarge(ValueError):
    """An output is too large for a model."""


@dataclass(frozen=True)
class Surrogate:
    """A fitted `model` of the features of the record's inputs, and of the outputs that some run
    has, as logarithms where their scale is logarithmic, and less the `scales` of the levels."""

    record: Record
    model: Model
    device: torch.device
    scales: LevelScales | None = None
    is_old: bool = False  # Whether version 0.1 stored it, so that its map must stay as it was.

    @classmethod
    def adopting(cls, record: Record, model: Model, device: torch.device) -> Surrogate:
        """Of a model that version 0.1 pickled, which knew no names."""
        if _is_plain(record):
            getattr(model, "data", model).gate = record.space.gate
        return cls(record, model, device, is_old=True)

    @cached_property
    def columns(self) -> dict[str, range]:
        """Where each output is among the model's."""
        return self.record.columns(list(self.record.lengths))

    @cached_property
    def log(self) -> list[bool]:
        return [name in self.record.outputs.log for name, own in self.columns.items() for _ in own]

    @cached_property
    def modelled(self) -> Tensor:
        """The runs' outputs, as the model has them."""
        return _modelled(self.record, len(self.record.successes), self.scales)

    @cached_property
    def in_user_units(self) -> Model:
        if _is_plain(self.record):
            return self.model
        return UserUnits(self.model, self.record.space.gate, self.log, self.scales)

    def columns_of(self, name: str) -> range:
        if name not in self.columns:
            raise RuntimeError(
                f"There is no model of {name!r} yet, because no run has that output."
            )
        return self.columns[name]

    @torch.no_grad()
    def moments(self, X: Tensor, effort: Effort = Effort.FULL) -> tuple[Tensor, Tensor]:
        """Of what is modelled, at points in the user's units."""
        features = self.record.space.to_model(X.to(self.device))
        emulator = whole_emulator(self.model)
        emulator = emulator.thinned() if effort is Effort.ROUGH else emulator
        mean, variance = emulator.moments(features, effort)
        return mean.cpu(), variance.cpu()

    def unscaled(self, X: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        if self.scales is None:
            return mean, variance
        features = self.record.space.to_model(X.to(self.device))
        restored = self.scales.restore(features, mean.to(features), variance.to(features))
        return restored[0].to(mean), restored[1].to(mean)

    def predict(self, X: Tensor, effort: Effort = Effort.FULL) -> dict[str, Prediction]:
        means, variances = self.unscaled(X, *self.moments(X, effort))
        predictions = {}
        for name, columns in self.columns.items():
            where = columns.start if len(columns) == 1 else slice(columns.start, columns.stop)
            mean, sd = means[..., where], variances[..., where].sqrt()
            lower, upper = mean - Z_95 * sd, mean + Z_95 * sd
            if name in self.record.outputs.log:
                mean, sd, lower, upper = mean.exp(), mean.exp() * sd, lower.exp(), upper.exp()
            predictions[name] = Prediction(
                *(t.contiguous().numpy() for t in (mean, sd, lower, upper))
            )
        return predictions

    @cached_property
    def _all_left_out(self) -> LeaveOneOut:
        if isinstance(self.model, SingleTaskDeepGP):
            return self.model.leave_one_out()
        return stationary.leave_one_out(self.model, self.modelled.to(self.device))

    def leave_one_out(self, names: list[str]) -> LeaveOneOut:
        """In the user's units."""
        whole, chosen = self._all_left_out, [j for name in names for j in self.columns_of(name)]
        observed = self.record.table(names).to(self.device)
        moments = (t.view(len(t), -1) for t in (whole.mean, whole.variance))
        mean, variance = (t[:, chosen] for t in self.unscaled(self.record.inputs("ok"), *moments))
        log = torch.tensor(self.log, device=self.device)[chosen]
        rate, rows = (mean * log).exp(), ~observed.isnan().all(-1)
        fields = observed, rate.where(log, mean), variance * rate.square()
        observed, mean, variance = (field[rows].squeeze(1) for field in fields)
        return LeaveOneOut(observed, mean, variance, tuple(len(self.columns[n]) for n in names))

    @property
    def state(self) -> dict[str, Any] | None:
        """A deep GP's state dict as lists, without the runs, which the campaign has."""
        if not isinstance(self.model, SingleTaskDeepGP):
            return None
        # GPyTorch's constraints never change, and hold an infinity, which JSON does not have.
        scales = None if self.scales is None else torch.stack(self.scales).tolist()
        return {"runs": len(self.record.successes), "level_scales": scales} | {
            name: value.tolist()
            for name, value in self.model.state_dict().items()
            if "_constraint." not in name and not name.startswith("data.")
        }


def fit_surrogate(campaign: Campaign, device: torch.device, last: Surrogate | None) -> Surrogate:
    """The model of every successful run, warm from the stored one, which may be the `last`."""
    record, settings, n = campaign.record, campaign.settings, len(campaign.record.successes)
    space, state = record.space, campaign.latest_state or campaign.model_state
    X, bounds = space.to_model(record.inputs("ok")).to(device), space.model_bounds.to(device)
    _check_sizes(record, Y := _modelled(record, n, None))
    gate = space.gate if _is_plain(record) else Gate.unnamed(X.shape[1])
    curves = {name: own for name, own in record.columns([*record.lengths]).items() if len(own) > 1}
    seed = derived_seed(settings.seed, n)
    if settings.model == "stationary":
        for name in curves:
            raise ValueError(f'The output {name!r} is a curve, which needs `model="deep"`.')
        return Surrogate(record, stationary.fit(X, Y.to(device), bounds, gate, seed), device)

    def data(count: int, scales: LevelScales | None) -> TrainingData:
        own = Y[:count] if scales is None else _modelled(record, count, scales)
        return TrainingData(X[:count], own.to(device), None, bounds, gate, list(curves.values()))

    preset, exact = PRESETS[settings.preset].adapted(False, settings.noisy), not settings.noisy
    # Repeats are the point of a noisy campaign. In any other, each is reported once.
    known = n if settings.noisy else 0 if state is None else state["runs"]
    if state is None:
        scales = _level_scales(record, device)
        model = SingleTaskDeepGP._of(data(n, scales), preset, exact, known).fit(seed)
        return Surrogate(record, model, device, scales)
    seen, stored = state["runs"], state.get("level_scales")
    scales = stored and LevelScales(*X.new_tensor(stored))
    if last is not None and last.state == state and isinstance(last.model, SingleTaskDeepGP):
        model = copy.copy(last.model)
    else:
        model = SingleTaskDeepGP._of(data(seen, scales), preset, exact, known)
        model._restore(
            {k: v for k, v in state.items() if k not in ("runs", "level_scales", "version")}
        )
    if seen < n:
        if preset.warm_schedule(seen, n, 1.0) == preset.review:
            scales = _level_scales(record, device)
        model._preset = format_1.as_it_trained(preset) if "version" in state else preset
        model._grow(data(n, scales), seed, known)._preset = preset
    return Surrogate(record, model, device, scales, "version" in (campaign.model_state or ()))


def _check_sizes(record: Record, Y: Tensor) -> None:
    sizes = Y.nan_to_num().abs().amax(-1)
    for row in (sizes > MAX_SIZE).nonzero()[:1, 0].tolist():
        index = record.runs.index(record.successes[row])
        raise TooLarge(
            f"Run {index} has an output of {sizes[row]:g} in size, and a model takes at most "
            f"{MAX_SIZE:g}. Take it out with `design.mark_failed({index})`, or use `log_scale`."
        )


def _level_scales(record: Record, device: torch.device) -> LevelScales | None:
    space, X = record.space, record.inputs("ok")
    Y, columns = _modelled(record, len(X), None), record.columns([*record.lengths]).values()
    scales = find_level_scales(space.to_model(X), space.to_unit(X), Y, space.choices, [*columns])
    return LevelScales(*(field.to(device) for field in scales)) if scales.log_scales.any() else None


def _modelled(record: Record, count: int, scales: LevelScales | None) -> Tensor:
    """The outputs of the first `count` successful runs, as a model is given them."""
    tables = {name: record.table([name])[:count] for name in record.lengths}
    Y = torch.cat([Y.log() if name in record.outputs.log else Y for name, Y in tables.items()], 1)
    if scales is None:
        return Y
    centre, scale = scales.at(record.space.to_model(record.inputs("ok")[:count]).to(scales.shifts))
    return (Y - centre.cpu()) / scale.cpu()


def _is_plain(record: Record) -> bool:
    """Whether the model's units are the user's."""
    space = record.space
    return not (record.outputs.log or space.choices or any(field.log for field in space.fields))
