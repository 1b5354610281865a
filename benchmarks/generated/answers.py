"""Asks a campaign each question, and scores its 95% intervals against the truth."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import torchgradent as tg
from benchmarks.generated import campaigns, questions, truth
from benchmarks.generated.features import draw_problem
from benchmarks.generated.inputs import Choice
from benchmarks.generated.problem import FIDELITY, NOWHERE, Problem, stream
from benchmarks.generated.questions import Experiment, middle, subject

Z_95 = 1.96
# A value is badly wrong if it is this many standard deviations from the truth.
BADLY_WRONG = 5


@dataclass(frozen=True)
class Score:
    """How the intervals of one answer compare with the truth. Each array has a value for each.

    Attributes:
        held: Whether the interval holds the truth, or the share of the true outcomes that it holds.
        widths: Its width, on a scale that is the same for every problem.
        misses: The distance from its middle to the truth, in standard deviations.
        facts: Any other figures to keep.
    """

    held: np.ndarray
    widths: np.ndarray
    misses: np.ndarray
    facts: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, ends: ArrayLike, true: ArrayLike, error: ArrayLike = 0.0) -> Score:
        """Scores intervals, whose two `ends` are in the first dimension.

        An interval is taken to be 3.92 standard deviations wide. The standard `error` of the brute
        force is added to that deviation in quadrature.
        """
        widths = np.ptp(ends, axis=0)
        sd = np.hypot(widths / (2 * Z_95), error).clip(min=1e-12)
        misses = np.ravel(np.abs(np.mean(ends, axis=0) - true) / sd)
        # A count or a plateau can be exactly at the end of an interval.
        return cls(misses <= Z_95 + 1e-6, np.ravel(widths), misses)

    def summary(self) -> dict[str, Any]:
        if len(self.held) == 0:
            return self.facts
        return self.facts | {
            "held": float(self.held.mean()),
            "width": float(np.median(self.widths)),
            "values": len(self.misses),
            "wrong": int((self.misses > BADLY_WRONG).sum()),
            "worst": float(self.misses.max()),
        }


def in_spreads(problem: Problem, name: str, values: ArrayLike) -> np.ndarray:
    """Converts an output's values to the scale on which its central 98% has a range of 1."""
    return problem.outputs[name].without_units(np.asarray(values)) / problem.spread[name]


def predict(problem: Problem, design: tg.SequentialDesign) -> Score:
    """Scores every output at points from the inputs' distributions, where runs would give it."""
    X = questions.usable_points(problem, 256, "predictions")
    predictions = design.predict([problem.named(x) for x in X])
    ends, true = [], []
    for name in problem.outputs:
        found = predictions[name]
        ends.append(in_spreads(problem, name, [found.lower.ravel(), found.upper.ravel()]))
        true.append(in_spreads(problem, name, problem.values(name, X).ravel()))
    return Score.of(np.hstack(ends), np.hstack(true))


def one_run(problem: Problem, design: tg.SequentialDesign) -> Score:
    """Scores the intervals of a new run of `y`, which have both the error bars and the noise."""
    X, rng = questions.usable_points(problem, 256, "predictions"), stream(problem.seed, "new runs")
    rows = [problem.named(x) for x in X]
    found, certain = design.predict(rows)["y"], replace(problem, failure_rate=0.0, gap_rate=0.0)
    runs = [certain.run(row | {FIDELITY: "fine"}, rng)["y"] for row in rows]
    mean, upper = (in_spreads(problem, "y", own.ravel()) for own in (found.mean, found.upper))
    margin = (upper - mean) * np.hypot(1, found.noise / found.sd).ravel()
    return Score.of([mean - margin, mean + margin], in_spreads(problem, "y", np.ravel(runs)))


def best(problem: Problem, design: tg.SequentialDesign) -> Score:
    return score_setting(problem, design.best())


def front(problem: Problem, design: tg.SequentialDesign) -> Score:
    """Scores every setting on the front, and keeps the safety of the least safe."""
    scores = [score_setting(problem, own, is_front=True) for own in design.front()]
    arrays = (np.hstack([getattr(own, k) for own in scores]) for k in ("held", "widths", "misses"))
    return Score(*arrays, max((own.facts for own in scores), key=lambda own: own["true_risk"]))


def setting_of(problem: Problem, found: Any) -> np.ndarray:
    """Returns a setting as a `1 x d` point, in which the uncertain inputs have any value."""
    return problem.point(dict.fromkeys(problem.inputs, 0.0) | found.inputs)[None]


def score_setting(problem: Problem, found: Any, is_front: bool = False) -> Score:
    """Scores the `subject` at a setting, and keeps its claimed and its true safety.

    If nothing is uncertain the answer is a run, and has no interval to score.
    """
    goal = questions.draw_goal(problem)
    true = truth.performance(problem, goal, setting_of(problem, found), is_front=is_front)
    facts = {"claimed_risk": 1 - found.prob_feasible, "true_risk": 1 - float(true.safety[0])}
    facts["allowed_risk"] = 1 - goal.reliability
    outcomes = true.outcomes[~np.isnan(true.outcomes)]
    scatters = goal.tolerances or questions.has_distributions(problem)
    if len(outcomes) == 0 or not (scatters or problem.noise):
        return Score(*np.empty((3, 0)), facts)
    y = found.outputs["y"]
    mean, sd, lower, upper = middle(np.reshape([y.mean, y.sd, y.lower, y.upper], (4, -1)))
    ends = in_spreads(problem, "y", [[lower], [upper]])
    score = replace(Score.of(ends, in_spreads(problem, "y", outcomes)), facts=facts)
    if not scatters:
        return score
    # The outcomes may have a second peak across a cliff, so only their mean can be badly wrong.
    miss = abs(mean - outcomes.mean()) / max(sd, np.spacing(abs(mean)))
    return replace(score, misses=np.array([miss]))


def exceedance(problem: Problem, design: tg.SequentialDesign) -> Score:
    """Scores the probability beyond the threshold. Its width is relative to the truth."""
    threshold = questions.draw_threshold(problem)
    found = tg.analysis.exceedance(
        design, threshold.level, output=subject(problem), below=threshold.below
    )
    return _of_probability(found, *truth.exceedance(problem, threshold))


def violation(problem: Problem, design: tg.SequentialDesign) -> Score:
    """Scores the probability that either of two limits is broken."""
    true = truth.violation(problem, *questions.draw_limits(problem))
    return _of_probability(tg.analysis.violation(design), *true)


def _of_probability(found: Any, beyond: truth.Known, unknown: truth.Known) -> Score:
    ends = np.array([found.lower, found.upper])
    facts = {
        "probability": found.mean,
        "true_probability": float(beyond.value),
        "unknown": found.unknown,
        "true_unknown": float(unknown.value),
    }
    return replace(Score.of(ends / beyond.value, 1.0, beyond.error / beyond.value), facts=facts)


def sensitivity(problem: Problem, design: tg.SequentialDesign) -> Score:
    """Scores the first-order and the total index of each input."""
    found = tg.analysis.sensitivity(design, output=subject(problem))
    indices = [own[name] for own in (found.first, found.total) for name in problem.inputs]
    known = truth.sobol_indices(problem)
    ends = [[index.lower for index in indices], [index.upper for index in indices]]
    return Score.of(ends, known.value.ravel(), known.error.ravel())


def calibrated(problem: Problem, design: tg.SequentialDesign, experiment: Experiment) -> Any:
    """Returns the package's posterior of an experiment's unknown inputs."""
    return tg.analysis.calibrate(design, **campaigns.measurements(problem, experiment))


def calibrate(problem: Problem, design: tg.SequentialDesign, strength: str) -> Score:
    """Scores each unknown input on the scale on which its prior is uniform, and keeps its rank.

    The rank is the share of the posterior below the true value, with ties broken at random. Over
    many problems, a correct posterior gives uniform ranks.
    """
    experiment = questions.draw_experiment(problem, strength)
    fit = calibrated(problem, design, experiment)
    rng = stream(problem.seed, f"{strength} ties")
    ends, true, ranks = [], [], []
    for j in experiment.unknown:
        name, own = list(problem.inputs.items())[j]
        samples = np.array([own.encode(value) for value in fit.samples[name]])
        if isinstance(own, Choice):
            interval = np.quantile(samples, [0.025, 0.975], method="nearest")
        else:
            interval = np.array([fit.inputs[name].lower, fit.inputs[name].upper])
        value = experiment.X[0, j]
        ends.append(own.fraction(interval))
        true.append(own.fraction(value))
        ranks.append(float(np.mean(samples < value) + rng.random() * np.mean(samples == value)))
    return replace(Score.of(np.transpose(ends), true), facts={"ranks": ranks})


class Answer(NamedTuple):
    """How to score an answer, the campaign that gives it, and the problems that it applies to."""

    score: Callable[[Problem, tg.SequentialDesign], Score]
    campaign: Callable[[Problem], tg.SequentialDesign] = campaigns.emulation
    applies: Callable[[Problem], bool] = lambda problem: True


def _has_a_choice(problem: Problem) -> bool:
    """A goal is about one value of a curve, which can't be named if it has its own axis."""
    return not questions.is_uncertain(problem).all() and not problem.gap_rate


ANSWERS = {
    "predict": Answer(predict),
    "one more run": Answer(one_run, applies=lambda own: own.quietness < 1),
    "best": Answer(best, campaigns.optimisation, _has_a_choice),
    "front": Answer(front, campaigns.trade_off, lambda own: own.has_front and _has_a_choice(own)),
    "exceedance": Answer(exceedance),
    "violation": Answer(
        violation,
        campaigns.reliability,
        lambda own: own.is_constrained and questions.has_distributions(own) and not own.gap_rate,
    ),
    "sensitivity": Answer(
        sensitivity, applies=lambda own: own.infeasible is NOWHERE and not own.correlation
    ),
    "calibrate, strong data": Answer(partial(calibrate, strength="strong")),
    "calibrate, weak data": Answer(partial(calibrate, strength="weak")),
}


def _attempt(work: Callable[[], Any]) -> tuple[Any, dict[str, Any]]:
    """Returns a result, or `None` if the package refuses, and notes of what the user was told."""
    result, notes = None, {}
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        try:
            result = work()
        except (RuntimeError, ValueError) as error:
            notes["refusal"] = str(error)[:120]
    if caught:
        notes["warnings"] = list(dict.fromkeys(str(own.message)[:60] for own in caught))
    return result, notes | {"seconds": time.process_time() - start}


def measure(seed: int) -> dict[str, Any]:
    """Runs the campaigns of one seed's problem, and scores each answer that applies to it."""
    problem = draw_problem(seed)
    answers = {name: answer for name, answer in ANSWERS.items() if answer.applies(problem)}
    row: dict[str, Any] = {"features": problem.features, "campaigns": {}, "answers": {}}
    designs = {}
    for run in dict.fromkeys(answer.campaign for answer in answers.values()):
        designs[run], row["campaigns"][run.__name__] = _attempt(partial(run, problem))
    for name, answer in answers.items():
        design = designs[answer.campaign]
        if design is None:
            row["answers"][name] = {"refusal": "Its campaign stopped."}
            continue
        score, notes = _attempt(partial(answer.score, problem, design))
        row["answers"][name] = notes | (score.summary() if score else {})
    return row
