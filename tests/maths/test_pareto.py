import pytest
import torch

from torchgradent.maths.pareto import pareto_front


@pytest.mark.parametrize("levels", [2, 5, 10**6])
@pytest.mark.parametrize("seed", range(10))
def test_front_matches_brute_force(seed, levels):
    values = torch.randint(levels, (40, 2), generator=torch.Generator().manual_seed(seed)).double()
    pairs = values.tolist()
    expected = [
        not any(c >= a and d >= b and ([c, d] != [a, b] or j < i) for j, (c, d) in enumerate(pairs))
        for i, (a, b) in enumerate(pairs)
    ]
    assert pareto_front(*values.T).tolist() == expected


def test_front_of_one_point_or_of_underflowed_entropies():
    assert pareto_front(torch.zeros(1), torch.zeros(1)).tolist() == [True]
    front = pareto_front(torch.full((3,), -torch.inf), torch.tensor([1.0, 3.0, 2.0]))
    assert front.tolist() == [False, True, False]
