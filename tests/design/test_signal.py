"""Outputs that are noise, or tiny, or have jitter."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import qmc

import torchgradent as tg
from tests.helpers import cliff, points, randn
from torchgradent.inference.signal import is_rounding_error, is_white_noise

B = {"a": (0, 1), "b": (0, 1)}


def jitter(a, b):
    return math.sin(12.9898 * a + 78.233 * b) * 43758.5453 % 1 - 0.5


@pytest.mark.parametrize(
    "noise", [lambda a, b: (0.1 * a + 0.3 * b + 1) - 0.1 * a - 0.3 * b - 1, jitter]
)
def test_an_output_that_is_noise_has_no_say_in_the_stop(noise):
    design = tg.SequentialDesign(B, outputs=["y", "rest"])
    with pytest.warns(UserWarning, match="No run helps to predict the output 'rest'") as said:
        design.run(lambda a, b: [a + b**2, noise(a, b)], 60, target_error=0.01, progress=False)
    assert len(said) == 1
    assert len(design.runs) < (45 if noise is jitter else 25)
    assert design.estimate_error() == design.estimate_error("y") < 0.01
    assert "'rest'" in design.summary()


def test_a_tiny_output_is_emulated():
    design, X = tg.SequentialDesign(B, outputs=["y", "tiny"]), points(30)
    design.tell(X, torch.stack([X[:, 0], 1e-24 * cliff(X)], 1))
    assert design.estimate_error() == design.estimate_error("tiny") > 0
    found = design.predict(points(50, seed=1))["tiny"].mean
    assert np.median(abs(1e24 * found - cliff(points(50, seed=1)).numpy())) < 0.05


def test_what_counts_as_noise():
    X = points(40)
    assert sum(is_white_noise(X, randn(40, seed=seed)) for seed in range(20)) >= 16
    for y in (cliff(X), cliff(X).sign(), (9 * X[:, 1]).sin(), (X.sum(1) > 1.7).double()):
        assert not is_white_noise(X, y)
        assert not is_rounding_error(1e-24 * y)
    assert is_rounding_error((X[:, 0] + 1e3) - 1e3 - X[:, 0] + 1 - 1)


@pytest.mark.parametrize(
    "valley",
    [
        lambda a, b, c, d: 100 * (a + b - c - d) ** 2 + (a - 0.3) ** 2,
        lambda a, b, c, d: 0.05 * a - np.exp(-100 * (a + b - c - d) ** 2),
    ],
)
def test_a_narrow_valley_is_not_noise(valley):
    for seed in range(30):
        X = torch.from_numpy(qmc.LatinHypercube(4, rng=seed).random(40))
        assert not is_white_noise(X, torch.from_numpy(valley(*X.numpy().T)))
    assert sum(is_white_noise(X, randn(40, seed=seed)) for seed in range(40)) >= 36


def test_mesh_jitter_is_in_the_error_bars(monkeypatch):
    monkeypatch.undo()  # It needs the whole training.

    def simulator(X):
        return cliff(X) + 0.08 * X.new_tensor([jitter(*x) for x in X.tolist()])

    design, X, test = tg.SequentialDesign(B), points(60), points(500, seed=1)
    design.tell(X, simulator(X))
    found, truth = design.predict(test)["y"], simulator(test).numpy()
    assert np.mean((found.lower < truth) & (truth < found.upper)) > 0.88
    posterior = tg.SingleTaskDeepGP(X, simulator(X), deterministic=True).fit().posterior(test)
    z = (posterior.mean[:, 0] - simulator(test)) / posterior.variance[:, 0].sqrt()
    assert (z.abs() < 1.96).double().mean() > 0.88
