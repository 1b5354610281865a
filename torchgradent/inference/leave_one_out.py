"""Leave-one-out predictions from the imputations that are already drawn."""

from __future__ import annotations

import torch
from torch import Tensor

from torchgradent.inference.hidden import Chains, HiddenPosterior, Problem
from torchgradent.maths.moments import mix
from torchgradent.maths.saturation import activation_slope


def leave_one_out(problem: Problem, chains: Chains) -> tuple[Tensor, Tensor]:
    """The mean and variance of each output given the others, noise included: `n` each.

    About an imputation `W0`, `y = g(W0) + D (W - W0)` with `D` the slopes of `g`. So
    `y + D W0` is Gaussian with covariance `K_g + D K_w D`, and the usual closed form leaves a
    run out of both layers at once. Only the point of linearisation has seen it.
    """
    target = HiddenPosterior(problem, chains)
    last, hidden = target.start, target.prior
    D = last.output_slopes(problem.y, problem.width) * activation_slope(chains.W, chains.switch)
    # A square root of the covariance, which is too ill-conditioned to be formed.
    hidden_roots = (D * hidden.variance.sqrt())[..., None] * hidden.root
    roots = torch.cat([last.root * last.variance.sqrt()[..., None], *hidden_roots.unbind(1)], -1)
    precision = torch.cholesky_inverse(torch.linalg.qr(roots.mT, mode="r").R, upper=True)
    variance = 1 / precision.diagonal(dim1=-2, dim2=-1)
    shifted = problem.y + (D * chains.W).sum(1)
    means = problem.y - variance * (precision @ shifted[..., None])[..., 0]
    mean, covariance = mix(means[..., None], variance[..., None, None])
    return mean[:, 0], covariance[:, 0, 0]
