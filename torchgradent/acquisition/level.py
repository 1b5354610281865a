"""A criterion for a level set: the entropy of which side of a threshold the output is on."""

from __future__ import annotations

from botorch.models.model import Model
from torch import Tensor
from torch.special import log_ndtr

from torchgradent.acquisition.criterion import Entropy
from torchgradent.emulators.base import Emulator
from torchgradent.maths.norm_tails import LogTails, log_entropy


class LevelEnt(Entropy):
    """The entropy of whether the output is above the threshold `level`.

    The second objective of its front is the share of the misclassified points that a run corrects.
    """

    def __init__(self, model: Model, level: float, X_pending: Tensor, output: int) -> None:
        super().__init__(model, X_pending, output=output)
        self.level = level

    def _standardised(self, mean: Tensor, variance: Tensor) -> Tensor:
        return (mean - self.level) * variance.clamp(min=1e-300).rsqrt()

    def log_score(self, emulator: Emulator, X: Tensor) -> Tensor:
        z = self._standardised(*emulator.value(X))
        return log_entropy(LogTails(log_ndtr(z), log_ndtr(-z)))

    def risk(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Returns the relative chance that each point is on the other side of the threshold.

        The error bars are widened by half, in case they are too narrow.
        """
        log_chance = log_ndtr(-self._standardised(mean, variance).abs() / 1.5)
        return (log_chance - log_chance.max()).exp()
