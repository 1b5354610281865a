"""With the simulator itself as the emulator, every answer is exact to its sampling error.

So a miss here is a fault in the logic of an answer, and not in a fit.
"""

import re
from pathlib import Path

import numpy as np
import pytest

from benchmarks import generated
from benchmarks.generated import answers, campaigns, questions, truth
from benchmarks.generated.features import FEATURES, draw_problem
from benchmarks.generated.outputs import SHAPES
from benchmarks.generated.problem import COSTS, FIDELITY, stream
from tests.exact import DOUBT, exact_classifier, exact_surrogate
from torchgradent.surrogate.door import as_fitted

# The answers warn of failed regions and of noise. Other tests cover what they say.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SEEDS = range(20)
# The optimum of this seed's simulator is where its objective is missing.
MISSING_OPTIMUM = 26
PROBLEMS = [draw_problem(seed) for seed in (*SEEDS, MISSING_OPTIMUM)]
SPARES = [draw_problem(seed) for seed in (*range(30, 100), *range(1000, 1100))]


def problems_of(answer):
    """Returns the problems that an answer applies to, and more until it has met every feature."""
    applies = answers.ANSWERS[answer].applies
    found = [problem for problem in PROBLEMS if applies(problem)]
    for problem in filter(applies, SPARES):
        if {*problem.features} - {name for own in found for name in own.features}:
            found.append(problem)
    return found


def each_problem(answer):
    return pytest.mark.parametrize(
        "problem", problems_of(answer), ids=lambda own: f"{own.seed}: {', '.join(own.features)}"
    )


def rows_of(problem):
    """Returns feasible runs at each fidelity, of which some are in every region with no result."""
    rng = stream(problem.seed, "told runs")
    X = problem.sample(1024, rng)
    X = X[problem.is_feasible(X)]
    regions = problem.failing, *problem.missing.values()
    X = np.vstack([X[:48], *(X[48:][problem.is_in(own, X[48:])][:2] for own in regions)])
    rows = [problem.named(x) for x in X]
    if problem.low_fidelity:
        rows = [row | {FIDELITY: fidelity} for row in rows for fidelity in COSTS]
    return [row | problem.run(row, rng) for row in rows]


@pytest.fixture
def exact_design(monkeypatch):
    """Gives a function that tells a design some runs, and makes the simulator its emulator."""

    def make(problem, **purpose):
        def fit(campaign, *_):
            return exact_surrogate(problem, campaign.record)

        design = campaigns.new_design(problem, **purpose)
        classifier = exact_classifier(problem, as_fitted(design).space)
        monkeypatch.setattr("torchgradent.surrogate.fitter.fit_surrogate", fit)
        monkeypatch.setattr("torchgradent.surrogate.fidelities.fit_surrogate", fit)
        monkeypatch.setattr("torchgradent.surrogate.failures.classifier", classifier)
        # This allows for an error in the position of a cliff, which the simulator does not make.
        monkeypatch.setattr("torchgradent.surrogate.reliable.DRIFT", 0.0)
        rows = rows_of(problem)
        size = problem.batch if problem.batch > 1 else len(rows)
        for start in range(0, len(rows), size):
            design.tell(rows[start : start + size])
        return campaigns.reloaded(problem, design)

    return make


@each_problem("predict")
def test_predict(problem, exact_design):
    score = answers.predict(problem, exact_design(problem))
    assert score.misses.max() < 0.1
    assert score.widths.max() < 100 * DOUBT


def scatters(problem, goal):
    return bool(goal.tolerances) or questions.has_distributions(problem)


def rivals_of(problem, goal, is_front):
    """Returns the gains of the safe settings to be matched. With no scatter they are the runs."""
    if scatters(problem, goal):
        X = questions.usable_points(problem, 128, "rivals")
    else:
        rows = [row for row in rows_of(problem) if row.get(FIDELITY, "fine") == "fine"]
        X = np.array([problem.point(row) for row in rows if row["y"] is not None])
    _, gains, safety = truth.performance(problem, goal, X, 4096, is_front)
    spans = np.ptp(gains[safety > 0], axis=0) if safety.any() else 1.0
    return gains[1 - safety <= 0.6 * (1 - goal.reliability)], spans


def check_settings(problem, design, is_front):
    """Checks that each setting is as safe as it claims, and that no rival is much better."""
    goal = questions.draw_goal(problem)
    (rivals, spans), allowed = rivals_of(problem, goal, is_front), 1 - goal.reliability
    try:
        found = design.front()
    except RuntimeError:
        assert len(rivals) == 0
        return
    X = np.vstack([answers.setting_of(problem, own) for own in found])
    outcomes, gains, safety = truth.performance(problem, goal, X, is_front=is_front)
    precision = 0.03 if scatters(problem, goal) else 1e-6
    for own, true, mean in zip(found, safety, np.nanmean(outcomes, 1), strict=True):
        assert 1 - own.prob_feasible <= allowed + 1e-12 or len(rivals) == 0
        assert 1 - own.prob_feasible == pytest.approx(1 - true, rel=0.15, abs=0.2 * allowed)
        claimed = questions.middle(np.ravel(own.outputs["y"].mean))
        assert np.ptp(answers.in_spreads(problem, "y", [claimed, mean])) < precision
    shortfalls = ((rivals[:, None] - gains) / spans).max(-1).min(-1)
    assert (shortfalls < precision * (4 if is_front else 1)).all()
    if scatters(problem, goal):
        assert answers.score_setting(problem, found[0], is_front).held.mean() > 0.93


@each_problem("best")
def test_best(problem, exact_design):
    keywords = campaigns.goal_keywords(problem, questions.draw_goal(problem))
    check_settings(problem, exact_design(problem, **keywords), is_front=False)


@each_problem("front")
def test_front(problem, exact_design):
    keywords = campaigns.goal_keywords(problem, questions.draw_goal(problem), is_front=True)
    check_settings(problem, exact_design(problem, **keywords), is_front=True)


@each_problem("violation")
def test_violation(problem, exact_design):
    score = answers.violation(problem, exact_design(problem, **campaigns.limit_keywords(problem)))
    assert score.misses.max() < 4
    assert score.widths.max() < 0.3
    assert score.facts["unknown"] == pytest.approx(score.facts["true_unknown"], abs=0.003)


@each_problem("exceedance")
def test_exceedance(problem, exact_design):
    score = answers.exceedance(problem, exact_design(problem))
    assert score.misses.max() < 4
    assert score.widths.max() < 0.3
    assert score.facts["unknown"] == pytest.approx(score.facts["true_unknown"], abs=0.003)


@each_problem("sensitivity")
def test_sensitivity(problem, exact_design):
    score = answers.sensitivity(problem, exact_design(problem))
    assert score.misses.max() < 4
    assert score.widths.max() < 0.15


@pytest.mark.parametrize("strength", questions.MEASUREMENT_ERRORS)
@each_problem("calibrate, weak data")
def test_calibrate(problem, strength, exact_design):
    experiment = questions.draw_experiment(problem, strength)
    fit = answers.calibrated(problem, exact_design(problem), experiment)
    draws, weights = truth.posterior(problem, experiment)
    for j in experiment.unknown:
        name, own = list(problem.inputs.items())[j]
        samples = np.array([own.encode(value) for value in fit.samples[name]])
        places = np.quantile(samples, np.linspace(0, 1, 21), method="nearest")[:, None]
        gap = np.abs((samples <= places).mean(1) - (draws[:, j] <= places) @ weights).max()
        # The brute force is as good as its effective sample size.
        assert gap < 0.07 + np.linalg.norm(weights)


@pytest.mark.parametrize("answer", [name for name in answers.ANSWERS if name != "one more run"])
def test_each_answer_is_tried_with_each_feature(answer):
    """A new feature may need more `SPARES`. The noise of one run is learned, so it has no such
    test."""
    tried = {name for problem in problems_of(answer) for name in problem.features}
    refused = {"sensitivity": {"feasible=", "correlations"}}
    refused |= {name: {"own axes"} for name in ("best", "front", "violation")}
    assert {*SHAPES, *FEATURES} - tried == refused.get(answer, set())


def test_a_new_feature_leaves_the_others_as_they_were(monkeypatch):
    extended = {"new": (lambda problem, rng: problem, 1.0)} | FEATURES
    monkeypatch.setattr("benchmarks.generated.features.FEATURES", extended)
    for problem in PROBLEMS:
        again = draw_problem(problem.seed)
        assert {*again.features} == {*problem.features, "new"}
        assert rows_of(again) == rows_of(problem)


@pytest.mark.parametrize("name", ["inputs", "outputs", "problem", "features", "questions", "truth"])
def test_the_truth_shares_no_code_with_the_package(name):
    source = Path(generated.__file__).with_name(f"{name}.py").read_text()
    modules = re.findall(r"^\s*(?:from|import) ([\w.]+)", source, re.MULTILINE)
    assert "numpy" in modules
    assert [own for own in modules if re.search("torch|campaigns|answers", own)] == []
