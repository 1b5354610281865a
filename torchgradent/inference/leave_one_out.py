"""Leave-one-out predictions from the imputations that are already drawn."""

from __future__ import annotations

import torch
from torch import Tensor

from torchgradent.inference.hidden import Chains, HiddenPosterior, Problem
from torchgradent.maths.moments import eye_like, mix
from torchgradent.maths.saturation import activation_slope
from torchgradent.maths.tiles import in_a_block


def leave_one_out(
    problem: Problem, chains: Chains, Y: Tensor, loadings: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns the mean and variance of `n x m` outputs given the other runs, noise included.

    The principal components, with their `m x r` loadings, go through both layers. What they leave
    of the outputs is too little to move the hidden layer, and goes through the last alone.
    """
    rest = Y - problem.Y @ loadings.T
    means = []
    variances = []
    size = problem.Y.numel() * len(Y) * problem.width
    for part in torch.arange(len(chains.W), device=Y.device).split(in_a_block(size, Y.device)):
        target = HiddenPosterior(problem, chains.take(part))
        errors, covariance = _through_both_layers(target)
        inverse = target.start.inverse
        weights = inverse @ rest
        precision = inverse.diagonal(dim1=1, dim2=2)[..., None]
        means.append(Y - errors @ loadings.T - weights / precision)
        spread = (rest * weights).mean(1, keepdim=True).clamp(min=0.0) / precision
        variances.append(spread + torch.einsum("snab,ma,mb->snm", covariance, loadings, loadings))
    # The means are clamped, since the tangent to a steep switch is unbounded where the switch
    # itself saturates.
    low, high = Y.aminmax(dim=0)
    mean = torch.cat(means).clamp(low - (high - low) / 4, high + (high - low) / 4)
    mean, variance = mix(mean[..., None], torch.cat(variances)[..., None, None])
    return mean[..., 0], variance[..., 0, 0]


def _through_both_layers(target: HiddenPosterior) -> tuple[Tensor, Tensor]:
    """Returns the components' leave-one-out errors, `s x n x r`, and their covariance at each run,
    `s x n x r x r`.

    About an imputation `W0`, `y = g(W0) + D (W - W0)` with `D` the slopes of `g`. So
    `y + D W0` is Gaussian with covariance `K_g + D K_w D`, and the usual closed form leaves a
    run out of both layers at once. Only the point of linearisation has seen it.
    """
    problem = target.problem
    chains = target.chains
    last = target.start
    hidden = target.prior
    n, r = problem.Y.shape
    s = len(chains.W)
    D = last.output_slopes(problem.Y, problem.width)
    D = D * activation_slope(chains.W, chains.switch)[:, None]
    shifted = problem.Y.T + (D * chains.W[:, None]).sum(2)
    # The components divide the last layer's variance between them, by their roughness.
    portions = (problem.Y * (last.inverse @ problem.Y)).sum(1).clamp(min=1e-300)
    scale = (
        last.variance * problem.effective_outputs * portions / portions.sum(1, keepdim=True)
    ).rsqrt()
    identity = torch.eye(n, dtype=D.dtype, device=D.device)
    whiten = torch.linalg.solve_triangular(last.cholesky, identity, upper=False)[:, None]
    whiten = whiten * scale[..., None, None]
    # Whitened, the covariance is `I + A A'`. Its inverse is `I - Q Q'`, with `Q` from a QR
    # decomposition, because the covariance is too ill-conditioned to be formed.
    factors = (D * hidden.variance.sqrt()[:, None])[..., None] * hidden.cholesky[:, None]
    A = (whiten @ factors.transpose(2, 3).flatten(3)).flatten(1, 2)
    prior = eye_like(A).expand(s, -1, -1)
    Q = torch.linalg.qr(torch.cat([A, prior], 1)).Q[:, : r * n]
    white = (whiten @ shifted[..., None]).flatten(1, 2)
    weights = whiten.mT @ (white - Q @ (Q.mT @ white)).view(s, r, n, 1)
    explained = (whiten.mT @ Q.view(s, r, n, -1)).transpose(1, 2)
    precision = torch.diag_embed(whiten.square().sum(2).mT) - explained @ explained.mT
    covariance = torch.linalg.inv(precision)
    return (covariance @ weights.transpose(1, 2))[..., 0], covariance
