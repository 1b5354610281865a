"""A laboratory's sheet: places on an axis, a learned error, a discrepancy, and aimed runs."""

import numpy as np
import pytest
from scipy import stats

import torchgradent as tg

calibrate = tg.analysis.calibrate
U = np.linspace(0.05, 0.95, 16)


def spring(k):
    u = np.linspace(0, 1, 20 + int(5 * k[0]))
    return {"u": u, "F": float(k[0]) * (u + u**3)}


@pytest.fixture(scope="module")
def design():
    design = tg.SequentialDesign({"k": (1, 3)}, outputs=["F"], axes={"F": "u"}, num_initial=14)
    return design.run(spring, 14, progress=False)


def sheet(sd, seed=0):
    return {"u": U, "F": 2 * (U + U**3) + np.random.default_rng(seed).normal(0, sd, len(U))}


def test_places_on_the_axis_have_the_conjugate_posterior(design):
    rows, shape = sheet(0.05), U + U**3
    exact = stats.norm(shape @ rows["F"] / (shape @ shape), 0.05 / np.linalg.norm(shape))
    as_rows = [{"u": u, "F": F} for u, F in zip(*rows.values(), strict=True)]
    for table in (rows, as_rows, [rows]):
        fit = calibrate(design, table, 0.05)
        assert stats.kstest(fit.samples["k"], exact.cdf).statistic < 0.06 and not fit.sd


def test_a_learned_error_gives_students_posterior_with_repeats_too(design):
    u = np.tile(U[::5], 2)
    shape = u + u**3
    y = 2 * shape + np.random.default_rng(1).normal(0, 0.05, 8)
    k = shape @ y / (shape @ shape)
    squares = np.sum((y - k * shape) ** 2)
    fit = calibrate(design, {"u": u, "F": y})
    exact = stats.t(7, k, (squares / 7) ** 0.5 / np.linalg.norm(shape))
    assert stats.kstest(fit.samples["k"], exact.cdf).statistic < 0.06
    ends = np.sqrt(squares / stats.chi2.isf([0.025, 0.975], 7))
    assert [fit.sd["F"].lower, fit.sd["F"].upper] == pytest.approx(ends, rel=0.15)


def test_a_discrepancy_has_the_posterior_of_its_dense_covariance(design):
    rows, shape, ks = sheet(0.02), U + U**3, np.linspace(1, 3, 801)
    r = 5**0.5 * abs(U[:, None] - U) / 0.25
    smooth = 0.05**2 * np.outer(shape, shape) * (1 + r + r**2 / 3) * np.exp(-r)
    normals = (stats.multivariate_normal(k * shape, k**2 * smooth + 4e-4 * np.eye(16)) for k in ks)
    cumulative = np.cumsum([own.pdf(rows["F"]) for own in normals])
    draws = calibrate(design, rows, 0.02, discrepancy=0.05).samples["k"]
    found = stats.kstest(draws, lambda k: np.interp(k, ks, cumulative / cumulative[-1]))
    assert found.statistic < 0.06


def test_residuals_with_a_pattern_get_a_warning_until_a_discrepancy_covers_them(design):
    rows = sheet(0.005)
    rows["F"] *= 1 + 0.04 * np.cos(4 * U)
    with pytest.warns(UserWarning, match="not independent"):
        calibrate(design, rows)
    found = calibrate(design, rows, discrepancy={"F": 0.05})
    assert found.inputs["k"].lower < 2 < found.inputs["k"].upper and found.sd["F"].upper < 0.015


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": np.r_[U[:-1], 1.2]}, "1 of the measurements of 'F' are not used"),
        ({"F": np.r_[np.nan, sheet(0.05)["F"][1:]]}, r"Rows \[0\] .* no measured output"),
        ({"F": sheet(0.05)["F"] / 1000}, "No setting explains"),
    ],
)
def test_warnings(design, change, message):
    with pytest.warns(UserWarning, match=message):
        calibrate(design, sheet(0.05) | change)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ({"F": [1.0, 2.0]}, {}, "Expected 'u' in `observations`"),
        ({"u": [0.1, None], "F": [1, 2]}, {}, "row 1 of `observations` lacks"),
        ({"u": [0.1, 0.2], "F": [1, 2]}, {}, "can't be learned from 2"),
        ({"u": U + 5, "F": U}, {}, "Check the units"),
        (sheet(0.1), {"discrepancy": 5}, "0.05 for 5%"),
        (sheet(0.1), {"discrepancy": {"G": 0.1}}, "0.05 for 5%"),
        (None, {}, "has been given none"),
    ],
)
def test_bad_input(design, rows, options, message):
    with pytest.raises(ValueError, match=message):
        calibrate(design, rows, **options)


def test_observed_measurements_steer_the_runs_and_are_saved(tmp_path):
    def simulator(x, a, b):
        return np.sin(5 * a) * x + np.tanh(8 * (b - 0.5)) + 3 * a * x**2

    inputs, path = dict.fromkeys("xab", (0, 1)), tmp_path / "c.json"
    rows = [{"x": x, "y": simulator(x, 0.3, 0.55)} for x in (0.1, 0.5, 0.9)]
    design = tg.SequentialDesign(inputs, checkpoint=path)
    design.observe(rows, sd=0.01)
    design.run(simulator, 42, progress=False)
    assert {run.x[0] for run in design.runs[30:]} <= {0.1, 0.5, 0.9}
    assert np.median(abs(design.train_X[30:, 1:].numpy() - [0.3, 0.55])) < 0.05
    loaded = tg.SequentialDesign.load(path)
    fit = calibrate(loaded)
    assert np.median(abs(fit.samples["a"] - 0.3)) < 0.02
    assert "If it may be wrong by 5%" in loaded.summary()
    loaded.observe([])
    assert "Calibrated" not in loaded.summary()


def test_a_campaign_has_one_goal(tmp_path):
    inputs, rows = dict.fromkeys("xa", (0, 1)), [{"x": 0.5, "y": 1}]
    with pytest.raises(ValueError, match="one goal"):
        tg.SequentialDesign(inputs, objective="y").observe(rows, 0.1)
    tg.SequentialDesign(inputs, checkpoint=tmp_path / "c.json").observe(rows, 0.1)
    resumed = tg.SequentialDesign(inputs, level=1.0, checkpoint=tmp_path / "c.json")
    assert "Level" in resumed.summary() and '"sd": {"y": 0.1}' in (tmp_path / "c.json").read_text()


@pytest.mark.filterwarnings("ignore:No setting explains")
@pytest.mark.parametrize("typo", [-999, 9.5])
def test_one_mistyped_value_does_not_inflate_a_learned_error_in_silence(design, typo):
    rows = sheet(0.02)
    rows["F"][6] = typo
    with pytest.warns(UserWarning, match=f"The measurement {typo} of 'F' is far from the rest"):
        calibrate(design, rows)


@pytest.mark.parametrize("runs_first", [False, True])
def test_one_number_beside_a_curve_counts_once(runs_first):
    design = tg.SequentialDesign({"k": (1, 3)}, outputs=["F", "q"], axes={"F": "u"}, num_initial=10)
    rows, sd, shape = sheet(0.5) | {"q": 2.1}, {"F": 0.5, "q": 0.1}, U + U**3
    if not runs_first:
        design.observe(rows, sd)
    design.run(lambda x: spring(x) | {"q": float(x[0])}, 10, progress=False)
    fit = calibrate(design, rows, sd) if runs_first else calibrate(design)
    precision = shape @ shape / 0.5**2 + 1 / 0.1**2
    exact = stats.norm((shape @ rows["F"] / 0.5**2 + 2.1 / 0.1**2) / precision, precision**-0.5)
    assert stats.kstest(fit.samples["k"], exact.cdf).statistic < 0.08
