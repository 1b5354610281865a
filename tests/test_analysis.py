import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchgradent as tg
from tests.helpers import UNIT_SQUARE, cliff, points, without_jumps
from torchgradent.analysis import exceedance, prob_above, sensitivity

SQUARE = {"a": (0, 1), "b": (0, 1)}


def told(inputs, simulator, n, **options):
    design = tg.SequentialDesign(inputs, num_initial=n, **options)
    return design.run(simulator, n, progress=False)


@pytest.fixture(scope="module")
def mixed():
    def simulator(P, n, f):
        return {"sum": math.log10(P) + n + 3 * (f == "b"), "power": P**0.5, "wake": [n, -n, P]}

    inputs = {"P": (1, 1e4), "n": tg.Integer(1, 3), "f": tg.Choice(["a", "b"])}
    return told(inputs, simulator, 30, outputs=["sum", "power", "wake"], log_scale=["P", "power"])


def test_prob_above_is_the_tail_of_the_prediction(mixed):
    at = {"P": [3.0, 99.9, 100.1], "n": 2, "f": "a"}
    found = mixed.predict(at)
    assert prob_above(mixed, at, 4.0, output="sum") == pytest.approx(
        norm.sf(4.0, found["sum"].mean, found["sum"].sd)
    )
    assert prob_above(mixed, at, found["power"].upper[1], output="power")[1] == pytest.approx(
        0.025, 1e-3
    )
    assert prob_above(mixed, at, -1.0, output="power").tolist() == [1, 1, 1]
    assert prob_above(mixed, at, 0.0, output="wake")[:, :2].round().tolist() == [[1, 0]] * 3


def test_the_box_is_uniform_in_logarithms_counts_and_levels(mixed):
    assert exceedance(mixed, 10**1.5, output="power").mean == pytest.approx(0.25, abs=0.003)
    box = {"P": (100, 1e4), "n": (1, 3), "f": tg.Choice(["a", "b"])}
    assert exceedance(mixed.model, 10**1.5, output=1, bounds=box).mean == pytest.approx(
        0.5, abs=0.01
    )
    variances = {"P": 16 / 12, "n": 2 / 3, "f": 9 / 4}
    found = sensitivity(mixed, output="sum")
    for name, variance in variances.items():
        for index in (found.first[name], found.total[name]):
            assert index.mean == pytest.approx(variance / sum(variances.values()), abs=0.01)


def test_the_interval_of_a_share_is_that_of_joint_draws():
    X, samples = points(9), points(1500, seed=1)
    with without_jumps():
        model = tg.SingleTaskDeepGP(X, cliff(X)).fit()
    found = exceedance(model, 0.2, samples)
    torch.manual_seed(0)
    posterior, shared = model.posterior(samples[:500]), 2 / 9
    errors = posterior.rsample(torch.Size([2000])) - posterior.mean
    bias = posterior.variance.sqrt() * torch.randn(2000, 1, 1)
    values = posterior.mean + (1 - shared) ** 0.5 * errors + shared**0.5 * bias
    draws = (values > 0.2).double().mean(1)
    lower, upper = np.quantile(draws - draws.mean(), [0.025, 0.975])
    assert found.mean == pytest.approx(prob_above(model, samples, 0.2).mean(), abs=1e-4)
    assert found.upper - found.lower == pytest.approx(upper - lower, rel=0.25)
    chances = prob_above(model, samples, 0.2)
    independent = 4 * np.sum(chances * (1 - chances)) ** 0.5 / len(samples)
    assert found.upper - found.lower > 3 * independent


def test_it_holds_the_truth_and_narrows(model):
    a = (np.arange(10**4) + 0.5) / 10**4
    truth = np.mean(0.7 - 0.4 * a**2 - np.arctanh(0.2 - 0.3 * a) / 15)  # Above the contour.
    few = tg.SingleTaskDeepGP(points(12), cliff(points(12))).fit()
    wide, narrow = (exceedance(m, 0.2, bounds=UNIT_SQUARE) for m in (few, model))
    assert narrow.lower < truth < narrow.upper
    assert narrow.upper - narrow.lower < (wide.upper - wide.lower) / 2
    never = exceedance(model, 99.0, bounds=UNIT_SQUARE)
    assert never.mean == never.lower == 0 < never.upper < 1e-3


def test_ishigamis_indices():
    def ishigami(x, y, z):
        return math.sin(x) * (1 + 0.1 * z**4) + 7 * math.sin(y) ** 2

    found = sensitivity(told(dict.fromkeys("xyz", (-math.pi, math.pi)), ishigami, 150))
    for indices, truth in (
        (found.first, [0.3139, 0.4424, 0]),
        (found.total, [0.5576, 0.4424, 0.2437]),
    ):
        assert [e.mean for e in indices.values()] == pytest.approx(truth, abs=0.03)
        for estimate, value in zip(indices.values(), truth, strict=True):
            assert value - 0.1 < estimate.lower <= value <= estimate.upper < value + 0.1
    assert [t.get_text() for t in tg.plots.sensitivity(found).axes[0].get_yticklabels()] == [*"xyz"]


def test_answers_say_how_much_fails(brief_training):
    design = told(SQUARE, lambda a, b: b if a < 0.7 else None, 50)
    with pytest.warns(UserWarning, match=r"probably fails at [23]\d"):
        share, indices = exceedance(design, 0.5), sensitivity(design)
    assert (share.mean, share.unknown, indices.unknown) == pytest.approx((0.35, 0.3, 0.3), abs=0.04)
    with pytest.warns(UserWarning, match=r"50\.0% of these points"):
        prob_above(design, [[0.1, 0.1], [0.95, 0.5]], 0.5)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda d: exceedance(d, 1.0), "name one of the outputs"),
        (lambda d: exceedance(d, 1.0, output="wake"), r"wake\[0\]"),
        (lambda d: exceedance(d, math.nan, [[1, 1, 0]], output="sum"), "finite number"),
        (lambda d: exceedance(d, 1.0, [], output="sum"), "at least one"),
        (lambda d: sensitivity(d.model, output=0), "bounds="),
        (lambda d: sensitivity(d.model, bounds=UNIT_SQUARE), "output="),
        (lambda d: sensitivity(d.model, output=0, bounds=SQUARE), "a range for each"),
    ],
)
def test_bad_questions(mixed, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(mixed)


def test_answers_are_over_the_feasible_part(brief_training, tmp_path):
    design = told(SQUARE, lambda a, b: a + b, 20, feasible=lambda a, b: a + b < 1)
    assert exceedance(design, 1.05).mean == pytest.approx(0, abs=1e-4)
    assert exceedance(design, 0.5).mean == pytest.approx(0.75, abs=0.005)
    with pytest.warns(UserWarning, match="1 of the 3 samples are not feasible"):
        share = exceedance(design, 0.5, [[0.1, 0.1], [0.4, 0.4], [0.9, 0.9]])
    assert share.mean == pytest.approx(0.5)
    with pytest.raises(ValueError, match="Sobol indices do not apply"):
        sensitivity(design)
    within = sensitivity(design, bounds={"a": (0, 0.4), "b": (0, 0.4)})
    assert within.first["a"].mean == pytest.approx(0.5, abs=0.02)
    design.save(tmp_path / "c.json")
    without = tg.SequentialDesign.load(tmp_path / "c.json")
    with pytest.raises(ValueError, match="Pass it to `load`"):
        exceedance(without, 1.05)
    with pytest.warns(UserWarning, match="over the whole box"):
        without.estimate_error()


def test_samples_may_stand_for_their_population(brief_training):
    design, samples = told(SQUARE, lambda a, b: a, 20), points(200, seed=1)
    these, population = (
        exceedance(design, 0.7, samples, population=flag) for flag in (False, True)
    )
    assert (these.population, population.population) == (False, True)
    assert these.mean == population.mean == pytest.approx(0.3, abs=0.005)
    assert these.upper - these.lower < 0.011
    margin = 1.96 * (0.3 * 0.7 / 200) ** 0.5
    assert (population.lower, population.upper) == pytest.approx(
        (0.3 - margin, 0.3 + margin), abs=0.008
    )
