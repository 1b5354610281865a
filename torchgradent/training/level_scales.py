"""A centre and a scale for each category of a choice, so that the categories can share a shape.

Two fluids may boil alike, and differ severalfold in density.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchgradent.inference.evidence import MaternGrid
from torchgradent.space.units import LevelScales

# Categories get their own scales if a stationary GP's evidence rises by this much for each one.
# Otherwise the chance differences between their samples would hide what they have in common.
NATS_PER_LEVEL = 1.0


def find_level_scales(
    features: Tensor, unit: Tensor, Y: Tensor, choices: Sequence[range], outputs: Sequence[range]
) -> LevelScales:
    """Finds a centre and a scale of the outputs for each category, wherever those help.

    `features` are the runs' features, and `unit` is the same in the unit cube.

    `choices` has the features of each choice, and `outputs` the columns of each output. Each
    output is scaled by at most one choice: the one that helps most.
    """
    found = LevelScales(*Y.new_zeros(2, features.shape[1], Y.shape[1]))
    for columns in map(list, outputs if choices else ()):
        rows = (~Y[:, columns[0]].isnan()).nonzero()[:300, 0]
        U = unit[rows]
        values = Y[rows][:, columns]
        best = _evidence(U, values, choices)
        for categories in map(list, choices):
            marks = features[rows][:, categories]
            counts = marks.sum(0)
            centres = marks.T @ values / counts[:, None]
            spreads = (marks.T @ (values - marks @ centres).square().mean(1) / counts).sqrt()
            if counts.min() < 3 or spreads.min() <= 1e-9 * values.abs().max():
                continue
            scaled = (values - marks @ centres) / (marks @ spreads)[:, None]
            evidence = (
                _evidence(U, scaled, choices) - (counts - 1 / len(categories)) @ spreads.log()
            )
            evidence = evidence - NATS_PER_LEVEL * len(categories)
            if evidence > best:
                best = evidence
                for field, rule in zip(found, (centres, spreads.log()[:, None]), strict=True):
                    field[:, columns] = 0.0
                    field[categories[0] : categories[-1] + 1, columns[0] : columns[-1] + 1] = rule
    return found


def _evidence(U: Tensor, Y: Tensor, choices: Sequence[range]) -> Tensor:
    """Returns the log density per column, under the best of a grid of Matern GPs.

    Their mean and variance are free.
    """
    lengths = U.new_tensor([[a, b] for a in (0.15, 0.4, 1.0, 2.5) for b in (0.5, 2.0, 8.0, 100.0)])
    is_category = U.new_zeros(U.shape[1], dtype=torch.long)
    is_category[[j for categories in choices for j in categories]] = 1
    stretch = math.sqrt(max(int((is_category == 0).sum()), 1) / 2)
    grid = MaternGrid(U, stretch * lengths[:, is_category])
    return grid.best_evidence(grid.whitened(Y - Y.mean(0)).square().mean((1, 2)), len(U) - 1)
