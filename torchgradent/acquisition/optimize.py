"""Choosing runs from the Pareto front of entropy and uncertainty (Section 4.4)."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import torch
from botorch.exceptions import InputDataError, OptimizationWarning
from torch import Generator, Tensor

from torchgradent._checks import check_choice, check_count, to_float64
from torchgradent.acquisition.criterion import Entropy, optional_rows, remaining_fraction
from torchgradent.acquisition.objectives import Benefit, Variance
from torchgradent.acquisition.threshold import RULES, draw
from torchgradent.maths.moments import running_sums
from torchgradent.maths.pareto import pareto_front
from torchgradent.models.base import rows_for

# A point on the front is picked in proportion to this power of its benefit.
GREED = 8


@torch.no_grad()
def optimize_acqf_pareto(
    acq_function: Entropy,
    q: int,
    choices: Tensor,
    *,
    X_avoid: Tensor | None = None,
    inequality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
    rule: str = "default",
    generator: Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Pick `q` different rows of `choices`, each from the front with the earlier ones pending.

    Args:
        acq_function: A `GradEnt`. Its `X_pending` is allowed for.
        q: How many points to pick.
        choices: `m x d` candidates.
        X_avoid: `k x d` points that must not be picked.
        inequality_constraints: Tuples `(indices, coefficients, rhs)`, each of which requires
            `sum(X[indices] * coefficients) >= rhs`.
        rule: `"default"` trades the entropy against a run's benefit to the whole domain, for
            which the choices stand, and favours that end of the front. `"paper"` trades it
            against the variance, and picks uniformly.
        generator: The source of the picks. By default, torch's global one.

    Returns:
        The `q x d` points and their `q` entropies, or one as a scalar if `q` is 1, as
        `optimize_acqf_discrete` does.

    Raises:
        TypeError: If the acquisition function is no `GradEnt`.
        InputDataError: If none of the choices is allowed.

    Example:
        >>> X = torch.rand(12, 2, dtype=torch.float64)
        >>> model = tg.SingleTaskDeepGP(X, (X.sum(-1) - 1).mul(9).tanh()).fit()
        >>> picks, _ = tg.optimize_acqf_pareto(tg.GradEnt(model, 3.0), 2, torch.rand(99, 2))
        >>> picks.shape
        torch.Size([2, 2])
    """
    if not isinstance(acq_function, Entropy):
        raise TypeError(
            f"Expected a GradEnt, but got {type(acq_function).__name__}. Use BoTorch's "
            "`optimize_acqf_discrete` for other acquisition functions."
        )
    check_choice(rule, "rule", RULES)
    check_count(q, "q")
    model = acq_function.model
    X = rows_for(model, choices, "choices")
    source = choices if isinstance(choices, Tensor) and choices.shape == X.shape else X
    avoid = optional_rows(model, X_avoid, "X_avoid", like=X)
    rows, values = pareto_picks(acq_function, q, X, rule, generator, avoid, inequality_constraints)
    return source[rows.to(source.device)], values if q > 1 else values[0]


@torch.no_grad()
def pareto_picks(
    acq_function: Entropy,
    q: int,
    X: Tensor,
    rule: str,
    generator: Generator | None,
    avoid: Tensor,
    constraints: list[tuple[Tensor, Tensor, float]] | None = None,
    volumes: Tensor | None = None,
    noise_factors: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """Returns the indices of `q` picks among `m x d` candidates, and their entropies.

    The candidates stand for equal parts of the domain, unless their `volumes` are given.
    `noise_factors` is as for `Benefit`.
    """
    emulator = acq_function.emulator()
    pending = optional_rows(acq_function.model, acq_function.X_pending, "X_pending", like=X)
    rows = _allowed(X, torch.cat([pending, avoid]), constraints)
    if len(rows) < q:
        message = f"Asked for q={q} points, but only {len(rows)} of the choices are allowed."
        if len(rows) == 0:
            raise InputDataError(message)
        warnings.warn(message, OptimizationWarning, stacklevel=5)

    X = X[rows]
    count = min(q, len(rows))

    def risk(mean: Tensor, variance: Tensor) -> Tensor:
        return acq_function.risk(mean, variance) * (1.0 if volumes is None else volumes[rows])

    objective, greed = (
        (Variance(emulator, X, pending), 0)
        if rule == "paper"
        else (Benefit(emulator.thinned(), X, pending, count, risk, noise_factors), GREED)
    )
    X = X[objective.rows]
    rows = rows[objective.rows]
    log_entropy = acq_function.log_score(emulator, X)
    free = torch.ones_like(rows, dtype=torch.bool)
    picks = []
    values = []
    for _ in range(count):
        second, fraction = objective.evaluate()
        left = free.nonzero()[:, 0]
        pick = left[
            _from_front((log_entropy + fraction.log())[left], second[left], greed, generator)
        ]
        picks.append(rows[pick])
        values.append(
            log_entropy[pick].exp() * remaining_fraction(emulator, X[pick][None], pending)[0]
        )
        free[pick] = False
        pending = torch.cat([pending, X[pick][None]])
        objective.add_pending(pick)
    return torch.stack(picks), torch.stack(values)


def _from_front(first: Tensor, second: Tensor, greed: int, generator: Generator | None) -> Tensor:
    """Returns the index of a point on the Pareto front, drawn in proportion to
    `second ** greed`."""
    front = pareto_front(first, second).nonzero()[:, 0]
    odds = running_sums((second[front] / second[front].max()).nan_to_num(1.0).pow(greed))
    return front[torch.searchsorted(odds[:-1], draw(generator) * odds[-1], right=True)]


def _allowed(
    X: Tensor, avoid: Tensor, constraints: list[tuple[Tensor, Tensor, float]] | None
) -> Tensor:
    """Returns the indices of feasible rows that repeat no earlier row and none to avoid."""
    _, label = torch.cat([avoid, X]).unique(dim=0, return_inverse=True)
    position = torch.arange(len(label), device=X.device)
    first = position.scatter_reduce(0, label, position, "amin", include_self=False)
    allowed = (first[label] == position)[len(avoid) :]
    for indices, coefficients, rhs in constraints or []:
        allowed &= (X[:, indices] * to_float64(coefficients, X.device)).sum(-1) >= rhs
    return allowed.nonzero()[:, 0]
