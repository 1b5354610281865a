"""A layer of GP nodes as inference sees it: a prior, and a likelihood with its derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgradent.maths.kernels import correlation_and_decay, exponents
from torchgradent.maths.moments import square_norm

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
        copies: How many independent draws of each GP are seen. Their outputs matter only through
            `Y Y'`, so the methods take any `... x n x r` matrix `Y` that has that product.
        shares: `n` factors on the nugget and the noise.
    """

    def __init__(
        self,
        X: Tensor,
        theta: Tensor,
        rough: bool = False,
        noise: Tensor | None = None,
        copies: float = 1.0,
        shares: Tensor | None = None,
    ) -> None:
        values, self.copies = theta.exp(), copies
        self.variance, self.nugget = values[..., VARIANCE, None], values[..., NUGGET, None]
        self.roughness = values[..., -1] if rough else None
        self.lengthscale = values[..., None, LENGTHSCALES : -1 if rough else None]
        self.Z = X / self.lengthscale
        self.e = exponents(self.Z, self.Z)
        self.k, self.decay = correlation_and_decay(self.e, self.roughness)
        R = self.k.clone()
        diagonal = self.nugget if noise is None else self.nugget + noise / self.variance
        if shares is not None:
            self.nugget, diagonal = (
                self.nugget * shares,
                (diagonal * shares).maximum(diagonal.clamp(max=1e-8)),
            )
        R.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        upper, self.failed = torch.linalg.cholesky_ex(R, upper=True)  # The faster triangle.
        self.root = upper.mT

    @cached_property
    def inverse(self) -> Tensor:
        """`R^-1`. It is meaningless where the factorisation `failed`."""
        upper = self.root.mT
        upper.diagonal(dim1=-2, dim2=-1).masked_fill_(self.failed[..., None] > 0, 1.0)
        return torch.cholesky_inverse(upper, upper=True).mT  # The contiguous view.

    def where(self, kept: Tensor, other: Layer) -> Layer:
        """This layer for the `s` chains that are `kept`, and for the rest the `other`, which
        differs only in its inputs. It takes this one's place."""
        rest = (~kept).nonzero()[:, 0]
        for name in ("Z", "e", "k", "root", "inverse", "failed"):
            getattr(self, name)[rest] = getattr(other, name)[rest]
        return self

    def log_density(self, Y: Tensor) -> Tensor:
        """`log p(Y)`, up to a constant: `...`."""
        white = torch.linalg.solve_triangular(self.root, Y, upper=False)
        scales = self.root.diagonal(dim1=-2, dim2=-1).square() * self.variance
        value = -(white.square().sum(-1) / self.variance + self.copies * scales.log()).sum(-1) / 2
        return value.masked_fill(self.failed > 0, -torch.inf)

    def weights(self, Y: Tensor) -> Tensor:
        """`R^-1 Y / sqrt(variance)`: `... x n x r`."""
        return (Y.mT @ self.inverse).mT * self.variance.rsqrt()[..., None]

    def _sensitivity(self, a: Tensor) -> Tensor:
        """Twice the derivative of the log density in `R`, from the `weights`."""
        products = a * a.mT if a.shape[-1] == 1 else a @ a.mT
        return products.sub_(self.inverse, alpha=self.copies)

    def _spread(self, factors: Tensor, a: Tensor) -> Tensor:
        """`decay @ (factor * a)` for each column of `... x n x k` factors: `... x n x k x r`."""
        products = factors[..., None] * a[..., None, :]
        return (self.decay @ products.flatten(-2)).view_as(products)

    def _pull(self, sensitivity: Tensor) -> Tensor:
        """The derivative of the log density in `Z`."""
        springs = sensitivity * self.decay
        return springs @ self.Z - self.Z * springs.sum(-1, keepdim=True)

    def input_gradient(self, Y: Tensor) -> Tensor:
        """The derivative of the log density in the inputs: `... x n x d`."""
        return self._pull(self._sensitivity(self.weights(Y))) / self.lengthscale

    def output_slopes(self, Y: Tensor, p: int) -> Tensor:
        """The posterior means' slopes along the first `p` inputs at the runs: `... x r x p x n`."""
        a = self.weights(Y) * self.variance.sqrt()[..., None]
        slopes = self._spread(self.Z, a) - self.Z[..., None] * (self.decay @ a)[..., None, :]
        return (slopes / self.lengthscale[..., None])[..., :p, :].transpose(-3, -1)

    def input_information(self, Y: Tensor, p: int) -> Tensor:
        """Gauss-Newton curvature in the first `p` inputs: `... x pn x pn`, input by input.

        Moving input `i` changes output `i` by the slope there, so the curvature is the posterior
        second moment of the slopes, times `R^-1`. Of their covariance, only the diagonal is kept:
        the rest costs as much as a trajectory. Squared-exponential kernel only.
        """
        Z, n = self.Z[..., :p].mT.contiguous(), Y.shape[-2]
        # Of each slope with each value: ... x pn x n.
        cross = (Z[..., None, :] - Z[..., None]).mul_(self.k[..., None, :, :]).flatten(-3, -2)
        rate = 1 / self.lengthscale.expand_as(self.Z)[..., :p].mT.flatten(-2)
        slopes = rate[..., None] * (cross @ self.weights(Y))
        white = torch.linalg.solve_triangular(self.root, cross.mT, upper=False, out=cross.mT)
        doubt = (1 - square_norm(white.mT)).clamp(min=0.0) * rate.square()
        moment = slopes * slopes.mT if Y.shape[-1] == 1 else slopes @ slopes.mT
        moment.diagonal(dim1=-2, dim2=-1).add_(doubt, alpha=self.copies)
        moment.unflatten(-1, (p, n)).unflatten(-3, (p, n)).mul_(self.inverse[..., None, :, None, :])
        return moment

    def score_and_information(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of the log density in `theta`, and its average-information curvature.

        With `a` the weights, entry `j` has gradient `tr((a a' - R^-1) dR_j) / 2`, and the
        curvature is `(dR_j a)' R^-1 (dR_k a) / 2`, which needs no product of two matrices.
        """
        a, Z, nugget = self.weights(Y), self.Z, self.nugget
        sensitivity = self._sensitivity(a)
        on_diagonal = (nugget * sensitivity.diagonal(dim1=-2, dim2=-1)).sum(-1, keepdim=True) / 2

        def score_of(change: Tensor) -> Tensor:
            return (sensitivity * change).sum((-2, -1))[..., None] / 2

        stretch_score = -(Z * self._pull(sensitivity)).sum(-2)
        stretch = Z.square()[..., None] * (self.decay @ a)[..., None, :]
        stretch = stretch - 2 * Z[..., None] * self._spread(Z, a) + self._spread(Z.square(), a)
        if self.lengthscale.shape[-1] == 1:
            stretch_score, stretch = stretch_score.sum(-1, True), stretch.sum(-2, True)
        scores = [score_of(self.k) + on_diagonal, on_diagonal, stretch_score]
        changes = [self.k @ a + nugget[..., None] * a, nugget[..., None] * a, *stretch.unbind(-2)]
        if self.roughness is not None:
            change = self.k - self.e.exp()
            scores.append(score_of(change))
            changes.append(change @ a)
        moved = torch.stack(changes, -3).mT  # ... x k x r x n
        solved = (moved.flatten(-3, -2) @ self.inverse).view(*moved.shape[:-2], -1)
        return torch.cat(scores, -1), solved @ moved.flatten(-2).mT / 2


def maximise(layer: Layer, Y: Tensor, theta: Tensor, prior: Prior) -> Tensor:
    """One damped Newton step towards the posterior mode of `theta`, at which `layer` was built."""
    score, information = layer.score_and_information(Y)
    score = score - (theta - prior.centre) / prior.spread.square()
    pinned = torch.where(score < 0, theta <= prior.low, theta >= prior.high)
    # Damping by the score keeps steps short far from the mode, where the curvature misleads.
    damping = prior.spread.pow(-2) + score.abs() / 2 + 1e12 * (pinned | (prior.low >= prior.high))
    step = torch.linalg.solve_ex(information + torch.diag_embed(damping), score)[0].nan_to_num(0.0)
    return prior.clip(theta + step / (2 * step.abs().amax(-1, keepdim=True)).clamp(min=1.0))
