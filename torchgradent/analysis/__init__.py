"""Questions put to a fitted emulator. Each answer carries the emulator's own uncertainty.

Each function takes a `SequentialDesign`, and all but `calibrate` and `violation` take a model too.
`output=` chooses one output of several: a name on a design (`"wake[3]"` for one value of a curve),
and an index on a model. A model needs `bounds=`, as a design takes them, wherever the box matters.
Inputs are independent, but for a design's `correlations`. One that has no distribution is uniform,
or on a log scale uniform in its logarithm. A design's `feasible` cuts the box down to the part that
it allows.
"""

from torchgradent.analysis.calibration import calibrate
from torchgradent.analysis.levels import exceedance, prob_above
from torchgradent.analysis.reliability import violation
from torchgradent.analysis.sobol import sensitivity

__all__ = ["calibrate", "exceedance", "prob_above", "sensitivity", "violation"]
