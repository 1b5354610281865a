"""The part of the report in which the reader moves the inputs. `sliders.js` makes it follow."""

from __future__ import annotations

import base64
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from torchgradent.analysis.grid import Axis
from torchgradent.charts.markup import Markup, tag
from torchgradent.distilling.distill import distill
from torchgradent.exporting.text import tables
from torchgradent.running.progress import percent
from torchgradent.surrogate.fitted import FittedCampaign

# A range has this many steps, and at most this many outputs are shown.
STEPS, MAX_OUTPUTS = 200, 24


def section(fitted: FittedCampaign, start: Mapping[str, Any]) -> Markup:
    """Returns a control for each input, set at `start`, and the network that answers them.

    The section is hidden until its script has run.
    """
    small, record = distill(fitted), fitted.record
    network: dict[str, Any] = tables(small)
    for name in network:
        if name.rpartition("_")[2].isdigit():  # The weights need only single precision.
            network[name] = base64.b64encode(np.array(network[name], "<f4").tobytes()).decode()
    outputs = [
        {"name": name, "columns": [own.start, own.stop], "axis": record.outputs.axis_of.get(name)}
        | {"places": record.grids[name].places if name in record.grids else None}
        for name, own in [*fitted.columns.items()][:MAX_OUTPUTS]
    ]
    axes = [Axis(fitted.space, name) for name in fitted.space.names]
    rest = f" The first {MAX_OUTPUTS} outputs are shown." * (len(fitted.columns) > MAX_OUTPUTS)
    return tag(
        "section",
        tag("h2", "Move the inputs"),
        tag(
            "div",
            tag("form", (_control(axis, start.get(axis.name, axis.value_at())) for axis in axes)),
            tag("div", class_="readings", aria_live="polite"),
            class_="panel",
        ),
        tag("p", "The simulator probably fails here, so these values mean little.", class_="fails"),
        tag(
            "p",
            "Each prediction has its 95% interval. They come from a small network, which departs "
            f"from the emulator by {percent(small.gap)} of the range, and allows for that. It does "
            f"not know which points are safe or feasible, or where an output is missing.{rest}",
            class_="quiet",
        ),
        id="sliders",
        hidden=True,
        data_model=json.dumps({"network": network, "outputs": outputs}),
    )


def _control(axis: Axis, value: Any) -> Markup:
    return tag("label", tag("span", axis.name), _widgets(axis, value))


def _widgets(axis: Axis, value: Any) -> Iterator[Markup]:
    """Yields a menu or a slider. The `data-values` of either are the numbers that it stands for."""
    if axis.codes:
        options = (tag("option", str(own), selected=own == value) for own in axis.spec.levels)
        yield tag("select", options, data_values=json.dumps(axis.codes))
        return
    places = axis.places(STEPS + 1)
    index = int(abs(places - value).argmin())
    places[index] = value
    ends = {"min": 0, "max": len(places) - 1, "value": index}
    yield tag("output")
    yield tag("input", type="range", **ends, data_values=json.dumps(places.tolist()))
