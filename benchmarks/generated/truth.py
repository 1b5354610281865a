"""The true answers, by brute force on the simulator. Nothing here comes from the package."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, softmax
from scipy.stats import qmc

from benchmarks.generated.problem import Problem, stream
from benchmarks.generated.questions import (
    Experiment,
    Goal,
    Threshold,
    along_a_curve,
    completed,
    constrained,
    is_uncertain,
    middle,
    objective,
)

# An integral is the mean of `REPLICATES` independent Sobol samples, each of `SIZE` points.
REPLICATES = 8
SIZE = 2**14
# For a probability, the inputs' normal scores are drawn this many times wider, and then weighted.
WIDENING = 1.5


class Known(NamedTuple):
    """A true value, or an array of them, and the standard error of the brute force."""

    value: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, replicates: list) -> Known:
        error = np.std(replicates, 0, ddof=1) / len(replicates) ** 0.5
        return cls(np.mean(replicates, 0), error)


def _uniform_samples(problem: Problem, dim: int) -> list[np.ndarray]:
    rng = stream(problem.seed, "truth")
    return [qmc.Sobol(dim, bits=52, rng=rng).random(SIZE) for _ in range(REPLICATES)]


def _probability(
    problem: Problem, outputs: str, is_beyond: Callable[[np.ndarray], np.ndarray]
) -> tuple[Known, Known]:
    """Returns the probability that a run gives the `outputs` in an event, and that it lacks some.

    Both are conditional on feasibility. A failure by chance is taken to be run again.
    """
    beyond, unknown = [], []
    for U in _uniform_samples(problem, problem.dim):
        scores = WIDENING * ndtri(U)
        X = problem.quantiles(ndtr(scores).clip(1e-15, 1 - 1e-15))
        weights = np.exp((ndtri(U) ** 2 - scores**2).sum(1) / 2) * problem.is_feasible(X)
        is_given = np.all([problem.gives(name, X) for name in outputs], 0)
        beyond.append(np.average(is_given & is_beyond(X), weights=weights))
        unknown.append(np.average(~is_given, weights=weights))
    return Known.of(beyond), Known.of(unknown)


def exceedance(problem: Problem, threshold: Threshold) -> tuple[Known, Known]:
    """Returns the probability that `y` is beyond a threshold, and that it is unknown."""
    return _probability(problem, "y", lambda X: threshold.is_passed(middle(problem.values("y", X))))


def violation(problem: Problem, first: Threshold, second: Threshold) -> tuple[Known, Known]:
    """Returns the probability that either limit is broken, and that it is unknown."""

    def is_broken(X: np.ndarray) -> np.ndarray:
        by_first = first.is_passed(middle(problem.values("y", X)))
        return by_first | second.is_passed(constrained(problem, X)).any(1)

    return _probability(problem, "yg", is_broken)


def sobol_indices(problem: Problem) -> Known:
    """Returns the `2 x d` first-order and total indices, by Jansen's estimators."""

    def response(X: np.ndarray) -> np.ndarray:
        return middle(problem.values("y", X))

    replicates = []
    for U in _uniform_samples(problem, 2 * problem.dim):
        A, B = map(problem.quantiles, np.hsplit(U, 2))
        at_A, at_B = response(A), response(B)
        mixed = np.array([response(np.where(own, B, A)) for own in np.eye(problem.dim)])
        variance = np.var([at_A, at_B])
        first = 1 - np.mean((mixed - at_B) ** 2, 1) / (2 * variance)
        total = np.mean((mixed - at_A) ** 2, 1) / (2 * variance)
        replicates.append([first, total])
    return Known.of(replicates)


def posterior(problem: Problem, experiment: Experiment) -> tuple[np.ndarray, np.ndarray]:
    """Returns `n x d` draws from the prior, and the weights that make them the posterior."""
    draws = problem.sample(2**16, stream(problem.seed, "truth"))
    points = completed(experiment.X, experiment.unknown, draws)
    predicted = problem.values("y", points.reshape(-1, problem.dim))
    misfits = (predicted.reshape(-1, *experiment.Y.shape) - experiment.Y) / experiment.sd
    log_likelihood = -np.sum(misfits**2, (1, 2)) / 2
    rows, length = experiment.Y.shape
    if experiment.is_learned:  # The error is integrated out, under Jeffreys's prior.
        log_likelihood = -rows * length / 2 * np.log(-log_likelihood)
    if experiment.discrepancy:
        sizes = experiment.discrepancy * predicted[::rows] / experiment.sd
        covariance = (
            sizes[:, None] * sizes[..., None] * along_a_curve(length) + np.eye(length) / rows
        )
        means = misfits.mean(1)[..., None]
        squares = np.sum(means * np.linalg.solve(covariance, means), (1, 2))
        log_likelihood = -(squares + np.linalg.slogdet(covariance)[1]) / 2
    return draws, softmax(np.where(problem.is_feasible(points).all(1), log_likelihood, -np.inf))


class Performance(NamedTuple):
    """What each of `n` settings gives, at each of `k` points where it may land.

    Attributes:
        outcomes: The `n x k` noise-free values of the subject, with NaN where there is no result.
        gains: The `n x o` mean objectives, signed so that more is better.
        safety: The `n` probabilities of a usable result that meets the constraint.
    """

    outcomes: np.ndarray
    gains: np.ndarray
    safety: np.ndarray


def performance(
    problem: Problem, goal: Goal, X: np.ndarray, count: int = 2**15, is_front: bool = False
) -> Performance:
    """Tries `n x d` settings at `count` points, or once if nothing is uncertain.

    A front has a second objective: the least of the middle value of `g`.
    """
    sd = np.array([goal.tolerances.get(name, 0.0) for name in problem.inputs])
    U = qmc.Sobol(problem.dim, bits=52, rng=stream(problem.seed, "truth")).random(count)
    U = U if goal.tolerances or is_uncertain(problem).any() else U[:1]
    points = np.where(is_uncertain(problem), problem.quantiles(U), X[:, None] + sd * ndtri(U))
    points = points.reshape(-1, problem.dim)
    is_usable = problem.is_feasible(points) & problem.gives("y", points)
    is_met, gains = True, [goal.sign * objective(problem, points)]
    if goal.bound is not None or is_front:
        is_usable &= problem.gives("g", points)
    if goal.bound is not None:
        is_met = (goal.side * constrained(problem, points) <= goal.side * goal.bound).all(1)
    if is_front:
        gains.append(-middle(problem.values("g", points)))
    outcomes = np.where(is_usable, middle(problem.values("y", points)), np.nan)
    totals = (np.array(gains) * is_usable).T.reshape(len(X), len(U), -1).sum(1)
    means = totals / is_usable.reshape(len(X), -1).sum(1, keepdims=True).clip(min=1)
    safety = (is_usable & is_met).reshape(len(X), -1).mean(1)
    return Performance(outcomes.reshape(len(X), -1), means, safety)
