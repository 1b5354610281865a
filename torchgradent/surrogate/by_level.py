"""Predictions at any level of a fidelity, and how the levels compare."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchgradent._values import Level
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.fidelities import campaign_at, fidelities_of, record_at
from torchgradent.posteriors.prediction import Prediction
from torchgradent.space.fidelities import Fidelities
from torchgradent.space.space import Space
from torchgradent.surrogate.agreement import LEAST
from torchgradent.surrogate.emulation import Emulation
from torchgradent.surrogate.failures import failure_map
from torchgradent.surrogate.fidelities import Joint, misleading_in


class Comparison(NamedTuple):
    """The predictions of one output over the box, at a cheap level and at the truth."""

    level: Level
    output: str
    values: np.ndarray
    truth: np.ndarray
    misleads: bool

    @property
    def correlation(self) -> float:
        first, second = (own - own.mean(0) for own in (self.values, self.truth))
        size = np.linalg.norm(first) * np.linalg.norm(second)
        return float((first * second).sum() / size) if size else 0.0

    @property
    def difference(self) -> float:
        """Root mean square, over the truth's range."""
        return float(np.mean((self.values - self.truth) ** 2) ** 0.5 / np.ptp(self.truth))


def comparisons(campaign: Campaign, emulation: Emulation) -> Iterator[Comparison]:
    """Wherever there are runs enough."""
    levels, (view, truth) = fidelities_of(campaign.record), emulation.of_truth(campaign)
    if len(view.record.successes) < LEAST or not truth.try_fit(view):
        return
    X, misleading = truth.domain_sample(view, 256), misleading_in(campaign.record)
    dear = predict(campaign, emulation, levels.rows_at(X, levels.truth))
    for code in levels.field.feature_codes:
        if len(record_at(campaign.record, code).successes) >= LEAST:
            for name, own in predict(campaign, emulation, levels.rows_at(X, code)).items():
                if name in dear and view.record.varies(name):
                    means, level = (own.mean, dear[name].mean), levels.field.value(code)
                    yield Comparison(level, name, *means, [code, name] in misleading)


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
    joint, names = emulation.fit(campaign), view.record.lengths
    if isinstance(joint, Joint) and all(joint.knows(code, name) for name in names):
        return {name: own for name, own in joint.predict(X).items() if name in names}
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
