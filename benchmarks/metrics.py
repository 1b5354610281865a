"""Scores of a Gaussian prediction against the truth."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from benchmarks.problems import TestSet


def crps(mean: Tensor, variance: Tensor, truth: Tensor) -> Tensor:
    """The continuous ranked probability score of each normal prediction."""
    sd = variance.clamp(min=1e-300).sqrt()
    z = (truth - mean) / sd
    density = (-0.5 * z**2).exp() / math.sqrt(2 * math.pi)
    return sd * (z * torch.erf(z / math.sqrt(2)) + 2 * density - 1 / math.sqrt(math.pi))


def coverage(mean: Tensor, variance: Tensor, truth: Tensor) -> float:
    """The share of the truth inside the 95% intervals."""
    return ((truth - mean) ** 2 <= 1.959964**2 * variance).double().mean().item()


def value_scores(mean: Tensor, variance: Tensor, test: TestSet) -> dict[str, float]:
    """NRMSEP and NCRPS, over the whole test set and on its cliff, and coverage."""
    mean, variance = mean.flatten().cpu(), variance.flatten().cpu()
    squared, ranked = (mean - test.y) ** 2, crps(mean, variance, test.y)
    spread, sd = test.y.max() - test.y.min(), test.y.std()
    return {
        "error": (squared.mean().sqrt() / spread).item(),
        "cliff_error": (squared[test.cliff].mean().sqrt() / spread).item(),
        "crps": (ranked.mean() / sd).item(),
        "cliff_crps": (ranked[test.cliff].mean() / sd).item(),
        "coverage": coverage(mean, variance, test.y),
    }
