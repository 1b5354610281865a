"""What is the best safe setting? This is Bayesian optimisation, and reliability-based design."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from botorch.utils.multi_objective import is_non_dominated
from torch import Tensor

from torchgradent import analysis
from torchgradent._warn import UnsafeSettingWarning
from torchgradent.analysis.grid import Axis, Grid
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.goal import Goal, Quantity
from torchgradent.campaign.summary import written_input, written_output
from torchgradent.charts.markup import Markup, table, tag
from torchgradent.charts.svg import Chart, Scale, scale_of
from torchgradent.design.questions.base import Focus, Question, Section, runs_of, written_value
from torchgradent.design.questions.violation import violation_lines, violation_section
from torchgradent.design.strategies.base import Strategy
from torchgradent.design.strategies.optimum import MOST_RISK, ExpectedImprovement
from torchgradent.design.strategies.reliable import ReliableDesign
from torchgradent.posteriors.estimates import Best
from torchgradent.running.progress import percent
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.forecast import band_of
from torchgradent.surrogate.optimum import NoBest, as_safety, best_settings
from torchgradent.tables.names import with_unit

MAX_CHARTS = 6
# An objective is settled to within this share of its range, which takes at least so many runs.
SETTLED, MIN_RUNS = 0.01, 12
UNSEEN = "A better setting may still lie beyond a cliff that no run has crossed."


class Optimise(Question):
    """Spends the runs on the best value of the `goal`'s objective, within its constraints."""

    is_local = True
    most_risk = MOST_RISK

    @staticmethod
    def is_asked(campaign: Campaign) -> bool:
        return campaign.goal is not None and len(campaign.goal.objectives) == 1

    def __init__(self, campaign: Campaign) -> None:
        goal = campaign.goal
        if goal is None or not goal.objectives:
            raise ValueError("This campaign has no objective. Make it with `objective=`.")
        self.goal = goal
        self.outputs = self.required = goal.names

    def strategy(self, fitted: FittedCampaign) -> Strategy:
        """Returns the strategy, which explores until the runs say something about the goal."""
        goal, record = self.goal, fitted.record

        def varies(own: Quantity) -> bool:
            return not own.outputs or any(record.varies(leaf.name) for leaf in own.outputs)

        if not {*goal.names} <= record.lengths.keys():
            can_pursue = False
        elif goal.met(record).any():
            can_pursue = all(map(varies, goal.objectives))
        else:
            can_pursue = len(record.runs) % 3 > 0 and all(varies(k.quantity) for k in goal.limits)
        if not can_pursue:
            return super().strategy(fitted)
        return ReliableDesign(goal) if goal.scatters else ExpectedImprovement(goal)

    def answer(self, fitted: FittedCampaign) -> list[Best]:
        """Returns the safe settings that no other beats. With one objective, there is one."""
        return best_settings(fitted, self.goal)

    def progress(self, fitted: FittedCampaign) -> str:
        if not fitted.knows_feasible or self.goal.uncertain:  # One run says little of a setting.
            return ""
        gains = self.goal.gains(fitted.record)[fitted.safe_runs(self.goal)]
        return self._progress(fitted, gains) if len(gains) else "no run meets the goal yet"

    def _progress(self, fitted: FittedCampaign, gains: Tensor) -> str:
        (objective,) = self.goal.objectives
        value = objective.sign * gains.max().item()
        return f"best run: {objective} = {written_value(fitted, objective, value)}"

    def summary(self, fitted: FittedCampaign, has_model: bool) -> Iterator[str]:
        yield f"Goal: {self.goal}"
        try:
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always", UnsafeSettingWarning)
                found = self.answer(fitted)
        except NoBest as error:
            yield str(error)
            return
        yield from self._lines(fitted, found)
        yield from (str(own.message) for own in said if own.category is UnsafeSettingWarning)

    def _lines(self, fitted: FittedCampaign, found: list[Best]) -> Iterator[str]:
        yield f"Best: {described(fitted, self.goal, found[0])}"
        if self.goal.uncertain and self.goal.limits:
            yield from violation_lines(fitted, found[0].inputs)

    def sections(self, fitted: FittedCampaign) -> Iterator[Section]:
        yield "The best setting", partial(self._section, fitted)
        if self.goal.uncertain and self.goal.limits:
            yield "Its chance of a violation", partial(self._risk_section, fitted)

    def focus(self, fitted: FittedCampaign) -> Focus:
        found = self.answer(fitted)
        medians = {name: Axis(fitted.space, name).value_at() for name in self.goal.uncertain}
        name = "the best setting" if len(self.goal.objectives) == 1 else "the middle of the front"
        return Focus(name, medians | found[len(found) // 2].inputs)

    def verdict(self, fitted: FittedCampaign) -> str:
        goal = self.goal
        try:
            found = self.answer(fitted)
        except NoBest:
            return "Yes. No setting is known to meet the goal yet."
        if is_a_run(fitted, goal):
            return _verdict_on_runs(
                goal.gains(fitted.record), fitted.safe_runs(goal), runs_of(fitted)
            )
        if min(best.prob_feasible for best in found) < goal.reliability - 1e-12:
            return "Yes. No setting is yet known to be as safe as was asked."
        if goal.uncertain and goal.limits and len(found) == 1:
            risk, allowed = analysis.violation(fitted, found[0].inputs), 1 - goal.reliability
            if risk.upper - risk.lower > allowed / 2:
                return (
                    f"Yes. The setting's risk may be anywhere from {risk.lower:.2g} to "
                    f"{risk.upper:.2g}, and more runs would let it go nearer to its limits."
                )
        X, doubt = fitted.space.reader.read([self.focus(fitted).point], "points"), 0.0
        for own in (own for own in goal.objectives if own.outputs):
            (_, lower, upper), values = band_of(fitted, own, X), own.at_runs(fitted.record).numpy()
            doubt = max(
                doubt, float(upper[0] - lower[0]) / 2 / (np.nanmax(values) - np.nanmin(values))
            )
        advice = "Yes, if you need it closer." if doubt > SETTLED else "Probably not."
        known = f"to within {percent(doubt)} of its range" if doubt else "exactly"
        return f"{advice} The objective is known {known} there. {UNSEEN}"

    def _section(self, fitted: FittedCampaign) -> Iterator[Markup]:
        (best,), goal = self.answer(fitted), self.goal
        (objective,) = goal.objectives
        gain = written_value(fitted, objective, best.objectives[str(objective)], 5)
        value = with_unit(str(objective), gain) if objective.plain else f"{objective} = {gain}"
        yield tag("h2", f"The best setting gives {value}")
        chance = f" It is safe {as_safety(best.prob_feasible)} of the time."
        yield tag("p", f"The goal is {goal}.", None if is_a_run(fitted, goal) else chance)
        yield table(["Input", "Setting"], setting_of(fitted, best))
        if goal.limits:
            header = ["Output", "Value" if is_a_run(fitted, goal) else "Mean"]
            yield table(header, _outcomes(fitted, goal, best).items())
        names = sorted(dict(setting_of(fitted, best)), key=lambda name: name not in goal.tolerances)
        shown = {own.formula: own for own in reversed(goal.quantities)}
        pairs = [(own, name) for name in names for own in reversed(shown.values()) if own.outputs]
        charts = (_through(fitted, best, goal, *pair) for pair in pairs[:MAX_CHARTS])
        yield tag("div", charts, class_="charts")

    def _risk_section(self, fitted: FittedCampaign) -> Iterator[Markup]:
        yield from violation_section(fitted, self.answer(fitted)[0].inputs)


def _verdict_on_runs(gains: Tensor, is_safe: Tensor, runs: str) -> str:
    """Says whether the last quarter of the runs has improved on the safe ones before it."""
    count = 3 * len(gains) // 4
    earlier = gains[:count][is_safe[:count]]
    spans = gains.nanquantile(1.0, 0) - gains.nanquantile(0.0, 0)
    if not len(earlier):
        return "Yes. Only the latest runs have met the goal."
    leaders = (own[is_non_dominated(own)] for own in (gains[is_safe], earlier))
    gain = (
        ((next(leaders)[:, None] - next(leaders)) / spans).nan_to_num().amax(2).amin(1).max().item()
    )
    latest = f"The last {len(gains) - count} {runs} improved the answer by"
    if gain > SETTLED:
        return f"Yes. {latest} {percent(gain)} of an objective's range."
    if len(gains) < MIN_RUNS:
        return f"Perhaps. {len(gains)} {runs} are too few to show that the answer has settled."
    return f"Probably not. {latest} less than {SETTLED:.0%} of an objective's range. {UNSEEN}"


def is_a_run(fitted: FittedCampaign, goal: Goal) -> bool:
    """Whether the best settings are runs that were made, with their own outputs."""
    return not goal.scatters and not fitted.campaign.settings.noisy


def setting_of(fitted: FittedCampaign, best: Best) -> list[tuple[str, str]]:
    names = (name for name in fitted.space.names if name in best.inputs)
    return [(name, written_input(fitted.space, name, best.inputs[name])) for name in names]


def _outcomes(fitted: FittedCampaign, goal: Goal, best: Best) -> dict[str, str]:
    """Writes a setting's objectives, and the worst value of each constrained output."""
    values = {str(k): written_value(fitted, k, best.objectives[str(k)]) for k in goal.objectives}
    for quantity, *_ in goal.limits:
        for leaf in quantity.outputs:
            mean = np.ravel(best.outputs[leaf.name].mean)
            mean = mean if leaf.position is None else mean[[leaf.position]]
            if len(mean) == 1 or quantity.plain:
                worst = float(mean[(quantity.sign * mean).argmin()])
                values.setdefault(str(leaf), written_output(fitted.record, leaf.name, worst))
    return values


def described(fitted: FittedCampaign, goal: Goal, best: Best) -> str:
    inputs = ", ".join(map("=".join, setting_of(fitted, best)))
    chance = f" on average, and safe {as_safety(best.prob_feasible)} of the time"
    outputs = ", ".join(map("=".join, _outcomes(fitted, goal, best).items()))
    return f"{inputs} -> {outputs}{'' if is_a_run(fitted, goal) else chance}"


def _through(
    fitted: FittedCampaign, best: Best, goal: Goal, quantity: Quantity, name: str
) -> Markup:
    """Charts a quantity along one input, with the others at the best setting or their medians."""
    held = {k: best.inputs[k] for k in fitted.space.names if k != name and k in best.inputs}
    grid = Grid(fitted.record, [name], held)
    (axis,), (places,) = grid.shown, grid.places
    mean, lower, upper = band_of(fitted, quantity, grid.points)
    is_finite = np.isfinite(lower + upper)
    works = ~fitted.failing(grid.points, goal.names).numpy() & is_finite
    works = works if works.any() else is_finite
    limits = [own for own in goal.limits if own.quantity.formula == quantity.formula]
    values = np.r_[lower[works], upper[works], [limit.bound for limit in limits]]
    log = quantity.plain is not None and quantity.plain.name in fitted.record.log_scale
    chart = Chart(
        f"{quantity} along {name}", scale_of(axis), Scale.around(str(quantity), values, log)
    )
    broken = goal.is_broken(fitted.space, grid.points, fitted.predict(grid.points)).numpy()
    for part in np.split(
        np.arange(len(places)), np.flatnonzero(np.diff(works) | np.diff(broken)) + 1
    ):
        kind = "barred" if broken[part[0]] else "line"
        if works[part[0]] and axis.discrete:
            chart.segments((places[part], lower[part]), (places[part], upper[part]), kind)
        elif works[part[0]]:
            chart.band(places[part], lower[part], upper[part])
            chart.line(places[part], mean[part], kind)
    for limit in limits:
        chart.limit(limit.bound)
    here = axis.placed(np.array([fitted.space.reader.fields[name].code(best.inputs[name])]))
    chart.segments((here, chart.y.low), (here, chart.y.high), "guide")
    gap = " The curve stops where the simulator probably fails." * (not works.all())
    medians = " The uncertain inputs are at their medians." * bool(goal.uncertain)
    red = " The red line is the limit." * bool(limits)
    dotted = " Where it is dotted, a constraint is broken." * bool(broken[works].any())
    return chart.figure(
        "With its 95% interval. The upright line is the best setting.", red, dotted, medians, gap
    )
