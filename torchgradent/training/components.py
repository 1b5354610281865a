"""Several outputs: which of them share a hidden layer, and what training needs of those."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchgradent.inference.layer import Layer
from torchgradent.maths.distances import spread_indices
from torchgradent.maths.moments import group_sums

# Outputs whose rough parts have this correlation share a cliff.
ALIKE = 0.8
# Past this many outputs, they are treated as possibly the values of a curve.
MANY = 12
# Each group costs a fit. So past twice `MANY` outputs, the most alike groups are joined until this
# many are left.
MAX_GROUPS = 6
# Training sees at most this many principal components. Prediction uses every output whole.
MAX_COMPONENTS = 24
# A moving front's first components are smooth in its position, and later ones wave ever faster.
# No one kernel suits them all, so those of a curve are modelled in bands that start here.
BANDS = (0, 1, 3, 8)
# Neighbours among many outputs may be the values of a curve, and need be only this alike.
NEIGHBOURLY = 0.3


class Components(NamedTuple):
    """The principal components of `n x m` outputs, which are about `scores @ loadings.T`."""

    scores: Tensor  # n x r, whose variances sum to `effective_outputs`
    loadings: Tensor  # m x r
    effective_outputs: float  # The number of independent outputs that would be as varied.


def principal_components(Y: Tensor, rescale: bool = True) -> Components:
    """Returns the principal components of centred outputs.

    A single output that is already standardised need not be rescaled.
    """
    if not (rescale and Y.any()):
        return Components(Y[:, :1], torch.ones_like(Y[:1].T), 1.0)
    U, sizes, V = torch.linalg.svd(Y, full_matrices=False)
    r = min(int((sizes > 1e-5 * sizes[0]).sum()), MAX_COMPONENTS)
    # A few outputs that share a cliff say no more about where it is than one does.
    effective_outputs = (
        round((sizes.sum() / sizes.norm()).item() ** 2, 2) if Y.shape[1] > MANY else 1.0
    )
    signs = U[:, :r].take_along_dim(U[:, :r].abs().argmax(0, keepdim=True), 0).sign()
    gain = math.sqrt(effective_outputs * len(Y)) / sizes.norm()
    return Components(
        gain * U[:, :r] * sizes[:r] * signs, V[:r].T * signs / gain, effective_outputs
    )


def find_curves(Y: Tensor) -> list[range]:
    """Finds long stretches of `n x m` raw outputs in which each differs little from the last."""
    if Y.shape[1] <= MANY or Y.isnan().any():
        return []
    ranges = Y.amax(0) - Y.amin(0)
    steps = Y.diff(dim=1).abs().mean(0)
    lesser = ranges[1:].minimum(ranges[:-1])
    breaks = steps > 0.15 * lesser + 0.02 * ranges.median()
    edges = [0, *(breaks.nonzero()[:, 0] + 1).tolist(), Y.shape[1]]
    return [range(a, b) for a, b in pairwise(edges) if b - a > MANY]


def bands_of(Y: Tensor) -> list[tuple[int, int]]:
    """Returns the `(start, stop)` of each band of components. A stop of 0 means all the rest."""
    rank = principal_components(Y).scores.shape[1]
    starts = [start for start in BANDS if start < rank]
    return list(zip(starts, [*starts[1:], 0], strict=True))


def band_basis(Y: Tensor, band: tuple[int, int]) -> Tensor:
    """Returns orthonormal columns that span the band's scores.

    For the last band, they span the scores of all the other bands instead.
    """
    start, stop = band
    U = torch.linalg.svd(Y, full_matrices=False).U
    basis = U[:, start:stop] if stop else U[:, :start]
    return torch.nn.functional.pad(basis, (0, (stop - start if stop else start) - basis.shape[1]))


def group_outputs(X: Tensor, Y: Tensor) -> list[int]:
    """Returns a label for each of `n x m` standardised outputs, shared by those with one cliff.

    A stationary GP's errors are largest at a cliff, so outputs that share one have nearly
    proportional errors. A chain of such pairs is one group, as the values of a curve are.
    """
    rows = spread_indices(len(X), 500, X.device)
    X = X[rows]
    Y = Y[rows]
    varies = Y.any(0)
    labels = torch.zeros_like(varies, dtype=torch.long)
    if varies.sum() < 2:
        return labels.tolist()
    theta = X.new_tensor([1.0, 1e-4, math.sqrt(X.shape[1] / 2), 1.0]).log()
    white = torch.linalg.solve_triangular(Layer(X, theta, True).cholesky, Y[:, varies], upper=False)
    white = torch.nn.functional.normalize(white, dim=0)
    likeness = (white.T @ white).abs()
    links = likeness > ALIKE
    if Y.shape[1] > MANY:
        links.diagonal(1).logical_or_(likeness.diagonal(1) > NEIGHBOURLY)
    count, found = connected_components(links.cpu().numpy(), directed=False)
    found = labels.new_tensor(found.tolist())
    if Y.shape[1] > 2 * MANY and count > MAX_GROUPS:
        found = _merged_groups(found, likeness)
    labels[varies] = found
    return labels.tolist()


def _merged_groups(labels: Tensor, likeness: Tensor) -> Tensor:
    """Keeps large groups that are unlike each other, and joins each other one to the most alike."""
    sizes = labels.bincount().to(likeness.dtype)
    totals = group_sums(likeness, labels, len(sizes))
    between = group_sums(totals.T, labels, len(sizes)).T
    between = (between / sizes.outer(sizes)).fill_diagonal_(1.0)
    kept = [int(sizes.argmax())]
    while len(kept) < MAX_GROUPS:
        kept.append(int((sizes * (1 - between[kept].amax(0))).argmax()))
    return between[kept].argmax(0)[labels]
