"""Sample paths of GPs: random Fourier features for the prior, and Matheron's rule for the runs."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchgradent.maths.conditioned import ConditionedGP
from torchgradent.maths.kernels import correlation, exponents
from torchgradent.maths.random import normal, uniform

# Maps `s x ... x m x d` points to `s x ... x m x r` values. Each of `s` paths has its own points.
Paths = Callable[[Tensor], Tensor]
FEATURES = 1024


def _log_student(squares: Tensor, d: int, freedom: int) -> Tensor:
    """Returns the log density of Student's t in `d` dimensions, at these squared radii."""
    power = (freedom + d) / 2
    constant = math.lgamma(power) - math.lgamma(freedom / 2) - d / 2 * math.log(freedom * math.pi)
    return constant - power * (squares / freedom).log1p()


def prior_paths(normals: Tensor, d: int, roughness: Tensor | None, generator: Generator) -> Paths:
    """Draws paths of unit variance and lengthscale, from `s x ... x FEATURES x r` standard normals.

    What is left of a path between close runs comes from frequencies so rare that a plain sample of
    the kernel's spectrum has none of them. So the frequencies are Cauchy, and are weighted to that
    spectrum, which is Gaussian for the squared exponential and Student's t for the Matern.
    """
    steps = torch.arange(FEATURES, dtype=normals.dtype, device=normals.device)
    half_normal = math.sqrt(2) * ((steps + 0.5) / FEATURES).erfinv()
    frequencies = normal(normals, generator, d, FEATURES) / half_normal
    phases = 2 * math.pi * uniform(normals, generator, FEATURES)
    squares = frequencies.square().sum(0)
    cauchy = _log_student(squares, d, 1)
    power = (-(squares + d * math.log(2 * math.pi)) / 2 - cauchy).clamp(min=-200.0).exp()
    if roughness is not None:
        power = power.lerp((_log_student(squares, d, 5) - cauchy).exp(), roughness[..., None])
    weights = normals * (2 / FEATURES * power).sqrt()[..., None]
    return lambda Z: _times((Z @ frequencies + phases).cos(), weights)


def posterior_paths(gp: ConditionedGP, count: int, generator: Generator) -> Paths:
    """Draws `count` paths for each set of outputs of GPs whose batch shape is `1 x ...`.

    Each is a path of the prior, plus the kriging of what that path, with noise, misses at the runs.
    """
    *batch, n, d = gp.Z.shape[1:]
    r = gp.residual.shape[-1]
    sd = gp.variance.sqrt()[..., None]
    normals = normal(gp.Z, generator, count, *batch, FEATURES, r)
    prior = prior_paths(normals, d, gp.roughness, generator)

    def kernel(Z: Tensor) -> Tensor:
        return correlation(exponents(Z, gp.Z), gp.roughness)

    # The noise is whatever the factor holds beyond the kernel. At a jump it is not diagonal.
    sizes, axes = torch.linalg.eigh(gp.cholesky @ gp.cholesky.mT - kernel(gp.Z))
    root = axes * sizes.clamp(min=0.0).sqrt()[..., None, :]
    noise = _times(root, normal(gp.Z, generator, count, *batch, n, r))
    missed = (gp.residual - sd * (prior(gp.Z) + noise)).movedim(0, -1)
    weights = torch.cholesky_solve(missed.flatten(-2), gp.cholesky)
    weights = weights.reshape(missed.shape).movedim(-1, 0)

    def paths(X: Tensor) -> Tensor:
        Z = gp.scaled(X)
        values = gp.intercept + sd * prior(Z) + _times(kernel(Z), weights)
        return values if gp.trend is None else values + (X - gp.origin) @ gp.trend[:, None]

    return paths


def _times(A: Tensor, B: Tensor) -> Tensor:
    """Returns `A @ B`, without the copy of `A` for each path that `matmul` would make."""
    return torch.einsum("...ij,...jk->...ik", A, B)
