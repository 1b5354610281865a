"""The report's section on how well each low fidelity agrees with the high fidelity."""

from __future__ import annotations

import numpy as np

from torchgradent.charts.markup import Markup, table, tag
from torchgradent.charts.svg import Chart, Scale
from torchgradent.running.progress import percent
from torchgradent.surrogate.comparisons import Comparison, comparisons
from torchgradent.surrogate.fitted import FittedCampaign

MAX_CHARTS = 6


def section(fitted: FittedCampaign) -> Markup | None:
    fidelities = fitted.fidelities
    if not fidelities.low:
        return None
    truth = fidelities.values[fidelities.high]
    found = list(comparisons(fitted))
    runs = {code: len(fitted.at(code).record.finished) for code in fidelities.costs}
    spending = (
        [str(fidelities.values[code]), runs[code], f"{cost:.3g}", f"{cost * runs[code]:.4g}"]
        for code, cost in fidelities.costs.items()
    )
    rows = (
        [
            str(own.fidelity),
            own.output,
            f"{own.correlation:.2f}",
            percent(own.difference),
            "Left out: it does not help to predict the high fidelity" if own.misleads else "Used",
        ]
        for own in found
    )
    header = [fidelities.name, "Output", "Correlation", "Difference", "Its runs are"]
    return tag(
        "section",
        tag("h2", "How well the fidelities agree"),
        tag(
            "p",
            f"Everything else in this report is of the high fidelity, {fidelities.name} = {truth}.",
        ),
        table([fidelities.name, "Runs", "Cost of each", "Spent"], spending),
        table(header, rows) if found else tag("p", "There are too few runs to compare them."),
        tag("div", (_chart(own, str(truth)) for own in found[:MAX_CHARTS]), class_="charts"),
    )


def _chart(own: Comparison, truth: str) -> Markup:
    x, y = (values.flatten()[:: values.size // 600 + 1] for values in (own.truth, own.values))
    scales = (Scale.around(str(label), np.r_[x, y]) for label in (truth, own.fidelity))
    chart = Chart(f"{own.output}: {own.fidelity} against {truth}", *scales)
    chart.line([x.min(), x.max()], [x.min(), x.max()], "guide")
    chart.dots(x, y)
    return chart.figure(
        "The emulator's predictions over the box. The difference is their root mean square "
        "distance from the line, over the high fidelity's range."
    )
