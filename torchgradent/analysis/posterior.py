"""The posterior of the unknown inputs, and of any errors that are learned with them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor
from torch.special import ndtr

from torchgradent._values import extent
from torchgradent._warn import warn
from torchgradent.analysis.likelihood import Fit, Likelihood, Stencil, error_per_step
from torchgradent.analysis.observations import Observations
from torchgradent.analysis.priors import with_distributions
from torchgradent.inference.tempering import tempered
from torchgradent.maths.distances import spread_indices
from torchgradent.maths.random import sobol
from torchgradent.space.space import Space
from torchgradent.surrogate.fitted import FittedCampaign

# The time grows in proportion to the number of different settings, of which this is the limit.
MAX_SETTINGS = 1000
# With many settings, the posterior of this many is found first, and then narrowed by them all.
LEADING = 16
# A learned error is uniform in its logarithm, from this share of the measurements' range up to the
# whole range of the measurements and the runs.
LEAST_ERROR = 1e-4
# A curve's variance is averaged over this many draws from a first posterior, in which it varies.
PILOT = 128


class Posterior:
    """The posterior in normal scores: those of the unknown inputs, and then of the learned errors.

    Attributes:
        given: The measurements that lie on their curves' axes.
        seen: The same, with repeats pooled.
        scatter: For each output, the repeats' chi-squared and its degrees of freedom: `2 x o`.
    """

    def __init__(
        self, fitted: FittedCampaign, given: Observations, distributions: Any, generator: Generator
    ) -> None:
        self.fitted, self.generator = fitted, generator
        self.given = _on_the_axes(fitted, given)
        self.seen, self.scatter = self.given.pooled()
        self.settings = Settings(fitted, self.seen, distributions)
        check_enough(self.given, self.settings.prior.dim)
        self._typical = self.settings.points(sobol(16, self.settings.prior.dim, generator))
        self._limits = self.seen.X.new_tensor([*map(self._error_limits, given.learned)]).view(-1, 2)
        self.likelihood = self._likelihood(self.seen, self._typical)

    def _error_limits(self, output: int) -> list[float]:
        y = self.given.values.y[self.given.values.output == output]
        runs = self.fitted.record.table([self.given.outputs[output]])
        both = torch.cat([y, runs[~runs.isnan()]])
        most = float(both.max() - both.min()) or 1.0
        return [LEAST_ERROR * (float(y.max() - y.min()) or most), most]

    def _likelihood(self, seen: Observations, typical: Tensor) -> Likelihood:
        fitted, values = self.fitted, seen.values
        empty = values.y.new_zeros(len(values.y), 4)
        stencil = Stencil(empty.long(), empty.clone(), empty.clone())
        for j, name in enumerate(seen.outputs):
            marks = values.output == j
            own = Stencil.along(_grid(fitted, name), values.place[marks])
            own = own._replace(columns=own.columns + fitted.surrogate.columns_of(name).start)
            for whole, part in zip(stencil, own, strict=True):
                whole[marks] = part
        used, places = stencil.columns.unique(return_inverse=True)
        emulator = fitted.emulator.select(used.tolist()).thinned()
        parts = _residuals(fitted, used.tolist()), typical, self.coordinates(seen)
        return Likelihood(emulator, seen, stencil._replace(columns=places), *parts)

    def coordinates(self, seen: Observations) -> Tensor:
        """Returns each measurement's known inputs and its place, in the unit cube."""
        grids = [_grid(self.fitted, name) for name in seen.outputs]
        low, high = torch.stack([grid[[0, -1]] for grid in grids])[seen.values.output].T
        place = ((seen.values.place - low) / (high - low)).nan_to_num(0.0)[:, None]
        if not seen.known:
            return place
        known = Space(tuple((name, self.fitted.fields[name]) for name in seen.known))
        return torch.cat([known.to_unit(seen.X)[seen.values.setting], place], 1)

    def points(self, Z: Tensor) -> Tensor:
        """Maps `b` rows of normal scores to `b x r x d` points, one for each setting."""
        return self.settings.points(ndtr(Z[:, : self.settings.prior.dim]))

    def errors(self, Z: Tensor) -> Tensor:
        """Returns the `b x o` factors on each output's `sd`, which are 1 unless it is learned."""
        errors = Z.new_ones(len(Z), len(self.seen.outputs))
        low, high = self._limits.log().T
        errors[:, self.seen.learned] = low.lerp(high, ndtr(Z[:, self.settings.prior.dim :])).exp()
        return errors

    def fit(self, Z: Tensor) -> Fit:
        return self.likelihood(self.points(Z), self.errors(Z))

    def sample(self, count: int, roughly: bool = False) -> tuple[Tensor, Tensor]:
        """Returns draws in normal scores, and their log likelihoods.

        If `roughly`, only some of many settings are used, and curves' variances are not held.
        """
        stages: list[tuple[Likelihood, Any]] = [(self.likelihood, slice(None))]
        if len(self.seen.X) > (1 if roughly else 3) * LEADING:
            rows = spread_indices(len(self.seen.X), LEADING, self.seen.X.device)
            some = self.seen.only(torch.isin(self.seen.values.setting, rows))
            stages[:roughly] = [(self._likelihood(some, self._typical[:, rows]), rows)]

        def log_likelihood(likelihood: Likelihood, rows: Any) -> Any:
            def at(Z: Tensor) -> Tensor:
                points, errors = self.points(Z), self.errors(Z)
                squares, freedom = self.scatter
                repeats = (freedom * errors.log() + squares * (errors**-2 - 1) / 2).sum(1)
                value = likelihood(points[:, rows], errors).log_likelihood - repeats
                return value.where(self.fitted.known_feasible(points).all(-1), -torch.inf)

            return at

        *leading, last = likelihoods = [log_likelihood(*stage) for stage in stages]
        d = self.settings.prior.dim + len(self.seen.learned)
        if not roughly and self.likelihood.stencil.is_on_a_curve.any():
            pilot = self.points(tempered(likelihoods[0], d, PILOT, self.generator)[0])
            per_step = [
                error_per_step(_grid(self.fitted, name), *_left_out(self.fitted, [name]))
                for name in self.seen.outputs
            ]
            for likelihood, rows in stages:
                likelihood.hold_curves(pilot[:, rows], torch.stack(per_step))
        return tempered(last, d, count, self.generator, leading)


def check_enough(given: Observations, unknown: int) -> None:
    """Raises if the measurements are too few to learn their error from, or have too many
    settings."""
    if len(given.X) > MAX_SETTINGS:
        raise ValueError(
            f"Expected `observations` at no more than {MAX_SETTINGS:,} different settings, the "
            f"limit, but got {len(given.X):,}. Round the known inputs, since repeats are pooled."
        )
    for j in given.learned:
        if (count := int((given.values.output == j).sum())) < unknown + 2:
            raise ValueError(
                f"The error of {given.outputs[j]!r} can't be learned from {count} of its values. "
                f"That takes {unknown + 2}, two more than the unknown inputs. Give its `sd`."
            )


def _grid(fitted: FittedCampaign, name: str) -> Tensor:
    grids, record = fitted.record.grids, fitted.record
    places = grids[name].places if name in grids else range(len(fitted.surrogate.columns_of(name)))
    return record.train_X.new_tensor(places)


class OffTheAxis(ValueError):
    """No measurement lies on the part of an axis that the runs have covered."""


def _on_the_axes(fitted: FittedCampaign, given: Observations) -> Observations:
    """Leaves out, with a warning, the measurements at places that no run has reached."""
    values = given.values
    is_kept, places = torch.ones_like(values.y, dtype=torch.bool), values.place.clone()
    messages = []
    for j, name in enumerate(given.outputs):
        low, high = _grid(fitted, name)[[0, -1]]
        marks = values.output == j
        places[marks] = places[marks].clamp(low, high)
        if (is_off := marks & ((places - values.place).abs() > 1e-6 * (high - low))).any():
            off, axis = values.place[is_off], fitted.record.outputs.axis_of.get(name, "the index")
            messages.append(
                f"{len(off):,} of the measurements of {name!r} are not used, since the runs have "
                f"{axis} from {extent(low, high)}, and those have it from "
                f"{extent(off.min(), off.max())}."
            )
            is_kept &= ~is_off
    if len(values.output[is_kept].unique()) < len(given.outputs):
        raise OffTheAxis(f"{' '.join(messages)} Check the units.")
    for message in messages:
        warn(message)
    return replace(given, values=values._replace(place=places)).only(is_kept)


def _residuals(fitted: FittedCampaign, columns: list[int]) -> Tensor:
    if len(columns) == 1:
        return fitted.record.train_X.new_ones(1, 1)
    return _left_out(fitted, [*fitted.surrogate.columns])[1][:, columns]


def _left_out(fitted: FittedCampaign, names: list[str]) -> tuple[Tensor, Tensor]:
    """Returns these outputs' `n x m` leave-one-out means, and their standardised errors."""
    check = fitted.surrogate.leave_one_out(names)
    residuals = (check.observed - check.mean) / check.variance.sqrt()
    shape = len(residuals), -1
    return check.mean.cpu().reshape(shape), residuals.cpu().reshape(shape)


class Settings:
    """Completes the observations' rows of known inputs with the unknown ones."""

    def __init__(self, fitted: FittedCampaign, seen: Observations, distributions: Any) -> None:
        space = fitted.space
        unknown = Space(
            tuple(pair for pair in space.reader.fields.items() if pair[0] not in seen.known)
        )
        self.prior = with_distributions(unknown, distributions, space)
        self.order = [(*seen.known, *unknown.names).index(name) for name in space.names]
        self.known = seen.X
        # A known input that is the same in every row conditions those that it is correlated with.
        linked = {name for own in space.correlations for name in own[:2]}
        fixed = [k for k, x in zip(seen.known, seen.X.T, strict=True) if (x == x[0]).all()]
        given = [name for name in fixed if name in linked]
        _warn_of_correlations(space, {*seen.known} - {*fixed}, {*unknown.names})
        fields = *((k, space.reader.fields[k]) for k in given), *self.prior.reader.fields.items()
        self._joint = Space(fields, space.correlations)
        x = self._joint.bounds[:1]
        x[0, : len(given)] = seen.X[0, [*map(seen.known.index, given)]]
        self._given = self._joint.fractions(x)[:, : len(given)]

    def points(self, U: Tensor) -> Tensor:
        """Maps `b` rows of uniform numbers to `b x r x d` points, for `r` known rows."""
        joint = self._joint.quantiles(torch.cat([self._given.expand(len(U), -1), U], 1))
        unknown = joint[:, None, self._given.shape[1] :].expand(-1, len(self.known), -1)
        return torch.cat([self.known.expand(len(U), -1, -1), unknown], -1)[..., self.order]


def _warn_of_correlations(space: Space, varied: set[str], unknown: set[str]) -> None:
    for first, second, _ in space.correlations:
        if {first, second} & varied and {first, second} & unknown:
            warn(
                f"The prior leaves out the correlation of {first!r} and {second!r}, since one of "
                "them differs between the observations, and the other is the same in them all."
            )
