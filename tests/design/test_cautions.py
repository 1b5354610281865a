"""What used to go wrong without a word gets a warning or the right answer. Good data gets none."""

import math

import numpy as np
import pytest
import torch

import torchgradent as tg
from benchmarks import simulators as real
from tests.helpers import points, tensor
from torchgradent.tables.sentinels import sentinels

B, X, QUIET = {"a": (0, 1), "b": (0, 1)}, points(20), {"progress": False}
RNG = np.random.default_rng(0)
UNIT, LARGE = list(RNG.uniform(-1, 1, 19)), list(RNG.uniform(200, 9000, 38))


def f(X):
    return torch.tanh(20 * (X[..., 0] + 0.3 * X[..., 1] - 0.6))


def told(X, y, bounds=B, **options):
    design = tg.SequentialDesign(bounds, **options)
    design.tell(X, y)
    return design


def test_runs_outside_the_bounds_are_used_and_named():
    with pytest.warns(UserWarning, match=r"outside the bounds, b in \[0, 1\], such as b = .* row"):
        assert len(told(X * tensor([1, 50]), f(X)).train_X) == 20
    told([[1.004, -0.004]], [1.0])


@pytest.mark.parametrize("kind", [list, np.array, lambda rows: [list(row) for row in rows]])
def test_two_ranges_in_place_of_two_rows_keep_their_meaning_and_are_shown(kind):
    with pytest.warns(UserWarning, match=r"x0 in \[290, 7600000\], x1 in \[340, 12000000\]"):
        design = tg.SequentialDesign(kind([(290, 340), (7.6e6, 12e6)]))
    assert design.bounds.tolist() == [[290, 340], [7.6e6, 12e6]]
    tg.SequentialDesign([[290, 7.6e6], [340, 12e6]])
    tg.SequentialDesign([(0, 0), (1, 1)])


def test_a_model_refuses_or_questions_bounds_that_are_pairs():
    with pytest.raises(ValueError, match=r"input 0 zero width.*varies"):
        tg.SingleTaskDeepGP(X, f(X), bounds=[(0, 1), (0, 1)])
    with pytest.warns(UserWarning, match="transpose a list of pairs"):
        tg.SingleTaskDeepGP(X + tensor([0, 5]), f(X), bounds=[(0.0, 1.0), (5.0, 6.0)])


@pytest.mark.parametrize(
    "masked", [np.ma.masked, np.ma.array([5.0], mask=True), {"y": np.ma.masked}, [np.ma.masked]]
)
def test_a_masked_output_is_a_failure(masked):
    design = told(X[:3], np.ma.array([1.0, 2.0, 3.0], mask=[0, 1, 0]))
    design.run(lambda x: masked, 4, **QUIET)
    assert [run.y for run in design.runs] == [1.0, None, 3.0, None]
    with pytest.raises(ValueError, match="finite"):
        tg.SingleTaskDeepGP(X[:3], np.ma.array([1.0, 2.0, 3.0], mask=[0, 1, 0]))


@pytest.mark.parametrize("figures", [3, 4])
@pytest.mark.parametrize("limits", [(300, 310), (1000, 1030), (-2.03e-5, -2e-5), (995, 1015)])
def test_rounded_results_answer_their_pending_runs_however_narrow_the_range(limits, figures):
    design = tg.SequentialDesign({"T": limits, "b": (0, 1)})
    asked = design.ask(10).flip(0).tolist()
    design.tell([[float(f"{v:.{figures}g}") for v in x] for x in asked], range(10))
    assert [list(run.asked or run.x) for run in design.runs] == asked


LINE = torch.linspace(0, 1, 20, dtype=torch.float64)
SWEEPS = {
    "one": [(LINE, 0.5 + 0 * LINE)],
    "cross": [(LINE, 0.5 + 0 * LINE), (0.5 + 0 * LINE, LINE)],
    "parallel": [(LINE, 0.25 + 0 * LINE), (LINE, 0.75 + 0 * LINE)],
    "diagonals": [(LINE, LINE), (LINE, 1 - LINE)],
    "corner": [(0.4 * X).unbind(-1)],
}


@pytest.mark.parametrize("name", SWEEPS)
def test_a_target_is_not_met_by_runs_that_do_not_cover_the_box(name):
    runs = torch.cat([torch.stack(sweep, -1) for sweep in SWEEPS[name]])
    design = told(runs, runs.sum(-1), model="stationary")
    assert design.leave_one_out().error < 0.05
    assert (
        len(design.run(torch.sum, len(runs) + 2, target_error=0.05, **QUIET).runs) == len(runs) + 2
    )


@pytest.mark.parametrize("runs", [X, points(50, 5), torch.cartesian_prod(LINE[::3], LINE[::3])])
def test_a_target_is_met_by_runs_that_do(runs):
    box = {f"x{i}": (0, 1) for i in range(runs.shape[1])}
    design = told(runs, runs.sum(-1), box, model="stationary")
    assert len(design.run(torch.sum, 99, target_error=0.05, **QUIET).runs) == len(runs)


@pytest.mark.parametrize("y", [[0.0] * 20, [7.0] * 20, [0.3, 0.1 + 0.2] * 10])
def test_a_constant_response_is_nowhere_sharp(y):
    assert (told(X, y).prob_sharp(X) == 0).all()


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([*UNIT, -9999], {-9999}),
        ([*UNIT, 999, 999], {999}),
        ([*UNIT, 54321.5], {54321.5}),
        ([*UNIT, -9999, 1e30], {-9999, 1e30}),
        ([*LARGE, *[-1] * 22], {-1}),
        ([*LARGE, -999], {-999}),
        ([*UNIT[:9], *[1e20] * 11], {1e20}),
        ([*UNIT[:5], 3.4028235e38], {3.4028235e38}),
        ([0.0] * 5 + [1e30], {1e30}),
        ([2e30 * (1 + u / 10) for u in UNIT], set()),
        ([*LARGE, *[0] * 22], set()),
        ([*[0] * 22, *(1e30 * v for v in LARGE)], set()),
        ([*UNIT, *[-1] * 22], set()),
        ([*[-1] * 9, *[1] * 9], set()),
        ([*(min(v, 1000) for v in LARGE)], set()),
        ([10 ** (12 * u) for u in UNIT], set()),
        ([1e-20, 7e-5, 2.9, 3.2, 23.0, 4.9e6], set()),
    ],
)
def test_which_outputs_look_like_codes_for_failure(values, expected):
    assert sentinels(values) == expected


def test_a_code_for_failure_is_reported_once_for_all_its_runs():
    with pytest.warns(UserWarning, match="Run 0, .* 1e.20.* So have runs .1, 2,") as caught:
        design = told(X, [1e20] * 11 + UNIT[:9])
    assert len(caught) == 1
    design.tell([[0.5, 0.5]], [0.3])


@pytest.mark.parametrize("size", [1e99, 1e160, -1.7e308])
def test_a_huge_output_is_named_and_ask_still_answers(size):
    design = told(X, f(X))
    with pytest.warns(UserWarning, match="Run 20"):
        design.tell([[0.5, 0.5]], [size])
        assert design.ask(2).isfinite().all()
        assert "21 successful" in design.summary()


@pytest.mark.parametrize("name", real.AWKWARD)
def test_real_simulators_raise_no_false_alarm(name):
    """At any stage of several designs: a campaign sees its outputs one at a time."""
    simulator = real.NAMED[name]
    for seed in range(5):
        for y in simulator(points(40, simulator.dim, seed)).reshape(40, -1)[:, :4].T:
            y = y[~np.isnan(y)].tolist()
            assert not any(sentinels(y[:n]) for n in range(1, len(y)))


def test_where_the_solver_fails_is_mapped_and_hatched():
    import matplotlib.pyplot as plt

    design = told(X, f(X))
    assert (design.prob_failure(X) == 0).all()
    assert not any(
        getattr(c, "hatches", None) for c in tg.plots.emulator(design).axes[0].collections
    )
    design = told(points(40), f(points(40)).where(points(40)[:, 1] < 0.7, math.nan))
    failing, working = design.prob_failure({"a": 0.5, "b": [0.9, 0.3]})
    assert failing > 0.9 > 0.1 > working
    for name in ("emulator", "sharp_region", "gradients"):
        drawn = getattr(tg.plots, name)(design).axes[0].collections
        (hatched,) = (c for c in drawn if getattr(c, "hatches", None))
        assert hatched.get_paths()[0].vertices[:, 1].min() == pytest.approx(0.7, abs=0.15)
    plt.close("all")
