"""Inputs that have distributions, and the chance of failure under them."""

import json
import pickle
import re

import numpy as np
import pytest
import torch
from scipy import stats

import torchgradent as tg
from tests.helpers import points
from torchgradent.space.distributions import Distribution

NORMALS = {"a": stats.norm(), "b": stats.norm()}


def emulated(function, inputs, n=30, **options):
    design = tg.SequentialDesign(inputs, num_initial=n, **options)
    return design.run(function, n, progress=False)


@pytest.fixture(scope="module")
def plane():
    """Its output is normal, with a mean of 0 and a standard deviation of 1."""
    return emulated(lambda a, b: 0.6 * a + 0.8 * b, NORMALS, level=0.0)


@pytest.fixture(scope="module")
def plane_with_tails():
    """The same plane, from runs that fill the box, so that no tail has to be extrapolated."""
    design = tg.SequentialDesign(NORMALS, level=0.0)
    X = torch.lerp(*design.bounds, points(40))
    design.tell(X, 0.6 * X[:, 0] + 0.8 * X[:, 1])
    return design


@pytest.mark.parametrize("probability", [0.3, 1e-2, 1e-4, 1e-6])
def test_small_probabilities_are_resolved(plane_with_tails, probability):
    level = stats.norm.isf(probability)
    for found in (
        tg.analysis.exceedance(plane_with_tails, level),
        tg.analysis.exceedance(plane_with_tails, -level, below=True),
    ):
        assert found.mean == pytest.approx(probability, rel=0.08)
        # One 95% interval in twenty misses, so the truth is allowed to lie just outside.
        assert 0.7 * probability < found.lower < 1.02 * probability
        assert 0.98 * probability < found.upper < 1.3 * probability
    rest = tg.analysis.exceedance(plane_with_tails, level, below=True)
    assert 1 - rest.mean == pytest.approx(probability, rel=0.08)


def test_a_campaign_finds_every_region_of_the_four_branch_system(capsys):
    def margin(a, b):
        return min(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 6 / 2**0.5 - abs(a - b))

    design = tg.SequentialDesign(NORMALS, level=0.0).run(margin, 45, progress=False).run(margin, 46)
    found = tg.analysis.exceedance(design, 0.0, below=True)
    assert found.mean == pytest.approx(4.457e-3, rel=0.05)
    for text in (capsys.readouterr().err, design.summary()):
        mean, lower, upper = map(
            float, re.search(r"P\(y < 0\) = (\S+) \((\S+) to (\S+?)\)", text).groups()
        )
        assert lower < mean == pytest.approx(found.mean, rel=0.15) and mean < upper


def test_batches_choices_and_failures(brief_training):
    def simulator(a, b, kind):
        return None if a < -2 else a + b + (kind == "weak")

    inputs = NORMALS | {"kind": tg.Choice(["weak", "strong"])}
    design = emulated(simulator, inputs, 24, level=4.0)
    rows = design.suggest(4)
    assert len({tuple(row.values()) for row in rows}) == 4
    # A run at random is typically 4 from the level.
    assert np.median([abs(row["a"] + row["b"] + (row["kind"] == "weak") - 4) for row in rows]) < 2
    with pytest.warns(UserWarning, match="probably fails"):
        found = tg.analysis.exceedance(design, 4.0)
    assert found.mean == pytest.approx(stats.norm(0, 2**0.5).sf([3, 4]).mean(), rel=0.1)
    assert 0 < found.unknown < 0.15


def test_feasible_conditions_a_small_probability():
    design = emulated(lambda a, b: a + 0 * b, NORMALS, level=0.0, feasible=lambda a, b: b > 0.5)
    assert tg.analysis.exceedance(design, 3.0).mean == pytest.approx(stats.norm.sf(3), rel=0.03)


def test_skewed_discrete_and_uniform_inputs_against_monte_carlo():
    inputs = {"load": stats.lognorm(0.8), "n": stats.binom(6, 0.3), "wall": (1, 2)}
    design = emulated(
        lambda load, n, wall: load * (1 + n) / wall, inputs, 40, log_scale=["load", "y"], level=30.0
    )
    rng = np.random.default_rng(0)
    y = rng.lognormal(0, 0.8, 2 * 10**6) * (1 + rng.binomial(6, 0.3, 2 * 10**6))
    y /= rng.uniform(1, 2, len(y))
    assert tg.analysis.exceedance(design, 30.0).mean == pytest.approx(np.mean(y > 30), rel=0.08)
    assert type(design.suggest()[0]["n"]) is int


def test_sensitivity_and_the_error_are_under_the_distributions(plane):
    assert tg.analysis.sensitivity(plane).first["a"].mean == pytest.approx(0.36, abs=0.01)
    narrow = tg.analysis.sensitivity(plane, distributions={"b": stats.norm(0, 0.75)})
    assert narrow.first["a"].mean == pytest.approx(0.5, abs=0.01)
    X, errors = 4 * points(20) - 2, []
    for inputs in (NORMALS, dict(zip("ab", plane.bounds.T.tolist(), strict=True))):
        design = tg.SequentialDesign(inputs)
        design.tell(X, X.sum(-1).sin())
        errors.append(design.estimate_error())
    assert errors[0] < errors[1] / 2


def test_a_distribution_that_leaves_the_box_is_warned_of():
    design = emulated(lambda a, b: a + b, {"a": (0, 1), "b": (0, 1)}, 12)
    inside = {"a": stats.triang(0.5), "b": stats.uniform(0.5, 0.5)}
    assert tg.analysis.exceedance(design, 1.25, distributions=inside).mean == pytest.approx(
        0.5, abs=0.01
    )
    for question in (tg.analysis.sensitivity, lambda d, **k: tg.analysis.exceedance(d, 1.0, **k)):
        with pytest.warns(UserWarning, match=r"share of 0.046 \(4.6%\).* a outside \[0, 1\]"):
            question(design, distributions={"a": stats.norm(0.5, 0.25)})
    with pytest.raises(ValueError, match="`samples` or `distributions`"):
        tg.analysis.exceedance(design, 1.0, points(5), distributions=inside)
    with pytest.raises(ValueError, match="one of the inputs"):
        tg.analysis.exceedance(design, 1.0, distributions={"c": stats.norm()})


def test_it_is_stored_by_name_and_parameters(tmp_path, brief_training):
    inputs = {"a": stats.gumbel_r(10, scale=2), "b": stats.truncnorm(0, np.inf), "c": (1, 2)}
    design = emulated(lambda a, b, c: a + b, inputs, 8, level=14.0, checkpoint=tmp_path / "c.json")
    stored = json.loads((tmp_path / "c.json").read_text())["inputs"][0]
    assert (stored["distribution"], stored["parameters"]) == ("gumbel_r", [10, 2])
    loaded = tg.SequentialDesign.load(tmp_path / "c.json")
    assert loaded.inputs["a"].mean() == inputs["a"].mean()
    assert "a ~ gumbel_r(10, 2), b ~ truncnorm(0, inf, 0, 1)" in repr(
        pickle.loads(pickle.dumps(loaded))
    )
    assert torch.equal(loaded.ask(), design.ask())
    del design
    tg.SequentialDesign(
        inputs | {"a": stats.gumbel_r(loc=10, scale=2)}, checkpoint=tmp_path / "c.json"
    )
    with pytest.raises(ValueError, match="for other bounds"):
        tg.SequentialDesign(inputs | {"a": stats.gumbel_r(11, 2)}, checkpoint=tmp_path / "c.json")


@pytest.mark.parametrize(
    "frozen",
    [
        stats.foldnorm(2, 10, 3),
        stats.foldcauchy(4),
        stats.vonmises(4),
        stats.exponnorm(1.5),
        stats.norminvgauss(1.25, 0.5),
        stats.kstwo(10),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_tabulated_quantiles_are_right_in_the_tails_too(frozen):
    own, tails = Distribution.of(frozen, "a"), np.array([1e-8, 1e-6, 1e-3, 0.07, 0.3, 0.5])
    assert frozen.cdf(own.quantiles(tails)) == pytest.approx(tails, rel=1e-3)
    assert frozen.sf(own.quantiles(1 - tails)) == pytest.approx(tails, rel=1e-3)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.betabinom(200, 0.1, 0.2),
        stats.skellam(900, 30, loc=-4),
        stats.logser(0.9),
        stats.zipf(4),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_tabulated_counts_are_those_of_scipy(frozen):
    fractions = [1e-8, 1e-3, 0.3, 0.5, 0.9, 1 - 1e-4, 1 - 1e-8]
    assert (Distribution.of(frozen, "a").quantiles(fractions) == frozen.ppf(fractions)).all()


def test_a_probability_under_a_family_with_no_quantile_function():
    design = emulated(lambda a, b: a + 0 * b, {"a": stats.foldnorm(1), "b": stats.vonmises(2)}, 15)
    exact = stats.norm.sf(2) + stats.norm.sf(4)
    assert tg.analysis.exceedance(design, 3.0).mean == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (stats.poisson(4, loc=0.5), r"poisson\(4, 0.5\) .* `loc` must be whole"),
        (stats.poisson_binom([0.1, 0.6]), "poisson_binom is not supported"),
        (stats.zipf(1.3), "zipf spreads over more than"),
    ],
)
def test_counts_that_cannot_be_sampled_are_refused_by_name(given, message):
    with pytest.raises(ValueError, match=message):
        tg.SequentialDesign({"a": given})


def test_the_box_of_a_distribution():
    design = tg.SequentialDesign({"a": stats.norm(10, 2), "b": stats.triang(0.5, 1, 1)})
    assert design.bounds.T.flatten().tolist() == pytest.approx([-1.224, 21.224, 1, 2], abs=1e-3)


@pytest.mark.parametrize(
    "given",
    [
        stats.norm,
        stats.norm(0, -1),
        stats.norm([0, 1]),
        stats.multivariate_normal([0, 0]),
        stats.rv_histogram(np.histogram([1, 2, 2]))(),
        stats.Normal(mu=0, sigma=1),
        torch.distributions.Normal(0, 1),
    ],
    ids=range(7),
)
def test_what_cannot_be_stored_is_refused(given):
    with pytest.raises(ValueError, match="distribution of 'a'"):
        tg.SequentialDesign({"a": given})
