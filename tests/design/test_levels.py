"""Campaigns for a level, and the estimate of the error."""

import math

import numpy as np
import pytest
import torch

import torchgradent as tg
from tests.helpers import cliff, points
from torchgradent.surrogate import fitter

SQUARE = {"a": (0, 1), "b": (0, 1)}


def bowl(a, b):
    return 1 + (a - 0.4) ** 2 + 2 * (b - 0.5) ** 2 + 0.2 * math.tanh(20 * (a - 0.9))


def gaps(design, start=10):
    return np.array([abs(bowl(*run.x) - 0.9) for run in design.runs[start:]])


def test_runs_go_to_the_level_in_batches_and_from_a_file(tmp_path):
    design = tg.SequentialDesign(SQUARE, level=0.9, checkpoint=tmp_path / "c.json")
    for q in (10, 4, 4):
        design.tell([row | {"y": bowl(**row)} for row in design.suggest(q)])
    loaded = tg.SequentialDesign.load(tmp_path / "c.json")
    assert loaded.level == {"y": 0.9}
    assert (X := loaded.ask(3)).equal(design.ask(3))
    assert torch.pdist(X).min() > 0.03
    usual = tg.SequentialDesign(SQUARE).run(bowl, 18, progress=False)
    assert np.median(gaps(design)) < np.median(gaps(usual)) / 4
    ax = tg.plots.emulator(design).axes[0]
    assert "crosses 0.9" in ax.get_title()
    assert sum(type(drawn).__name__ == "QuadContourSet" for drawn in ax.collections) == 3


def test_one_output_of_several_on_a_log_scale_with_failures_and_a_choice():
    def simulator(a, b, f):
        return None if a > 0.85 else {"other": math.sin(9 * a), "z": bowl(a, b) ** 9}

    inputs, options = SQUARE | {"f": tg.Choice("pq"[i] for i in range(2))}, {"log_scale": ["z"]}
    design = tg.SequentialDesign(inputs, outputs=["other", "z"], level={"z": 0.9**9}, **options)
    design.run(simulator, 30, progress=False)
    assert np.median([abs(bowl(*run.x[:2]) - 0.9) for run in design.runs[20:]]) < 0.03


def test_a_level_that_is_never_reached_is_said_and_the_runs_are_still_of_use():
    design = tg.SequentialDesign(SQUARE, level=50)
    with pytest.warns(UserWarning, match="No run has reached the level of 50"):
        design.run(bowl, 24, progress=False)
    assert "No run has reached" in design.summary()
    assert design.history["y"][10] > 2 * design.estimate_error()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": math.inf}, "finite number"),
        ({"level": {"z": 1}}, "for some of the outputs"),
        ({"level": 0, "outputs": ["y", "z"]}, "for some of the outputs"),
        ({"level": 0, "log_scale": ["y"]}, "positive"),
        ({"level": 1, "strategy": "alc"}, "default strategy"),
    ],
)
def test_bad_levels(options, message):
    with pytest.raises(ValueError, match=message):
        tg.SequentialDesign(SQUARE, **options)


def test_the_estimate_is_near_the_true_error_in_the_users_units():
    def truth(X):
        return {"cliff": 1e6 * cliff(X), "power": (2 * cliff(X.flip(1))).exp(), "flat": 0 * X[:, 0]}

    test = points(1000, seed=9)
    ratios = {"cliff": [], "power": []}
    for seed in range(3):
        design = tg.SequentialDesign(SQUARE, seed, outputs=[*truth(test)], log_scale=["power"])
        X = points(25, seed=seed)
        design.tell(X, truth(X))
        found = design.predict(test)
        for name, own in ratios.items():
            values = truth(test)[name].numpy()
            error = np.sqrt(np.mean((found[name].mean - values) ** 2)) / np.ptp(values)
            own.append(design.estimate_error(name) / error)
    # Leaving out one of so few runs overstates the error, and one fit's ratio can be far off.
    for own in ratios.values():
        assert 1 / 3 < np.median(own) < 5
    assert design.estimate_error("flat") == 0
    assert design.estimate_error() == max(map(design.estimate_error, ("cliff", "power")))
    with pytest.raises(ValueError, match="name one of the outputs"):
        design.estimate_error("drag")


def test_a_result_that_arrives_during_a_fit_reaches_the_next_estimate(monkeypatch):
    design = tg.SequentialDesign({"a": (0, 1), "b": (0, 1)})
    design.run(lambda a, b: a + b, 10, progress=False)
    fit = fitter.fit_surrogate

    def interrupted(*arguments):
        monkeypatch.setattr(fitter, "fit_surrogate", fit)
        design.tell([{"a": 0.5, "b": 0.5, "y": 0.2}])
        return fit(*arguments)

    monkeypatch.setattr(fitter, "fit_surrogate", interrupted)
    before = design.estimate_error()
    assert design.estimate_error() > 3 * before
