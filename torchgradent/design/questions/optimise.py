"""What is the best safe setting? This is Bayesian optimisation, with constraints."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

from torchgradent._warn import UnsafeSettingWarning
from torchgradent.analysis.grid import Grid
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.goal import Goal, Quantity
from torchgradent.campaign.summary import written_input, written_output
from torchgradent.charts.markup import Markup, table, tag
from torchgradent.charts.svg import Chart, Scale, scale_of
from torchgradent.design.questions.base import Question, Section
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.optimum import MOST_RISK, ExpectedImprovement, RobustOptimism
from torchgradent.posteriors.estimates import Best
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.optimum import NoBest, best_setting

MAX_CHARTS = 6


class Optimise(Question):
    """Spends the runs on the best value of the `goal`'s objective, within its constraints."""

    is_local = True
    most_risk = MOST_RISK

    @staticmethod
    def is_asked(campaign: Campaign) -> bool:
        return campaign.goal is not None

    def __init__(self, campaign: Campaign) -> None:
        goal = campaign.goal
        if goal is None:
            raise ValueError("This campaign has no objective. Make it with `objective=`.")
        self.goal = goal
        self.outputs = self.required = goal.names

    def strategy(self, fitted: FittedCampaign) -> Strategy:
        """Returns the strategy, which explores until the runs say something about the goal."""
        goal, record = self.goal, fitted.record
        if not {*goal.names} <= record.lengths.keys():
            can_pursue = False
        elif goal.met(record).any():
            can_pursue = record.varies(goal.objective.name)
        else:
            limits_vary = all(record.varies(quantity.name) for quantity, _ in goal.limits)
            can_pursue = len(record.runs) % 3 > 0 and limits_vary
        if not can_pursue:
            return super().strategy(fitted)
        return RobustOptimism(goal) if goal.tolerances else ExpectedImprovement(goal)

    def answer(self, fitted: FittedCampaign) -> Best:
        return best_setting(fitted, self.goal)

    def progress(self, fitted: FittedCampaign) -> str:
        objective, record = self.goal.objective, fitted.record
        if not fitted.knows_feasible:
            return ""
        marks = fitted.safe_runs(self.goal)
        if not marks.any():
            return "no run meets the goal yet"
        value = objective.sign * self.goal.gains(record)[marks].max().item()
        return f"best run: {objective} = {written_output(record, objective.name, value)}"

    def summary(self, fitted: FittedCampaign, has_model: bool) -> Iterator[str]:
        yield f"Goal: {self.goal}"
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UnsafeSettingWarning)  # The summary says how safe.
                best = self.answer(fitted)
        except NoBest as error:
            yield str(error)
            return
        inputs = [f"{name}={text}" for name, text in _setting(fitted, best)]
        values = {}
        for quantity in _quantities(self.goal):
            mean = np.ravel(best.outputs[quantity.name].mean)
            worst = float(mean[_worst(quantity, mean)])
            text = written_output(fitted.record, quantity.name, worst)
            values[str(quantity)] = f"{quantity}={text}"
        is_a_run = not self.goal.tolerances and not fitted.campaign.settings.noisy
        chance = "" if is_a_run else f" on average, and safe {best.prob_feasible:.1%} of the time"
        yield f"Best: {', '.join(inputs)} -> {', '.join(values.values())}{chance}"

    def sections(self, fitted: FittedCampaign) -> Iterator[Section]:
        yield "The best setting", partial(self._section, fitted)

    def _section(self, fitted: FittedCampaign) -> Iterator[Markup]:
        best, goal = self.answer(fitted), self.goal
        outcome = best.outputs[goal.objective.name]
        value = np.ravel(outcome.mean)[goal.objective.position or 0]
        gain = written_output(fitted.record, goal.objective.name, value, 5)
        yield tag("h2", f"The best setting gives {goal.objective} = {gain}")
        chance = f" It is safe {best.prob_feasible:.1%} of the time." * bool(np.any(outcome.sd))
        yield tag("p", f"The goal is {goal}.{chance}")
        yield table(["Input", "Setting"], _setting(fitted, best))
        names = sorted(fitted.space.names, key=lambda name: name not in goal.tolerances)
        pairs = [(quantity, name) for name in names for quantity in _quantities(goal)]
        charts = (_through(fitted, best, goal, *pair) for pair in pairs[:MAX_CHARTS])
        yield tag("div", charts, class_="charts")


def _setting(fitted: FittedCampaign, best: Best) -> list[tuple[str, str]]:
    return [(k, written_input(fitted.space, k, best.inputs[k])) for k in fitted.space.names]


def _quantities(goal: Goal) -> list[Quantity]:
    return list(dict.fromkeys([goal.objective, *(limit.quantity for limit in goal.limits)]))


def _worst(quantity: Quantity, values: np.ndarray) -> np.ndarray | int:
    """Returns the place along a curve, in the last dimension, that a quantity is judged by."""
    return (quantity.sign * values).argmin(-1) if quantity.position is None else quantity.position


def _through(
    fitted: FittedCampaign, best: Best, goal: Goal, quantity: Quantity, name: str
) -> Markup:
    """Charts an output along one input, with the others at the best setting."""
    grid = Grid(fitted.record, [name], {k: best.inputs[k] for k in fitted.space.names if k != name})
    (axis,), (places,) = grid.shown, grid.places
    prediction, rows = fitted.predict(grid.points)[quantity.name], np.arange(len(places))
    fields = np.stack([prediction.mean, prediction.lower, prediction.upper]).reshape(
        3, len(rows), -1
    )
    mean, lower, upper = fields[:, rows, _worst(quantity, fields[0])]
    works = ~fitted.failing(grid.points, goal.names).numpy()
    works = works if works.any() else ~works
    bounds = [limit.bound for limit in goal.limits if limit.quantity == quantity]
    values, log = (
        np.r_[lower[works], upper[works], bounds],
        quantity.name in fitted.record.log_scale,
    )
    chart = Chart(
        f"{quantity} along {name}", scale_of(axis), Scale.around(str(quantity), values, log)
    )
    for part in np.split(rows, np.flatnonzero(np.diff(works)) + 1):
        if works[part[0]] and axis.discrete:
            chart.segments((places[part], lower[part]), (places[part], upper[part]), "line")
        elif works[part[0]]:
            chart.band(places[part], lower[part], upper[part])
            chart.line(places[part], mean[part])
    for bound in bounds:
        chart.limit(bound)
    here = axis.placed(np.array([fitted.space.reader.fields[name].code(best.inputs[name])]))
    chart.segments((here, chart.y.low), (here, chart.y.high), "guide")
    gap = " The curve stops where the simulator probably fails." * (not works.all())
    return chart.figure("With its 95% interval. The upright line is the best setting.", gap)
