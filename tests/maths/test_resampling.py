import pytest
import torch
from scipy.stats import qmc

from torchgradent.maths.resampling import systematic


@pytest.mark.parametrize("count", [64, 256, 1024])
def test_draws_from_a_sobol_sequence_cover_its_box(count):
    U = torch.from_numpy(qmc.Sobol(3, seed=0).random(4096))
    rows, times = systematic(torch.ones(4096, dtype=torch.float64), count)
    shares = times.double() @ (U[rows] < 0.5).double() / count
    assert (shares - 0.5).abs().max() < 2 / count**0.5


def test_each_point_comes_as_often_as_its_weight_says_to_within_one():
    weights = torch.arange(50, dtype=torch.float64) % 7
    rows, times = systematic(weights, 400)
    counts = torch.zeros_like(weights).index_add(0, rows, times.double())
    assert (counts - 400 * weights / weights.sum()).abs().max() < 1
    assert not counts[weights == 0].any()
