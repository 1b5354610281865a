"""GradEnt: the entropy of whether a point lies in the sharp region (Section 4.3)."""

from __future__ import annotations

from typing import Any

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.models.model import Model
from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor

from torchgradent._checks import as_scale, as_threshold, check_choice, shape_of
from torchgradent.acquisition.criterion import Criterion
from torchgradent.acquisition.threshold import estimate_threshold
from torchgradent.maths.norm_tails import log_entropy
from torchgradent.models.base import emulator_of
from torchgradent.models.emulator import Emulator
from torchgradent.posteriors.gradient import TAILS, GradientPosterior


class GradEnt(Criterion):
    """The entropy, in nats, of whether the norm of the gradient is at least `threshold`.

    On its own it clusters along the edge of the sharp region. `optimize_acqf_pareto` trades it
    against a second objective.

    Args:
        model: A fitted `SingleTaskDeepGP`, `LinkedGP` or `SingleTaskGP`.
        threshold: The paper's `L`, known or from `estimate_threshold`.
        scale: `d` lengths that count as one unit of each input in the norm.
        method: `"isotropic"` or `"exact"`, as in `GradientPosterior.prob_norm_exceeds`.
        X_pending: `k x d` points that are being run. The entropy is multiplied by the share of
            the variance that they will leave.
        output: The index of the output, if the model has several.
    """

    threshold: Tensor
    scale: Tensor

    def __init__(
        self,
        model: Model,
        threshold: float | Tensor,
        *,
        scale: Tensor | None = None,
        method: str = "isotropic",
        X_pending: Tensor | None = None,
        output: int | None = None,
    ) -> None:
        super().__init__(model, X_pending, output=output)
        check_choice(method, "method", TAILS)
        width = self.emulator().width
        level = as_threshold(threshold, width.device)
        if level.numel() != 1:
            raise ValueError(f"Expected `threshold` to be one number, but got {shape_of(level)}.")
        self.method = method
        self.register_buffer("threshold", level.reshape(()))
        self.register_buffer("scale", as_scale(scale, width))

    def log_score(self, emulator: Emulator, X: Tensor) -> Tensor:
        """The log entropy, which still ranks points where the entropy underflows to zero."""
        gradient = GradientPosterior(*emulator.gradient(X))
        return log_entropy(gradient.log_norm_tails(self.threshold, self.method, scale=self.scale))

    def score(self, emulator: Emulator, X: Tensor) -> Tensor:
        return self.log_score(emulator, X).exp()


@acqf_input_constructor(GradEnt)
def _construct_inputs(
    model: Model,
    bounds: list[tuple[float, float]] | None = None,
    X_pending: Tensor | None = None,
    threshold: float | Tensor | None = None,
    scale: Tensor | None = None,
    method: str = "isotropic",
) -> dict[str, Any]:
    """For Ax. A threshold that is not given is estimated, in the unit cube of the bounds."""
    if threshold is None:
        candidates = emulator_of(model).train_X
        if bounds is not None:
            box = bounds if isinstance(bounds, Tensor) else candidates.new_tensor(bounds).T
            candidates = draw_sobol_samples(box.to(candidates), n=512, q=1)[:, 0]
            if scale is None:
                scale = torch.where(box[1] > box[0], box[1] - box[0], 1.0)
        threshold = estimate_threshold(model, candidates, scale=scale)
    return {
        "model": model,
        "threshold": threshold,
        "scale": scale,
        "method": method,
        "X_pending": X_pending,
    }
