"""The gradient of the linked GP (Section 3).

`g`, `mean` and `v` are as in `linked`. `slopes` holds the moments of the gradient of `g`'s
inputs, in lengthscales: `mean` is `s x m x k x d`, and for the `p` uncertain inputs
`variance_gradient` is `s x m x p x d` and `covariance` is `s x m x p x d x d`.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgradent.maths.conditioned import ConditionedGP
from torchgradent.maths.expectations import gaps, kernel_excess, kernel_mean
from torchgradent.maths.moments import Slopes, eye_like, outer


def gradient_mean(g: ConditionedGP, mean: Tensor, v: Tensor, slopes: Slopes) -> Tensor:
    """Returns the gradient of the predictive mean (Lemma 3.1): `s x m x d`.

    The mean depends on the inputs through `mean` and `v`.
    """
    p = v.shape[-1]
    k = mean.shape[-1]

    def sums(g: ConditionedGP, mean: Tensor, v: Tensor) -> list[Tensor]:
        powers = torch.cat([torch.ones_like(g.weights), g.Z, g.Z[..., :p].square()], -1)
        return [kernel_mean(mean, v, g.Z) @ (g.weights * powers)]

    total, first, second = g.tiled(sums, mean, v)[0].split([1, k, p], -1)
    pull = first - mean * total
    spread = second - mean[..., :p] * (first + pull)[..., :p]
    by_mean = pull / (1 + torch.nn.functional.pad(v, (0, k - p)))
    by_variance = (spread / (1 + v) - total) / (2 + 2 * v)
    through_mean = (by_mean[..., None] * slopes.mean).sum(-2)
    return through_mean + (by_variance[..., None] * slopes.variance_gradient).sum(-2)


def linearised_covariance(g: ConditionedGP, mean: Tensor, v: Tensor, slopes: Slopes) -> Tensor:
    """Returns the gradient's covariance by Equation 3.2: `s x m x d x d`.

    It takes the gradient of `g` at the mean of its input. It is a diagonal if the inputs' is.
    """
    p = v.shape[-1]
    # The slopes along each uncertain input come first, and then those along the model's inputs.
    own = eye_like(mean)[:p].expand(*v.shape, -1)
    is_diagonal = slopes.covariance.shape[-1] == 1
    means, covariance = g.slopes_along(mean, torch.cat([own, slopes.mean.mT], -2), is_diagonal)
    variances = covariance[..., 0] if is_diagonal else covariance.diagonal(dim1=-2, dim2=-1)
    power = (means.square() + variances)[..., :p, None, None]
    return (power * slopes.covariance).sum(-3) + covariance[..., p:, p * (not is_diagonal) :]


def exact_covariance(g: ConditionedGP, mean: Tensor, v: Tensor, slopes: Slopes) -> Tensor:
    """Returns the gradient's covariance with nothing linearised: `s x m x d x d`.

    The cost is `n^2 d^2` operations for each point.

    This is the linked variance with `grad I` for I and `E[grad k_i grad k_j']` for J. Given that
    an input is `e` above its mean, its gradient has mean `m + beta e`, so `grad k_i` is `k_i`
    times a quadratic in `e`; and weighted by `k_i`, or by `k_i k_j`, `e` is still Gaussian. As
    in `kernel_excess`, only small differences from `grad I_i grad I_j'` meet `R^-1`.
    """
    p = v.shape[-1]
    I = kernel_mean(mean, v, g.Z)
    a = gaps(mean, g.Z, mean.shape[-1])
    excess = kernel_excess(mean, v, g.Z)
    weight = g.pair_weights[:, None] * outer(I)
    weight_of_J = weight * (1 + excess)

    def contract(weights: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """Returns `sum_ij weights_ij left_ij right_ji'`."""
        return torch.einsum("smija,smjib->smab", weights[..., None] * left, right)

    # `single` and `paired` are what the inputs' uncertainty adds to grad log k_i, weighted by k_i
    # alone and by k_i k_j.
    single = paired = covariance = v.new_zeros(())
    for j in range(p):
        v_j, a_j = v[..., j, None, None, None], a[..., j, :, None, None]
        m = slopes.mean[..., j, None, None, :]
        beta = slopes.variance_gradient[..., j, None, None, :] / (2 * v_j)
        s = v_j / (1 + v_j)
        single = single + ((a_j - s * a_j) * s * a_j - s) * beta - s * a_j * m
        s = v_j / (1 + 2 * v_j)
        e = s * (a_j + a_j.transpose(-3, -2))
        u = a_j - e
        paired = paired + (u * e - s) * beta - e * m
        linear = (u - e) * beta - m
        along = outer(beta[..., 0, 0, :])
        across = slopes.covariance[:, :, j] - v_j[..., 0] * along
        power = (weight_of_J * (u * u.transpose(-3, -2) + s)[..., 0]).sum((-2, -1), keepdim=True)
        covariance = (
            covariance
            + s[..., 0] * contract(weight_of_J, linear, linear)
            + 2 * s[..., 0].square() * weight_of_J.sum((-2, -1), keepdim=True) * along
            + power * across
        )

    plain = (a.mT @ slopes.mean)[..., None, :]
    alone = plain + single
    together = plain + paired
    shift = paired - single
    covariance = (
        covariance
        + contract(weight * excess, together, together)
        + contract(weight, shift, together)
        + contract(weight, alone, shift)
    )
    grad_I = (I[..., None] * alone[..., 0, :]).mT
    white = g.whiten(grad_I.flatten(1, 2)).reshape(grad_I.shape)
    prior = slopes.mean.mT @ slopes.mean + slopes.covariance.sum(-3)
    covariance = covariance + g.variance[..., None, None] * (prior - white @ white.mT)
    return (covariance + covariance.mT) / 2
