"""The report: the answer first, then each output, the failures and the runs."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import cached_property
from importlib.resources import files
from itertools import starmap
from typing import Any, TypeVar

from torchgradent import analysis
from torchgradent._values import extent, installed_version
from torchgradent._warn import FailingRegionWarning
from torchgradent.analysis.grid import Axis, Shown, shown_outputs
from torchgradent.campaign.cautions import about_early_ends
from torchgradent.charts.markup import Markup, table, tag
from torchgradent.design.questions import side_questions_of
from torchgradent.design.questions.base import Focus, Question, runs_of
from torchgradent.design.summary import noise_in_words
from torchgradent.posteriors.estimates import Sensitivity
from torchgradent.report import fidelities, maps, outputs, record, sliders
from torchgradent.report.cliffs import sharpest_bend
from torchgradent.report.verdict import verdict
from torchgradent.running.progress import percent
from torchgradent.space.space import box_sample
from torchgradent.surrogate.door import as_fitted
from torchgradent.surrogate.fitted import NO_FEASIBLE, SAMPLE, FittedCampaign
from torchgradent.tables.results import numbers_of

T = TypeVar("T")
NOISY = (
    "Runs at one point differ. Every answer here is about their mean response, and not about one "
    "run, except where it speaks of noise."
)
NO_CLIFF = (
    "The runs have found no cliff in this output, though it may bend. One may still lie where no "
    "run has been, or where runs fail."
)
# At most this many outputs get charts: those with the largest errors.
MAX_CHARTED = 8
STATUSES = "ok", "failed", "pending"
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
HEAD = f"""<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<link rel="icon" href="data:,">"""


def page(design: Any, title: str, changed: date | None = None, has_sliders: bool = False) -> str:
    """Returns the report of a campaign, whose file was last `changed` on this date."""
    report = _Report(as_fitted(design), changed, has_sliders)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FailingRegionWarning)  # The page reports the failures.
        body = tag("main", report.sections(title))
    names = ["page.css", "page.js", *["sliders.js"] * report.has_sliders]
    style, *scripts = (Markup((files(__package__) / name).read_text()) for name in names)
    head = tag("head", Markup(HEAD), tag("title", title), tag("style", style))
    body = tag("body", body, (tag("script", script) for script in scripts))
    return "<!doctype html>\n" + tag("html", head, body, lang="en")


class _Report:
    def __init__(self, fitted: FittedCampaign, changed: date | None, has_sliders: bool) -> None:
        self.fitted, self.changed = fitted, changed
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
        self.has_answer = bool(self.errors) and self.is_complete
        if has_sliders and not self.has_answer:
            raise ValueError("--sliders needs an emulator of every output. Make more runs first.")
        self.has_sliders = has_sliders
        self.kind = f"successful {runs_of(fitted)}"
        self.questions = fitted.question, *side_questions_of(fitted.campaign)

    def _first(self, part: Callable[[Question], T | None]) -> T | None:
        """Returns a part of the first question that has it, once there can be an answer."""
        for question in self.questions if self.has_answer else ():
            # The question's own section gives its warnings, or the reason that it has no answer.
            with suppress(ValueError, RuntimeError), warnings.catch_warnings(action="ignore"):
                if found := part(question):
                    return found
        return None

    @cached_property
    def focus(self) -> Focus | None:
        return self._first(lambda question: question.focus(self.fitted))

    def _header(self, title: str) -> Markup:
        whole, precedent = self.fitted.whole.record, self.fitted.whole.precedent
        ok, failed, pending = (sum(run.status == k for run in whole.runs) for k in STATUSES)
        what = (
            f"The program {precedent.program}"
            if precedent and precedent.program
            else "The simulator"
        )
        outputs, inputs = (_listed(own) for own in (whole.outputs.names, whole.space.names))
        changed = f" The campaign was last changed on {self.changed}." if self.changed else ""
        return tag(
            "header",
            tag("h1", title),
            tag("p", f"{what} was run for {outputs}, over {inputs}."),
            tag(
                "p",
                f"{ok:,} successful runs, {failed:,} failed, {pending:,} pending.{changed} This "
                f"report was written on {date.today()}, by torchgradent {installed_version()}.",
                class_="quiet",
            ),
            tag("p", NOISY) if self.fitted.campaign.settings.noisy else None,
        )

    def sections(self, title: str) -> Iterator[Any]:
        fitted = self.fitted
        whole = fitted.whole.record
        yield self._header(title)
        for question in self.questions if self.has_answer else ():
            yield from starmap(_section, question.sections(fitted))
        if advice := self._first(lambda question: question.verdict(fitted)):
            yield tag(
                "section", tag("h2", "Are more runs worth it?"), tag("p", advice), class_="answer"
            )
        yield tag("section", self._answer(not advice), class_=None if advice else "answer")
        if self.has_sliders:
            yield sliders.section(fitted, self.focus.point if self.focus else {})
        yield fidelities.section(fitted)
        yield from self._outputs()
        yield tag("section", tag("h2", "Where the simulator failed"), record.failures(whole))
        pairs = ((f"{a} and {b}", f"correlated by {r:g}") for a, b, r in whole.space.correlations)
        inputs = table(["Input", "Values"], [*whole.space.described, *pairs])
        yield tag("section", tag("h2", "The runs"), inputs, record.runs_table(whole))

    def _answer(self, with_verdict: bool) -> Iterator[Markup]:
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
        which = f"{worst}, the hardest output," if len(fitted.record.outputs.names) > 1 else worst
        where = "the inputs' distributions" if fitted.space.distributions else "the box"
        if with_verdict:
            yield tag(
                "p", tag("b", "Are more runs worth it? "), verdict(self.errors[worst], d, self.kind)
            )
        yield tag(
            "p",
            f"That is the root mean square error of {which} over {where}, as the emulator itself "
            "estimates it. It is usually right to a factor of two, is far larger at a cliff than "
            "away from one, and cannot allow for a cliff that no run has crossed.",
            class_="quiet",
        )
        if not fitted.knows_feasible:
            yield tag("p", f"It includes the points that are not feasible, because {NO_FEASIBLE}")
        if (avoided := fitted.avoided_share or 0) > 0.005:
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
        bends = {shown.name: own for shown in charted if (own := sharpest_bend(fitted, shown))}
        cliffs = [name for name, bend in bends.items() if bend.is_cliff]
        views = maps.views_of(fitted, ranked, charted, self.focus, bends)
        middle = {name: Axis(fitted.space, name).value_at() for name in fitted.space.names}
        point, where = (
            (self.focus.point, self.focus.name) if self.focus else (middle, "the middle of the box")
        )
        noise = noise_in_words(fitted)
        for shown in charted:
            result = indices[shown.name]
            charts = (
                None if shown.position is None else outputs.curves(fitted, shown, point, where),
                outputs.learning_curve(self.errors[shown.name], self.kind),
                outputs.parity(fitted, shown),
                tag("p", result) if isinstance(result, str) else outputs.importance(result, shown),
            )
            one_value = f"This is a curve. The maps and the sensitivity are of {shown.title}."
            yield tag(
                "section",
                tag("h2", shown.name),
                None if shown.position is None else tag("p", one_value, class_="quiet"),
                (tag("p", note) for note in about_early_ends(fitted.record, [shown.name])),
                tag("p", f"The noise of one run has {noise[shown.name]}.") if noise else None,
                fitted.question.remark(fitted, shown) if self.is_complete else None,
                tag("div", charts, class_="charts"),
                tag("h3", "The response and its cliffs"),
                None if shown.name in cliffs else tag("p", NO_CLIFF),
                maps.chooser(fitted, views, shown, shown.name in cliffs),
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


def _listed(names: Sequence[str]) -> str:
    shown = [*names] if len(names) <= 12 else [*names[:10], f"{len(names) - 10:,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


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
