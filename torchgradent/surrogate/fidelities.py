"""The joint model of all the fidelities, and its view of each one.

Each low fidelity is one more feature of both layers, which is 0 at the high fidelity. In the hidden
layer it moves the cliff, and in the last it corrects the values.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.fidelities import record_at
from torchgradent.campaign.record import Record
from torchgradent.emulators.widened import Discrepancy
from torchgradent.models.deep import SingleTaskDeepGP
from torchgradent.models.discrepancy import WidenedModel, fit_discrepancy
from torchgradent.models.in_units import ModelInUnits
from torchgradent.models.restricted import RestrictedModel
from torchgradent.space.points import PointReader
from torchgradent.space.units import LevelScales, Units, from_features
from torchgradent.surrogate.agreement import MOST, agreements, prior_gap
from torchgradent.surrogate.fitting import fit_surrogate
from torchgradent.surrogate.surrogate import Surrogate

# Pairs of a low fidelity's code and an output on which it misleads.
Misleading = list[list[Any]]


@dataclass(frozen=True, kw_only=True)
class Joint(Surrogate):
    """The model of all the fidelities.

    Its record has every run. The record of `inner` has only those that the model was given.
    Its `model` is that of `inner`, with any allowance for the fidelities' discrepancy.
    """

    inner: Surrogate
    misleading: Misleading

    @property
    def state(self) -> dict[str, Any] | None:
        sizes = None
        if isinstance(self.model, WidenedModel) and isinstance(self.model.term, Discrepancy):
            sizes = [self.model.term.rest.tolist(), self.model.term.ratio.tolist()]
        own = {
            "runs": len(self.record.successes),
            "misleading": self.misleading,
            "discrepancy": sizes,
        }
        return (state := self.inner.state) and state | own

    def knows(self, code: float, name: str) -> bool:
        """Returns whether the model was given the output `name` at the fidelity `code`."""
        fidelity_of = self.record.space.fidelities.of
        runs = self.inner.record.successes
        return any(fidelity_of(run.x) == code and run.outputs[name] is not None for run in runs)

    @cached_property
    def known_fidelities(self) -> list[float]:
        """The codes of the fidelities at which the model has every output."""
        codes = self.record.space.fidelities.costs
        return [code for code in codes if all(self.knows(code, name) for name in self.columns)]

    @cached_property
    def in_user_units(self) -> Model:
        reader, fidelities = self.record.space.point_reader, self.record.space.fidelities
        field: Any = reader.fields[fidelities.name]
        fields = {**reader.fields, fidelities.name: field.with_known(self.known_fidelities)}
        return ModelInUnits(self.model, replace(reader, fields=fields), self.units)

    def at(self, fidelity: float) -> AtLevel:
        """Returns the model at one fidelity, with the outputs that some run of it has."""
        fidelities = self.record.space.fidelities
        record, own = record_at(self.record, fidelity), fidelities.features
        columns = [j for name in record.lengths for j in self.columns[name]]
        kept = [j for j in range(len(self.record.space.level_features)) if j not in own]
        embedding = torch.eye(len(kept) + len(own), dtype=torch.float64, device=self.device)[kept]
        held = embedding.new_zeros(embedding.shape[1])
        held[own] = held.new_tensor([other == fidelity for other in fidelities.low])
        _, log, scales, asinh = self.units.select(columns)
        scales = scales and LevelScales(*(s[kept] for s in scales))
        units = Units(record.space.fields, log, scales, asinh)
        reader = record.space.reader if units.is_identity else PointReader.unnamed(len(kept))
        model = RestrictedModel(self.model, reader, embedding, held, columns)
        own_parts: dict[str, Any] = {"joint": self.inner, "code": fidelity, "chosen": columns}
        return AtLevel(record, model, units, noise=self.noise, **own_parts)


@dataclass(frozen=True, kw_only=True)
class AtLevel(Surrogate):
    """The joint model, restricted to the fidelity `code`.

    Its record has only that fidelity's runs, and its outputs are the `chosen` columns of `joint`. A
    low fidelity that has its own shift and scale is given on the high fidelity's scale.
    """

    joint: Surrogate
    code: float
    chosen: list[int]

    @property
    def seen(self) -> tuple[Tensor, Tensor]:
        X = self.joint.record.space.fidelities.rows_without(self.joint.record.inputs("ok"))
        return X, self.joint.modelled[:, self.chosen]

    def modelled_noise(self, features: Tensor) -> Tensor:
        space, X = self.joint.record.space, from_features(self.units.fields, features)
        whole = space.features(space.fidelities.rows_at(X, self.code))
        return self.joint.modelled_noise(whole)[:, self.chosen]

    @cached_property
    def _left_out(self) -> tuple[Tensor, Tensor]:
        fidelities = self.joint.record.space.fidelities
        rows = (fidelities.codes_in(self.joint.record.train_X) == self.code).to(self.device)
        mean, variance = (moment[rows][:, self.chosen] for moment in self.joint._left_out)
        return mean, variance


def misleading_in(record: Record) -> Misleading:
    return [[own.code, own.output] for own in agreements(record) if own.misleads]


def fit_joint(campaign: Campaign, device: torch.device, last: Surrogate | None) -> Joint:
    """Fits the model of all the fidelities, as `fit_surrogate` does for one.

    The stored model is discarded if the set of misleading fidelities has changed.
    """
    record, state = campaign.record, campaign.latest_state or campaign.model_state
    # A saved campaign predicts as it did, and one from an earlier format has no discrepancy.
    if state is not None and state["runs"] == len(record.successes):
        misleading, sizes = state["misleading"], state.get("discrepancy")
        has_discrepancy = sizes is not None
    else:
        misleading, sizes = misleading_in(record), None
        has_discrepancy = state is None or "discrepancy" in state
    state = _inner_state(record, state) if state and state["misleading"] == misleading else None
    used = replace(campaign, record=_used(record, misleading), model_state=state, latest_state=None)
    inner = fit_surrogate(used, device, last.inner if isinstance(last, Joint) else None)
    model, high_runs = inner.model, len(record_at(record).successes)
    if has_discrepancy and isinstance(inner.bare, SingleTaskDeepGP) and 0 < high_runs <= MOST:
        discrepancy = fit_discrepancy(inner.bare, record.space.fidelities.features, sizes)
        model = WidenedModel(model, discrepancy)
    return Joint(record, model, inner.units, noise=inner.noise, inner=inner, misleading=misleading)


def _inner_state(record: Record, state: dict[str, Any]) -> dict[str, Any] | None:
    """Returns the stored state in the form that the inner model takes, or `None` if it is stale.

    It is stale once the high-fidelity runs have more than doubled, or have changed the priors.
    """
    earlier = _used(record.with_runs(record.successes[: state["runs"]]), state["misleading"])
    then, now = (len(record_at(own).successes) for own in (earlier, record))
    if now > 2 * then or prior_gap(earlier) != prior_gap(record):
        return None
    own = {k: v for k, v in state.items() if k not in ("misleading", "discrepancy")}
    return own | {"runs": len(earlier.successes)}


def _used(record: Record, misleading: Misleading) -> Record:
    """Returns a record of the successful runs, without the outputs that mislead."""
    runs = []
    for run in record.successes:
        dropped = {
            name: None for code, name in misleading if code == record.space.fidelities.of(run.x)
        }
        outputs = {**run.outputs, **dropped}
        if any(value is not None for value in outputs.values()):
            runs.append(replace(run, outputs=outputs))
    return replace(record, pinned=tuple(record.grids.items())).with_runs(runs)
