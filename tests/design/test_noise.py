"""Noise that varies over the box, and repeats that are pooled."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchgradent as tg
from benchmarks.stochastic import queue
from torchgradent.training.noise import Scatter, fit_noise

POINTS = {"x": [0.15, 0.85]}


def sd(x):
    return np.where(x < 0.5, 0.005, 0.2)


def told(x, y, **options):
    design = tg.SequentialDesign({"x": (0, 1)}, noisy=True, **options)
    design.tell({"x": x} | (y if isinstance(y, dict) else {"y": y}))
    return design


@pytest.fixture(scope="module")
def runs():
    rng = np.random.default_rng(0)
    x = rng.permutation(np.linspace(0, 1, 100))
    return x, np.tanh(12 * (x - 0.5)), rng.normal(size=100)


def test_the_likelihood_and_its_derivative_are_those_of_the_runs():
    values, centre, doubt = np.array([0.3, 0.9, 0.1, 0.5]), 0.2, 0.02
    fields = (values.mean() - centre) ** 2, 1 / 4, doubt, 3, 4 * values.var()
    scatter = Scatter(*(torch.tensor([v], dtype=torch.float64) for v in fields))

    def exact(log_noise):
        covariances = (np.exp(log_noise) * np.eye(4) + doubt * k**2 for k in (1, 3, 10))
        densities = [stats.multivariate_normal([centre] * 4, c).pdf(values) for c in covariances]
        return np.log(np.dot([0.8, 0.15, 0.05], densities))

    value, score, _ = scatter.likelihood(torch.tensor([[-3.0], [-1.0]], dtype=torch.float64))
    assert (value[1] - value[0]).item() == pytest.approx(exact(-1) - exact(-3), rel=1e-5)
    assert score[0].item() == pytest.approx((exact(-2.999) - exact(-3.001)) / 0.002, rel=1e-4)


def test_one_level_is_seldom_taken_to_vary():
    generator, found = torch.Generator().manual_seed(0), []
    for _ in range(10):
        U = torch.rand(80, 2, dtype=torch.float64, generator=generator)
        squares = 0.01 * torch.randn(80, dtype=torch.float64, generator=generator).square()
        scatter = Scatter(squares, 1 + 0 * squares, *[0 * squares] * 3)
        found.append(fit_noise(U, U[:, 0], scatter, 5.0))
        assert found[-1].centre.exp().item() == pytest.approx(squares.mean().item(), rel=0.05)
    assert not any(own.varies for own in found)


def test_noise_that_varies_is_learned_and_saved(runs, tmp_path):
    x, mean, z = runs
    design = told(x, {"y": mean + sd(x) * z, "flat": x + 0.05 * z[::-1]}, outputs=["y", "flat"])
    found = design.predict(POINTS)
    assert found["y"].noise == pytest.approx([0.005, 0.2], rel=0.5)
    assert found["y"].sd[0] < found["y"].sd[1] / 5
    assert found["flat"].noise == pytest.approx([0.05, 0.05], rel=0.25)
    assert "Noise of one run: sd from" in design.summary() and "mean response" in design.summary()
    design.save(tmp_path / "c.json")
    again = tg.SequentialDesign.load(tmp_path / "c.json").predict(POINTS)
    for name, own in found.items():
        assert again[name].mean == pytest.approx(own.mean, rel=1e-9)
        assert again[name].noise == pytest.approx(own.noise, rel=1e-9)


def test_noise_is_in_the_users_units_on_a_log_scale(runs):
    x, mean, z = runs
    found = told(x, 1e3 * np.exp(mean + 0.1 * z), log_scale=["y"]).predict(POINTS)["y"]
    assert found.noise / found.mean == pytest.approx([0.1, 0.1], rel=0.3)


def test_a_curves_noise_varies_too(runs):
    x, mean, _ = runs
    noise = sd(x)[:, None] * np.random.default_rng(1).normal(size=(100, 4))
    found = told(x, mean[:, None] * np.arange(1, 5) + noise).predict(POINTS)["y"]
    assert found.noise.shape == (2, 4)
    assert found.noise.mean(1) == pytest.approx([0.005, 0.2], rel=0.7)


def test_an_exact_simulator_has_no_noise():
    for model in ("deep", "stationary"):
        design = tg.SequentialDesign({"x": (0, 1)}, model=model)
        design.run(lambda x: x[0] ** 2, 5, progress=False)
        assert design.predict(POINTS)["y"].noise.tolist() == [0, 0]


def test_repeats_are_pooled_and_tell_the_noise():
    x, rng = np.tile(np.linspace(0, 1, 12), 200), np.random.default_rng(0)
    design = told(x, np.sin(3 * x) + sd(x) * rng.normal(size=len(x)))
    found = design.predict(POINTS)["y"]
    assert len(design.model.train_X) == 12 and len(design.train_X) == 2400
    assert found.noise == pytest.approx([0.005, 0.2], rel=0.35)
    assert (abs(found.mean - np.sin([0.45, 2.55])) < 3 * found.sd).all() and found.sd[1] < 0.02
    check = design.leave_one_out()
    assert len(check.observed) == 2400 and check.coverage > 0.9
    design.tell({"x": x[:3], "y": np.sin(3 * x[:3])})  # These add no point.
    assert design.predict(POINTS)["y"].mean == pytest.approx(found.mean, abs=0.02)
    assert len(design.model.update(torch.tensor([[0.33]]), torch.tensor([[0.8]])).train_X) == 13


def test_a_resumed_campaign_proposes_what_the_unbroken_one_does(tmp_path):
    def simulator(x, kind, seed):
        noise = sd(x) * np.random.default_rng(seed).normal()
        return {"y": x + (kind == "a") + noise, "z": None if x > 0.8 else x + noise}

    inputs = {"x": (0, 1), "kind": tg.Choice(["a", "b"]), "seed": tg.Seed()}
    design = tg.SequentialDesign(inputs, outputs=["y", "z"], num_initial=40)
    design.run(simulator, 42, progress=False).save(tmp_path / "c.json")
    assert tg.SequentialDesign.load(tmp_path / "c.json").suggest(2) == design.suggest(2)


def test_each_fidelity_has_its_own_noise():
    def simulator(x, size, seed):
        return np.sin(3 * x) + (0.2 if size == 1 else 0.01) * np.random.default_rng(seed).normal()

    design = tg.SequentialDesign(
        {"x": (0, 1), "size": tg.Fidelity({1: 1, 9: 9}), "seed": tg.Seed()}
    )
    rows = [{"x": i / 59, "size": 9 if i % 2 else 1, "seed": i} for i in range(60)]
    design.tell([row | {"y": simulator(**row)} for row in rows])
    found = design.predict({"x": 0.5, "size": [1, 9]})["y"].noise
    assert found == pytest.approx([0.2, 0.01], rel=0.6)
    assert len(design.suggest(2)) == 2


def test_a_peak_of_noise_at_a_threshold_is_not_taken_for_roughness():
    """A queue's length scatters most where it is only just overloaded."""
    X, rng = stats.qmc.LatinHypercube(3, rng=0).random(150), np.random.default_rng(0)
    design = tg.SequentialDesign(dict.fromkeys("abc", (0, 1)), noisy=True)
    design.tell(X, queue(X, rng))
    true = queue(np.full((200, 3), 0.5), rng).std()
    assert design.predict(np.full((1, 3), 0.5))["y"].noise[0] > true / 4


def test_a_curves_noise_follows_its_axis(monkeypatch):
    monkeypatch.undo()  # Brief training learns too little of the noise.
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 40)
    a, b = rng.uniform(1, 3, (2, 24))
    true = 0.002 + 0.1 * t**2
    curves = a[:, None] * np.exp(-b[:, None] * t) + true * rng.normal(size=(24, 40))
    design = tg.SequentialDesign({"a": (1, 3), "b": (1, 3)}, noisy=True)
    design.tell({"a": a, "b": b, "y": curves})
    found = design.predict({"a": 2, "b": 2})["y"].noise[0]
    assert found[0] < found[-1] / 4 and found[20:] == pytest.approx(true[20:], rel=0.6)
