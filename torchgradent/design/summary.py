"""A campaign's state in words: its runs, its fidelities, its outputs and its answer so far."""

from __future__ import annotations

from collections.abc import Iterator

from torchgradent.campaign.summary import describe_outputs
from torchgradent.surrogate.comparisons import describe_fidelities
from torchgradent.surrogate.fitted import FittedCampaign


def summary_of(fitted: FittedCampaign) -> Iterator[str]:
    has_model = fitted.record.informative and fitted.can_be_fitted()
    yield f"Inputs: {fitted.whole.record.space}"
    if pairs := fitted.space.correlations:
        yield f"Correlations: {', '.join(f'{a} and {b} {value:g}' for a, b, value in pairs)}"
    yield f"Runs: {fitted.whole.record.tally}"
    yield from describe_fidelities(fitted)
    yield from describe_outputs(fitted.record, fitted.errors if has_model else {})
    if (share := fitted.avoided_share) is not None:
        yield f"Avoided: {share:.0%} of the box, where the simulator probably fails"
    yield from fitted.question.summary(fitted, has_model)
