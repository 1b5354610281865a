"""A cheap solver beside the dear one."""

import copy
import math
import pickle
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnxruntime
import pytest
import torch
from botorch.models import SingleTaskGP
from scipy import stats

import torchgradent as tg
from tests.helpers import points
from torchgradent.design.access import ledger_of
from torchgradent.report.page import page
from torchgradent.surrogate.fidelities import misleading_in

MESH = tg.Fidelity({"fine": 10, "coarse": 1})
BOX = {"a": (0, 1), "mesh": MESH, "b": (0, 1)}
GRID = points(200, seed=5).numpy()


def solver(a, b, mesh="fine"):
    """The coarse mesh has the cliff 0.12 out of place."""
    return math.tanh(8 * (a + 0.5 * b - (0.7 if mesh == "fine" else 0.82))) + 0.3 * b


def unrelated(a, b, mesh):
    return solver(a, b) if mesh == "fine" else math.sin(9 * b - 4 * a)


def told(simulator=solver, cheap=40, dear=10, box=BOX, layout=0, **options):
    design, rows = tg.SequentialDesign(box, **options), []
    for mesh, count, seed in (("coarse", cheap, 1), ("fine", dear, 2)):
        for a, b in points(count, seed=seed + 10 * layout).tolist() if count else ():
            result = simulator(a, b, mesh)
            result = result if isinstance(result, dict) else {"y": result}
            rows.append({"a": a, "b": b, "mesh": mesh} | result)
    design.tell(rows)
    return design


def error(design, simulator=solver, **level):
    truth = [simulator(a, b, level.get("mesh", "fine")) for a, b in GRID]
    found = design.predict({"a": GRID[:, 0], "b": GRID[:, 1], **level})["y"].mean
    return np.mean((found - truth) ** 2) ** 0.5 / np.ptp(truth)


def levels(design):
    return [row["mesh"] for row in design.to_frame().to_dict("records")]


def cost(design):
    return sum(1 if level == "fine" else 0.1 for level in levels(design))


@pytest.mark.parametrize(
    "costs",
    [
        {"a": 1},
        dict.fromkeys("ab", 3),
        {"a": 0, "b": 1},
        {"a": "cheap", "b": 1},
        {"a": 1, "b": math.inf},
        {k: i + 1 for i, k in enumerate("abcde")},
        ["a", "b"],
    ],
)
def test_wrong_costs_are_refused(costs):
    with pytest.raises(ValueError, match="Fidelity"):
        tg.Fidelity(costs)


@pytest.mark.parametrize("box", [{"mesh": MESH}, BOX | {"other": MESH}])
def test_a_fidelity_is_one_among_other_inputs(box):
    with pytest.raises(ValueError, match="at most one Fidelity, beside"):
        tg.SequentialDesign(box)


def test_the_start_is_mostly_cheap_and_nested():
    rows = tg.SequentialDesign(BOX).suggest(14)
    assert Counter(row["mesh"] for row in rows) == {"coarse": 10, "fine": 4}
    assert len({(row["a"], row["b"]) for row in rows}) == 10
    many = Counter(row["mesh"] for row in tg.SequentialDesign(BOX).suggest(42))
    assert many == {"coarse": 30, "fine": 12}


def test_the_cliff_is_moved_into_place():
    design, alone = told(), told(cheap=0)
    assert error(design) < 0.5 * min(error(alone), error(design, lambda a, b, _: solver(a, b, "")))
    assert error(design, mesh="coarse") < 0.03


def test_a_level_in_other_units_is_scaled():
    assert error(told(lambda a, b, m: solver(a, b, m) * (1 if m == "fine" else 1e3))) < 0.08


def test_points_are_of_the_truth_unless_they_name_a_level():
    design = told()
    fine, coarse = (
        design.predict({"a": 0.6, "b": 0.3, "mesh": m})["y"].mean[0] for m in MESH.levels
    )
    assert fine > coarse + 0.4
    for same in (
        {"a": 0.6, "b": 0.3},
        [[0.6, 0.3]],
        [0.6, 0.3],
        [[0.6, "fine", 0.3]],
        [0.6, 0, 0.3],
    ):
        assert design.predict(same)["y"].mean == pytest.approx([fine])
    mixed = [{"a": 0.6, "b": 0.3, "mesh": "coarse"}, {"a": 0.6, "b": 0.3}]
    assert design.predict(mixed)["y"].mean == pytest.approx([coarse, fine])
    X = torch.tensor([[0.6, 1, 0.3], [0.6, 0, 0.3]], dtype=torch.float64)
    assert design.model.posterior(X).mean[:, 0].tolist() == pytest.approx([coarse, fine])
    assert design.model.posterior(X[:1, ::2]).mean.item() == pytest.approx(fine)
    with pytest.raises(ValueError, match="Rename 'Mesh'"):
        design.predict({"a": 0.6, "b": 0.3, "Mesh": "coarse"})
    with pytest.raises(ValueError, match="Expected the input 'mesh'"):
        design.tell([{"a": 0.6, "b": 0.3, "y": 1.0}])
    with pytest.raises(ValueError, match="only known for the truth"):
        design.prob_sharp(X)


def test_with_no_run_of_the_truth_it_says_that_it_cannot_know():
    design = told(dear=0)
    asks = (design.estimate_error, lambda: design.model, lambda: error(design))
    for ask in (*asks, lambda: tg.analysis.sensitivity(design)):
        with pytest.raises(RuntimeError, match="truth cannot be known yet"):
            ask()
    assert "truth cannot be known" in design.summary() and "too few runs" in page(design, "")
    assert error(design, mesh="coarse") < 0.03
    assert design.suggest()[0]["mesh"] == "fine"


@pytest.mark.parametrize("dear", [1, 2, 3, 6])
def test_the_error_bars_allow_for_few_runs_of_the_truth(dear):
    truth = np.array([solver(*x) for x in GRID])
    # With so few runs, one layout's coverage turns on whether any of them is near the cliff.
    fits = [told(dear=dear, layout=layout).predict(GRID)["y"] for layout in range(5)]
    assert np.mean([(found.lower <= truth) & (truth <= found.upper) for found in fits]) > 0.75


def test_doubt_grows_at_a_feature_that_only_cheap_runs_have_met(monkeypatch, tmp_path):
    monkeypatch.undo()  # It needs the whole training.

    def forrester(x, mesh="fine"):
        y = (6 * x - 2) ** 2 * math.sin(12 * x - 4)
        return y if mesh == "fine" else 0.5 * y + 10 * (x - 0.5) - 5

    design = tg.SequentialDesign({"x": (0, 1), "mesh": MESH})
    for mesh, places in (("coarse", np.linspace(0, 1, 11)), ("fine", [0, 0.4, 0.6, 1])):
        design.tell([{"x": x, "mesh": mesh, "y": forrester(x, mesh)} for x in places])
    found = design.predict({"x": [0.757, 0.5, 0.6]})["y"]
    assert found.lower[0] < forrester(0.757) < found.upper[0]
    assert found.sd[0] > 2 * found.sd[1] > 4 * found.sd[2]
    sd = design.model.posterior(torch.tensor([[0.757]], dtype=torch.float64)).variance.sqrt()
    assert sd.item() == pytest.approx(found.sd[0])
    design.save(tmp_path / "c.json")
    loaded = tg.SequentialDesign.load(tmp_path / "c.json")
    assert loaded.predict({"x": [0.757, 0.5, 0.6]})["y"].sd == pytest.approx(found.sd)


def test_the_error_bars_allow_for_an_input_that_the_cheap_solver_ignores(monkeypatch):
    monkeypatch.undo()

    def simulator(a, b, mesh="fine"):
        return math.tanh(12 * (a - 0.5)) + 0.4 * math.sin(7 * b) * (mesh == "fine")

    truth = np.array([simulator(*x) for x in GRID])
    fits = [told(simulator, 25, 7, layout=layout).predict(GRID)["y"] for layout in range(4)]
    assert np.mean([(found.lower <= truth) & (truth <= found.upper) for found in fits]) > 0.9


@pytest.mark.parametrize("budget", [0, 1, 3.5, 8])
def test_the_budget_counts_cost_and_is_never_exceeded(budget):
    design = tg.SequentialDesign(BOX).run(solver, budget, progress=False)
    assert budget - 1 <= cost(design) <= budget + 1e-9
    assert all(run.status == "ok" for run in design.runs)


@pytest.mark.parametrize(("ratio", "least"), [(5, 2), (10, 4), (100, 8)])
def test_cheap_runs_come_before_each_of_the_truth(ratio, least):
    # The levels share no candidate, so a point that is picked for the truth is run at the truth.
    # Any cheap run is then one that the truth has waited for.
    pool = [
        {"a": a, "b": b, "mesh": MESH.levels[i % 2]}
        for i, (a, b) in enumerate(points(200, seed=3).tolist())
    ]
    box = BOX | {"mesh": tg.Fidelity({"fine": ratio, "coarse": 1})}

    def next_levels(count, cheap=12, **options):
        design = told(cheap=cheap, box=box, candidates=pool, **options)
        return [row["mesh"] for row in design.suggest(count)]

    assert next_levels(least + 2) == ["coarse"] * least + ["fine", "coarse"]
    assert next_levels(1, objective="y") == ["fine"]
    # There is no wait for a level that is known already.
    assert next_levels(1, cheap=60) == ["fine"]


def test_a_run_goes_to_the_level_that_teaches_most_for_its_cost():
    def cheap_share(ratio, cheap, dear):
        """With a criterion other than GradEnt, the truth never waits for cheap runs."""
        box = BOX | {"mesh": tg.Fidelity({"fine": ratio, "coarse": 1})}
        options = {"cheap": cheap, "dear": dear, "box": box, "strategy": "alm"}
        designs = (told(layout=layout, **options) for layout in range(6))
        return np.mean([design.suggest()[0]["mesh"] == "coarse" for design in designs])

    # While both levels are in doubt, the cost decides.
    assert cheap_share(100, cheap=12, dear=6) >= 0.5
    assert cheap_share(1.01, cheap=12, dear=6) < 0.2
    # A level that is known already has little to teach, even at a tenth of the cost.
    assert cheap_share(10, cheap=80, dear=6) < 0.5


def test_those_cheap_runs_seek_their_own_cliff():
    def apart(a, b, mesh):
        return math.tanh(30 * (a + 0.2 * b - (0.45 if mesh == "fine" else 0.7)))

    designs = (told(apart, cheap=20, dear=14, layout=layout) for layout in range(5))
    rows = [row for design in designs for row in design.suggest(4)]
    places = [row["a"] + 0.2 * row["b"] for row in rows if row["mesh"] == "coarse"]
    # Some layouts leave the cheap level known already, and then the truth does not wait.
    assert len(places) >= 4
    # This band is a fifth of the box, and the truth's cliff is outside it.
    assert np.mean([abs(place - 0.7) < 0.1 for place in places]) >= 0.5


def test_a_cheap_level_with_no_feasible_point_left_gives_way():
    def feasible(a, b, mesh):
        return mesh == "fine" or a in (0, 4, 9)

    box = {"a": tg.Integer(0, 9), "b": tg.Integer(0, 3), "mesh": MESH}
    design = tg.SequentialDesign(box, feasible=feasible, num_initial=8)
    design.run(lambda a, b, mesh: solver(a / 9, b / 3, mesh), budget=12, progress=False)
    assert Counter(levels(design)) == {"coarse": 12, "fine": 10}


def test_workers_and_pending_runs_keep_to_the_budget():
    design = tg.SequentialDesign(BOX)
    design.ask(30)
    with ThreadPoolExecutor(3) as pool:
        design.run(solver, 4, executor=pool, progress=False)
    finished = design.to_frame().query("status == 'ok'")
    assert 3 <= finished.mesh.map({"fine": 1, "coarse": 0.1}).sum() <= 4 + 1e-9


def test_a_killed_campaign_resumes_as_if_it_had_not_been(tmp_path):
    whole, calls = tg.SequentialDesign(BOX).run(solver, 7, progress=False), []

    def dying(a, b, mesh):
        calls.append(mesh)
        if len(calls) == len(whole.runs) - 3:
            raise KeyboardInterrupt
        return solver(a, b, mesh)

    path = tmp_path / "c.json"
    with pytest.raises(KeyboardInterrupt):
        tg.SequentialDesign(BOX, checkpoint=path).run(dying, 7, progress=False)
    resumed = tg.SequentialDesign(BOX, checkpoint=path).run(solver, 7, progress=False)
    assert [run.x for run in resumed.runs] == [run.x for run in whole.runs]
    expected = resumed.predict(GRID)["y"].mean
    resumed.save(path)
    for other in (
        tg.SequentialDesign.load(path),
        pickle.loads(pickle.dumps(resumed)),
        copy.copy(whole),
    ):
        assert other.inputs["mesh"] == MESH
        assert other.predict(GRID)["y"].mean == pytest.approx(expected, abs=1e-9)
    with pytest.raises(ValueError, match="other bounds"):
        tg.SequentialDesign(BOX | {"mesh": tg.Fidelity({"fine": 5, "coarse": 1})}, checkpoint=path)


def test_a_level_that_misleads_is_found_out(tmp_path):
    # About one unrelated level in seven passes for a related one, so three seeds may be tried.
    for seed in range(3):
        design = tg.SequentialDesign(BOX, seed).run(unrelated, 14, progress=False)
        if "is left out" in design.summary():
            break
    assert "is left out" in design.summary() and "Left out" in page(design, "")
    assert levels(design).count("fine") >= 10
    assert levels(design)[-3:] == ["fine"] * 3
    assert error(design) < 0.1
    with pytest.raises(ValueError, match=re.escape("not ['coarse']")):
        design.model.posterior(torch.tensor([[0.5, 1, 0.5]], dtype=torch.float64))
    assert error(told(unrelated), unrelated, mesh="coarse") < 0.05
    left = levels(design).count("fine") - 1
    design.mark_failed(len(design.runs) - 2)
    design.save(tmp_path / "c.json")
    assert len(tg.SequentialDesign.load(tmp_path / "c.json").leave_one_out().mean) == left


def test_a_level_whose_runs_crowd_a_narrow_ridge_is_seldom_thought_to_mislead():
    def runs(mesh, far, near, seed):
        for i, (a, b) in enumerate(points(far + near, seed=seed).tolist()):
            b = b if i < far else b**3
            crest, width = 0.35 + 0.2 * b, 0.01 + 0.15 * b
            a = a if i < far else crest + (a - 0.5) * (0.06 + 0.3 * b)
            off = (a - crest + 0.01 * (mesh == "coarse")) / width
            yield {"a": a, "b": b, "mesh": mesh, "y": 0.2 / width / (1 + off**2)}

    def is_left_out(seed):
        design = tg.SequentialDesign(BOX)
        design.tell([*runs("coarse", 10, 35, seed), *runs("fine", 4, 9, seed + 100)])
        return bool(misleading_in(ledger_of(design).record))

    assert sum(map(is_left_out, range(20))) <= 2


def test_a_level_may_mislead_on_one_output_and_lack_another():
    def several(a, b, mesh):
        own = {"wake": [a, a + b, b**2]} if mesh == "fine" else {}
        return {"y": solver(a, b, mesh), "z": unrelated(a, b, mesh), "wake": None} | own

    design = told(several, outputs=["y", "z", "wake"])
    assert error(design) < 0.06
    assert design.predict([[0.5, 0.2]])["wake"].mean[0] == pytest.approx([0.5, 0.7, 0.04], abs=0.05)
    assert [*design.predict([[0.5, "coarse", 0.2]])] == ["y", "z"]
    assert len(design.suggest(3)) == 3


@pytest.mark.parametrize("failing", MESH.levels)
def test_a_level_that_fails_where_the_other_works(failing):
    design = told(
        lambda a, b, m: math.nan if m == failing and a > 0.6 else solver(a, b, m), dear=20
    )
    for mesh in MESH.levels:
        chance = design.prob_failure({"a": 0.9, "b": 0.5, "mesh": mesh})[0]
        assert chance > 0.7 if mesh == failing else chance == 0
    assert not any(row["mesh"] == failing and row["a"] > 0.75 for row in design.suggest(8))


def test_a_level_that_never_works():
    def only(level):
        return lambda a, b, mesh: solver(a, b) if mesh == level else math.nan

    design = tg.SequentialDesign(BOX).run(only("fine"), 12, progress=False)
    assert Counter(levels(design)) == {"coarse": 5, "fine": 11}
    with pytest.raises(RuntimeError, match="failed 5 times in a row"):
        tg.SequentialDesign(BOX).run(only("coarse"), 50, progress=False)


def test_a_solver_that_heeds_only_its_level_is_reported():
    with pytest.warns(UserWarning, match="the same output at each level of 'mesh'"):
        tg.SequentialDesign(BOX).run(lambda a, b, mesh: len(mesh), budget=5, progress=False)


def test_the_best_run_is_one_of_the_truth():
    def flattering(a, b, mesh):
        return -((a - 0.3) ** 2) - (b - 0.6) ** 2 + 0.2 * (mesh == "coarse")

    design = tg.SequentialDesign(BOX, objective="y").run(flattering, 9, progress=False)
    best = design.best()
    assert best.inputs["mesh"] == "fine" and -0.01 < best.outputs["y"].mean <= 0


def test_the_chance_of_failure_is_the_truths():
    box = {"a": stats.norm(0.3, 0.08), "b": stats.norm(0.4, 0.1), "mesh": MESH}

    def margin(a, b, mesh):
        return a + 0.5 * b - 0.1 * (mesh == "coarse")

    design = tg.SequentialDesign(box, level=0.7).run(margin, 8, progress=False)
    truth = stats.norm.sf(0.2 / math.hypot(0.08, 0.05))
    assert tg.analysis.exceedance(design, 0.7).mean == pytest.approx(truth, rel=0.1)
    assert "P(y > 0.7)" in design.summary()


def test_analyses_plots_and_exports_are_of_the_truth(tmp_path):
    design = told()
    assert [*tg.analysis.sensitivity(design).total] == ["a", "b"]
    assert tg.analysis.prob_above(design, {"a": 0.61, "b": 0.3}, 0.0) > 0.9
    fit = tg.analysis.calibrate(design, [{"b": 0.3, "y": solver(0.55, 0.3)}], sd=0.02)
    assert [*fit.inputs] == ["a"] and fit.inputs["a"].mean == pytest.approx(0.55, abs=0.03)
    assert len(design.leave_one_out().mean) == 10
    assert design.prob_sharp([[0.55, 0.3], [0.05, 0.1]]).round().tolist() == [1, 0]
    for name in tg.plots.__all__:
        getattr(tg.plots, name)(design)
    assert "How well the fidelities agree" in page(design, "")
    tg.export(design, tmp_path / "e.onnx")
    mean, _ = onnxruntime.InferenceSession(tmp_path / "e.onnx").run(None, {"X": GRID[:9]})
    assert mean[:, 0] == pytest.approx(design.predict(GRID[:9])["y"].mean, abs=1e-7)


def test_the_truths_gradient_is_the_slope_of_its_mean():
    from torchgradent.surrogate.door import as_fitted

    model, X = as_fitted(told()).model, points(5).requires_grad_()
    (slopes,) = torch.autograd.grad(model.posterior(X[:, None]).mean.sum(), X)
    torch.testing.assert_close(tg.gradient_posterior(model, X).mean, slopes, atol=1e-5, rtol=1e-5)


def campaign(simulator=solver, box=BOX, budget=7.5, **options):
    """Runs a campaign that goes past its starting design, and uses both levels."""
    design = tg.SequentialDesign(box, **options).run(simulator, budget, progress=False)
    assert len(design.runs) > 14
    assert {*levels(design)} == {*MESH.levels}
    return design


def test_noisy_runs_are_repeated_and_averaged():
    rng = np.random.default_rng(0)

    def noisy(n, mesh):
        return n + 0.5 * (mesh == "coarse") + rng.normal(0, 0.2)

    design = campaign(noisy, {"n": tg.Integer(1, 6), "mesh": MESH}, budget=12, noisy=True)
    runs = design.to_frame().query("mesh == 'fine'")
    assert len(runs) > 6
    found = design.predict({"n": runs.n})["y"]
    assert np.mean((found.mean - runs.n) ** 2) ** 0.5 < 0.3
    assert 0.02 < found.sd.mean() < 0.25


def test_the_model_may_be_stationary():
    design = campaign(model="stationary")
    parts = [*design.model.modules()]
    assert any(isinstance(part, SingleTaskGP) for part in parts)
    assert not any(isinstance(part, tg.SingleTaskDeepGP) for part in parts)
    assert error(design) < 0.25


def test_another_criterion_is_applied_to_the_truth():
    pool = points(60, seed=3).numpy()
    design = told(strategy="alm", candidates=pool.tolist())
    for _ in range(4):
        doubts = design.predict(pool)["y"].sd
        (row,) = design.suggest()
        assert [row["a"], row["b"]] == pool[doubts.argmax()].tolist()
        design.tell([row | {"y": solver(**row)}])


def test_an_output_on_a_log_scale_is_so_at_each_level():
    def growth(a, b, mesh):
        return math.exp(9 * a + 3 * b**2 + 0.5 * (mesh == "coarse"))

    design = campaign(growth, log_scale=["y"])
    for mesh in MESH.levels:
        found = design.predict({"a": GRID[:, 0], "b": GRID[:, 1], "mesh": mesh})["y"]
        ratios = found.mean / [growth(a, b, mesh) for a, b in GRID]
        assert np.median(abs(np.log(ratios))) < 0.1
        assert found.lower * found.upper == pytest.approx(found.mean**2)


def test_tolerances_stand_back_from_the_truths_limit():
    def load(a, b, mesh):
        return {"worth": a - (b - 0.5) ** 2, "stress": a - 0.15 * (mesh == "coarse")}

    goal = {"objective": "worth", "outcome_constraints": ["stress <= 0.6"]}
    design = campaign(load, budget=6.5, outputs=["worth", "stress"], tolerances={"a": 0.05}, **goal)
    best = design.best()
    assert best.inputs["mesh"] == "fine"
    assert best.inputs["a"] == pytest.approx(0.6 - 1.645 * 0.05, abs=0.025)


def test_each_level_keeps_to_its_own_feasible_region():
    def feasible(a, b, mesh):
        return a < (0.8 if mesh == "fine" else 0.4)

    reach = campaign(feasible=feasible, budget=9).to_frame().groupby("mesh").a.max()
    assert reach["coarse"] < 0.4 < reach["fine"] < 0.8


def test_each_level_keeps_to_the_candidates():
    pool = points(60).tolist()
    runs = campaign(candidates=pool).to_frame()
    assert all(point in pool for point in runs[["a", "b"]].to_numpy().tolist())
    assert not runs.duplicated(["a", "b", "mesh"]).any()


def test_four_levels_that_are_numbers_beside_a_choice_and_a_count():
    cells = tg.Fidelity({64: 4, 16: 1, 512: 40, 128: 9})
    box = {"a": (0, 1), "n": tg.Integer(1, 5), "fluid": tg.Choice(["air", "oil"]), "cells": cells}

    def meshed(a, n, fluid, cells):
        return a + 0.1 * n + (fluid == "oil") + 4 / cells

    design = tg.SequentialDesign(box).run(meshed, 11, progress=False)
    assert {*design.to_frame().cells} == {*cells.levels}
    found = design.predict({"a": 0.5, "n": 2, "fluid": "oil"})["y"].mean
    assert found == pytest.approx([meshed(0.5, 2, "oil", 512)], abs=0.02)


def test_a_large_model_keeps_the_truth_apart(monkeypatch):
    monkeypatch.setattr("torchgradent.training.inducing.MAX_EXACT", 60)
    monkeypatch.setattr("torchgradent.training.inducing.FIRST_STAGE", 40)
    design = told(cheap=300, dear=12)
    assert error(design) < 0.04 and len(design.suggest(2)) == 2


def test_a_finite_space_is_used_up_level_by_level():
    design = tg.SequentialDesign({"n": tg.Integer(1, 6), "mesh": MESH})
    with pytest.warns(UserWarning, match="used up"):
        design.run(lambda n, mesh: n**2 + (mesh == "fine"), 20, progress=False)
    assert levels(design).count("fine") == 6


def test_a_target_error_stops_it_early():
    design = tg.SequentialDesign(BOX)
    design.run(lambda a, b, mesh: a + b + (mesh == "fine"), 30, target_error=0.02, progress=False)
    assert 8 <= levels(design).count("fine") < 20
