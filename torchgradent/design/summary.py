"""A campaign's state in words: its runs, its fidelities, its outputs and its answer so far."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from torchgradent.campaign.summary import describe_outputs
from torchgradent.surrogate.comparisons import describe_fidelities
from torchgradent.surrogate.fitted import FittedCampaign

MEAN_RESPONSE = "Every other answer is about the mean response over many runs, and not one run."


def noise_in_words(fitted: FittedCampaign) -> dict[str, str]:
    """Describes each output's noise over the box, unless the simulator is exact."""
    if not fitted.campaign.settings.noisy:
        return {}
    X, noise, words = fitted.domain_sample(512), fitted.surrogate.noise, {}
    for name, own in fitted.predict(X).items():
        works = ~fitted.failing(X, [name]).numpy()
        low, middle, high = np.quantile(own.noise[works | ~works.any()], [0.02, 0.5, 0.98])
        if high > 1.2 * low:
            words[name] = f"sd from {low:.2g} to {high:.2g}"
        else:
            why = ", as the runs do not show that it varies" if noise else ""
            words[name] = f"sd {middle:.2g} throughout{why}"
    return words


def summary_of(fitted: FittedCampaign) -> Iterator[str]:
    has_model = fitted.record.informative and fitted.can_be_fitted()
    yield f"Inputs: {fitted.whole.record.space}"
    if pairs := fitted.space.correlations:
        yield f"Correlations: {', '.join(f'{a} and {b} {value:g}' for a, b, value in pairs)}"
    yield f"Runs: {fitted.whole.record.tally}"
    yield from describe_fidelities(fitted)
    noise = noise_in_words(fitted) if has_model else {}
    yield from describe_outputs(fitted.record, fitted.errors if has_model else {}, noise)
    if noise:
        yield MEAN_RESPONSE
    if (share := fitted.avoided_share) is not None:
        yield f"Avoided: {share:.0%} of the box, where the simulator probably fails"
    yield from fitted.question.summary(fitted, has_model)
