"""Fits a campaign's model, or carries the stored one on to the latest runs."""

from __future__ import annotations

import math
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from torchgradent._compat.formats import FROM_FORMAT_1, MARKS, CatchUp
from torchgradent._internals import shallow_copy
from torchgradent._limits import MAX_SIZE
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.record import Record
from torchgradent.emulators.widened import FilledIn
from torchgradent.maths.distances import spread_indices
from torchgradent.maths.random import derived_seed
from torchgradent.models import stationary
from torchgradent.models.data import TrainingData
from torchgradent.models.deep import SingleTaskDeepGP
from torchgradent.models.discrepancy import WidenedModel
from torchgradent.space.points import PointReader
from torchgradent.space.space import CPU
from torchgradent.space.units import Asinh, LevelScales, Units
from torchgradent.surrogate.agreement import agreements, prior_gap
from torchgradent.surrogate.noise import Noise, Pooled
from torchgradent.surrogate.surrogate import Surrogate, features_and_outputs, units_of
from torchgradent.surrogate.tails import Tails
from torchgradent.surrogate.warps import with_asinh
from torchgradent.training.level_scales import find_level_scales
from torchgradent.training.schedule import Kind, kind_of_update

# The noise is mapped again once the runs have grown by this factor.
GROWTH = 1.1
# A model is then fitted again, up to `PASSES` times, while the logarithms of the variances that it
# was given are over `SETTLED` from the map's, as a root mean square.
PASSES, SETTLED = 2, 1.0
# The entries of a stored state that are not the deep GP's own.
NOTES = "runs", "level_scales", "asinh", "noise", "known_noise", "tails", *MARKS


class TooLarge(ValueError):
    """An output is too large for a model."""


def fit_surrogate(campaign: Campaign, device: torch.device, last: Surrogate | None) -> Surrogate:
    """Fits the model of every successful run, starting from the stored state if there is one.

    If the `last` model has that state, it is copied rather than rebuilt.
    """
    fit, state = _Fit(campaign, device), _stored_state(campaign)
    if campaign.settings.model == "stationary":
        return fit.stationary()
    return fit.anew() if state is None else fit.from_state(state, last)


class _Fit:
    """One fit of a campaign's successful runs."""

    def __init__(self, campaign: Campaign, device: torch.device) -> None:
        self.campaign, self.record, self.settings = campaign, campaign.record, campaign.settings
        record = self.record
        self.columns, self.n = record.columns([*record.lengths]), len(record.successes)
        self.curves = {name: own for name, own in self.columns.items() if len(own) > 1}
        self.units = units_of(record, device)
        self.X, self.Y = features_and_outputs(record, device)
        _check_sizes(record, self.units.to_modelled(self.X, self.Y))
        self.bounds = _bounds(record).to(device)
        unnamed = PointReader.unnamed(self.X.shape[1])
        self.reader = record.space.reader if self.units.is_identity else unnamed
        self.seed = derived_seed(self.settings.seed, self.n)
        self.sd, self.beyond = torch.zeros_like(self.Y), torch.zeros_like(self.Y, dtype=torch.bool)
        for name in record.grids.keys() & self.columns.keys():
            own, places = record.gridded(name), self.columns[name]
            self.sd[:, places], self.beyond[:, places] = own.sd.to(device), own.beyond.to(device)
        self.partial = self.beyond.any(1).nonzero()[:, 0]
        self.tails: Tails | None = None

    def stationary(self) -> Surrogate:
        if self.curves:
            raise ValueError(
                f'The output {next(iter(self.curves))!r} is a curve, which needs `model="deep"`.'
            )
        units = with_asinh(self.campaign, self.units)
        Y = units.to_modelled(self.X, self.Y)
        model = stationary.fit(self.X, Y, self.bounds, self.reader, self.seed)
        return Surrogate(self.record, model, units)

    def anew(self) -> Surrogate:
        units, whole = _fitted_units(self.campaign, self.units), ~self.beyond.any(1)
        self.tails = None
        if len(self.partial) and (self.Y[whole].isfinite().sum(0) >= max(self.n / 3, 5)).all():
            runs = Pooled.of(self.X[whole], self._table(units)[0][whole], False)
            self.tails = Tails.guessed(
                self._model(runs, None, self.n).fit(self.seed), self.X, self.partial
            )
        model = self._model(self._runs(self.n, units), None, 0).fit(self.seed)
        return self._finished(model, units, None)

    def from_state(self, state: dict[str, Any], last: Surrogate | None) -> Surrogate:
        seen, scales, asinh = state["runs"], state.get("level_scales"), state.get("asinh")
        units = self.units._replace(scales=scales and LevelScales(*self.X.new_tensor(scales)))
        units = units._replace(asinh=asinh and Asinh(*self.X.new_tensor(asinh)))
        noise = Noise.restored(state["noise"], self.columns, self.X) if "noise" in state else None
        self.tails = (
            Tails.restored(state["tails"], self.record, self.X) if "tails" in state else None
        )
        # New runs move the grid of a curve that has its own axis, so the earlier table is stale.
        if last is not None and last.state == state and not self.record.grids:
            model = shallow_copy(last.bare)
        else:
            model = self._model(self._runs(seen, units), self._stored_noise(state), seen)
            model._restore({k: v for k, v in state.items() if k not in NOTES})
        if seen < self.n:
            if kind_of_update(seen, self.n) is Kind.RESTART:
                before, units = units, _fitted_units(self.campaign, units)
                is_rescaled = any(own.scales or own.asinh for own in (before, units))
                if len(self.partial) or (noise and is_rescaled):
                    return self.anew()  # The guesses at the tails, or the noise's map, are stale.
            if len(new := self.partial[self.partial >= seen]):
                self.tails = Tails.guessed(model, self.X, new, self.tails)
            runs = self._runs(self.n, units)
            data = self._data(runs, noise.known(model, runs) if noise else None)
            model._grow(data, self.seed, self._reported(seen), CatchUp.of(state, self.n))
        return self._finished(model, units, noise, is_new=seen < self.n)

    def _stored_noise(self, state: dict[str, Any]) -> Tensor | None:
        if (columns := state.get("known_noise")) is None:
            return None
        size = max(len(own or ()) for own in columns)
        return self.X.new_tensor([own or [math.nan] * size for own in columns]).T

    def _table(self, units: Units) -> tuple[Tensor, Tensor]:
        """Returns the modelled outputs, and the variances of any values that are filled in."""
        Y = units.to_modelled(self.X, self.Y)
        variances = (units.to_modelled(self.X, self.Y + self.sd) - Y).square().nan_to_num()
        return self.tails.applied(Y, variances, self.beyond) if self.tails else (Y, variances)

    def _runs(self, count: int, units: Units) -> Pooled:
        """Returns the first runs, as they are modelled. A curve's noise can't be taken as known,
        so its repeats are not pooled."""
        X, Y = self.X[:count], self._table(units)[0][:count]
        return Pooled.of(X, Y, self.settings.maps_noise and not self.curves)

    def _data(self, runs: Pooled, known: Tensor | None) -> TrainingData:
        curves = list(self.curves.values())
        data = TrainingData(runs.X, runs.Y, known, self.bounds, self.reader, curves)
        data.is_noise_estimated = known is not None
        return data

    def _reported(self, seen: int) -> int:
        """Returns how many runs get no warning of a repeat, which is the point of noisy ones."""
        return self.n if self.settings.noisy else seen

    def _model(self, runs: Pooled, known: Tensor | None, seen: int) -> SingleTaskDeepGP:
        settings, data = self.settings, self._data(runs, known)
        return SingleTaskDeepGP._of_campaign(
            data, settings.preset, settings.noisy, self._reported(seen)
        )

    def _finished(
        self, model: SingleTaskDeepGP, units: Units, noise: Noise | None, is_new: bool = True
    ) -> Surrogate:
        runs = self._runs(self.n, units)
        if is_new and self.settings.maps_noise and (not noise or self.n >= GROWTH * noise.runs):
            noise = Noise.fitted(model, runs, self.columns, noise)
            for _ in range(PASSES):
                if _is_settled(model.data.Yvar, known := noise.known(model, runs)):
                    break
                model = self._model(runs, known, self.n).fit(self.seed)
                noise = Noise.fitted(model, runs, self.columns, noise)
        pooled_map = FROM_FORMAT_1 in (self.campaign.model_state or ())
        widened = self._widened(model, units)
        return Surrogate(self.record, widened, units, pooled_map, noise, runs.homes, self.tails)

    def _widened(self, model: SingleTaskDeepGP, units: Units) -> Model:
        """Adds the doubt about any values of curves that were filled in."""
        if not (variances := self._table(units)[1]).any():
            return model
        rows, (origin, width) = spread_indices(self.n, 1000, self.X.device), model.data.input_map()
        Z = (self.X[rows] - origin) / width
        return WidenedModel(model, FilledIn(origin, width, Z, variances[rows]))


def _is_settled(used: Tensor | None, known: Tensor | None) -> bool:
    if used is None or known is None:
        return used is known
    changes = (known / used).log().square().mean(0).nan_to_num()
    return known.isnan().equal(used.isnan()) and bool(changes.max() <= SETTLED**2)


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
    space, (X, Y), device = record.space, features_and_outputs(record, CPU), units.log.device
    Y, columns = units.warp.cpu().to_gaussian(Y), record.columns([*record.lengths])
    found = LevelScales(*Y.new_zeros(2, X.shape[1], Y.shape[1]))
    U = space.to_unit(record.inputs("ok"))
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
