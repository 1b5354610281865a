"""Whether the runs cover the domain well enough for an estimate of the error to mean anything."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchgradent.campaign.campaign import Campaign
from torchgradent.maths.distances import distance_to
from torchgradent.maths.random import derived_seed
from torchgradent.space.fields import Real
from torchgradent.space.units import feature_counts

# A sweep is at least `SWEEP` runs that lie within `IN_LINE` of one line.
SWEEP, IN_LINE = 5, 2e-3


def runs_cover_the_domain(campaign: Campaign, X: Tensor, initial: int) -> bool:
    """Whether the runs do as well as a starting design of `initial` points would. `X` is a sample
    of the domain, in the user's units."""
    record, space, X = campaign.record, campaign.record.space, X.unique(dim=0)
    generator = Generator("cpu").manual_seed(
        derived_seed(campaign.settings.seed, len(record.runs) + 1, 1)
    )
    X = X[torch.randperm(len(X), generator=generator, device="cpu")]
    kinds = zip(space.fields, feature_counts(space.fields), strict=True)
    real = X.new_tensor([type(f) is Real for f, count in kinds for _ in range(count)]).bool()
    start = max(initial, 3 * space.dim)
    return covers(space.to_unit(record.inputs("ok", "failed")), space.to_unit(X), real, start)


def covers(runs: Tensor, domain: Tensor, real: Tensor, start: int) -> bool:
    """Whether the runs do about as well as a starting design of `start` points would.

    Both are in the unit cube. `domain` is a sample of it, and `real` marks its continuous inputs.
    Sweeps along a few lines don't count: a model can fit them perfectly, and know nothing between.
    """
    if len(domain) <= 2 * start:
        return True
    for _ in range(int(real.sum()) if real.sum() > 1 else 0):
        runs = runs[~_longest_sweep(runs[:, real])]
    if len(runs) < start:
        return False
    # Along no direction may the runs be much less spread out than the domain is.
    values, vectors = torch.linalg.eigh(torch.atleast_2d(domain.T.cov()))
    white = (runs - domain.mean(0)) @ (vectors / values.sqrt())[:, values > 1e-9]
    if torch.linalg.eigvalsh(torch.atleast_2d(white.T.cov()))[0] < 0.1:
        return False
    samples = domain[: len(domain) // start * start].split(start)[:8]
    usual = torch.stack([_typical_gap(domain, sample) for sample in samples]).mean()
    return bool(_typical_gap(domain, runs) <= 1.05 * usual)


def _typical_gap(domain: Tensor, runs: Tensor) -> Tensor:
    return distance_to(domain, runs).pow(4).mean().pow(0.25)


def _longest_sweep(U: Tensor) -> Tensor:
    """Marks the runs on the fullest line through a run and its neighbour, if that is a sweep."""
    best = U.new_zeros(len(U), dtype=torch.bool)
    for anchor in U[:: len(U) // 200 + 1]:
        offsets = U - anchor
        lengths = offsets.norm(dim=-1)
        neighbour = lengths.masked_fill(lengths < IN_LINE, torch.inf).argmin()
        along = offsets @ offsets[neighbour] / lengths[neighbour]
        line = (lengths.square() - along.square()) < IN_LINE**2
        best = line if line.sum() > max(best.sum(), SWEEP - 1) else best
    return best
