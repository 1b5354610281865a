"""The threshold `L` of the sharp region, when the user does not know it (Section 4.4)."""

from __future__ import annotations

import torch
from botorch.models.model import Model
from torch import Generator, Tensor

from torchgradent._checks import as_scale, check_choice, check_probability
from torchgradent.maths.distances import spread_indices
from torchgradent.models.base import emulator_of, gradient_posterior, rows_for

RULES = ("default", "paper")
LEAST_FRACTION = 0.05
# The default rule needs the steepest slope only roughly, and looks at this many of the candidates.
SAMPLE = 2048


def draw(generator: Generator | None) -> float:
    """Draws a uniform number from a generator on any device, or from torch's global one."""
    device = "cpu" if generator is None else generator.device
    return torch.rand((), generator=generator, dtype=torch.float64, device=device).item()


@torch.no_grad()
def estimate_threshold(
    model: Model,
    candidates: Tensor,
    *,
    scale: Tensor | None = None,
    rule: str = "default",
    previous: float | Tensor | None = None,
    delta: float = 0.75,
    generator: Generator | None = None,
    output: int | None = None,
) -> Tensor:
    """Estimate the threshold for one step of a design, as a scalar tensor.

    Args:
        model: A fitted `SingleTaskDeepGP`, `LinkedGP` or `SingleTaskGP`.
        candidates: `m x d` points that cover the domain.
        scale: `d` lengths that count as one unit of each input in the norm.
        rule: `"default"` draws the threshold between 5% and 100% of the steepest predicted
            slope, so that over a campaign lesser cliffs get their turn. `"paper"` takes the
            steepest slope among the candidates outside the previous step's sharp region.
        previous: For `"paper"`, the previous step's threshold. Without one, or if no candidate
            is outside its sharp region, all the candidates count.
        delta: For `"paper"`, the probability from which a candidate is inside that region.
        generator: The source of the default rule's draw. By default, torch's global one.
        output: The index of the output, if the model has several.

    Returns:
        The threshold: a slope, in units of Y per unit of X, or per `scale`.

    Raises:
        ValueError: If `previous` is given without the published rule.

    Example:
        >>> X = torch.rand(12, 2, dtype=torch.float64)
        >>> model = tg.SingleTaskDeepGP(X, (X.sum(-1) - 1).mul(9).tanh()).fit()
        >>> bool(tg.estimate_threshold(model, torch.rand(99, 2)) > 0)
        True
    """
    check_choice(rule, "rule", RULES)
    check_probability(delta, "delta")
    if previous is not None and rule != "paper":
        raise ValueError('Only the published rule uses `previous`. Pass `rule="paper"` with it.')
    emulator = emulator_of(model, output)
    X = rows_for(model, candidates, "candidates")
    if rule == "default":
        sample = X[spread_indices(len(X), SAMPLE, X.device)]
        steepest = (emulator.thinned().slope(sample) * as_scale(scale, X)).norm(dim=-1).max()
        return steepest * (LEAST_FRACTION + (1 - LEAST_FRACTION) * draw(generator))
    gradient = gradient_posterior(model, X, output=output)
    slopes = torch.linalg.vector_norm(gradient.mean * as_scale(scale, X), dim=-1)
    if previous is not None:
        outside = gradient.prob_norm_exceeds(previous, scale=scale) < delta
        slopes = slopes[outside] if outside.any() else slopes
    return slopes.max()
