"""Curves that have their own axis in each run."""

import numpy as np
import pytest

import torchgradent as tg

INPUTS = {"a": (0, 1), "b": (0, 1)}
POINTS = {"a": np.array([0.25, 0.55, 0.9]), "b": np.array([0.6, 0.3, 0.5])}


def force(u, a, b):
    return (1 + b) * np.tanh(8 * (u - 0.3 - 0.4 * a)) + u


def adaptive(a, b):
    u = np.linspace(-1, 1, 25 + int(20 * b)) ** 3
    u = 0.3 + 0.4 * a + u * np.where(u < 0, 0.3 + 0.4 * a, 0.7 - 0.4 * a)
    return {"u": u, "F": force(u, a, b)}


def new(**options):
    return tg.SequentialDesign(INPUTS, outputs=["F"], axes={"F": "u"}, num_initial=30, **options)


def errors(found):
    return found.mean - force(found.axis, POINTS["a"][:, None], POINTS["b"][:, None])


@pytest.fixture(scope="module")
def design():
    return new().run(adaptive, 32, progress=False)


def test_curves_of_any_length_are_emulated_and_keep_their_points(design):
    found = design.predict(POINTS)["F"]
    assert found.mean.shape == found.noise.shape == (3, len(found.axis))
    assert found.axis[[0, -1]] == pytest.approx([0, 1]) and (np.diff(found.axis) > 0).all()
    assert abs(errors(found)).max() < 0.03
    run = design.runs[3]
    own = adaptive(*run.x)
    assert run.y == tuple(own["F"]) and run.recorded["u"] == own["u"].tolist()
    assert "against u from" in design.summary()


def test_they_are_saved_resumed_and_carried_over(design, tmp_path):
    before = design.predict(POINTS)["F"]
    design.save(tmp_path / "c.json")
    loaded, carried, told = tg.SequentialDesign.load(tmp_path / "c.json"), new(), new()
    assert loaded.predict(POINTS)["F"].mean == pytest.approx(before.mean, rel=1e-9)
    carried.tell(loaded)
    told.tell(design.to_frame())
    assert carried.train_Y.equal(design.train_Y) and told.train_Y.equal(design.train_Y)
    with pytest.raises(ValueError, match="other outputs"):
        tg.SequentialDesign(INPUTS, outputs=["F"], axes={}, checkpoint=tmp_path / "c.json")


def test_the_grid_is_finer_for_a_steeper_front():
    def size(steepness):
        design = new()
        for a in np.linspace(0.3, 0.7, 8):
            u = np.unique(
                np.r_[np.linspace(0, 1, 30), a + np.linspace(-3, 3, 30) / steepness].clip(0, 1)
            )
            design.tell({"a": a, "b": 0.5, "u": u, "F": np.tanh(steepness * (u - a))})
        return design.train_Y.shape[1]

    assert size(4) <= 128 and size(100) >= 256


def test_gaps_in_a_shared_lattice_are_filled_from_the_other_runs():
    rng, angles = np.random.default_rng(0), np.linspace(0, 1, 21)

    def polar(a, b):
        is_kept = np.r_[True, rng.random(19) > 0.15, True]
        F = force(angles, a, b)
        if b > 0.5:
            return {"u": angles, "F": np.where(is_kept, F, np.nan)}
        return {"u": angles[is_kept][::-1], "F": F[is_kept][::-1]}

    found = new().run(polar, 30, progress=False).predict(POINTS)["F"]
    assert found.axis == pytest.approx(angles)
    assert abs(errors(found)).max() < 0.06 and np.mean(abs(errors(found)) < 3 * found.sd) > 0.9


def test_a_run_that_ends_early_trains_its_part_and_is_not_extrapolated_in_silence(tmp_path):
    def until_it_breaks(a, b):
        u = np.linspace(0, 0.5 if a > 0.7 else 1, 30 + int(20 * b))
        return {"u": u, "F": force(u, a, b)}

    design = new().run(until_it_breaks, 31, progress=False)
    design.predict({"a": 0.3, "b": 0.5})
    with pytest.warns(UserWarning, match="near 1 of these 3 points do not cover"):
        found = design.predict(POINTS)["F"]
    reached = found.axis < 0.5
    assert abs(errors(found)[2, reached]).max() < 0.05
    assert (abs(errors(found)) < 3 * found.sd)[2, ~reached].all()
    assert found.sd[2, ~reached].mean() > 3 * found.sd[2, reached].mean()
    assert "do not cover all of the axis" in design.summary()
    is_short = (design.train_X[:, :1] > 0.7).numpy() & (found.axis > 0.5)
    assert (design.leave_one_out().observed.isnan().numpy() == is_short).all()
    design.save(tmp_path / "c.json")
    loaded = tg.SequentialDesign.load(tmp_path / "c.json")
    assert loaded.model.posterior(design.train_X).mean.allclose(
        design.model.posterior(design.train_X).mean
    )
    assert loaded.suggest() == design.suggest()
    onnxruntime = pytest.importorskip("onnxruntime")
    tg.export(design, tmp_path / "m.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    assert '"name": "u"' in session.get_modelmeta().custom_metadata_map["axes"]
    sd = session.run(["sd"], {"X": np.stack([*POINTS.values()], 1)})[0]
    assert sd == pytest.approx(found.sd, rel=0.01)


def test_a_jump_may_stand_twice_on_the_axis():
    design = new()
    for a in (0.3, 0.52, 0.7):
        u = np.r_[np.linspace(0, a, 9), np.linspace(a, 1, 9)]
        design.tell({"a": a, "b": 0, "u": u, "F": [0] * 9 + [1] * 9})
    axis = design.predict(POINTS)["F"].axis
    past = axis - np.array([[0.3], [0.52], [0.7]])
    assert (design.train_Y.numpy() == (past > 0))[abs(past) > 1e-6].all()


def test_the_mean_of_a_curve_is_over_its_axis():
    design = new(objective="mean(F)").run(adaptive, 10, progress=False)
    best, u = design.best(), np.linspace(0, 1, 5001)
    assert best.objectives["mean(F)"] == pytest.approx(force(u, **best.inputs).mean(), abs=2e-3)
    assert best.outputs["F"].axis == pytest.approx(adaptive(**best.inputs)["u"])


def test_a_cheap_solver_shares_the_grid():
    def solver(a, b, mesh):
        u = np.linspace(0, 1, int(20 * mesh + 9 * b))
        return {"u": u, "F": force(u, a, b) + 0.1 / mesh**2}

    inputs = INPUTS | {"mesh": tg.Fidelity({1: 1, 3: 5})}
    design = tg.SequentialDesign(inputs, outputs=["F"], axes={"F": "u"}, num_initial=24)
    design.run(solver, 10, progress=False)
    low, high = (design.predict(POINTS | {"mesh": mesh})["F"] for mesh in (1, 3))
    assert (low.axis == high.axis).all() and abs(errors(high)).mean() < 0.05


@pytest.mark.parametrize(
    ("result", "message"),
    [
        ({"u": [0, 2, 1], "F": [1, 2, 3]}, "doubles back in row 1 .* from 2 to 1"),
        ({"u": [0, 1], "F": [1, 2, 3]}, "each of the 3 values of 'F', but got 2 in row 1"),
        ({"F": [1, 2, 3]}, "but got none in row 1"),
        ({"u": [0, None, 1], "F": [1, 2, 3]}, "has no number"),
        ({"u": ["a", "b"], "F": [1, 2]}, "Expected a number in 'u'"),
        ({"u": 0.5, "F": 1.0}, "a whole curve"),
    ],
)
def test_a_bad_curve_is_refused_by_its_row(result, message):
    design, point = new(), {"a": 0.5, "b": 0.5}
    with pytest.raises(ValueError, match=message):
        design.tell([point | {"u": [0, 1], "F": [0, 1]}, point | result])
    assert not design.runs


def test_a_curve_of_one_point_is_a_failed_run():
    design = new()
    design.tell([{"a": 0.5, "b": 0.5, "u": [0, 1], "F": [2, None]}])
    assert design.runs[0].status == "failed" and "only one point" in design.runs[0].reason


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": {"G": "u"}}, "for some of the outputs"),
        ({"axes": "u"}, "Expected `axes`"),
        ({"axes": {"F": "a"}}, "an input or an output too"),
        ({"axes": {"F": "u"}, "objective": "F[3]"}, "grid of that curve moves"),
        ({"axes": {"F": "u", "H": "t"}, "objective": "max(F / H)"}, "different axes"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        tg.SequentialDesign(INPUTS, outputs=["F", "H"], **options)


def test_a_plain_curve_takes_no_weights_from_the_axis_of_another():
    def best(objective):
        design = tg.SequentialDesign(
            INPUTS, outputs=["T", "w"], axes={"T": "t"}, objective=objective
        )
        design.tell({"a": 0, "b": 0, "t": [0, 1, 10], "T": [0, 0, 2], "w": [9, 0, 0]})
        return design.best().objectives[objective]

    assert best("mean(T) + mean(w)") == pytest.approx(0.9 + 3)
    assert best("mean(w * mean(T))") == pytest.approx(0.9 * 3)
    with pytest.raises(ValueError, match="its own axis with one that has none"):
        best("max(T - w)")
