"""The report: the answer first, then each output, the failures and the runs."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib.resources import files
from itertools import starmap
from typing import Any

from torchgradent import analysis
from torchgradent._values import extent
from torchgradent._warn import FailingRegionWarning
from torchgradent.analysis.grid import Shown, shown_outputs
from torchgradent.charts.markup import Markup, table, tag
from torchgradent.design.questions import side_questions_of
from torchgradent.posteriors.estimates import Sensitivity
from torchgradent.report import fidelities, maps, outputs, record
from torchgradent.report.verdict import verdict
from torchgradent.running.progress import percent
from torchgradent.space.space import box_sample
from torchgradent.surrogate.door import as_fitted
from torchgradent.surrogate.fitted import NO_FEASIBLE, SAMPLE, FittedCampaign
from torchgradent.tables.results import numbers_of

# At most this many outputs get charts: those with the largest errors.
MAX_CHARTED = 8
STATUSES = "ok", "failed", "pending"
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
HEAD = f"""<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<link rel="icon" href="data:,">"""


def page(design: Any, title: str) -> str:
    style, script = (Markup((files(__package__) / k).read_text()) for k in ("page.css", "page.js"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FailingRegionWarning)  # The page reports the failures.
        body = tag("main", _Report(as_fitted(design)).sections(title))
    head = tag("head", Markup(HEAD), tag("title", f"{title}: emulator report"), tag("style", style))
    return "<!doctype html>\n" + tag(
        "html", head, tag("body", body, tag("script", script)), lang="en"
    )


class _Report:
    def __init__(self, fitted: FittedCampaign) -> None:
        self.fitted = fitted
        self.counts = Counter[str](run.status for run in fitted.record.runs)
        self.present = [
            shown
            for shown in shown_outputs(fitted.record)
            if any(run.outputs.get(shown.name) is not None for run in fitted.record.runs)
        ]
        self.is_complete = len(self.present) == len(fitted.record.outputs.names)
        # Each output's estimated error by the number of runs. The last entry is the current one.
        self.errors: dict[str, dict[int, float]] = {}
        for shown in self.present if (n := self.counts["ok"]) >= 3 else ():
            if (error := fitted.error_of(shown.name)) > 0:
                self.errors[shown.name] = fitted.campaign.history[shown.name] | {n: error}
        self.worst_first = sorted(self.errors, key=lambda name: -self.errors[name][n])

    def sections(self, title: str) -> Iterator[Any]:
        fitted = self.fitted
        whole = fitted.whole.record
        ok, failed, pending = (sum(run.status == k for run in whole.runs) for k in STATUSES)
        tally = f"{ok:,} successful runs, {failed:,} failed, {pending:,} pending"
        yield tag("header", tag("h1", title), tag("p", tally, class_="quiet"))
        if self.errors and self.is_complete:
            for question in (fitted.question, *side_questions_of(fitted.campaign)):
                yield from starmap(_section, question.sections(fitted))
        yield tag("section", self._answer(), class_="answer")
        yield fidelities.section(fitted)
        yield from self._outputs()
        yield tag("section", tag("h2", "Where the simulator failed"), record.failures(whole))
        pairs = ((f"{a} and {b}", f"correlated by {r:g}") for a, b, r in whole.space.correlations)
        inputs = table(["Input", "Values"], [*whole.space.described, *pairs])
        yield tag("section", tag("h2", "The runs"), inputs, record.runs_table(whole))
        yield tag("footer", "Made with torchgradent.", class_="quiet")

    def _answer(self) -> Iterator[Markup]:
        fitted = self.fitted
        n = self.counts["ok"]
        if not self.errors:
            yield tag("h2", "There is no emulator to judge yet")
            yield tag(
                "p", "It needs more runs: at least three that succeed, with different outputs."
            )
            return
        worst, d = self.worst_first[0], len(fitted.space.names)
        yield tag(
            "h2", f"The emulator's error is about {percent(self.errors[worst][n])} of the range"
        )
        which = (
            f" for {worst}, the hardest output"
            if len(fitted.record.outputs.names) > 1
            else f" of {worst}"
        )
        where = "the inputs' distributions" if fitted.space.distributions else "the box"
        yield tag("p", tag("b", "Are more runs worth it? "), verdict(self.errors[worst], d))
        yield tag(
            "p",
            f"That is the root mean square error over {where}{which}, as the emulator itself "
            "estimates it. It is usually right to a factor of two, is far larger at a cliff than "
            "away from one, and cannot allow for a cliff that no run has crossed.",
            class_="quiet",
        )
        if not fitted.knows_feasible:
            yield tag("p", f"It includes the points that are not feasible, because {NO_FEASIBLE}")
        if (avoided := fitted.avoided_share) is not None:
            yield tag(
                "p",
                f"The simulator probably fails over {avoided:.0%} of the box, which is left "
                "out. New runs avoid that part, and no other.",
            )
        if len(fitted.record.outputs.names) > 1:
            yield table(
                ["Output", "From", "To", "Error"], map(self._row, fitted.record.outputs.names)
            )

    def _row(self, name: str) -> list[str]:
        values = [run.outputs.get(name) for run in self.fitted.record.runs]
        flat = [x for v in values if v is not None for x in numbers_of(v)]
        if not flat:
            return [name, "", "", "No run has it"]
        error = percent(self.errors[name][self.counts["ok"]]) if name in self.errors else "Constant"
        return [name, *extent(min(flat), max(flat), 4).split(" to "), error]

    def _outputs(self) -> Iterator[Markup]:
        fitted = self.fitted
        charted = [s for s in self.present if s.name in self.worst_first[:MAX_CHARTED]]
        if not charted:
            return
        if len(charted) < len(self.errors):
            yield tag("p", f"Charts follow for the {MAX_CHARTED} outputs with the largest errors.")
        indices = {shown.name: self._sensitivity(shown) for shown in charted}
        found = [result.total for result in indices.values() if isinstance(result, Sensitivity)]
        ranked = sorted(
            fitted.space.names, key=lambda k: -max((t[k].mean for t in found), default=0)
        )
        views = maps.views_of(fitted, ranked, charted)
        for shown in charted:
            result = indices[shown.name]
            charts = (
                outputs.learning_curve(self.errors[shown.name]),
                outputs.parity(fitted, shown),
                tag("p", result) if isinstance(result, str) else outputs.importance(result, shown),
            )
            middle = f"This is a curve. The maps and the sensitivity are of {shown.label}."
            yield tag(
                "section",
                tag("h2", shown.name),
                None if shown.position is None else tag("p", middle, class_="quiet"),
                fitted.question.remark(fitted, shown) if self.is_complete else None,
                tag("div", charts, class_="charts"),
                tag("h3", "The response and its cliffs"),
                maps.chooser(fitted, views, shown),
            )

    def _sensitivity(self, shown: Shown) -> Sensitivity | str:
        """Returns an output's Sobol indices, or a message that says why there are none."""
        if not self.is_complete:
            return "Sensitivity needs each output in at least one run."
        try:
            found = analysis.sensitivity(self.fitted, output=shown.label)
        except ValueError as error:
            return str(error)
        # The page takes every share of the box from one sample, so that they round alike.
        failing = self.fitted.failing(box_sample(self.fitted.space, SAMPLE), [shown.name])
        return replace(found, unknown=failing.double().mean().item())


def _section(title: str, content: Callable[[], Iterator[Markup]]) -> Markup:
    """Writes a question's part, with its warnings, or with the reason that it has no answer."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            parts = list(content())
        except (ValueError, RuntimeError) as error:
            parts = [tag("h2", title), tag("p", str(error))]
    notes = dict.fromkeys(
        str(each.message) for each in caught if issubclass(each.category, UserWarning)
    )
    return tag(
        "section", parts, (tag("p", tag("b", "Warning: "), n) for n in notes), class_="answer"
    )
