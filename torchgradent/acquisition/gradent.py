"""GradEnt: the entropy of whether a point lies in the sharp region (Section 4.3)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor
from torch.special import log_ndtr

from torchgradent._checks import as_float64, as_scale, as_threshold, check_choice, shape_of
from torchgradent.acquisition.criterion import Entropy
from torchgradent.acquisition.threshold import estimate_threshold
from torchgradent.emulators.base import Emulator
from torchgradent.maths.moments import Spread
from torchgradent.maths.norm_tails import log_entropy
from torchgradent.models.base import emulator_of, whole_emulator
from torchgradent.posteriors.gradient import TAILS, GradientPosterior


class GradEnt(Entropy):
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
        outcome_constraints: `A`, `k x m`, and `b`, `k x 1`, as Ax gives them. The entropy is
            multiplied by the probability of each row of `A y <= b`.

    Raises:
        ValueError: If the threshold is not one number, at least 0, or a shape is wrong.

    Example:
        >>> X = torch.rand(12, 2, dtype=torch.float64)
        >>> model = tg.SingleTaskDeepGP(X, (X.sum(-1) - 1).mul(9).tanh()).fit()
        >>> tg.GradEnt(model, threshold=3.0)(torch.rand(7, 1, 2)).shape
        torch.Size([7])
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
        outcome_constraints: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        super().__init__(model, X_pending, output=output)
        check_choice(method, "method", TAILS)
        width = self.emulator().width
        slope = as_threshold(threshold, width.device)
        if slope.numel() != 1:
            raise ValueError(f"Expected `threshold` to be one number, but got {shape_of(slope)}.")
        self.method = method
        self.register_buffer("threshold", slope.reshape(()))
        self.register_buffer("scale", as_scale(scale, width))
        if outcome_constraints is not None:
            A, b = (as_float64(t, "outcome_constraints", width.device) for t in outcome_constraints)
            if A.shape != (b.numel(), model.num_outputs):
                raise ValueError(
                    f"Expected `outcome_constraints` of shapes k x {model.num_outputs} and k x 1, "
                    f"but got {shape_of(A)} and {shape_of(b)}."
                )
            self.register_buffer("limits", torch.cat([A, b.view(-1, 1)], 1))

    def log_score(self, emulator: Emulator, X: Tensor) -> Tensor:
        spread = Spread.DIAGONAL if self.method == "isotropic" else Spread.LINEARISED
        gradient = GradientPosterior(*emulator.gradient(X, spread))
        value = log_entropy(gradient.log_norm_tails(self.threshold, self.method, scale=self.scale))
        limits = getattr(self, "limits", None)
        if limits is None:
            return value
        A = limits[:, :-1]
        b = limits[:, -1]
        mean, variance = whole_emulator(self.model).moments(X)
        return value + log_ndtr((b - mean @ A.T) / (variance @ A.square().T).sqrt()).sum(-1)


@acqf_input_constructor(GradEnt)
def _construct_inputs(
    model: Model,
    bounds: list[tuple[float, float]] | None = None,
    X_pending: Tensor | None = None,
    objective: Callable[[Tensor], Tensor] | None = None,
    posterior_transform: Any = None,
    constraints_tuple: tuple[Tensor, Tensor] | None = None,
    threshold: float | Tensor | None = None,
    scale: Tensor | None = None,
    method: str = "isotropic",
    output: int | None = None,
) -> dict[str, Any]:
    """Builds the arguments of `GradEnt` for Ax.

    A threshold that is not given is estimated, in the unit cube of the bounds.
    """
    if output is None and model.num_outputs > 1:
        output = _output_of(model, objective or getattr(posterior_transform, "evaluate", None))
    if threshold is None:
        candidates = emulator_of(model, output).train_X
        if bounds is not None:
            box = bounds if isinstance(bounds, Tensor) else candidates.new_tensor(bounds).T
            candidates = draw_sobol_samples(box.to(candidates), n=512, q=1)[:, 0]
            if scale is None:
                scale = torch.where(box[1] > box[0], box[1] - box[0], 1.0)
        threshold = estimate_threshold(model, candidates, scale=scale, output=output)
    return {
        "model": model,
        "threshold": threshold,
        "scale": scale,
        "method": method,
        "X_pending": X_pending,
        "output": output,
        "outcome_constraints": constraints_tuple,
    }


def _output_of(model: Model, objective: Callable[[Tensor], Tensor] | None) -> int:
    """Returns the index of the one output that an objective depends on."""
    outputs = whole_emulator(model).noise.new_ones(model.num_outputs).diag()
    used = outputs if objective is None else objective(outputs) - objective(0 * outputs)
    found = used.reshape(len(outputs), -1).any(-1).nonzero()
    if len(found) != 1:
        raise UnsupportedError(
            f"GradEnt maps the cliffs of one output, but the objective has {len(found)}. Choose "
            "one with `output`, or use SequentialDesign, which serves several."
        )
    return int(found)
