"""A campaign's fitted model, and reading it."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from torchgradent.campaign.record import Record
from torchgradent.emulators.base import Effort, Emulator
from torchgradent.models import stationary
from torchgradent.models.base import whole_emulator
from torchgradent.models.deep import SingleTaskDeepGP
from torchgradent.models.discrepancy import WidenedModel
from torchgradent.models.in_units import ModelInUnits
from torchgradent.posteriors.leave_one_out import LeaveOneOut
from torchgradent.posteriors.prediction import Prediction
from torchgradent.space.points import PointReader
from torchgradent.space.units import Units
from torchgradent.surrogate.noise import Noise, left_out
from torchgradent.surrogate.tails import Tails


@dataclass(frozen=True)
class Surrogate:
    """A fitted `model` of the outputs that some run has, and its `units`.

    Attributes:
        pooled_map: Whether the map of the sharp region takes all the chains as one Gaussian.
        noise: How the noise varies, if that is mapped.
        homes: Each run's row among those of a deep GP, which may pool repeats.
        tails: What it was given for the parts of curves that some runs end short of.
    """

    record: Record
    model: Model
    units: Units
    pooled_map: bool = False
    noise: Noise | None = None
    homes: Tensor | None = None
    tails: Tails | None = None

    @property
    def bare(self) -> Any:
        """The model, without anything that widens its error bars."""
        model = self.model
        while isinstance(model, WidenedModel):
            model = model.model
        return model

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
        return self.units.to_modelled(*features_and_outputs(self.record, self.device)).cpu()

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

    def modelled_noise(self, features: Tensor) -> Tensor:
        """Returns the `m x o` variances of one run at `m x d` features, as the model has them."""
        if self.noise is None:
            return whole_emulator(self.model).noise.expand(len(features), -1)
        return self.noise.variances(self.bare, features)

    def noise_factors(self, features: Tensor, column: int) -> Tensor:
        """Returns a column's noise at `m x d` features, over the one level that its emulator
        has."""
        usual = whole_emulator(self.model).noise[column]
        return (self.modelled_noise(features)[:, column] / usual).nan_to_num(1.0)

    @torch.no_grad()
    def predict(
        self, X: Tensor, effort: Effort = Effort.FULL, noisy: bool = False
    ) -> dict[str, Prediction]:
        """Predicts every output at `... x d` points. Unless `noisy`, the noise is given as 0."""
        emulator = self.emulator.thinned() if effort is Effort.ROUGH else self.emulator
        fields, warp = emulator.predict(X.to(self.device), effort), self.units.warp
        noise = torch.zeros_like(fields[0])
        if noisy:
            features = self.record.space.features(X.to(self.device).reshape(-1, X.shape[-1]))
            variance = self.modelled_noise(features) * self.units.centre_and_scale(features)[1] ** 2
            noise = variance.sqrt().view_as(noise) * warp.rate(warp.to_gaussian(fields[0]))
        arrays, grids = [field.cpu().numpy() for field in (*fields, noise)], self.record.grids
        found = {}
        for name, own in self.columns.items():
            part = own.start if len(own) == 1 else slice(own.start, own.stop)
            found[name] = Prediction(*(array[..., part].copy() for array in arrays))
            if name in grids:
                found[name] = replace(found[name], axis=np.array(grids[name].places))
        return found

    @cached_property
    def _left_out(self) -> tuple[Tensor, Tensor]:
        """The leave-one-out means and variances of every output, in the user's units.

        A run is left out together with any repeats that are pooled with it.
        """
        if isinstance(self.bare, SingleTaskDeepGP):
            mean, variance, noise = left_out(self.bare)
            moments = mean, variance
            if (homes := self.homes) is not None:
                moments = mean[homes], (variance + noise * (homes.bincount()[:, None] - 1))[homes]
        else:
            whole = stationary.leave_one_out(self.model, self.modelled.to(self.device))
            moments = whole.mean, whole.variance
        gaussian = self.units.to_gaussian(
            features_and_outputs(self.record, self.device)[0], *moments
        )
        return self.units.warp.moments(*gaussian)

    def leave_one_out(self, names: list[str]) -> LeaveOneOut:
        chosen = [j for name in names for j in self.columns_of(name)]
        observed, lengths = self.record.table(names).to(self.device), self.record.lengths
        for name, own in self.record.columns(names).items():
            if name in self.record.grids:  # A value that was filled in was not observed.
                is_filled = (self.record.gridded(name).sd > 0).to(self.device)
                observed[:, own] = observed[:, own].masked_fill(is_filled, torch.nan)
        rows = ~observed.isnan().all(-1)
        mean, variance = (t[rows][:, chosen].squeeze(1) for t in self._left_out)
        return LeaveOneOut(
            observed[rows].squeeze(1), mean, variance, tuple(lengths[n] for n in names)
        )

    @property
    def state(self) -> dict[str, Any] | None:
        """A deep GP's state dict as lists, without the runs, which the campaign has."""
        if not isinstance(model := self.bare, SingleTaskDeepGP):
            return None
        scales = self.units.scales and torch.stack(self.units.scales).tolist()
        asinh = {"asinh": torch.stack(self.units.asinh).tolist()} if self.units.asinh else {}
        notes: dict[str, Any] = {"noise": self.noise.state} if self.noise else {}
        notes |= {"tails": self.tails.state(self.record)} if self.tails else {}
        if (known := model.data.Yvar) is not None:
            notes["known_noise"] = [None if own.isnan().any() else own.tolist() for own in known.T]
        # GPyTorch's constraints never change, and hold an infinity, which JSON does not have.
        return {"runs": len(self.record.successes), "level_scales": scales, **asinh, **notes} | {
            name: value.tolist()
            for name, value in model.state_dict().items()
            if "_constraint." not in name and not name.startswith("data.")
        }


def units_of(record: Record, device: torch.device) -> Units:
    """Returns a record's units, without any scales for its categories or fidelities."""
    log = [name in record.outputs.log for name, size in record.lengths.items() for _ in range(size)]
    return Units(record.space.fields, torch.tensor(log, device=device))


def features_and_outputs(record: Record, device: torch.device) -> tuple[Tensor, Tensor]:
    """Returns the features and the outputs of the successful runs."""
    features = record.space.features(record.inputs("ok"))
    return features.to(device), record.table(list(record.lengths)).to(device)
