"""Which points to run next, and whether to stop."""

from __future__ import annotations

import math
from typing import Any

from torchgradent._limits import check_runs
from torchgradent._threads import one_thread
from torchgradent.campaign.ledger import Ledger
from torchgradent.campaign.record import Run
from torchgradent.design.allocation import Allocation
from torchgradent.design.coverage import runs_cover_the_domain
from torchgradent.design.domain import Received
from torchgradent.design.strategies.criteria import MakeCriterion, UsersOwn
from torchgradent.surrogate.fitted import FittedCampaign


class OverBudget(Exception):
    """The next run costs more than is left."""


@one_thread()
def propose(
    ledger: Ledger,
    fitted: FittedCampaign,
    own: MakeCriterion | None,
    q: int,
    received: Received = None,
    most: float = math.inf,
) -> tuple[Run, ...]:
    """Adds `q` pending runs to the ledger, with the model state behind them, and returns them.

    It raises `OverBudget` if they cost more than `most`. `own` is the user's criterion, if they
    have one, and `received` is as for a `Domain`.
    """
    campaign = fitted.whole
    check_runs(len(campaign.record.runs) + q)
    if campaign.settings.strategy == "custom" and own is None:
        raise ValueError("This campaign has its own `strategy` function. Pass it again.")
    if not fitted.knows_feasible:
        raise ValueError("This campaign has its own `feasible` function. Pass it again.")
    strategy = fitted.question.strategy(fitted) if own is None else UsersOwn(own)
    points, used_the_model = Allocation(fitted, strategy, received).next_runs(q)
    if fitted.fidelities.cost(points) > most:
        raise OverBudget
    learned: dict[str, Any] = {}
    if used_the_model:
        learned = {"model_state": fitted.whole_model.state, "latest_state": None}
        learned["last_threshold"] = strategy.threshold
        if campaign.error_is_due:
            learned["errors"] = campaign.errors_with(fitted.errors)
    return ledger.propose(campaign.record.space.rows(points), learned, campaign.record)


def has_reached(fitted: FittedCampaign, target_error: float | None) -> bool:
    """Whether the estimated error is within `target_error`, with enough runs to believe it."""
    if target_error is None:
        return False
    record = fitted.record
    initial = fitted.campaign.settings.initial(record.space)
    start = fitted.starting_sizes()[-1]
    if len(fitted.whole.record.successes) < 2 * initial:
        return False
    if len(record.successes) < 2 * start or not record.informative:
        return False
    if len(record.lengths) < len(record.outputs.names) or not fitted.can_be_fitted():
        return False
    if max(fitted.errors[name] for name in record.served) > target_error:
        return False
    return runs_cover_the_domain(fitted.campaign, fitted.domain_sample(1024), start)
