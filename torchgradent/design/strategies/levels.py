"""Find where some outputs cross their levels."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from torchgradent.acquisition.level import LevelEnt
from torchgradent.campaign.record import Record
from torchgradent.design.step import Step
from torchgradent.design.strategies.base import ByOutput, from_front, moments_over_domain
from torchgradent.design.strategies.cliffs import SeekCliffs
from torchgradent.space.units import gaussian_level
from torchgradent.surrogate.plateau import plateau_at

# The share of the domain that is taken to be in doubt at the edge of a plateau.
EDGE = 0.02


def plateau_edges(record: Record, name: str, level: float) -> dict[int, bool]:
    """Maps each value of an output that has a plateau at the level to whether a run has left it."""
    log = name in record.outputs.log
    Y = record.table([name]).log() if log else record.table([name])
    return {
        i: bool(y.max() > y.min())
        for i, y in enumerate(Y[~Y[:, 0].isnan()].T)
        if plateau_at(y, gaussian_level(level, log)) is not None
    }


class FindLevels(ByOutput):
    """Chooses runs by the entropy of which side of its level an output is on."""

    candidates = SeekCliffs.candidates

    def __init__(self, levels: Mapping[str, float], record: Record) -> None:
        self.thresholds = levels
        self.levels = {k: gaussian_level(v, k in record.outputs.log) for k, v in levels.items()}

    def odds(self, step: Step) -> Tensor:
        """Returns each column's mean probability of being on the wrong side of its level."""
        mean, variance = moments_over_domain(step, step.surrogate.on_features(log=False))
        odds = torch.zeros_like(mean[0])
        for name, level in self.levels.items():
            own = list(step.surrogate.columns[name])
            z = (mean[:, own] - level) / variance[:, own].sqrt()
            odds[own] = torch.special.ndtr(-z.abs()).nanmean(0).nan_to_num(0.0) + 1e-4 / len(own)
            for i, has_edge in plateau_edges(step.record, name, self.thresholds[name]).items():
                odds[own[i]] = EDGE * has_edge + 1e-9
        return odds

    def pick(self, step: Step, column: int, X: Tensor, pending: Tensor, count: int) -> list[int]:
        pending = step.space.features(pending).to(step.surrogate.device)
        level = self.levels[step.surrogate.name_of(column)]
        criterion = LevelEnt(step.surrogate.on_features(log=False), level, pending, column)
        return from_front(criterion, step, X, count)
