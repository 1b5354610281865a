"""Bayesian calibration: the posterior of unknown inputs, given measurements of the outputs."""

from __future__ import annotations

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
from torchgradent.maths.random import sobol
from torchgradent.models.base import whole_emulator
from torchgradent.posteriors.estimates import Calibration, Estimate
from torchgradent.space.fields import Choice, Count, Field
from torchgradent.space.space import Space
from torchgradent.surrogate.door import BareModel, as_fitted
from torchgradent.surrogate.fitted import NO_FEASIBLE, FittedCampaign

PARTICLES = 1024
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

    The prior is the design's distributions, and a range is uniform. The measurements' errors are
    independent and normal, and the emulator's own variance is added to theirs. The simulator is
    taken to be right.

    Args:
        design: A campaign.
        observations: Rows with names, each with the known inputs and the measured outputs. A curve
            is a list, and one of its values is `"wake[3]"`. NaN is a value that was not measured.
        sd: By output, the standard deviation of its measurements: one number, or one for each row,
            or for a curve one for each value. With one output it needs no name.
        distributions: Frozen SciPy distributions by name, in place of some unknown inputs' priors.
        seed: The seed of the sampler.

    Returns:
        1,024 equally weighted `samples` of each unknown input, and in `inputs` each one's `mean`,
        with its 95% interval from `lower` to `upper`. A choice has each category's probability.

    Raises:
        ValueError: If a name or a value is wrong, or no input is unknown.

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
    emulator, space = whole_emulator(fitted.model).thinned(), fitted.space
    seen = Observations.parse(observations, sd, space, fitted.columns)
    settings = _Settings(fitted, seen, distributions)
    typical = settings.points(sobol(16, settings.prior.dim, generator))
    residuals = _residuals(fitted, seen.columns)
    likelihood = Likelihood(emulator.select(seen.columns), seen, residuals, typical, settings.rows)

    def log_likelihood(Z: Tensor) -> Tensor:
        points = settings.points(ndtr(Z))
        if not fitted.knows_feasible:
            raise ValueError(f"The feasible settings are not known, because {NO_FEASIBLE}")
        return likelihood(points)[0].where(fitted.feasible(points).all(-1), -torch.inf)

    U = ndtr(tempered(log_likelihood, settings.prior.dim, PARTICLES, generator)[0])
    points = settings.points(U)
    _warn_of_misfit(likelihood(points)[1].min().item(), len(likelihood.y))
    failing = fitted.failing(points).any(-1).double().mean().item()
    warn_of_failures(failing, "the posterior", "The posterior rests on its guess there.")
    columns = zip(settings.prior.inputs, settings.prior.quantiles(U).T.numpy(), strict=True)
    found = {name: _marginal(field, codes) for (name, field), codes in columns}
    return Calibration({k: v[0] for k, v in found.items()}, {k: v[1] for k, v in found.items()})


class _Settings:
    """Completes the observations' different rows of known inputs with the unknown ones."""

    def __init__(self, fitted: FittedCampaign, seen: Observations, distributions: Any) -> None:
        space = fitted.space
        unknown = Space(
            tuple(pair for pair in space.reader.fields.items() if pair[0] not in seen.known)
        )
        self.prior = with_distributions(unknown, distributions, space)
        self.order = [(*seen.known, *unknown.names).index(name) for name in space.names]
        padded = torch.nn.functional.pad(seen.X, (1, 0))  # `seen.X` may have no columns.
        distinct, self.rows = padded.unique(dim=0, return_inverse=True)
        self.known = distinct[:, 1:]
        for name, values in zip(seen.known, seen.X.T, strict=True):
            field = space.reader.fields[name]
            if (outside := (values < field.lower) | (values > field.upper)).any():
                warn(
                    f"{int(outside.sum())} of the observations are outside the box, {name} "
                    f"{field}. The emulator extrapolates there."
                )

    def points(self, U: Tensor) -> Tensor:
        """Maps `b` rows of uniform numbers to `b x u x d` points, for `u` distinct known rows."""
        unknown = self.prior.quantiles(U)[:, None].expand(-1, len(self.known), -1)
        return torch.cat([self.known.expand(len(U), -1, -1), unknown], -1)[..., self.order]


def _residuals(fitted: FittedCampaign, columns: list[int]) -> Tensor:
    if len(columns) == 1:
        return fitted.record.train_X.new_ones(1, 1)
    check = fitted.surrogate.leave_one_out([*fitted.columns])
    return ((check.observed - check.mean) / check.variance.sqrt())[:, columns].cpu()


def _warn_of_misfit(distance: float, count: int) -> None:
    if distance > chi2.isf(IMPLAUSIBLE, count):
        warn(
            "No setting explains the observations: the best misses them by "
            f"{(distance / count) ** 0.5:.3g} standard deviations, as a root mean square. So the "
            "posterior means little. Check their units, `sd` and the bounds, or the simulator."
        )


def _marginal(field: Field | Any, codes: np.ndarray) -> tuple[np.ndarray, Any]:
    """Returns an input's posterior samples, and their summary."""
    if isinstance(field, Choice):
        shares = {level: float(np.mean(codes == code)) for level, code in field.codes.items()}
        return np.array([*map(field.value, codes)], object), shares
    ends = np.quantile(codes, [0.025, 0.975], method="nearest").tolist()
    values = codes.astype(int) if isinstance(field, Count) else codes.copy()
    return values, Estimate(float(codes.mean()), *ends)
