"""How wrong the emulator takes itself to be."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchgradent.design.failures import prob_failure
from torchgradent.design.record import Record
from torchgradent.design.surrogate import Surrogate
from torchgradent.models.emulator import Effort

# So many points stand for the box.
SAMPLE = 2048


def estimated_errors(surrogate: Surrogate, record: Record, X: Tensor) -> dict[str, float]:
    """Each output's root mean variance, over its range, at those of `X` where the simulator works.

    It is NaN for an output that has not varied: the model then knows nothing of its scale.
    """
    works = prob_failure(record, X) <= 0.5
    X = X[works] if works.any() else X
    means, variances = surrogate.unscaled(X, *surrogate.moments(X, Effort.ROUGH))
    errors = {}
    for name, columns in surrogate.columns.items():
        mean, variance = means[:, list(columns)], variances[:, list(columns)]
        if name in record.outputs.log:
            mean, variance = mean.exp(), (2 * mean).exp() * variance
        values = record.table([name]).flatten()
        values = torch.cat([values[~values.isnan()], mean.flatten()])
        error = variance.mean().sqrt() / (values.max() - values.min())
        errors[name] = error.item() if record.varies(name) else math.nan
    return errors
