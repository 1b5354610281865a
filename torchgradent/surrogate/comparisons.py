"""How each low fidelity's predictions compare with the high fidelity's."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from torchgradent._values import Level
from torchgradent.campaign.summary import MAX_SHOWN
from torchgradent.running.progress import percent
from torchgradent.surrogate.agreement import LEAST
from torchgradent.surrogate.fidelities import misleading_in
from torchgradent.surrogate.fitted import FittedCampaign


class Comparison(NamedTuple):
    """The predictions of one output over the box, at a low fidelity and at the high one."""

    fidelity: Level
    output: str
    values: np.ndarray
    truth: np.ndarray
    misleads: bool

    @property
    def correlation(self) -> float:
        first, second = (own - own.mean(0) for own in (self.values, self.truth))
        size = np.linalg.norm(first) * np.linalg.norm(second)
        return float((first * second).sum() / size) if size else 0.0

    @property
    def difference(self) -> float:
        """The root mean square difference, as a fraction of the high fidelity's range."""
        return float(np.mean((self.values - self.truth) ** 2) ** 0.5 / np.ptp(self.truth))


def comparisons(fitted: FittedCampaign) -> Iterator[Comparison]:
    """Yields a comparison for each low fidelity and output that has enough runs."""
    if len(fitted.record.successes) < LEAST or not fitted.can_be_fitted():
        return
    X = fitted.domain_sample(256)
    high = fitted.predict(X)
    misleading = misleading_in(fitted.whole.record)
    for code in fitted.fidelities.low:
        low = fitted.at(code)
        predictions = low.predict(X) if len(low.record.successes) >= LEAST else {}
        for name, own in predictions.items():
            if name in high and fitted.record.varies(name):
                value = fitted.fidelities.values[code]
                yield Comparison(value, name, own.mean, high[name].mean, [code, name] in misleading)


def describe_fidelities(fitted: FittedCampaign) -> Iterator[str]:
    """Yields the summary's lines on the fidelities, which are none if there is only one."""
    fidelities = fitted.fidelities
    if not fidelities.low:
        return
    for code, value in fidelities.values.items():
        yield f"  {fidelities.name}={value}: {fitted.at(code).record.tally}"
    spent = fitted.whole.record.spent
    yield f"  Cost: {spent:.4g} runs of the truth, {fidelities.values[fidelities.high]}"
    if not fitted.record.successes:
        yield "The truth cannot be known yet, because none of its runs has succeeded."
    for own in islice(comparisons(fitted), MAX_SHOWN):
        fate = ". It does not help to predict the truth, and is left out." if own.misleads else ""
        yield (
            f"Agreement of {own.fidelity} on {own.output}: correlation {own.correlation:.2f}, "
            f"differing by {percent(own.difference)} of the range{fate}"
        )
