"""Inputs with long tails, and outputs over many decades, which are emulated through an asinh."""

import json
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import torchgradent as tg
from tests.networks import told
from torchgradent.surrogate.warps import best_scale

LEVEL = 200.0
INPUTS = {"a": stats.cauchy(), "b": stats.norm()}
BULK = np.array([[-3.0, 0.5], [0.2, -1.0], [2.0, 1.0], [40.0, 0.0], [180.0, 0.3], [3000.0, -0.4]])


def total(a, b):
    return {"y": a + b}


@pytest.fixture(scope="module")
def design():
    return told(INPUTS, total, 40, model="deep", level=LEVEL)


def stored(design, path):
    design.save(path)
    return json.loads(path.read_text())


def assert_same_predictions(first, second):
    own, other = (design.predict(BULK)["y"] for design in (first, second))
    for field in ("mean", "sd", "lower", "upper"):
        np.testing.assert_allclose(getattr(own, field), getattr(other, field), 1e-9)


def test_a_probability_under_paretos_distribution():
    level = stats.pareto(2).isf(1e-3)
    design = tg.SequentialDesign({"a": stats.pareto(2)}, level=level)
    found = tg.analysis.exceedance(design.run(lambda a: a, 10, progress=False), level)
    assert found.lower < 1e-3 < found.upper < 1.3 * found.lower


@pytest.mark.parametrize(
    "distribution",
    [
        stats.pareto(2),
        stats.cauchy(1e4, 3),
        stats.t(2),
        stats.lognorm(3),
        stats.invweibull(1.5),
        stats.weibull_min(0.3),
        stats.levy_l(),
        stats.yulesimon(2.5),
    ],
    ids=lambda own: own.dist.name,
)
def test_the_first_runs_reach_the_bulk_and_the_tails(distribution):
    design = tg.SequentialDesign({"a": distribution, "b": (0, 1)}, level=0.0, num_initial=40)
    fractions = distribution.cdf(design.ask(40)[:, 0].numpy())
    assert ((fractions > 0.05) & (fractions < 0.95)).sum() >= 15
    assert fractions.max() > 0.9999


def test_predictions_and_probabilities_are_in_the_users_units(design):
    found, truth = design.predict(BULK)["y"], BULK.sum(1)
    assert ((found.lower < truth) & (truth < found.upper)).sum() >= 5
    assert (abs(found.mean - truth) < 5 + 0.2 * abs(truth)).all()
    for i in (0, 4, 5):  # Each end of an interval is a quantile, wherever the campaign's level is.
        chance = tg.analysis.prob_above(design, BULK[[i]], found.upper[i])
        assert chance == pytest.approx([0.025], rel=1e-2)
    for level in (LEVEL, 1500.0):
        chance = tg.analysis.exceedance(design, level)
        assert chance.mean == pytest.approx(stats.cauchy.sf(level), rel=0.2)
    left_out = design.leave_one_out()
    assert (left_out.mean / left_out.observed - 1).abs().median() < 0.5


def test_a_range_in_place_of_a_long_tail_is_uniform(design):
    chance = tg.analysis.exceedance(design, LEVEL, bounds={"a": (0, 800), "b": (-1, 1)})
    assert chance.mean == pytest.approx(0.75, abs=0.03)


def test_gradients_are_the_slopes_of_the_predictions(design):
    steps = 1e-4 * np.hypot(BULK, 1) * np.eye(2)[:, None]
    rises = [design.predict(BULK + h)["y"].mean - design.predict(BULK - h)["y"].mean for h in steps]
    found = tg.gradient_posterior(design.model, torch.tensor(BULK)).mean
    np.testing.assert_allclose(found, (rises / steps.sum(-1) / 2).T, 1e-2, 1e-2)


def test_a_side_of_the_unit_cube_is_its_length_in_the_users_units():
    inputs = INPUTS | {"c": (1, 100)}
    space = tg.SequentialDesign(inputs, log_scale=["c"])._fitted.space
    U = torch.tensor([[0.5, 0.2, 0.3], [0.9, 0.6, 0.8]], dtype=torch.float64)
    expected = (space.from_unit(U + 1e-6) - space.from_unit(U - 1e-6)) / 2e-6
    torch.testing.assert_close(space.unit_lengths(space.from_unit(U)), expected)


def test_it_predicts_the_same_after_saving_and_pickling(design, tmp_path):
    design.predict(BULK)
    fields = stored(design, tmp_path / "c.json")
    assert fields["inputs"][0]["asinh"] == pytest.approx([0, 1.25], abs=0.1)
    assert "asinh" not in fields["inputs"][1] and fields["latest_state"]["asinh"][0] == [LEVEL]
    assert_same_predictions(design, tg.SequentialDesign.load(tmp_path / "c.json"))
    assert_same_predictions(design, pickle.loads(pickle.dumps(design)))


def test_another_level_gets_its_own_asinh(design, tmp_path, brief_training):
    design.predict(BULK)
    design.save(tmp_path / "c.json")
    resumed = tg.SequentialDesign(INPUTS, level=-50.0, checkpoint=tmp_path / "c.json")
    resumed.predict(BULK)
    assert stored(resumed, tmp_path / "d.json")["latest_state"]["asinh"][0] == [-50.0]


def test_a_campaign_from_an_earlier_format_has_no_asinh(tmp_path, brief_training):
    fields = stored(told(INPUTS, total, 12, model="deep", level=LEVEL), path := tmp_path / "c.json")
    del fields["inputs"][0]["asinh"], fields["settings"]["asinh"]
    path.write_text(json.dumps(fields | {"format": 3}))
    resumed = tg.SequentialDesign(INPUTS, checkpoint=path)
    assert isinstance(resumed.model, tg.SingleTaskDeepGP)


def test_every_kind_of_input_and_output(brief_training):
    def solver(a, shape, mesh):
        y = (a if shape == "round" else 2 * a) * (1.02 if mesh == "coarse" else 1)
        if 2 < a < 3:
            raise RuntimeError("It diverged.")
        return {"y": y, "wake": [y, 5 + y / 2], "size": y**2, "rare": None if a < 0.5 else y}

    mesh = tg.Fidelity({"coarse": 1, "fine": 3})
    inputs = {"a": stats.lognorm(2), "shape": tg.Choice(["round", "flat"]), "mesh": mesh}
    design = tg.SequentialDesign(
        inputs, outputs=["y", "wake", "size", "rare"], log_scale=["size"], level={"y": 300.0}
    )
    rows = [
        {"a": a, "shape": ["round", "flat"][i % 2], "mesh": "coarse" if i % 3 else "fine"}
        for i, a in enumerate(np.geomspace(1e-2, 5e4, 45))
    ]
    failed = {"y": None, "wake": None, "size": None, "rare": None}
    design.tell([row | (failed if 2 < row["a"] < 3 else solver(**row)) for row in rows])
    found = design.predict({"a": [150.0], "shape": "flat"})
    expected = solver(150.0, "flat", "fine")
    for name, value in expected.items():
        np.testing.assert_allclose(found[name].mean[0], value, 0.15)
    assert design._fitted.surrogate.units.asinh.scale.bool().tolist() == [1, 1, 1, 0, 1]
    assert len(design.ask()) == 1


@pytest.mark.parametrize(
    ("function", "is_warped"),
    [
        (lambda a, b: np.sinh(12 * (a - b)), True),
        (lambda a, b: a + b**2 - 1, False),
        (lambda a, b: np.maximum(a - b, 0), False),
        (lambda a, b: np.maximum(np.sinh(12 * (a - b)), 0), False),
        (lambda a, b: 1.0 * (a > b), False),
    ],
)
def test_an_asinh_is_for_many_decades_and_not_for_a_plateau_or_a_flag(function, is_warped):
    U = stats.qmc.Sobol(2, rng=0).random(32)
    y = torch.tensor(function(*U.T))
    assert (best_scale(torch.tensor(U), y, y) > 0) == is_warped
