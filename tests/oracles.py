"""Textbook GP algebra and sampling in NumPy. It shares no code with the package."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import erf


@dataclass
class GP:
    X: np.ndarray
    y: np.ndarray
    lengthscale: np.ndarray
    variance: float = 1.0
    noise: float = 1e-6
    roughness: float = 0.0
    mean: float = 0.0

    def __post_init__(self):
        self.factor = cho_factor(
            self.k(self.X, self.X) + self.noise * np.eye(len(self.X)), lower=True
        )
        self.alpha = cho_solve(self.factor, self.y - self.mean)

    def k(self, A, B):
        r2 = (((A[..., :, None, :] - B[..., None, :, :]) / self.lengthscale) ** 2).sum(-1)
        matern = (
            (1 + np.sqrt(5 * r2) + 5 * r2 / 3) * np.exp(-np.sqrt(5 * r2)) if self.roughness else 0
        )
        return self.variance * ((1 - self.roughness) * np.exp(-r2 / 2) + self.roughness * matern)

    def joint(self, A):
        """The mean and covariance at `... x q x d` points."""
        cross = self.k(A, self.X)
        flat = solve_triangular(self.factor[0], cross.reshape(-1, len(self.X)).T, lower=True)
        white = flat.T.reshape(cross.shape)
        return self.mean + cross @ self.alpha, self.k(A, A) - white @ white.swapaxes(-1, -2)

    def marginals(self, A):
        mean, covariance = self.joint(A[..., None, :])
        return mean[..., 0], covariance[..., 0, 0]


class GPOfFixedAmplitude(GP):
    """The GP given also that `alpha . f(X)`, its inner product with its mean, is at its mean."""

    def joint(self, A):
        mean, covariance = super().joint(np.vstack([A, self.X]))
        q = len(A)
        along = covariance[:, q:] @ self.alpha
        return mean[:q], covariance[:q, :q] - np.outer(along[:q], along[:q]) / (
            along[q:] @ self.alpha
        )


def gauss_hermite(p, count):
    """Nodes (count^p x p) and weights for a standard normal vector."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    grid = np.array(list(product(range(count), repeat=p)))
    return nodes[grid], (weights / weights.sum())[grid].prod(-1)


def by_quadrature(first, last, x, count=30):
    """The mean and variance of `last(first(x))` at one point."""
    means, variances = np.array([gp.marginals(x) for gp in first]).T
    nodes, weights = gauss_hermite(len(first), count)
    m, v = last.marginals(means + np.sqrt(variances) * nodes)
    mean = weights @ m
    return mean, weights @ ((m - mean) ** 2 + v)


def activate(w, kind):
    """The value and the slope of a plain node, a switch, a hinge or a jump."""
    bell, step = np.exp(-(w**2)) / np.sqrt(np.pi), (1 + erf(w)) / 2
    kinds = (w, np.ones_like(w)), (erf(w), 2 * bell), (w * step + bell / 2, step), (np.sign(w), 0)
    return kinds[kind]


def through_layers(first, last, X, rng, draws=20_000, switch=None):
    """Samples the hidden paths at `q x d` points, and gives `last`'s moments along each."""
    W = [rng.multivariate_normal(*gp.joint(X), draws, check_valid="ignore") for gp in first]
    U = np.stack([activate(w, switch[j] if switch else 0)[0] for j, w in enumerate(W)], -1)
    if last.X.shape[1] > len(first):
        U = np.concatenate([U, np.broadcast_to(X, (draws, *X.shape))], -1)
    return last.joint(U)


def total_moments(means, covariances):
    return means.mean(0), covariances.mean(0) + np.cov(means.T, bias=True)


def central_differences(x, step):
    """`2d x d` points about `x`, and the matrix that turns values there into a gradient."""
    identity = np.eye(len(x))
    return x + step * np.vstack([identity, -identity]), np.hstack([identity, -identity]) / (
        2 * step
    )
