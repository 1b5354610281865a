"""A layer of GP nodes as inference sees it: a prior, and a likelihood with its derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgradent.maths.kernels import correlation_and_decay, exponents, matern52

# A node's hyperparameters are one vector of logarithms, `theta`: these two, then the
# lengthscales (one, or one per input), then the roughness if the kernel has one.
VARIANCE, NUGGET, LENGTHSCALES = 0, 1, 2


@dataclass(frozen=True)
class Prior:
    """Independent normals on `theta`, cut off at `low` and `high`. Equal limits fix an entry."""

    centre: Tensor
    spread: Tensor
    low: Tensor
    high: Tensor
    rough: bool

    def log_density(self, theta: Tensor) -> Tensor:
        return -((theta - self.centre) / self.spread).square().sum(-1) / 2

    def clip(self, theta: Tensor) -> Tensor:
        return theta.minimum(self.high).maximum(self.low)


class Layer:
    """A batch of zero-mean GPs with covariance `variance * R` at their training inputs.

    Args:
        X: `... x n x d` inputs.
        theta: `... x k` log hyperparameters.
        rough: Whether `theta` ends with a roughness.
        noise: `n` known noise variances, beside the nugget.
    """

    def __init__(
        self, X: Tensor, theta: Tensor, rough: bool = False, noise: Tensor | None = None
    ) -> None:
        values = theta.exp()
        self.variance, self.nugget = values[..., VARIANCE, None], values[..., NUGGET, None]
        self.roughness = values[..., -1] if rough else None
        self.lengthscale = values[..., None, LENGTHSCALES : -1 if rough else None]
        self.Z = X / self.lengthscale
        self.e = exponents(self.Z, self.Z)
        self.k, self.decay = correlation_and_decay(self.e, self.roughness)
        R = self.k.clone()
        R.diagonal(dim1=-2, dim2=-1).add_(
            self.nugget if noise is None else self.nugget + noise / self.variance
        )
        upper, self.failed = torch.linalg.cholesky_ex(R, upper=True)  # The faster triangle.
        self.root = upper.mT

    @cached_property
    def inverse(self) -> Tensor:
        """`R^-1`. It is meaningless where the factorisation `failed`."""
        upper, n = self.root.mT, self.root.shape[-1]
        if n > 200:
            upper.diagonal(dim1=-2, dim2=-1).masked_fill_(self.failed[..., None] > 0, 1.0)
            return torch.cholesky_inverse(upper, upper=True).mT  # The contiguous view.
        # Twice the arithmetic, but small matrices go faster through a batched product.
        identity = torch.eye(n, dtype=upper.dtype, device=upper.device)
        half = torch.linalg.solve_triangular(upper, identity, upper=True, left=False)
        return half @ half.mT

    def log_density(self, y: Tensor) -> Tensor:
        """`log p(y)` for `... x n` outputs, up to a constant: `...`."""
        white = torch.linalg.solve_triangular(self.root, y[..., None], upper=False)[..., 0]
        scales = self.root.diagonal(dim1=-2, dim2=-1).square() * self.variance
        value = -(white.square() / self.variance + scales.log()).sum(-1) / 2
        return value.masked_fill(self.failed > 0, -torch.inf)

    def weights(self, y: Tensor) -> Tensor:
        """`R^-1 y / sqrt(variance)`, as `... x n x 1`."""
        return ((y * self.variance.rsqrt())[..., None, :] @ self.inverse).mT

    def _sensitivity(self, a: Tensor) -> Tensor:
        """Twice the derivative of the log density in `R`, from the `weights`."""
        return (a * a.mT).sub_(self.inverse)

    def _pull(self, sensitivity: Tensor) -> Tensor:
        """The derivative of the log density in `Z`."""
        springs = sensitivity * self.decay
        return springs @ self.Z - self.Z * springs.sum(-1, keepdim=True)

    def input_gradient(self, y: Tensor) -> Tensor:
        """The derivative of the log density in the inputs: `... x n x d`."""
        return self._pull(self._sensitivity(self.weights(y))) / self.lengthscale

    def output_slopes(self, y: Tensor, p: int) -> Tensor:
        """The posterior mean's slopes along the first `p` inputs, at the runs: `... x p x n`."""
        a = self.weights(y) * self.variance.sqrt()[..., None]
        slopes = self.decay @ (self.Z * a) - self.Z * (self.decay @ a)
        return (slopes / self.lengthscale)[..., :p].mT

    def input_information(self, y: Tensor, p: int) -> Tensor:
        """Gauss-Newton curvature in the first `p` inputs: `... x pn x pn`, input by input.

        Moving input `i` changes output `i` by the slope there, so the curvature is the
        posterior second moment of the slopes, times `R^-1`. Squared-exponential kernel only.
        """
        Z, n = self.Z[..., :p].mT.contiguous(), y.shape[-1]
        gaps = Z[..., None, :] - Z[..., None]
        cross = gaps * self.k[..., None, :, :]  # Of each slope with each value: ... x p x n x n.
        stacked = cross.flatten(-3, -2)
        slopes = stacked @ self.weights(y)
        white = torch.linalg.solve_triangular(self.root, stacked.mT, upper=False)
        # The slopes' covariance is their prior's less what the runs explain. All is in place,
        # because these are the largest tensors of a fit.
        moment = (white.mT @ white).neg_()
        blocks = moment.addcmul_(slopes, slopes.mT).unflatten(-1, (p, n)).unflatten(-3, (p, n))
        blocks.addcmul_(cross[..., None, :], gaps.transpose(-3, -2)[..., None, :, :, :], value=-1)
        blocks.diagonal(dim1=-4, dim2=-2).add_(self.k[..., None])
        blocks.mul_(self.inverse[..., None, :, None, :])
        rate = 1 / self.lengthscale.expand_as(self.Z)[..., :p].mT.flatten(-2)
        return moment.mul_(rate[..., None]).mul_(rate[..., None, :])

    def score_and_information(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of the log density in `theta`, and its average-information curvature.

        With `a` the weights, entry `j` has gradient `tr((a a' - R^-1) dR_j) / 2`, and the
        curvature is `(dR_j a)' R^-1 (dR_k a) / 2`, which needs no product of two matrices.
        """
        a, Z, nugget = self.weights(y), self.Z, self.nugget
        sensitivity = self._sensitivity(a)
        on_diagonal = nugget * sensitivity.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True) / 2

        def score_of(change: Tensor) -> Tensor:
            return (sensitivity * change).sum((-2, -1))[..., None] / 2

        stretch_score = -(Z * self._pull(sensitivity)).sum(-2)
        stretch = Z.square() * (self.decay @ a) - 2 * Z * (self.decay @ (Z * a))
        stretch = stretch + self.decay @ (Z.square() * a)
        if self.lengthscale.shape[-1] == 1:
            stretch_score, stretch = (t.sum(-1, keepdim=True) for t in (stretch_score, stretch))
        scores = [score_of(self.k) + on_diagonal, on_diagonal, stretch_score]
        changes = [self.k @ a + nugget[..., None] * a, nugget[..., None] * a, stretch]
        if self.roughness is not None:
            change = self.roughness[..., None, None] * (matern52(self.e)[0] - self.e.exp())
            scores.append(score_of(change))
            changes.append(change @ a)
        moved = torch.cat(changes, -1)
        return torch.cat(scores, -1), moved.mT @ self.inverse @ moved / 2


def maximise(layer: Layer, y: Tensor, theta: Tensor, prior: Prior) -> Tensor:
    """One damped Newton step towards the posterior mode of `theta`, at which `layer` was built."""
    score, information = layer.score_and_information(y)
    score = score - (theta - prior.centre) / prior.spread.square()
    pinned = torch.where(score < 0, theta <= prior.low, theta >= prior.high)
    # Damping by the score keeps steps short far from the mode, where the curvature misleads.
    damping = prior.spread.pow(-2) + score.abs() / 2 + 1e12 * (pinned | (prior.low >= prior.high))
    step = torch.linalg.solve_ex(information + torch.diag_embed(damping), score)[0].nan_to_num(0.0)
    return prior.clip(theta + step / (2 * step.abs().amax(-1, keepdim=True)).clamp(min=1.0))
