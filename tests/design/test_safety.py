"""What is safe, against exact truths: plateaus, missing outputs, and a lost `feasible`."""

import math
import re
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import torchgradent as tg
from tests.helpers import points
from torchgradent.cli import main
from torchgradent.inference.censored import CensoredGP
from torchgradent.report.page import page

LINE = {"x": (0, 1)}
SQUARE = {"a": (0, 1), "b": (0, 1)}
LOADS = {"load": stats.norm(10, 1), "cap": stats.norm(13, 1)}
OVERLOAD = stats.norm.sf(3 / 2**0.5)
EVEN = np.linspace(0.01, 0.99, 24)
# The greatest `x` that stays under 0.6 in 95% of settings, if its tolerance is 0.02.
STOOD_BACK = 0.6 - 0.02 * stats.norm.ppf(0.95)


def told(simulator, inputs=LINE, X=EVEN[:, None], **options):
    design = tg.SequentialDesign(inputs, **options)
    rows = [dict(zip(inputs, x, strict=True)) for x in X.tolist()]
    results = (simulator(**row) for row in rows)
    outputs = (own if isinstance(own, dict) else {"y": own} for own in results)
    design.tell([row | own for row, own in zip(rows, outputs, strict=True)])
    return design


def assert_holds(found, truth, width):
    assert found.lower <= truth <= found.upper < found.lower + width


# A plateau at the level.


@pytest.mark.parametrize(
    ("simulator", "level", "above", "below", "log_scale"),
    [
        (lambda x: 1e9 + 50 * max(0, x - 0.7), 1e9, 0.3, 0, []),
        (lambda x: min(1, 0.2 + 2 * x), 1, 0, 0.4, []),
        (lambda x: max(1e-3, 10 ** (10 * x - 10)), 1e-3, 0.3, 0, ["y"]),
        (lambda x: max(0, x - 0.7) + min(0, x - 0.2), 0, 0.3, 0.2, []),
        (lambda x: max(0, x - 0.7) ** 2, 0, 0.3, 0, []),
        (lambda x: max(0, x - 0.7), 1e-9, 0.3, 0.7, []),
        (lambda x: float(x > 0.5), 0, 0.5, 0, []),
        (lambda x: (x > 0.5) * (5 + x), 0, 0.5, 0, []),
    ],
    ids=["offset", "cap", "log", "dead-zone", "square", "near", "flag", "jump"],
)
def test_a_plateau_is_on_neither_side(simulator, level, above, below, log_scale):
    design = told(simulator, log_scale=log_scale)
    for side, truth in ((False, above), (True, below)):
        found = tg.analysis.exceedance(design, level, np.linspace(0, 1, 401)[:, None], below=side)
        assert found.mean == pytest.approx(truth, abs=0.015)
    x = [0.1, 0.3, 0.45, 0.9]
    expected = [float(simulator(own) > level) for own in x]
    assert tg.analysis.prob_above(design, {"x": x}, level) == pytest.approx(expected, abs=0.03)


def test_a_campaign_finds_the_edge_of_a_plateau(tmp_path, capsys):
    design = tg.SequentialDesign(LOADS, level=0, checkpoint=tmp_path / "c.json")
    design.run(lambda load, cap: max(0, load - cap), 16, progress=False)
    assert_holds(tg.analysis.exceedance(design, 0), OVERLOAD, 0.004)
    assert design.train_X[10:].diff().abs().median() < 0.5
    main(["status", str(tmp_path / "c.json")])
    found = re.search(r"P\(y > 0\) = ([\d.]+)", capsys.readouterr().out)
    assert float(found[1]) == pytest.approx(OVERLOAD, rel=0.05)


def test_a_cap_is_reported_and_drawn_by_its_edge():
    design = told(lambda x: min(1, 0.2 + 2 * x), level=1)
    assert "No run has reached" not in design.summary()
    assert re.search(r"y is below 1 over <b>(39\.9|40\.[01])%", page(design, "cap"))
    band = tg.plots.emulator(design).axes[0].collections[1]
    assert all(abs(path.vertices[:, 0] - 0.4).max() < 0.01 for path in band.get_paths())


def test_a_plateau_in_a_curve_with_a_fixed_end_and_in_a_bare_model():
    design = told(lambda x: [0, max(0, x - 0.3), max(0, x - 0.7)], level=0)
    found = tg.analysis.prob_above(design, {"x": [0.1, 0.5, 0.9]}, 0)
    assert found == pytest.approx(np.array([[0, 0, 0], [0, 1, 0], [0, 1, 1]]), abs=0.01)
    assert all(min(abs(x - 0.3), abs(x - 0.7)) < 0.03 for x in design.ask(2)[:, 0])
    X = torch.from_numpy(EVEN[:, None])
    model = tg.SingleTaskDeepGP(X, (X - 0.7).relu()).fit(seed=0)
    assert_holds(tg.analysis.exceedance(model, 0, bounds=[[0.0], [1.0]]), 0.3, 0.01)


def test_a_low_fidelity_helps_to_place_the_edge():
    inputs = LINE | {"mesh": tg.Fidelity({"coarse": 1, "fine": 10})}
    runs = [(x, "coarse") for x in EVEN] + [(x, "fine") for x in (0.1, 0.4, 0.8, 0.87, 0.95)]
    design = tg.SequentialDesign(inputs)
    design.tell([{"x": x, "mesh": m, "y": max(0, x - 0.7 + 0.05 * (m != "fine"))} for x, m in runs])
    assert_holds(tg.analysis.exceedance(design, 0), 0.3, 0.02)


def test_runs_of_a_grid_that_lie_on_the_contour_are_no_step():
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 5, dtype=torch.float64)] * 2)
    assert_holds(tg.analysis.exceedance(told(lambda a, b: a + b, SQUARE, grid), 1), 0.5, 0.01)


def test_it_says_when_no_run_has_left_the_plateau():
    with pytest.warns(UserWarning, match="No run has left the plateau at 0"):
        assert tg.analysis.exceedance(told(lambda x: 0.0), 0).mean == 0


# A limit on a plateau.


@pytest.mark.parametrize(
    ("constrained", "limit"),
    [
        (lambda x: max(0, x - 0.6), "c <= 0"),
        (lambda x: [300, min(300, 308 - 10 * x), min(300, 306 - 10 * x)], "c >= 300"),
    ],
    ids=["floor", "capped-curve"],
)
def test_a_limit_is_met_on_its_plateau(constrained, limit):
    goal = {"outputs": ["y", "c"], "objective": "y", "outcome_constraints": [limit]}
    design = told(lambda x: {"y": x, "c": constrained(x)}, **goal, tolerances={"x": 0.02})
    best = design.best()
    assert best.inputs["x"] == pytest.approx(STOOD_BACK, abs=0.004)
    assert best.prob_feasible == pytest.approx(0.95, abs=0.01)
    assert design.ask().item() == pytest.approx(0.58, abs=0.06)


def test_a_limit_is_met_on_its_plateau_with_noise():
    goal = {"outputs": ["y", "c"], "objective": "y", "outcome_constraints": ["c <= 0"]}
    design = told(lambda x: {"y": x, "c": max(0, x - 0.6)}, **goal, noisy=True)
    best = design.best()
    assert best.inputs["x"] == EVEN[EVEN < 0.6].max() and best.prob_feasible > 0.99
    assert design.ask().item() == pytest.approx(0.59, abs=0.02)


# A missing output.


@pytest.mark.parametrize(
    ("missing", "options"),
    [("c", {}), ("y", {"noisy": True}), ("c", {"noisy": True}), ("c", {"tolerances": {"x": 0.02}})],
    ids=["plain", "noisy-objective", "noisy", "tolerances"],
)
def test_a_goal_takes_a_missing_output_for_a_failure(missing, options):
    def simulator(x):
        return {"y": x, "c": x / 2} | ({missing: math.nan} if x > 0.6 else {})

    goal = {"outputs": ["y", "c"], "objective": "y", "outcome_constraints": ["c <= 1"], **options}
    design = told(simulator, **goal)
    failed = told(lambda x: simulator(x) if x <= 0.6 else {"y": None, "c": None}, **goal)
    best, expected = design.best(), failed.best()
    assert 0.5 < best.inputs["x"] < 0.6
    assert best.inputs == pytest.approx(expected.inputs, abs=0.002)
    assert best.prob_feasible == pytest.approx(expected.prob_feasible, abs=0.002)
    assert design.ask(2).max() < 0.65


def partial(a, b):
    return {"whole": a + b, "part": None if a > 0.7 else math.sin(5 * a) + b}


@pytest.fixture(scope="module")
def rows():
    """Runs in the order of `a`, so that the first of them are all missing an output."""
    X = points(50)
    return X[X[:, 0].argsort(descending=True)]


def test_where_an_output_is_missing_is_unknown(rows, tmp_path, capsys):
    design = told(partial, SQUARE, rows, outputs=["whole", "part"], level={"part": 0.5})
    with pytest.warns(UserWarning, match="`unknown`"):
        found = tg.analysis.exceedance(design, -5, output="part")
    assert [found.mean, found.unknown] == pytest.approx([0.7, 0.3], abs=0.03)
    assert_holds(found, 0.7, 0.2)
    assert tg.analysis.exceedance(design, 1, output="whole").unknown == 0
    with pytest.warns(UserWarning, match="50.0% of these points"):
        tg.analysis.prob_above(design, [[0.2, 0.5], [0.9, 0.5]], 1, output="part")
    axes = {ax.get_title().split("\n")[0]: ax for ax in tg.plots.emulator(design).axes}
    for name in design.outputs:
        drawn = axes[f"{name}: emulator"].collections
        assert any(getattr(own, "hatches", None) == ["xx"] for own in drawn) == (name == "part")
    design.save(tmp_path / "c.json")
    (tmp_path / "at.csv").write_text("a,b\n0.2,0.5\n0.9,0.5\n")
    main(["predict", str(tmp_path / "c.json"), "--at", str(tmp_path / "at.csv")])
    assert "'part' is probably missing at 1 of the points" in capsys.readouterr().err


def test_sensitivity_and_calibration_say_where_an_output_is_missing(rows):
    design = told(partial, SQUARE, rows, outputs=["whole", "part"])
    with pytest.warns(UserWarning, match="The indices rest on its guess"):
        found = tg.analysis.sensitivity(design, output="part")
    assert found.unknown == pytest.approx(0.3, abs=0.03)
    with pytest.warns(UserWarning, match="100.0% of the posterior"):
        tg.analysis.calibrate(design, [{"a": 0.9, "part": 0.0}], sd=5)


@pytest.mark.parametrize("level", [None, {"part": 0.5}], ids=["plain", "level"])
def test_runs_and_the_error_keep_to_where_the_output_exists(rows, level):
    options = {"outputs": ["whole", "part"], "level": level}
    design = told(lambda a, b: partial(a, b) | {"whole": 1.0}, SQUARE, rows, **options)
    failed = told(lambda a, b: partial(a, b)["part"], SQUARE, rows)
    assert design.ask(6)[:, 0].max() < 0.75
    assert design.estimate_error("part") == pytest.approx(failed.estimate_error(), rel=0.5)


def test_an_output_that_was_seldom_recorded_is_not_a_failure():
    def simulator(x):
        return {"whole": x, "part": x if EVEN.tolist().index(x) % 3 == 0 else None}

    design = told(simulator, outputs=["whole", "part"])
    with pytest.warns(UserWarning, match="Only 8 runs have 'part'"):
        found = tg.analysis.exceedance(design, 0.75, output="part")
    assert (found.mean, found.unknown) == (pytest.approx(0.25, abs=0.01), 0)


@pytest.mark.parametrize("order", [1, -1], ids=["failures-last", "failures-first"])
def test_a_small_unknown_is_estimated(order):
    a = np.r_[np.linspace(-5, 4.3, 20), 4.35, np.linspace(4.45, 5.5, 5)][::order]
    design = told(lambda a: a if a < 4.4 else None, {"a": stats.norm()}, a[:, None])
    with pytest.warns(UserWarning, match="`unknown`"):
        found = tg.analysis.exceedance(design, 0)
    assert stats.norm.sf(4.5) < found.unknown < stats.norm.sf(4.3)


# A campaign that was loaded without its `feasible`.


@pytest.mark.parametrize("noisy", [False, True])
def test_there_is_no_best_without_feasible(noisy, tmp_path, capsys):
    def feasible(x):
        return x < 0.5

    told(lambda x: x, objective="y", noisy=noisy, feasible=feasible).save(path := tmp_path / "c")
    with pytest.raises(RuntimeError, match="Pass it to `load`"):
        tg.SequentialDesign.load(path).best()
    with warnings.catch_warnings(action="ignore"):  # The error is that of the whole box.
        main(["status", str(path)])
    said = capsys.readouterr().out
    assert "Pass it to `load`" in said and "Best:" not in said
    best = tg.SequentialDesign.load(path, feasible=feasible).best()
    assert best.inputs["x"] == EVEN[EVEN < 0.5].max()


def test_there_is_no_probability_without_feasible(tmp_path):
    options = {"level": 0.3, "feasible": lambda x: x < 0.5}
    told(lambda x: x, {"x": stats.uniform()}, **options).save(tmp_path / "c")
    design = tg.SequentialDesign.load(tmp_path / "c")
    with pytest.raises(ValueError, match="Pass it to `load`"):
        tg.analysis.exceedance(design, 0.3, [[0.2], [0.8]])
    with pytest.warns(UserWarning, match="over the whole box"):
        assert "The probability is not known" in design.summary()
    assert "It includes the points that are not feasible" in page(design, "lost")


def test_a_row_that_did_not_measure_an_output_may_be_where_it_is_missing(rows):
    design = told(partial, SQUARE, rows, outputs=["whole", "part"])
    measured = [{"a": 0.9} | partial(0.9, 0.5), {"a": 0.2} | partial(0.2, 0.5)]
    found = tg.analysis.calibrate(design, measured, sd={"whole": 0.05, "part": 0.05})
    assert found.inputs["b"].lower < 0.5 < found.inputs["b"].upper


@pytest.mark.parametrize("seed", range(8))
def test_the_edge_of_a_plateau_agrees_with_runs_that_crowd_one_outlier(seed):
    rng = np.random.default_rng(seed)
    U = np.c_[0.17 + 0.5 * rng.random(35) ** 2, rng.normal(0.5, 0.17, (35, 2))]
    U[0] = 0.15, 0.5, 0.4
    U, y = torch.from_numpy(U), torch.zeros(35, dtype=torch.float64)
    y[0] = 138.0
    assert (CensoredGP(U, y).scores(U[1:]) < 1).all()


def test_an_edge_that_rests_on_few_runs_gets_a_warning(rows):
    design = told(lambda a, b: max(0.0, a + b - 1.98), SQUARE, np.r_[rows, [[1.0, 1.0]]])
    with pytest.warns(UserWarning, match="Only 1 of the runs have left the plateau"):
        tg.analysis.exceedance(design, 0.0)


def test_a_noisy_run_far_beyond_its_limit_is_not_the_best_whatever_the_emulator_thinks():
    x = np.linspace(0, 1, 60)
    y = 0.6 * x + np.random.default_rng(0).normal(0, 0.02, 60)
    x[-1], y[-1] = x[-2] + 1e-6, 1.5  # The last run has just crossed a jump.
    goal = {"objective": "y", "outcome_constraints": ["y <= 1.3"]}
    design = tg.SequentialDesign(LINE, noisy=True, model="stationary", **goal)
    design.tell({"x": x, "y": y})
    assert design.predict({"x": x[-1]})["y"].upper < 1.3
    assert 0.9 < design.best().inputs["x"] < x[-1]


def test_a_question_about_a_point_outside_the_box_gets_a_warning():
    design = told(lambda x: x * x)
    for ask in (design.predict, lambda points: tg.analysis.prob_above(design, points, 0.5)):
        ask({"x": [0.0, 1.01]})
        with pytest.warns(UserWarning, match=r"1 of the points .* x in \[0, 1\], such as x = 40"):
            ask({"x": [0.5, 40]})


def test_the_reliability_index_is_also_given_with_the_solvers_failures():
    def solver(load):
        return None if load > 11 else load

    design = tg.SequentialDesign({"load": LOADS["load"]}, outcome_constraints=["y >= 7"])
    summary = design.run(solver, 24, progress=False).summary()
    found = re.search(r"index: (\S+), or (\S+) if a failed run counts", summary)
    assert [*map(float, found.groups())] == pytest.approx([3, 1], abs=0.25)


def test_a_distribution_is_refused_with_the_reason_for_an_input_that_does_not_vary():
    design = tg.SequentialDesign(SQUARE | {"c": 2.0}).run(lambda a, b, c: a + b, 10, progress=False)
    with pytest.raises(ValueError, match="'c' is a constant"):
        tg.analysis.exceedance(design, 1, distributions={"c": stats.norm(2, 1)})
    with pytest.raises(ValueError, match="'a' has a given value"):
        tg.analysis.calibrate(design, [{"a": 0.5, "y": 1}], 0.1, distributions={"a": stats.norm()})
