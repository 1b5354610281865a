"""Several objectives: the hypervolume criterion, and `front`."""

import math

import numpy as np
import pytest
import torch
from pymoo.indicators.hv import HV

import torchgradent as tg
from tests.helpers import points
from torchgradent.acquisition.hypervolume import Improvement

BOX = {"a": (0, 1), "b": (0, 1)}
GOAL = {"outputs": ["lift", "drag"], "objective": "lift, -drag"}


def wing(a, b):
    """The front is at `b = 0.5`, from `a = 0` to the stall at 0.7."""
    stalled = a > 0.6 + 0.2 * b
    return {"lift": a - 0.5 * stalled - (b - 0.5) ** 2, "drag": a**2 + stalled + (b - 0.5) ** 2}


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_criterion_is_the_mean_gain_in_hypervolume(count):
    rng = np.random.default_rng(count)
    runs, mean, sd = (
        rng.random((8, count)),
        rng.uniform(0.6, 0.9, count),
        rng.uniform(0, 0.3, count),
    )
    improvement = Improvement.over(*[torch.from_numpy(runs)] * 2)
    volume = HV(-np.array([own[0] for own in improvement.levels]))
    gains = [
        volume(-np.vstack([runs, y])) - volume(-runs) for y in rng.normal(mean, sd, (4000, count))
    ]
    found = improvement.log_expected(*(torch.from_numpy(own)[None] for own in (mean, sd)))
    assert found.exp().item() == pytest.approx(np.mean(gains), abs=4 * np.std(gains) / 4000**0.5)


def test_batches_spread_along_a_front_that_ends_at_a_cliff():
    design = tg.SequentialDesign(BOX, **GOAL)
    for _ in range(8):
        design.tell([row | wing(**row) for row in design.suggest(4)])
    front = design.front()
    found = np.array([[-own.outputs["lift"].mean, own.outputs["drag"].mean] for own in front])
    assert (np.diff(found[:, 0]) > 0).all() and (np.diff(found[:, 1]) < 0).all()
    assert all(own.objectives == wing(**own.inputs) for own in front)
    a = np.linspace(0, 0.7, 999)
    volume = HV(np.array([0.05, 0.55]))
    assert volume(found) > 0.93 * volume(np.c_[-a, a**2])
    with pytest.raises(ValueError, match=r"Use `front\(\)`"):
        design.best()


def test_the_front_has_only_safe_runs_and_outlasts_saving(tmp_path):
    design = tg.SequentialDesign(BOX, **GOAL, outcome_constraints=["lift + drag <= 0.8"])
    rows = [{"a": a, "b": b} | wing(a, b) for a, b in points(60).tolist()]
    rows = [row | {"drag": math.nan} if row["a"] < 0.1 else row for row in rows]
    design.tell(rows)
    design.save(tmp_path / "c.json")
    safe = [row for row in rows if row["lift"] + row["drag"] <= 0.8]
    expected = [
        row["a"]
        for row in sorted(safe, key=lambda row: -row["lift"])
        if not any(own["lift"] > row["lift"] and own["drag"] < row["drag"] for own in safe)
    ]
    front = tg.SequentialDesign.load(tmp_path / "c.json").front()
    assert [own.inputs["a"] for own in front] == expected


def test_under_noise_the_front_is_the_emulators():
    rng = np.random.default_rng(0)
    design = tg.SequentialDesign(BOX, **GOAL, noisy=True)

    def noisy(a, b):
        return {"lift": a - b + rng.normal(0, 0.05), "drag": a + b + rng.normal(0, 0.05)}

    front = design.run(noisy, 24, progress=False).front()
    errors = [own.objectives["drag"] - sum(own.inputs.values()) for own in front]
    assert len(front) > 4
    assert np.std(errors) < 0.035
    assert np.median([own.inputs["b"] for own in front]) < 0.05
