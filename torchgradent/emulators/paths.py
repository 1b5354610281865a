"""Sample paths of each kind of emulator."""

from __future__ import annotations

from dataclasses import replace
from functools import singledispatch

import torch
from botorch.exceptions import UnsupportedError
from torch import Generator, Tensor

from torchgradent.emulators.base import Effort, Emulator
from torchgradent.emulators.combined import SideBySide, Sum
from torchgradent.emulators.in_units import InUnits
from torchgradent.emulators.jumps import JumpEmulator
from torchgradent.emulators.linked import LinkedEmulator
from torchgradent.emulators.restricted import Restricted
from torchgradent.emulators.stationary import StationaryEmulator
from torchgradent.emulators.widened import Widened
from torchgradent.maths.any_kernel import AnyKernelGP
from torchgradent.maths.paths import FEATURES, Paths, posterior_paths, prior_paths
from torchgradent.maths.random import normal
from torchgradent.maths.saturation import activate


@singledispatch
def draw_paths(emulator: Emulator, count: int, generator: Generator) -> Paths:
    """Draws paths that map `count x m x d` points to `count x m x o` noise-free outputs."""
    raise UnsupportedError(f"Sample paths of a {type(emulator).__name__} are not supported.")


@draw_paths.register
def _stationary(emulator: StationaryEmulator, count: int, generator: Generator) -> Paths:
    return posterior_paths(emulator.gp, count, generator)


@draw_paths.register
def _linked(emulator: LinkedEmulator, count: int, generator: Generator) -> Paths:
    width = emulator.width
    chosen = torch.randint(
        emulator.mixture_size, (count,), generator=generator, dtype=torch.long, device=width.device
    )
    imputations, counts = (part.tolist() for part in chosen.unique(return_counts=True))
    parts = [_imputed(emulator, i, k, generator) for i, k in zip(imputations, counts, strict=True)]
    order = chosen.argsort(stable=True)

    def paths(X: Tensor) -> Tensor:
        values = [part(own) for part, own in zip(parts, X[order].split(counts), strict=True)]
        return torch.cat(values)[order.argsort()]

    if not emulator.unresolved.any():
        return paths
    spacing = width / len(emulator.train_X) ** (1 / len(width))
    detail = _detail(emulator, spacing, count, generator)
    return lambda X: paths(X) + emulator.unresolved.sqrt() * detail(X)


def _imputed(emulator: LinkedEmulator, i: int, count: int, generator: Generator) -> Paths:
    """Draws paths of imputation `i`: of its hidden nodes, and of its last layer at their values."""
    groups = []
    for group in emulator.first:
        if isinstance(group, AnyKernelGP):
            raise UnsupportedError(
                f"Sample paths with the hidden kernel {type(group.kernel.kernel).__name__} are not "
                "supported. Use the default kernel, or MaxPosteriorSampling over candidates."
            )
        draw, chain = divmod(i, len(group.Z))
        own = group.take(slice(chain, chain + 1))
        groups.append(replace(own, residual=own.residual[..., draw, None]))
    hidden = [posterior_paths(group, count, generator) for group in groups]
    last = posterior_paths(emulator.last.take(slice(i, i + 1)), count, generator)
    kind = None if emulator.switch is None else emulator.switch[i]

    def paths(X: Tensor) -> Tensor:
        W = torch.cat([nodes(X[:, None])[..., 0] for nodes in hidden], 1)
        if isinstance(emulator, JumpEmulator):
            at_run = emulator.doubt_of_side(X.flatten(0, 1)).view(len(X), 1, -1) < 1
            if (known := at_run & emulator.is_jump[i, :, None]).any():
                W = groups[0].moments(X[:, None]).mean[0].where(known, W)
        inputs = (W if kind is None else activate(W, kind)).mT
        if emulator.last.Z.shape[-1] > inputs.shape[-1]:
            inputs = torch.cat([inputs, X], -1)
        return emulator.centre + emulator.gain[:, i] * last(inputs)

    return paths


def _detail(emulator: Emulator, lengthscale: Tensor, count: int, generator: Generator) -> Paths:
    """Draws smooth paths of unit variance, to carry a variance that has no kernel of its own."""
    normals = normal(lengthscale, generator, count, FEATURES, len(emulator.noise))
    paths = prior_paths(normals, len(lengthscale), None, generator)
    return lambda X: paths((X - emulator.train_X[0]) / lengthscale)


@draw_paths.register
def _side_by_side(emulator: SideBySide, count: int, generator: Generator) -> Paths:
    parts = [draw_paths(part, count, generator) for part in emulator.parts]
    return lambda X: torch.cat([part(X) for part in parts], -1)[..., emulator.order]


@draw_paths.register
def _sum(emulator: Sum, count: int, generator: Generator) -> Paths:
    parts = [draw_paths(part, count, generator) for part in emulator.parts]
    return lambda X: torch.stack([part(X) for part in parts]).sum(0)


@draw_paths.register
def _restricted(emulator: Restricted, count: int, generator: Generator) -> Paths:
    inner = draw_paths(emulator.inner, count, generator)
    return lambda X: inner(emulator._features(X))


@draw_paths.register
def _in_units(emulator: InUnits, count: int, generator: Generator) -> Paths:
    inner = draw_paths(emulator.inner, count, generator)

    def paths(X: Tensor) -> Tensor:
        features = emulator._features(X)
        centre, scale = emulator.units.centre_and_scale(features)
        return emulator.warp.from_gaussian(centre + scale * inner(features))

    return paths


@draw_paths.register
def _widened(emulator: Widened, count: int, generator: Generator) -> Paths:
    inner = draw_paths(emulator.inner, count, generator)
    detail = _detail(emulator, emulator.term.lengthscale, count, generator)

    def paths(X: Tensor) -> Tensor:
        flat = X.flatten(0, 1)
        variance = emulator.term.variance(flat, emulator.moments(flat, Effort.NONE)[0])
        return inner(X) + variance.clamp(min=1e-300).sqrt().unflatten(0, X.shape[:2]) * detail(X)

    return paths
