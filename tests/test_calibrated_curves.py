"""`analysis.calibrate` on a curve with a shock, from runs over the whole box."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchgradent as tg
from torchgradent.analysis.likelihood import error_per_step
from torchgradent.analysis.observations import Observations
from torchgradent.analysis.posterior import Posterior
from torchgradent.surrogate.door import as_fitted

PLACES = np.linspace(0.01, 0.99, 50)


def nozzle(back, rate):
    """A pressure that falls, jumps at a shock, and recovers."""
    shock = 0.25 + 0.4 * back + 0.05 * rate
    behind = 0.9 - 0.3 * back * np.exp(3 * (shock - PLACES))
    return np.where(shock > PLACES, np.exp(-rate * PLACES), behind)


@pytest.fixture(scope="module")
def design():
    design = tg.SequentialDesign({"back": (0, 1), "rate": (1, 3)}, 1, num_initial=30)
    return design.run(nozzle, 30, progress=False)


def greatest_steps(curves):
    """For each place, the greatest step among the four places from the one before it."""
    count = curves.shape[-1]
    firsts = [min(max(min(i, count - 2) - 1, 0), count - 4) for i in range(count)]
    return np.stack([abs(np.diff(curves[..., i : i + 4])).max(-1) for i in firsts], -1)


@pytest.mark.filterwarnings("ignore:The residuals", "ignore:No setting explains")
def test_most_intervals_hold_although_the_emulator_smears_the_shock(design, monkeypatch):
    """If the variance is not held, and the shock is taken to be in its place, about half do."""
    monkeypatch.setattr("torchgradent.analysis.calibration.PARTICLES", 256)
    rng, held, widths = np.random.default_rng(0), [], []
    for truth in rng.uniform([0.1, 1.2], [0.9, 2.8], (16, 2)):
        fit = tg.analysis.calibrate(design, {"y": rng.normal(nozzle(*truth), 0.003)}, 0.003)
        pairs = zip(fit.inputs.values(), truth, strict=True)
        held += [own.lower <= x <= own.upper for own, x in pairs]
        widths.append(fit.inputs["back"].upper - fit.inputs["back"].lower)
    assert np.mean(held) > 2 / 3 and np.median(widths) < 0.15


def test_the_error_per_step_is_the_least_squares_slope():
    rng = np.random.default_rng(0)
    mean, residuals = rng.normal(size=(2, 5, 9))
    residuals[1, 3], residuals[2, 0] = np.nan, np.inf
    known = np.isfinite(residuals)
    steps = greatest_steps(mean)[known, None]
    (slope,), *_ = np.linalg.lstsq(steps**2, residuals[known] ** 2)
    grid, *given = map(torch.from_numpy, (np.arange(9.0), mean, residuals))
    assert error_per_step(grid, *given).item() == pytest.approx(slope)
    assert error_per_step(grid, 0 * given[0], given[1]) == 0


@torch.no_grad()
def test_the_held_likelihood_is_a_mixture_of_dense_gaussians(design):
    fitted, y = as_fitted(design), nozzle(0.5, 2.0)
    given = Observations.parse(fitted.record, {"y": y}, 0.01, None)
    likelihood = Posterior(fitted, given, None, torch.Generator().manual_seed(0)).likelihood
    X = torch.tensor([[[0.51, 1.98]], [[0.3, 1.5]], [[0.7, 2.4]]], dtype=torch.float64)
    mean, variance, *_ = (t.numpy() for t in likelihood.moments(X))
    likelihood.hold_curves(X[1:], X.new_tensor([5.0]))

    held, loadings = variance[1:].mean(0), likelihood.loadings.numpy()
    correlation = loadings @ loadings.T
    np.fill_diagonal(correlation, 1)
    shared = correlation * np.outer(held, held) ** 0.5
    own = np.diag(1e-4 + 3**2 * 5 * held * greatest_steps(mean[0]) ** 2)
    densities = [stats.multivariate_normal(mean[0], k**2 * shared + own).pdf(y) for k in (1, 3, 10)]
    expected = np.log(np.dot([0.8, 0.15, 0.05], densities)) + 25 * np.log(2 * np.pi)
    found = likelihood(X[:1], X.new_ones(1, 1)).log_likelihood
    assert found.item() == pytest.approx(expected, rel=1e-6)
