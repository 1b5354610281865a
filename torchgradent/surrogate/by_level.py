"""Predictions at points that may be of several levels of a fidelity."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.fidelities import campaign_at, fidelities_of, record_at
from torchgradent.posteriors.prediction import Prediction
from torchgradent.space.fidelities import Fidelities
from torchgradent.space.space import Space
from torchgradent.surrogate.emulation import Emulation
from torchgradent.surrogate.failures import failure_map
from torchgradent.surrogate.fidelities import Joint


def predict(campaign: Campaign, emulation: Emulation, X: Tensor) -> dict[str, Prediction]:
    """At `... x d` points, of the outputs that some run of each of their levels has."""
    if (levels := campaign.record.space.fidelities) is None:
        return emulation.fit(campaign).predict(X)
    groups = [*_groups(levels, X)]
    parts = [_at_level(campaign, emulation, code, X[rows]) for code, rows in groups]

    def merged(*pieces: np.ndarray) -> np.ndarray:
        whole = np.empty((*X.shape[:-1], *pieces[0].shape[1:]))
        for (_, rows), piece in zip(groups, pieces, strict=True):
            whole[rows.numpy()] = piece
        return whole

    return {
        name: Prediction(*map(merged, *(vars(part[name]).values() for part in parts)))
        for name in parts[0]
        if all(name in part for part in parts)
    }


def _at_level(
    campaign: Campaign, emulation: Emulation, code: float, X: Tensor
) -> dict[str, Prediction]:
    levels = fidelities_of(campaign.record)
    if code == levels.truth:
        view, truth = emulation.of_truth(campaign)
        return truth.fit(view).predict(levels.rows_without(X))
    if not (view := campaign_at(campaign, code)).record.successes:
        raise RuntimeError(
            f"There is no model of {levels.name} = {levels.field.value(code)!r} yet, because none "
            "of its runs has succeeded."
        )
    if isinstance(joint := emulation.fit(campaign), Joint) and code in joint.known_levels:
        return joint.predict(X)
    # The campaign's model has left this level out, so it gets one of its own.
    return Emulation(emulation.device).fit(view).predict(levels.rows_without(X))


def prob_failure(campaign: Campaign, X: Tensor) -> Tensor:
    """Each level is judged by its own runs, since one may fail where another works."""
    record, sharp = campaign.record, campaign.goal is not None
    if (levels := record.space.fidelities) is None:
        return failure_map(record, sharp)(X)
    chances = X.new_empty(X.shape[:-1])
    for code, rows in _groups(levels, X):
        chances[rows] = failure_map(record_at(record, code), sharp)(levels.rows_without(X[rows]))
    return chances


def of_truth(space: Space, X: Tensor) -> Tensor:
    """The points less their level, for a question that is only answered for the truth."""
    if (levels := space.fidelities) is None:
        return X
    if (X[..., levels.column] != levels.truth).any():
        raise ValueError(
            f"This is only known for the truth, {levels.name} = "
            f"{levels.field.value(levels.truth)!r}. Leave {levels.name!r} out of the points."
        )
    return levels.rows_without(X)


def _groups(levels: Fidelities, X: Tensor) -> Iterator[tuple[float, Tensor]]:
    codes = X[..., levels.column]
    return ((code, codes == code) for code in codes.unique().tolist() or [levels.truth])
