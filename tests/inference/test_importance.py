"""Rare events and tempered sampling, on problems with known answers."""

import pytest
import torch
from scipy import stats

from torchgradent.inference.importance import adapted
from torchgradent.inference.tempering import tempered

EVENTS = {
    "a half space": (lambda Z: Z[:, 0] > 4.75, stats.norm.sf(4.75)),
    "unequal regions": (
        lambda Z: (Z[:, 0] > 4) | (Z[:, 0] < -4.3) | (Z[:, 1].abs() > 4.5),
        stats.norm.sf([4, 4.3, 4.5, 4.5]).sum(),
    ),
    "a thin slab": (lambda Z: (Z[:, 0] - 2).abs() < 0.02, 0.04 * stats.norm.pdf(2)),
}


@pytest.mark.parametrize("d", [2, 8, 40])
@pytest.mark.parametrize("name", EVENTS)
def test_a_rare_event(name, d):
    (event, truth), generator = EVENTS[name], torch.Generator().manual_seed(0)
    known = torch.zeros(0, d, dtype=torch.float64)
    proposal = adapted(lambda Z: event(Z).double().log(), known, 4096, generator)
    Z, log_ratios = proposal.draw(2**15, generator)
    terms = event(Z) * log_ratios.exp()
    error = terms.std() / len(terms) ** 0.5
    assert abs(terms.mean() - truth) < 3.5 * error
    # A slab in many dimensions is not found, and plain sampling would have 0.12 there.
    assert error < truth * (0.3 if d > 8 else 0.15 if "slab" in name else 0.07)


def test_a_thin_ring_under_a_normal_prior():
    """On the circle of radius 1 about `(1, 0)`, the angle has von Mises's distribution."""
    centre = torch.tensor([1.0, 0.0])
    Z, _ = tempered(
        lambda Z: -(((Z - centre).norm(dim=-1) - 1) / 0.003).square() / 2,
        2,
        1024,
        torch.Generator().manual_seed(0),
    )
    x, y = (centre - Z).T
    assert stats.kstest(y.atan2(x).numpy(), stats.vonmises(1.0).cdf).statistic < 0.1
    assert x.hypot(y).std().item() == pytest.approx(0.003, rel=0.2)
