"""Expectations of the squared-exponential kernel at a Gaussian input: the paper's I and J.

Everything is in lengthscales. The input has independent coordinates with means `mean`
(`... x m x k`). The first `p` have variances `v` (`... x m x p`) and the rest are known
exactly. `Z` (`... x n x k`) holds the training inputs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchgradent.maths.kernels import differences, safe_exp


def kernel_mean(mean: Tensor, v: Tensor, Z: Tensor) -> Tensor:
    """Returns the paper's I: `... x m x n`.

    `I_i = E k(w, z_i) = prod (1 + v)^(-1/2) exp(-(z_i - mean)^2 / (2 + 2 v))`.
    """
    mean = mean.mT  # As in `exponents`, the coordinates are laid along the dimension before last.
    v = torch.nn.functional.pad(v.mT, (0, 0, 0, mean.shape[-2] - v.shape[-1]))
    precision = 1 / (1 + v)
    constant = (precision * mean.square() + v.log1p()).sum(-2, keepdim=True)
    left = torch.cat([precision * mean, precision / -2, constant / -2], -2)
    return safe_exp(left.mT @ torch.cat([Z, Z.square(), torch.ones_like(Z[..., :1])], -1).mT)


def gaps(mean: Tensor, Z: Tensor, p: int) -> Tensor:
    """Returns `z_i - mean` along the first `p` coordinates: `... x m x p x n`."""
    return Z.mT[..., None, :p, :].contiguous() - mean[..., :p, None].contiguous()


def kernel_excess(mean: Tensor, v: Tensor, Z: Tensor) -> Tensor:
    """Returns `J_ij / (I_i I_j) - 1`, where `J_ij = E k(w, z_i) k(w, z_j)`: `... x m x n x n`.

    J enters the variance through `J - I I'`, times a matrix as large as one over the nugget.
    Subtracting the two loses every digit; this ratio is accurate however small it is.
    """
    a = gaps(mean, Z, v.shape[-1])
    v = v[..., None]
    bend = v.square() / (1 + 2 * v)
    own = (bend.log1p() / 4 - bend / (2 + 2 * v) * a.square()).sum(-2, keepdim=True)
    one = torch.ones_like(own)
    log_ratio = torch.cat([v / (1 + 2 * v) * a, own, one], -2).mT @ torch.cat([a, one, own], -2)
    # Beyond this, J itself is below exp(-40), and the ratio could overflow.
    return log_ratio.clamp(max=40.0).expm1()


def kernel_pair_mean(mean1: Tensor, mean2: Tensor, spread: Tensor) -> Tensor:
    """Returns `E k(w, w')` between two sets of points: `... x q x r`.

    `spread` holds the `p x ... x q x r` variances of `w - w'`.
    """
    exponent = torch.zeros_like(spread[0])
    for j, gap in enumerate(differences(mean1, mean2)):
        if j < len(spread):
            exponent.add_(spread[j].log1p()).addcdiv_(gap.square(), 1 + spread[j])
        else:
            exponent.addcmul_(gap, gap)
    return safe_exp(exponent / -2)


def multi_indices(p: int, order: int) -> list[tuple[int, ...]]:
    """Returns degrees along `p` coordinates with a total of at most `order`, the lowest first."""
    return [
        tuple(picks.count(j) for j in range(p))
        for total in range(order + 1)
        for picks in combinations_with_replacement(range(p), total)
    ]


def lowered(index: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """Returns the first coordinate that has a degree, and the index with that degree one lower."""
    j = next(j for j, k in enumerate(index) if k)
    return j, (*index[:j], index[j] - 1, *index[j + 1 :])


def hermite_terms(
    mean: Tensor, v: Tensor, Z: Tensor, order: int
) -> Iterator[tuple[tuple[int, ...], Tensor]]:
    """Yields the terms of `J = sum_k c_k c_k'`, each as its multi-index and `c_k`: `... x m x n`.

    `c_k = sd^k / sqrt(k!) * d^k I / d mean^k` is the coefficient of the `k`-th orthonormal
    Hermite polynomial in `k(w, z_i)`, and `c_0` is I.
    """
    p = v.shape[-1]
    first = gaps(mean, Z, p).mul_((v.sqrt() / (1 + v))[..., None]).unbind(-2)
    shrink = (v / (1 + v))[..., None].unbind(-2)
    terms = {}
    for index in multi_indices(p, order):
        if not any(index):
            terms[index] = kernel_mean(mean, v, Z)
        else:
            j, lower = lowered(index)
            term = first[j] * terms[lower]
            if (k := index[j]) > 1:
                earlier = terms[lowered(lower)[1]]
                term = torch.addcmul(term, shrink[j], earlier, value=-math.sqrt(k - 1))
                term = term.div_(math.sqrt(k))
            terms[index] = term
        yield index, terms[index]


def hermite_remainder(v: Tensor, order: int) -> Tensor:
    """Returns the share of the prior variance that lies in terms beyond `order`: `... x m`."""
    ratio = (v / (2 + 4 * v)).unbind(-1)
    # The share in degree k along one coordinate is C(2k, k) ratio^k / sqrt(1 + 2 v). Entry j of
    # `sums` is the sum up to a total degree of j, over the coordinates so far, by Horner's rule.
    sums = [torch.ones_like(ratio[0])] * (order + 1)
    for r in ratio:
        totals = []
        for degree in range(order + 1) if r is not ratio[-1] else [order]:
            total = sums[0] * math.comb(2 * degree, degree)
            for k in reversed(range(degree)):
                total = torch.add(total * r, sums[degree - k], alpha=math.comb(2 * k, k))
            totals.append(total)
        sums = totals
    kept = sums[-1]
    return 1 - kept * (1 + 2 * v).prod(-1).rsqrt()
