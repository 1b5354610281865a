"""Reliability-based design, `analysis.violation` and correlations, against exact answers."""

import math
import pickle
import warnings

import numpy as np
import pytest
from scipy import stats

import torchgradent as tg

NORMAL = stats.norm()
LOADS = {"P": stats.norm(10, 2), "Q": stats.norm(5, 1)}
CORRELATIONS = {("P", "Q"): 0.6}
# The standard deviation of P + Q.
SD = (4 + 1 + 2 * 0.6 * 2) ** 0.5


def test_the_cheapest_design_of_a_given_reliability(tmp_path):
    design = tg.SequentialDesign(
        {"t": (1, 4), "w": (1, 4), **LOADS, "steel": "S355"},
        outputs=["stress"],
        objective="-(t + 2 * w)",
        outcome_constraints=["stress <= 5"],
        reliability=0.99999,
        correlations=CORRELATIONS,
    )
    design.run(lambda t, w, P, Q, steel: (P + Q) / (t * w), 36, progress=False)
    design.save(tmp_path / "c.json")
    design = tg.SequentialDesign.load(tmp_path / "c.json")
    best = design.best()
    t, w, _ = best.inputs.values()
    assert list(best.inputs) == ["t", "w", "steel"]
    assert t + 2 * w == pytest.approx(2 * (2 * (15 + SD * NORMAL.isf(1e-5)) / 5) ** 0.5, rel=0.01)
    assert (true := NORMAL.sf((5 * t * w - 15) / SD)) < 1.3e-5
    assert best.prob_feasible >= 0.99999
    assert best.outputs["stress"].sd == pytest.approx(SD / (t * w), rel=0.25)
    risk = tg.analysis.violation(design)
    assert risk.mean == pytest.approx(true, rel=0.25)
    assert risk == tg.analysis.violation(design, at=best.inputs)
    for at in ({"t": 2}, {"t": 2, "w": 2, "P": 3}, {"t": 2, "w": 2, "T": 3}):
        with pytest.raises(ValueError, match="all of the inputs that are chosen"):
            tg.analysis.violation(design, at)


def test_a_region_that_fails_is_not_safe_and_scattered_failures_are_no_matter():
    rng = np.random.default_rng(1)

    def solver(x, load):
        return math.nan if x + 0.1 * load > 0.8 or rng.random() < 0.05 else x

    design = tg.SequentialDesign({"x": (0, 1), "load": NORMAL}, objective="y", reliability=0.99)
    x = design.run(solver, 40, progress=False).best().inputs["x"]
    assert 0.002 < NORMAL.sf((0.8 - x) / 0.1) < 0.015


@pytest.fixture(scope="module")
def system():
    constraints = ["total <= 23", "P - 2 * gap <= -7 + 2 * P", "Q >= 0.5"]
    design = tg.SequentialDesign(
        LOADS, outputs=["total", "gap"], outcome_constraints=constraints, correlations=CORRELATIONS
    )
    return design.run(lambda P, Q: {"total": P + Q, "gap": P - Q}, 24, progress=False)


def test_the_chance_of_breaking_any_constraint(system):
    P, Q = np.random.default_rng(0).multivariate_normal([10, 5], [[4, 1.2], [1.2, 1]], 4 * 10**6).T
    each = [P + Q > 23, 3 * P - 2 * Q < 7, Q < 0.5]
    risk = tg.analysis.violation(system)
    assert risk.mean == pytest.approx(np.mean(np.any(each, 0)), rel=0.04)
    assert risk.lower < risk.mean < risk.upper < 1.2 * risk.lower
    assert (risk.beta, risk.unknown) == (pytest.approx(NORMAL.isf(risk.mean)), 0)
    exact = NORMAL.sf([8 / SD, 13 / (36 + 4 - 12 * 1.2) ** 0.5, 4.5])
    assert [own.mean for own in risk.each.values()] == pytest.approx(exact, rel=0.06)
    assert list(risk.each)[1] == "P - 2 * gap <= -7 + 2 * P"
    # The design point of a plane is along its normal, in the metric of the covariance.
    step = np.array([3 * 4 - 2 * 1.2, 3 * 1.2 - 2]) * -13 / 25.6
    assert [*risk.point.values()] == pytest.approx(np.array([10, 5]) + step, abs=0.05)


def test_the_other_answers_honour_correlations(system):
    design = pickle.loads(pickle.dumps(system))
    for options in ({}, {"bounds": LOADS}, {"distributions": {"Q": stats.norm(5, 1)}}):
        found = tg.analysis.exceedance(design, 20, output="total", **options)
        assert found.mean == pytest.approx(NORMAL.sf(5 / SD), rel=0.03)
    with pytest.raises(ValueError, match="assume independent inputs"):
        tg.analysis.sensitivity(design, output="total")
    indices = tg.analysis.sensitivity(design, output="total", independent=True)
    assert indices.first["P"].mean == pytest.approx(0.8, abs=0.02)
    draws = tg.analysis.calibrate(design, [{"total": 15}], sd=1e3).samples
    assert np.corrcoef(draws["P"], draws["Q"])[0, 1] == pytest.approx(0.6, abs=0.07)
    given_P = tg.analysis.calibrate(design, [{"P": 14, "total": 15}], sd=1e3).samples["Q"]
    assert (given_P.mean(), given_P.std()) == pytest.approx((6.2, 0.8), abs=0.1)
    with pytest.warns(UserWarning, match="leaves out the correlation"):
        tg.analysis.calibrate(design, [{"P": P, "total": P + 5} for P in (9, 11)], sd=1)


def test_the_runs_follow_the_correlations_and_a_checkpoint_keeps_them(tmp_path):
    def correlation(**options):
        design = tg.SequentialDesign(
            LOADS, num_initial=400, checkpoint=tmp_path / "c.json", **options
        )
        found = np.corrcoef(design.ask(400).T)[0, 1]
        design.remove(range(400))
        return found

    assert correlation(correlations=CORRELATIONS) == pytest.approx(0.6, abs=0.1)
    assert correlation() == pytest.approx(0.6, abs=0.1)
    assert correlation(correlations={}) == pytest.approx(0, abs=0.15)


@pytest.mark.parametrize(
    ("correlations", "message"),
    [
        ({("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "d"): 0.1}, "between 'a', 'b', 'c' contradict"),
        ({("a", "b"): 1}, "strictly between"),
        ({"ab": 0.5}, "strictly between"),
        ([[1, 0.5], [0.5, 1]], "strictly between"),
        ({("a", "a"): 0.5}, "with itself"),
        ({("a", "b"): 0.5, ("b", "a"): 0.4}, "two values"),
        ({("a", "x"): 0.5}, "but got 'x'"),
    ],
)
def test_wrong_correlations_are_refused(correlations, message):
    with pytest.raises(ValueError, match=message):
        tg.SequentialDesign(
            dict.fromkeys("abcd", NORMAL) | {"x": (0, 1)}, correlations=correlations
        )


def test_a_range_is_uniform_unless_it_is_set_and_failures_are_kept_apart():
    design = tg.SequentialDesign({"x": (0, 1), "z": NORMAL}, outcome_constraints=["y <= 2"])
    rows = [{"x": x, "z": z} for x in np.linspace(0, 1, 5) for z in np.linspace(-4.25, 4.25, 18)]
    design.tell([row | {"y": sum(row.values()) if row["z"] > -1 else math.nan} for row in rows])
    with pytest.warns(UserWarning, match="not counted as a violation"):
        whole, fixed = (tg.analysis.violation(design, at) for at in (None, {"x": 1}))
    assert whole.mean == pytest.approx(stats.uniform().expect(lambda x: NORMAL.sf(2 - x)), rel=0.02)
    assert fixed.mean == pytest.approx(NORMAL.sf(1), rel=0.02)
    assert fixed.unknown == pytest.approx(NORMAL.cdf(-1), abs=0.03)


def test_a_limit_that_no_run_has_reached_gets_a_warning(brief_training):
    design = tg.SequentialDesign(LOADS, outcome_constraints=["y <= 99"])
    design.run(lambda P, Q: P + Q, 12, progress=False)
    with pytest.warns(UserWarning, match="No run has broken a constraint"):
        tg.analysis.violation(design)
    with pytest.warns(UserWarning, match="No run has crossed the level"):
        tg.analysis.exceedance(design, 99)


def test_predict_warns_where_the_solver_fails_or_an_output_is_missing():
    design = tg.SequentialDesign({"x": (0, 1)}, outputs=["y", "z"])
    xs = np.random.default_rng(0).permutation(np.linspace(0, 1, 21))
    design.tell(
        [{"x": x, "y": x if x < 0.8 else None, "z": x if 0.2 < x < 0.8 else None} for x in xs]
    )
    with warnings.catch_warnings(action="error"):
        design.predict({"x": [0.5]})
    with pytest.warns(UserWarning, match=r"missing some of \['z'\], at 2 of these 3 points"):
        design.predict({"x": [0.05, 0.5, 0.95]})


def told(inputs, simulator, **goal):
    design = tg.SequentialDesign(inputs, num_initial=20, **goal)
    design.tell([row | {"y": simulator(**row)} for row in design.suggest(20)])
    return design


@pytest.mark.parametrize("objective", ["-sqrt(y)", "-log(x - L)"])
def test_an_objective_must_have_a_value_as_often_as_a_constraint_must_hold(objective):
    design = told({"x": (0, 10), "L": stats.norm(3, 0.5)}, lambda x, L: x - L, objective=objective)
    assert design.best().inputs["x"] == pytest.approx(3 + 0.5 * NORMAL.isf(0.05), abs=0.06)


def test_a_tolerance_that_takes_a_log_scale_input_below_zero_is_not_safe():
    goal = {"objective": "-y", "tolerances": {"gap": 0.1}, "reliability": 0.99}
    design = told({"gap": (0.01, 10)}, lambda gap: gap, log_scale=["gap"], **goal)
    assert design.best().inputs["gap"] == pytest.approx(0.1 * NORMAL.isf(0.01), abs=0.01)


def test_of_settings_that_are_equally_unsafe_the_best_is_given():
    inputs, limits = {"x": (0, 100), "L": stats.norm(3, 0.5)}, ["x >= L", "y <= 3.5"]
    design = told(inputs, lambda x, L: L, objective="-x", outcome_constraints=limits)
    with pytest.warns(UserWarning, match="The safest does 8[34]"):
        assert design.best().inputs["x"] == pytest.approx(3.5, abs=0.3)
    with pytest.raises(ValueError, match=r"Whatever is chosen, 'L <= 3.5' holds"):
        tg.SequentialDesign(inputs, objective="y", outcome_constraints=["L <= 3.5"])


def test_a_tail_in_which_every_run_has_failed_gets_a_warning():
    inputs = {"t": (0, 1), "load": stats.norm()}
    design = tg.SequentialDesign(inputs, objective="y", reliability=0.99)
    rows = [{"t": t, "load": load, "y": t + load} for t in (0, 0.5, 1) for load in (-3, -1, 0, 1)]
    design.tell([*rows, {"t": 0.0, "load": 3.0, "y": None}])
    with pytest.warns(UserWarning) as said:
        design.best()
    assert any("Every run with load above 1 has failed" in str(own.message) for own in said)
