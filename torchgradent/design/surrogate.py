"""The model of a campaign: fitting it, carrying it from step to step, and reading it."""

from __future__ import annotations

import math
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
from torchgradent.models.base import whole_emulator
from torchgradent.models.deep_gp import SingleTaskDeepGP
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
    has, as logarithms where their scale is logarithmic."""

    record: Record
    model: Model
    device: torch.device

    @classmethod
    def adopting(cls, record: Record, model: Model, device: torch.device) -> Surrogate:
        """Of a model that version 0.1 pickled, which knew no names."""
        if _is_plain(record):
            getattr(model, "data", model).gate = record.space.gate
        return cls(record, model, device)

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
        return _modelled(self.record)

    @cached_property
    def in_user_units(self) -> Model:
        if _is_plain(self.record):
            return self.model
        return UserUnits(self.model, self.record.space.gate, self.log)

    def columns_of(self, name: str) -> range:
        if name not in self.columns:
            raise RuntimeError(
                f"There is no model of {name!r} yet, because no run has that output."
            )
        return self.columns[name]

    @torch.no_grad()
    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """On the model's scale, at points in the user's units."""
        features = self.record.space.to_model(X.to(self.device))
        mean, variance = whole_emulator(self.model).moments(features)
        return mean.cpu(), variance.cpu()

    def predict(self, X: Tensor) -> dict[str, Prediction]:
        means, variances = self.moments(X)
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
        mean, variance = (t.view(len(t), -1)[:, chosen] for t in (whole.mean, whole.variance))
        log = torch.tensor(self.log, device=self.device)[chosen]
        rate, rows = (mean * log).exp(), ~observed.isnan().all(-1)
        fields = observed, rate.where(log, mean), variance * rate.square()
        observed, mean, variance = (field[rows].squeeze(1) for field in fields)
        return LeaveOneOut(observed, mean, variance, tuple(len(self.columns[n]) for n in names))

    def lessons(self, campaign: Campaign) -> dict[str, Any]:
        """The fields of `campaign` that change once this has been used for a proposal."""
        runs, error = len(self.record.successes), self.leave_one_out(list(self.columns)).error
        errors = dict(campaign.errors) | ({runs: error} if math.isfinite(error) else {})
        history = tuple(sorted(errors.items()))
        return {"errors": history, "model_state": self.state(), "latest_state": None}

    def state(self) -> dict[str, Any] | None:
        """A deep GP's state dict as lists, without the runs, which the campaign has."""
        if not isinstance(self.model, SingleTaskDeepGP):
            return None
        # GPyTorch's constraints never change, and hold an infinity, which JSON does not have.
        return {"runs": len(self.record.successes)} | {
            name: value.tolist()
            for name, value in self.model.state_dict().items()
            if "_constraint." not in name and not name.startswith("data.")
        }


def fit_surrogate(campaign: Campaign, device: torch.device) -> Surrogate:
    """The model of every successful run, warm from the stored one."""
    record, settings = campaign.record, campaign.settings
    space, state = record.space, campaign.latest_state or campaign.model_state
    X, bounds = space.to_model(record.inputs("ok")).to(device), space.model_bounds.to(device)
    Y, seed = _modelled(record).to(device), derived_seed(settings.seed, len(X))
    for row in (Y.abs() > MAX_SIZE).any(-1).nonzero()[:1, 0].tolist():
        index = record.runs.index(record.successes[row])
        raise TooLarge(
            f"Run {index} has an output of {Y[row].nan_to_num().abs().max():g} in size, and a "
            f"model takes at most {MAX_SIZE:g}. Take it out with `design.mark_failed({index})`, "
            "or use `log_scale`."
        )
    gate = space.gate if _is_plain(record) else Gate.unnamed(X.shape[1])
    curves = {n: own for n, own in record.columns(list(record.lengths)).items() if len(own) > 1}
    if settings.model == "stationary":
        for name in curves:
            raise ValueError(f'The output {name!r} is a curve, which needs `model="deep"`.')
        return Surrogate(record, stationary.fit(X, Y, bounds, gate, seed), device)

    def data(n: int) -> TrainingData:
        return TrainingData(X[:n], Y[:n], None, bounds, gate, list(curves.values()))

    preset = PRESETS[settings.preset].adapted(False, learned_noise=settings.noisy)
    seen = len(X) if state is None else state["runs"]
    # Repeats are the point of a noisy campaign. In any other, each is reported once.
    known = len(X) if settings.noisy else 0 if state is None else seen
    model = SingleTaskDeepGP._of(data(seen), preset, not settings.noisy, known)
    if state is None:
        return Surrogate(record, model.fit(seed), device)
    model._restore({name: value for name, value in state.items() if name != "runs"})
    return Surrogate(
        record, model._grow(data(len(X)), seed, known) if seen < len(X) else model, device
    )


def _modelled(record: Record) -> Tensor:
    """The outputs of the successful runs, on the model's scale."""
    tables = {name: record.table([name]) for name in record.lengths}
    return torch.cat([Y.log() if n in record.outputs.log else Y for n, Y in tables.items()], 1)


def _is_plain(record: Record) -> bool:
    """Whether the model's units are the user's."""
    space = record.space
    return not (
        record.outputs.log or space.level_features.any() or any(f.log for f in space.fields)
    )
