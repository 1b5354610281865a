"""How wrong the emulator takes itself to be."""

from __future__ import annotations

import math

import numpy as np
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
    errors = {}
    for name, prediction in surrogate.predict(X, Effort.ROUGH).items():
        values = np.append(record.table([name]).numpy(), prediction.mean)
        span, size = np.nanmax(values) - np.nanmin(values), np.sqrt(np.mean(prediction.sd**2))
        errors[name] = float(size / span) if record.varies(name) else math.nan
    return errors
