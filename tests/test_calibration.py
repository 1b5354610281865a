"""`analysis.calibrate`, against posteriors that are known in closed form or on a grid."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchgradent as tg
from torchgradent.analysis.likelihood import Likelihood, Stencil
from torchgradent.analysis.observations import Measured, Observations
from torchgradent.emulators.base import Effort
from torchgradent.surrogate.door import as_fitted

calibrate = tg.analysis.calibrate
ROWS = [{"x": 0.2, "y": 0.75}, {"x": 0.9, "y": 1.3}, {"x": 0.9, "y": 1.2}]


def emulated(function, inputs, n=25, **options):
    return tg.SequentialDesign(inputs, num_initial=n, **options).run(function, n, progress=False)


@pytest.fixture(scope="module")
def line():
    inputs = {"offset": stats.norm(0.3, 0.1), "x": (0, 1), "slope": (0, 2), "g": 9.81}
    return emulated(lambda offset, x, slope, g: offset + slope * x, inputs)


def test_a_linear_model_has_its_conjugate_posterior(line):
    fit = calibrate(line, pd.DataFrame(ROWS), sd={"y": [0.1, 0.1, 0.05]})
    A, y = np.array([[1, 0.2], [1, 0.9], [1, 0.9]]), np.array([0.75, 1.3, 1.2])
    weights = np.array([100, 100, 400])
    covariance = np.linalg.inv(A.T * weights @ A + np.diag([100, 0]))
    mean, sd = covariance @ (A.T * weights @ y + [30, 0]), np.diag(covariance) ** 0.5
    draws = np.stack([fit.samples["offset"], fit.samples["slope"]])
    assert (abs(draws.mean(1) - mean) < 0.15 * sd).all()
    assert np.cov(draws) == pytest.approx(covariance, rel=0.2)
    slope = fit.inputs["slope"]
    assert [slope.lower, slope.upper] == pytest.approx(
        mean[1] + sd[1] * np.r_[-1.96, 1.96], abs=0.03
    )
    assert line.predict(fit.samples | {"x": 0.9})["y"].mean.shape == (1024,)


@pytest.mark.parametrize("sd", [10, 0.3])
def test_weak_data_leave_the_prior_nearly_as_it_was(sd):
    design = emulated(lambda x, t: x + t, {"x": (0, 1), "t": (0, 1)}, 20)
    exact = stats.truncnorm(-0.3 / sd, 0.7 / sd, 0.3, sd)
    for seed in range(3):
        draws = calibrate(design, [{"x": 0.5, "y": 0.8}], sd, seed=seed).samples["t"]
        assert stats.kstest(draws, exact.cdf).statistic < 0.06


def test_a_series_of_errors_is_matched_to_the_rows_by_index(line):
    frame = pd.DataFrame(ROWS).assign(error=[0.01, 0.5, 0.2])
    errors, rows = frame.pop("error"), frame.sort_values("y")

    def read(table, sd):
        return Observations.parse(as_fitted(line).record, table, sd, None).values.sd.tolist()

    for sd in (errors, {"y": errors}, errors.to_frame("y"), errors.to_frame()):
        assert read(rows, sd) == read(dict(rows.items()), sd) == [0.01, 0.2, 0.5]
    assert read(rows.iloc[1:], errors) == [0.2, 0.5]
    assert read(rows, pd.Series({"x": 9.0, "y": 0.3})) == [0.3] * 3
    assert read(rows.set_axis([7, 8, 9]), errors) == [0.01, 0.5, 0.2]
    with pytest.raises(ValueError, match="index of `sd`"):
        read(rows, errors.set_axis([2, 2, 1]))


@pytest.mark.parametrize(("settings", "repeats"), [(2, 10_000), (60, 2)])
def test_many_rows_have_their_conjugate_posterior(settings, repeats):
    design = emulated(lambda x, t: x + t * (1 + x), {"x": (0, 1), "t": (0, 1)}, 16)
    rng, x = np.random.default_rng(0), np.tile(np.linspace(0.1, 0.9, settings), repeats)
    sd = 0.03 * len(x) ** 0.5 * rng.uniform(0.5, 2, len(x))
    y = x + 0.4 * (1 + x) + sd * rng.normal(size=len(x))
    precision = ((1 + x) ** 2 / sd**2).sum()
    exact = stats.norm(((y - x) * (1 + x) / sd**2).sum() / precision, precision**-0.5)
    draws = calibrate(design, {"x": x, "y": y}, sd).samples["t"]
    assert stats.kstest(draws, exact.cdf).statistic < 0.06


def test_many_repeats_do_not_hide_a_misfit(line):
    x = np.tile([0.1, 0.5, 0.9], 5000)
    y = 0.3 + x + 0.03 * (x == 0.5) + np.random.default_rng(0).normal(0, 0.2, len(x))
    with pytest.warns(UserWarning, match="No setting explains"):
        calibrate(line, {"x": x, "y": y}, 0.2)


def test_a_seed_repeats_it_and_a_prior_can_be_given(line):
    first, second, other = (calibrate(line, ROWS, 0.1, seed=s).samples["slope"] for s in (1, 1, 2))
    assert (first == second).all() and (first != other).any()
    narrow = calibrate(line, ROWS, 0.1, distributions={"slope": stats.norm(0.9, 0.002)})
    assert narrow.inputs["slope"].mean == pytest.approx(0.9, abs=0.002)


def test_separate_peaks_get_their_shares():
    design = emulated(lambda t: (t[0] - 0.2).item() ** 2, {"t": stats.norm()}, 20)
    draws = calibrate(design, [{"y": 1.0}], 0.02).samples["t"]
    odds = stats.norm.pdf([1.2, -0.8])
    assert np.mean(draws > 0) == pytest.approx(odds[0] / odds.sum(), abs=0.06)
    assert abs(abs(draws - 0.2) - 1).max() < 0.06


def test_a_curve_with_a_gap_a_count_and_a_choice():
    places = np.linspace(0, 1, 12)

    def simulator(front, n, kind):
        return np.tanh(4 * (places - front)) + 0.2 * n + places * (kind == "b")

    inputs = {"front": (0.2, 0.8), "n": tg.Integer(1, 4), "kind": tg.Choice(["a", "b"])}
    design, curve = emulated(simulator, inputs, 40), simulator(0.45, 3, "b")
    curve[2] = np.nan
    fit = calibrate(design, {"y": curve}, 0.02)
    assert fit.inputs["front"].lower < 0.45 < fit.inputs["front"].upper < 0.5
    assert np.median(fit.samples["n"]) == 3 and fit.inputs["kind"]["b"] > 0.95
    assert design.predict(fit.samples)["y"].mean.shape == (1024, 12)
    one = calibrate(design, [{"n": 3, "kind": "b", "y[5]": curve[5]}], {"y": 0.02})
    assert one.inputs["front"].mean == pytest.approx(0.45, abs=0.02)


def test_repeats_do_not_average_away_the_emulators_error():
    design = emulated(lambda t: np.sin(5 * t[0].item()) + 6 * t[0].item(), {"t": (0, 1)}, 4)
    few, many = (calibrate(design, [{"y": 2.4}] * n, 1e-3).inputs["t"] for n in (1, 50))
    assert many.upper - many.lower == pytest.approx(few.upper - few.lower, rel=0.3)
    assert few.upper - few.lower > 0.02


def test_the_likelihood_is_a_mixture_of_dense_gaussians(model):
    emulator = model._emulator().thinned()
    X = torch.tensor([[[0.1, 0.33], [0.15, 0.33], [0.6, 0.4]]], dtype=torch.float64)
    Y, sd = X.new_tensor([[0.2], [0.4], [-0.3]]), X.new_full((3, 1), 0.01)
    values = Measured(torch.arange(3), torch.zeros(3).long(), 0 * Y[:, 0], Y[:, 0], sd[:, 0])
    seen = Observations((), X[0, :, :0], ("y",), values, (), (0.0,), {}, 3)
    stencil, one = Stencil.along(X.new_zeros(1), values.place), X.new_ones(1, 1)
    found = Likelihood(emulator, seen, stencil, one, X, X[0])(X, one).log_likelihood
    mean, variance = (t.detach().numpy() for t in emulator.value(X[0], Effort.ROUGH))
    covariance = (
        emulator.correlation(X[0], X[0], 1).detach().numpy() * np.outer(variance, variance) ** 0.5
    )
    normals = (
        stats.multivariate_normal(mean, k**2 * covariance + 1e-4 * np.eye(3)) for k in (1, 3, 10)
    )
    expected = np.log(np.dot([0.8, 0.15, 0.05], [own.pdf(Y[:, 0]) for own in normals]))
    assert found.item() == pytest.approx(expected + 1.5 * np.log(2 * np.pi), rel=1e-6)


def test_feasible_cuts_the_prior():
    design = emulated(
        lambda a, b: a + b, {"a": (0, 1), "b": (0, 1)}, 12, feasible=lambda a, b: a < b
    )
    fit = calibrate(design, [{"y": 1.0}], 0.01)
    assert (fit.samples["a"] < fit.samples["b"]).all()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"x": 0.5, "y": 9.0}], "No setting explains"),
        ([{"x": 0.5, "y": 0.5}, {"x": 0.5, "y": 1.5}], "No setting explains"),
        ([{"x": 1.1, "y": 1.0}], "outside the box"),
        ([{"x": 0.5, "y": 1.0, "note": "calm"}], "are not used"),
    ],
)
def test_warnings(line, rows, message):
    with pytest.warns(UserWarning, match=message):
        calibrate(line, rows, 0.05)


@pytest.mark.parametrize(
    ("rows", "sd", "message"),
    [
        ([], 0.1, "rows with names"),
        (np.ones((2, 2)), 0.1, "rows with names"),
        ([{"x": 0.5}], 0.1, "some of the outputs"),
        ([{"X": 0.5, "y": 1}], 0.1, "Rename it 'x'"),
        ([{"x": 0.5, "y": 1}, {"y": 1}], 0.1, "input 'x' .* row 1"),
        ([{"x": 0.1, "y": None}], 0.1, "No row .* has a measured output"),
        ([{"x": 0.5, "offset": 0, "slope": 1, "y": 1}], 0.1, "none is unknown"),
        ([{"x": 0.5, "g": 1.6, "y": 1}], 0.1, "being a constant"),
        ([{"x": 0.5, "y": [1, 2]}], 0.1, "a finite number"),
        ([{"x": 0.5, "y": np.inf}], 0.1, "a finite number"),
        ({"x": np.linspace(0, 1, 1001), "y": 1}, 0.1, "1,000 different settings"),
        (ROWS, 0, "positive"),
        (ROWS, [0.1, 0.1], "one for each row"),
        (ROWS, {"z": 0.1}, "just the measured outputs"),
    ],
)
def test_bad_input(line, rows, sd, message):
    with pytest.raises(ValueError, match=message):
        calibrate(line, rows, sd)
