"""A layer of GP nodes as inference sees it: a likelihood with its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgradent._threads import unlocked_property
from torchgradent.maths.kernels import correlation_and_decay, exponents
from torchgradent.maths.moments import eye_like, square_norm

# A node's hyperparameters are one vector of logarithms, `theta`: the variance, the nugget, the
# lengthscales (one, or one per input), and the roughness if the kernel has one. These are their
# places in it.
VARIANCE = 0
NUGGET = 1
LENGTHSCALES = 2
# Maps `n x d` inputs and `... x k` values of `theta` to a kernel's `... x n x n` covariances.
Family = Callable[[Tensor, Tensor], Tensor]
# Derivatives of a user's kernel or prior are differences over this step in `theta`.
PROBE = 1e-3


class Layer:
    """A batch of zero-mean GPs with covariance `variance * R` at their training inputs.

    Args:
        X: `... x n x d` inputs.
        theta: `... x k` log hyperparameters.
        rough: Whether `theta` ends with a roughness.
        noise: `n` known noise variances, beside the nugget.
        effective_outputs: How many independent draws of each GP are seen. Their outputs matter
            only through `Y Y'`, so the methods take any `... x n x r` `Y` that has that product.
        noise_factors: `n` factors on the nugget and the noise.
    """

    def __init__(
        self,
        X: Tensor,
        theta: Tensor,
        rough: bool = False,
        noise: Tensor | None = None,
        effective_outputs: float = 1.0,
        noise_factors: Tensor | None = None,
    ) -> None:
        values = theta.exp()
        self.roughness = values[..., -1] if rough else None
        self.lengthscale = values[..., None, LENGTHSCALES : -1 if rough else None]
        self.Z = X / self.lengthscale
        self.e = exponents(self.Z, self.Z)
        self.k, self.decay = correlation_and_decay(self.e, self.roughness)
        self._factorise(theta, noise, effective_outputs, noise_factors)

    def _factorise(
        self,
        theta: Tensor,
        noise: Tensor | None,
        effective_outputs: float,
        noise_factors: Tensor | None,
    ) -> None:
        self.variance, self.nugget = theta[..., :LENGTHSCALES].exp().split(1, -1)
        self.effective_outputs = effective_outputs
        R = self.k.clone()
        diagonal = self.nugget if noise is None else self.nugget + noise / self.variance
        if noise_factors is not None:
            self.nugget = self.nugget * noise_factors
            diagonal = (diagonal * noise_factors).maximum(diagonal.clamp(max=1e-8))
        R.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        self.diagonal = diagonal
        upper, self.failed = torch.linalg.cholesky_ex(R, upper=True)  # `upper` is the faster.
        self.cholesky = upper.mT

    def set_noise(self, theta: Tensor, noise: Tensor) -> None:
        """Factorises hidden nodes again for other known `noise`, at the `theta` that they have."""
        vars(self).pop("inverse", None)
        self._factorise(theta, noise, 1.0, None)

    @unlocked_property
    def inverse(self) -> Tensor:
        """The inverse `R^-1`, which is meaningless where the factorisation `failed`."""
        upper = self.cholesky.mT
        upper.diagonal(dim1=-2, dim2=-1).masked_fill_(self.failed[..., None] > 0, 1.0)
        return torch.cholesky_inverse(upper, upper=True).mT  # This view is the contiguous one.

    def where(self, kept: Tensor, other: Layer) -> Layer:
        """Overwrites the chains that are not `kept` with those of `other`, and returns this layer.

        `kept` has a mark for each of the `s` chains. `other` must differ only in its inputs.
        """
        rest = (~kept).nonzero()[:, 0]
        for name in ("Z", "e", "k", "cholesky", "inverse", "failed") if len(rest) else ():
            getattr(self, name)[rest] = getattr(other, name)[rest]
        return self

    def log_density(self, Y: Tensor) -> Tensor:
        """Returns `log p(Y)`, up to a constant: `...`."""
        white = torch.linalg.solve_triangular(self.cholesky, Y, upper=False)
        scales = self.cholesky.diagonal(dim1=-2, dim2=-1).square() * self.variance
        terms = white.square().sum(-1) / self.variance + self.effective_outputs * scales.log()
        return (terms.sum(-1) / -2).masked_fill(self.failed > 0, -torch.inf)

    def weights(self, Y: Tensor) -> Tensor:
        """Returns `R^-1 Y / sqrt(variance)`: `... x n x r`."""
        return (Y.mT @ self.inverse).mT * self.variance.rsqrt()[..., None]

    def _sensitivity(self, a: Tensor) -> Tensor:
        """Returns the derivative in `R` of minus twice the log density, from the `weights`."""
        if a.shape[-1] == 1 and self.effective_outputs == 1:
            return torch.addcmul(self.inverse, a, a.mT, value=-1)
        return (a @ -a.mT).add_(self.inverse, alpha=self.effective_outputs)

    def _spread(self, factors: Tensor, a: Tensor) -> Tensor:
        """Returns `decay @ (factor * a)` for each column of `... x n x k` factors:
        `... x n x k x r`."""
        products = factors[..., None] * a[..., None, :]
        return (self.decay @ products.flatten(-2)).view_as(products)

    def _pull(self, sensitivity: Tensor) -> Tensor:
        """Returns the derivative of the log density in `Z`. It overwrites the `sensitivity`."""
        springs = sensitivity.mul_(self.decay)
        return self.Z * springs.sum(-1, keepdim=True) - springs @ self.Z

    def input_gradient(self, Y: Tensor) -> Tensor:
        """Returns the derivative of the log density in the inputs: `... x n x d`."""
        return self._pull(self._sensitivity(self.weights(Y))) / self.lengthscale

    def output_slopes(self, Y: Tensor, p: int) -> Tensor:
        """Returns the posterior means' slopes along the first `p` inputs, at the runs:
        `... x r x p x n`."""
        a = self.weights(Y) * self.variance.sqrt()[..., None]
        slopes = self._spread(self.Z, a) - self.Z[..., None] * (self.decay @ a)[..., None, :]
        return (slopes / self.lengthscale[..., None])[..., :p, :].transpose(-3, -1)

    def input_information(self, Y: Tensor, p: int) -> Tensor:
        """Returns the Gauss-Newton curvature in the first `p` inputs: `... x pn x pn`, input by
        input.

        Moving input `i` changes output `i` by the slope there, so the curvature is the posterior
        second moment of the slopes, times `R^-1`. Of their covariance, only the diagonal is kept:
        the rest costs as much as a trajectory. Squared-exponential kernel only.
        """
        Z = self.Z[..., :p].mT.contiguous()
        n = Y.shape[-2]
        # `cross` is the prior covariance of each slope with each value: ... x pn x n.
        cross = (Z[..., None, :] - Z[..., None]).mul_(self.k[..., None, :, :]).flatten(-3, -2)
        rate = 1 / self.lengthscale.expand_as(self.Z)[..., :p].mT.flatten(-2)
        slopes = rate[..., None] * (cross @ self.weights(Y))
        white = torch.linalg.solve_triangular(self.cholesky, cross.mT, upper=False, out=cross.mT)
        slope_variance = (1 - square_norm(white.mT)).clamp(min=0.0) * rate.square()
        moment = slopes * slopes.mT if Y.shape[-1] == 1 else slopes @ slopes.mT
        moment.diagonal(dim1=-2, dim2=-1).add_(slope_variance, alpha=self.effective_outputs)
        moment.unflatten(-1, (p, n)).unflatten(-3, (p, n)).mul_(self.inverse[..., None, :, None, :])
        return moment

    def score_and_information(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the gradient of the log density in `theta`, and its average-information
        curvature.

        With `a` the weights, entry `j` has gradient `tr((a a' - R^-1) dR_j) / 2`, and the
        curvature is `(dR_j a)' R^-1 (dR_k a) / 2`, which needs no product of two matrices.
        """
        a = self.weights(Y)
        nugget = self.nugget
        sensitivity = self._sensitivity(a)
        on_diagonal = (nugget * sensitivity.diagonal(dim1=-2, dim2=-1)).sum(-1, keepdim=True) / -2
        by_variance = _score(sensitivity, self.k) + on_diagonal
        scores, changes = self._kernel_terms(a, sensitivity)
        scores = [by_variance, on_diagonal, *scores]
        changes = [self.k @ a + nugget[..., None] * a, nugget[..., None] * a, *changes]
        moved = torch.stack(changes, -3).mT  # ... x k x r x n
        solved = (moved.flatten(-3, -2) @ self.inverse).view(*moved.shape[:-2], -1)
        return torch.cat(scores, -1), solved @ moved.flatten(-2).mT / 2

    def _kernel_terms(self, a: Tensor, sensitivity: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Returns the gradient and `dR_j a`, for the entries after the variance and the nugget."""
        Z, scores, changes = self.Z, [], []
        if self.roughness is not None:
            change = self.k - self.e.exp()
            scores, changes = [_score(sensitivity, change)], [change @ a]
        score = -(Z * self._pull(sensitivity)).sum(-2)
        squares, d = Z.square(), Z.shape[-1]
        plain, once, twice = self._spread(
            pad(torch.cat([Z, squares], -1), (1, 0), value=1.0), a
        ).split([1, d, d], -2)
        stretch = squares[..., None] * plain - 2 * Z[..., None] * once + twice
        if self.lengthscale.shape[-1] == 1:
            score = score.sum(-1, True)
            stretch = stretch.sum(-2, True)
        return [score, *scores], [*stretch.unbind(-2), *changes]


class AnyKernelLayer(Layer):
    """A layer of hidden nodes with a user's kernel. It has only what hidden nodes need."""

    def __init__(self, X: Tensor, theta: Tensor, family: Family, noise: Tensor | None) -> None:
        self.X = X
        self.theta = theta
        self.family = family
        self.k = family(X, theta)
        self._factorise(theta, noise, 1.0, None)

    def _kernel_terms(self, a: Tensor, sensitivity: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        scores = []
        changes = []
        for change, _ in probed(partial(self.family, self.X), self.theta, LENGTHSCALES):
            scores.append(_score(sensitivity, change))
            changes.append(change @ a)
        return scores, changes


def _score(sensitivity: Tensor, change: Tensor) -> Tensor:
    return (sensitivity.flatten(-2)[..., None, :] @ change.flatten(-2)[..., None])[..., 0] / -2


def probed(
    function: Callable[[Tensor], Tensor], theta: Tensor, start: int = 0
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields the first and second finite differences along each entry of `theta` from `start`.

    At the edge of the function's domain, the first is one-sided and the second is zero.
    """
    middle = function(theta)
    for step in PROBE * eye_like(theta)[start:]:
        rise = function(theta + step) - middle
        fall = middle - function(theta - step)
        rise, fall = rise.where(rise.isfinite(), fall), fall.where(fall.isfinite(), rise)
        yield (
            (rise + fall).nan_to_num(0.0, 0.0, 0.0) / (2 * PROBE),
            (rise - fall).nan_to_num(0.0) / PROBE**2,
        )
