"""Bayesian calibration: the posterior of unknown inputs, given measurements of the outputs."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.stats import chi2
from torch import Generator, Tensor
from torch.special import ndtr

from torchgradent._checks import check_count
from torchgradent._warn import warn
from torchgradent.analysis.likelihood import Likelihood
from torchgradent.analysis.observations import Observations
from torchgradent.analysis.output import warn_of_failures
from torchgradent.analysis.priors import with_distributions
from torchgradent.inference.tempering import tempered
from torchgradent.maths.distances import spread_indices
from torchgradent.maths.random import sobol
from torchgradent.models.base import whole_emulator
from torchgradent.posteriors.estimates import Calibration, Estimate
from torchgradent.space.fields import Choice, Count, Field
from torchgradent.space.space import Space
from torchgradent.surrogate.door import BareModel, as_fitted
from torchgradent.surrogate.fitted import FittedCampaign

PARTICLES = 1024
# The time grows in proportion to the number of different settings, of which this is the limit.
MAX_SETTINGS = 1000
# With many settings, the posterior of this many is found first, and then narrowed by them all.
LEADING = 16
# A warning is given if the best fit's chi-squared p-value is below this.
IMPLAUSIBLE = 1e-3


@torch.no_grad()
def calibrate(
    design: Any,
    observations: Any,
    sd: Any,
    *,
    distributions: Any = None,
    seed: int = 0,
) -> Calibration:
    """Returns the posterior of the inputs that are missing from the observations.

    These unknown inputs are taken to have the same values in every row.

    The prior is the design's distributions, with their correlations, and a range is uniform. The
    measurements' errors are independent and normal, and the emulator's own variance is added to
    theirs. The simulator is taken to be right.

    Args:
        design: A campaign.
        observations: Rows with names, each with the known inputs and the measured outputs. A curve
            is a list, and one of its values is `"wake[3]"`. NaN is a value that was not measured.
            Repeats of a setting are pooled, and at most 1,000 settings may differ.
        sd: By output, the standard deviation of its measurements: one number, or one for each row,
            or for a curve one for each value. With one output it needs no name. A pandas series
            is matched to a frame's rows by index.
        distributions: Frozen SciPy distributions by name, in place of some unknown inputs' priors.
        seed: The seed of the sampler.

    Returns:
        1,024 equally weighted `samples` of each unknown input, and in `inputs` each one's `mean`,
        with its 95% interval from `lower` to `upper`. A choice has each category's probability.

    Raises:
        ValueError: If a name or a value is wrong, no input is unknown, or settings are too many.

    Example:
        >>> design = tg.SequentialDesign({"a": (0, 1), "b": (0, 1)})
        >>> design = design.run(lambda a, b: a + b, budget=10, progress=False)
        >>> fit = tg.analysis.calibrate(design, [{"a": 0.5, "y": 0.8}], sd=0.01)
        >>> round(fit.inputs["b"].mean, 1)
        0.3
    """
    fitted = as_fitted(design)
    if isinstance(fitted, BareModel):
        raise TypeError(
            f"Expected a SequentialDesign, for its names and priors, but got {design!r:.80}."
        )
    generator = Generator("cpu").manual_seed(check_count(seed, "seed", 0))
    emulator = whole_emulator(fitted.model).thinned()
    given = Observations.parse(observations, sd, fitted.space, fitted.columns)
    seen, scatter = given.pooled()
    if len(seen.X) > MAX_SETTINGS:
        raise ValueError(
            f"Expected `observations` at no more than {MAX_SETTINGS:,} different settings, the "
            f"limit, but got {len(seen.X):,}. Round the known inputs, since repeats are pooled."
        )
    settings = _Settings(fitted, seen, distributions)
    _warn_of_box(fitted.space, given)
    typical = settings.points(sobol(16, settings.prior.dim, generator))
    emulator, residuals = emulator.select(seen.columns), _residuals(fitted, seen.columns)
    likelihood = Likelihood(emulator, seen, residuals, typical)

    def log_likelihood(Z: Tensor, own: Likelihood = likelihood, rows: Any = slice(None)) -> Tensor:
        points = settings.points(ndtr(Z))
        return own(points[:, rows])[0].where(fitted.known_feasible(points).all(-1), -torch.inf)

    leading = []
    if len(seen.X) > 3 * LEADING:
        rows = spread_indices(len(seen.X), LEADING, seen.X.device)
        of_some = Likelihood(emulator, seen.take(rows), residuals, typical[:, rows])
        leading.append(partial(log_likelihood, own=of_some, rows=rows))
    Z, fit = tempered(log_likelihood, settings.prior.dim, PARTICLES, generator, leading)
    points = settings.points(ndtr(Z))
    distance = likelihood(points[fit.topk(64).indices])[1].min().item()
    _warn_of_misfit((distance, seen), (distance + scatter, given))
    failing = _failing(fitted, seen, points).double().mean().item()
    warn_of_failures(failing, "the posterior", "The posterior rests on its guess there.")
    codes = settings.unknown(ndtr(Z)).T.numpy()
    return summarised(fitted.space, dict(zip(settings.prior.names, codes, strict=True)))


def _failing(fitted: FittedCampaign, seen: Observations, points: Tensor) -> Tensor:
    """Marks the `b x r x d` settings at which the simulator gives no value for some measurement."""
    names = [fitted.output_of(column) for column in seen.columns]
    marks = torch.zeros_like(points[:, 0, 0], dtype=torch.bool)
    for name in {*names}:
        rows = ~seen.Y[:, [own == name for own in names]].isnan().all(-1)
        marks |= (fitted.failing(points, [name]) & rows).any(-1)
    return marks


def summarised(space: Space, codes: Mapping[str, np.ndarray]) -> Calibration:
    """Returns the posterior that has these draws of the unknown inputs' codes."""
    found = {name: _marginal(space.reader.fields[name], own) for name, own in codes.items()}
    return Calibration({k: v[0] for k, v in found.items()}, {k: v[1] for k, v in found.items()})


class _Settings:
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

    def unknown(self, U: Tensor) -> Tensor:
        """Maps `b` rows of uniform numbers to draws of the unknown inputs from their prior."""
        joint = self._joint.quantiles(torch.cat([self._given.expand(len(U), -1), U], 1))
        return joint[:, self._given.shape[1] :]

    def points(self, U: Tensor) -> Tensor:
        """Maps `b` rows of uniform numbers to `b x r x d` points, for `r` known rows."""
        unknown = self.unknown(U)[:, None].expand(-1, len(self.known), -1)
        return torch.cat([self.known.expand(len(U), -1, -1), unknown], -1)[..., self.order]


def _warn_of_correlations(space: Space, varied: set[str], unknown: set[str]) -> None:
    for first, second, _ in space.correlations:
        if {first, second} & varied and {first, second} & unknown:
            warn(
                f"The prior leaves out the correlation of {first!r} and {second!r}, since one of "
                "them differs between the observations, and the other is the same in them all."
            )


def _residuals(fitted: FittedCampaign, columns: list[int]) -> Tensor:
    if len(columns) == 1:
        return fitted.record.train_X.new_ones(1, 1)
    check = fitted.surrogate.leave_one_out([*fitted.columns])
    return ((check.observed - check.mean) / check.variance.sqrt())[:, columns].cpu()


def _warn_of_box(space: Space, seen: Observations) -> None:
    for name, values in zip(seen.known, seen.X.T, strict=True):
        field = space.reader.fields[name]
        if (outside := (values < field.lower) | (values > field.upper)).any():
            warn(
                f"{int(outside.sum())} of the observations are outside the box, {name} {field}. "
                "The emulator extrapolates there."
            )


def _warn_of_misfit(*misfits: tuple[float, Observations]) -> None:
    """Warns if any of these chi-squared statistics is too large for its observations."""
    for distance, seen in misfits:
        count = int(seen.Y.isfinite().sum())
        if distance > chi2.isf(IMPLAUSIBLE, count):
            warn(
                "No setting explains the observations: the best misses them by "
                f"{(distance / count) ** 0.5:.3g} standard deviations, as a root mean square. So "
                "the posterior means little. Check their units, `sd` and the bounds, or the "
                "simulator."
            )
            return


def _marginal(field: Field | Any, codes: np.ndarray) -> tuple[np.ndarray, Any]:
    """Returns an input's posterior samples, and their summary."""
    if isinstance(field, Choice):
        shares = {level: float(np.mean(codes == code)) for level, code in field.codes.items()}
        return np.array([*map(field.value, codes)], object), shares
    ends = np.quantile(codes, [0.025, 0.975], method="nearest").tolist()
    values = codes.astype(int) if isinstance(field, Count) else codes.copy()
    return values, Estimate(float(codes.mean()), *ends)
