"""Scores of a Gaussian prediction against the truth."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def crps(mean: Tensor, variance: Tensor, truth: Tensor) -> Tensor:
    """The continuous ranked probability score of each normal prediction."""
    sd = variance.clamp(min=1e-300).sqrt()
    z = (truth - mean) / sd
    density = (-0.5 * z**2).exp() / math.sqrt(2 * math.pi)
    return sd * (z * torch.erf(z / math.sqrt(2)) + 2 * density - 1 / math.sqrt(math.pi))


def coverage(mean: Tensor, variance: Tensor, truth: Tensor) -> float:
    """The share of the truth inside the 95% intervals."""
    return ((truth - mean) ** 2 <= 1.959964**2 * variance).double().mean().item()


def value_scores(mean, variance, truth, cliff=None) -> dict[str, float]:
    """NRMSEP, NCRPS and coverage, and the first two at the points that are marked as `cliff`."""
    mean, variance, truth = (torch.as_tensor(t).flatten().cpu() for t in (mean, variance, truth))
    squared, ranked = (mean - truth) ** 2, crps(mean, variance, truth)
    scores = {"coverage": coverage(mean, variance, truth)}
    for prefix, rows in {"": ..., "cliff_": cliff}.items():
        if rows is not None:
            error = squared[rows].mean().sqrt() / (truth.max() - truth.min())
            scores[f"{prefix}error"] = error.item()
            scores[f"{prefix}crps"] = (ranked[rows].mean() / truth.std()).item()
    return scores
