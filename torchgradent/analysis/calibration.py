"""Bayesian calibration: the posterior of unknown inputs, given measurements of the outputs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import fdtrc
from scipy.stats import chi2
from torch import Generator, Tensor

from torchgradent._checks import check_count
from torchgradent._warn import ExtrapolationWarning, warn
from torchgradent.analysis.likelihood import Fit
from torchgradent.analysis.observations import Observations
from torchgradent.analysis.output import warn_of_failures
from torchgradent.analysis.posterior import Posterior
from torchgradent.posteriors.estimates import Calibration, Estimate
from torchgradent.space.fields import Choice, Count, Field, Real
from torchgradent.space.space import Space
from torchgradent.surrogate.door import BareModel, as_fitted

PARTICLES = 1024
# A warning is given if the best fit's chi-squared p-value is below this.
IMPLAUSIBLE = 1e-3
# Residuals are plainly not independent if neighbours agree by this many standard deviations.
ALIKE = 2.6


@torch.no_grad()
def calibrate(
    design: Any,
    observations: Any = None,
    sd: Any = None,
    *,
    discrepancy: float | Mapping[str, float] | None = None,
    distributions: Any = None,
    seed: int = 0,
) -> Calibration:
    """Returns the posterior of the inputs that are missing from the observations.

    These unknown inputs are taken to have the same values in every row. The prior is the design's
    distributions, with their correlations, and a range is uniform.

    The measurements' errors are independent and normal, and the emulator's own variance is added to
    theirs. They are compared with a noisy simulator's mean response, and not with one run.

    Args:
        design: A campaign.
        observations: Rows with names, each with the known inputs and the measured outputs. A row
            may have a whole curve as a list, or one value: as `"wake[3]"`, or with its place on the
            curve's own axis. NaN is a value that was not measured. Repeats are pooled, and at most
            1,000 settings may differ. By default, those that `design.observe` was given.
        sd: By output, the standard deviation of its measurements: one number, or one for each row,
            or one for each value of a curve that each row gives whole. With one output it needs no
            name. A pandas series is matched to a frame's rows by index. An output that has none
            has it learned.
        discrepancy: How wrong the solver may be, as a standard deviation and a share of its value,
            or `{output: share}`. That error is smooth over the known inputs and along a curve. By
            default, the solver is taken to be right.
        distributions: Frozen SciPy distributions by name, in place of some unknown inputs' priors.
        seed: The seed of the sampler.

    Returns:
        1,024 equally weighted `samples` of each unknown input, and in `inputs` each one's `mean`,
        with its 95% interval from `lower` to `upper`. A choice has each category's probability.
        `sd` has the same for each output whose error was learned.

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
    given = {"observations": observations, "sd": sd, "discrepancy": discrepancy}
    if observations is None:
        if (observed := fitted.campaign.settings.observed) is None:
            raise ValueError("Expected `observations`, since `design.observe` has been given none.")
        given = observed | {name: value for name, value in given.items() if value is not None}
    parsed = Observations.parse(fitted.record, **given)
    posterior = Posterior(fitted, parsed, distributions, generator)
    _warn_of_box(fitted.space, posterior.given)
    Z, log_likelihood = posterior.sample(PARTICLES)
    best = Z[log_likelihood.topk(64).indices]
    fit, errors = posterior.fit(best), posterior.errors(Z)
    if not _warn_of_misfit(posterior, fit, posterior.errors(best)):
        _warn_of_pattern(posterior, fit.residuals[0])
    _warn_of_outliers(posterior, fit.residuals[0])
    _warn_of_guesses(posterior, points := posterior.points(Z))
    codes = {k: points[:, 0, fitted.space.index(k)].numpy() for k in posterior.settings.prior.names}
    learned = {parsed.outputs[j]: errors[:, j].numpy() for j in parsed.learned}
    return summarised(
        fitted.space, codes, {k: _marginal(Real(0, 1), v)[1] for k, v in learned.items()}
    )


def summarised(
    space: Space, codes: Mapping[str, np.ndarray], sd: dict[str, Estimate]
) -> Calibration:
    """Returns the posterior that has these draws of the unknown inputs' codes."""
    found = {name: _marginal(space.reader.fields[name], own) for name, own in codes.items()}
    return Calibration({k: v[0] for k, v in found.items()}, {k: v[1] for k, v in found.items()}, sd)


def _warn_of_guesses(posterior: Posterior, points: Tensor) -> None:
    """Warns if, at these `b x r x d` draws, the simulator gives no value for some measurement."""
    fitted, values = posterior.fitted, posterior.seen.values
    fails = torch.zeros_like(points[:, 0, 0], dtype=torch.bool)
    for j, name in enumerate(posterior.seen.outputs):
        _, _, places, *_ = own = values.take(values.output == j)
        fails |= fitted.failing(points[:, own.setting.unique()], [name]).any(-1)
        if name in fitted.record.grids:
            grid = places.new_tensor(fitted.record.grids[name].places)
            marks = fitted.unreached(points[:16].flatten(0, 1), name).unflatten(0, (16, -1))
            shares = marks[:, own.setting, torch.bucketize(places, (grid[1:] + grid[:-1]) / 2)]
            if count := int((shares.double().mean(0) > 0.5).sum()):
                warn(
                    f"Runs near the posterior end short of {count:,} of the measurements of "
                    f"{name!r}, so the emulator extrapolates there, with wider error bars.",
                    ExtrapolationWarning,
                )
    share = fails.double().mean().item()
    warn_of_failures(share, "the posterior", "The posterior rests on its guess there.")


def _warn_of_box(space: Space, seen: Observations) -> None:
    for name, values in zip(seen.known, seen.X[seen.values.setting].T, strict=True):
        field = space.reader.fields[name]
        if (outside := (values < field.lower) | (values > field.upper)).any():
            warn(
                f"{int(outside.sum())} of the observations are outside the box, {name} {field}. "
                "The emulator extrapolates there."
            )


def _warn_of_misfit(posterior: Posterior, fit: Fit, errors: Tensor) -> bool:
    """Warns if even the best draws miss the measurements, and returns whether they do."""
    distance, i = fit.distance.min(0)
    scatter = (posterior.scatter[0] / errors[i].square()).sum()
    misses = [
        f"the best misses them by {(squares / len(own.values.y)).sqrt():.3g} standard deviations, "
        "as a root mean square"
        for squares, own in ((distance, posterior.seen), (distance + scatter, posterior.given))
        if squares > chi2.isf(IMPLAUSIBLE, len(own.values.y))
    ]
    for j in posterior.seen.learned:
        y = posterior.given.values.y[posterior.given.values.output == j]
        if errors[:, j].min() > 1.5 * y.std():
            misses.append(f"the best misses {posterior.seen.outputs[j]!r} by more than it varies")
    if misses:
        warn(
            f"No setting explains the observations: {misses[0]}. So the posterior means little. "
            "Check their units, `sd` and the bounds. If the solver may be wrong, give "
            "`discrepancy`."
        )
    return bool(misses)


def _warn_of_outliers(posterior: Posterior, residuals: Tensor) -> None:
    """Warns of a measurement so far from the rest that it alone sets a learned error."""
    seen = posterior.seen
    for j in seen.learned:
        marks = seen.values.output == j
        squares = residuals[marks].square().sort()
        freedom = len(squares.values) - 1 - posterior.settings.prior.dim
        # The others are taken to miss by at least a tenth of the learned error.
        others = max(squares.values[:-1].sum().item() / max(freedom, 1), 0.01)
        chance = fdtrc(1, freedom, squares.values[-1].item() / others) * len(squares.values)
        if freedom > 0 and chance < IMPLAUSIBLE:
            warn(
                f"The measurement {seen.values.y[marks][squares.indices[-1]]:g} of "
                f"{seen.outputs[j]!r} is far from the rest, and has inflated the learned error. "
                "Check it, or write NaN there."
            )


def _warn_of_pattern(posterior: Posterior, residuals: Tensor) -> None:
    """Warns of an output whose residuals agree with their neighbours', by Moran's statistic."""
    coordinates, seen = posterior.coordinates(posterior.seen), posterior.seen
    for j, name in enumerate(seen.outputs):
        Z, own = (t[seen.values.output == j].numpy() for t in (coordinates, residuals))
        if len(own) > 2 and np.mean(own**2) > 0.5:
            neighbours = KDTree(Z).query(Z, [2, 3])[1]
            pairs = np.c_[np.arange(len(Z)).repeat(2), neighbours.ravel()]
            products = own[np.unique(np.sort(pairs), axis=0)].prod(1)
            if products.sum() > ALIKE * np.sqrt(np.sum(products**2)):
                more = "a greater `discrepancy`" if seen.discrepancy[j] else "`discrepancy`"
                warn(
                    f"The residuals of {name!r} are not independent: neighbours miss in the same "
                    "direction. The solver is probably wrong in a way that the unknown inputs "
                    f"can't make up for, and the intervals are then too narrow. Give {more}."
                )


def _marginal(field: Field | Any, codes: np.ndarray) -> tuple[np.ndarray, Any]:
    """Returns an input's posterior samples, and their summary."""
    if isinstance(field, Choice):
        shares = {level: float(np.mean(codes == code)) for level, code in field.codes.items()}
        return np.array([*map(field.value, codes)], object), shares
    ends = np.quantile(codes, [0.025, 0.975], method="nearest").tolist()
    values = codes.astype(int) if isinstance(field, Count) else codes.copy()
    return values, Estimate(float(codes.mean()), *ends)
