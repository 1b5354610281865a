"""A node's parameters as the vector that inference holds, and a user's settings as its prior."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from torchgradent._internals import allow_any_value, is_exponential, own_parameters
from torchgradent.inference.hyperprior import FLAT, Prior, with_noise
from torchgradent.inference.layer import LENGTHSCALES, NUGGET, VARIANCE
from torchgradent.models.nodes.modules import as_constants

# An entry of `theta` that has no other limits stays within this of zero.
WIDEST = 23.0
# A value stays this far inside a constraint, on whose edge the raw one would be infinite.
MARGIN = 1e-6


class Slot(NamedTuple):
    """One raw parameter. Its entries are its values, or their logarithms if these are positive."""

    path: str  # The module's path from the node.
    module: Any
    name: str

    @property
    def raw(self) -> Tensor:
        return getattr(self.module, self.name)

    @property
    def constraint(self) -> Any:
        return getattr(self.module, f"{self.name}_constraint", None)

    @property
    def is_plain(self) -> bool:
        """Whether its entries are the raw ones, as with the nodes' own constraints."""
        c = self.constraint
        return c is None or (is_exponential(c) and not c.lower_bound.any())

    @property
    def is_positive(self) -> bool:
        scales = ("raw_lengthscale", "raw_outputscale", "raw_noise")
        return self.name in scales or bool((self.constraint.lower_bound >= 0).all())

    def entries(self, batch: torch.Size) -> Tensor:
        if self.is_plain:
            return self.raw.reshape(*batch, -1)
        value = self.constraint.transform(self.raw)
        return (value.log() if self.is_positive else value).reshape(*batch, -1)

    def raw_for(self, entries: Tensor, batch: torch.Size) -> Tensor:
        """Converts entries to the raw parameter's values, for any number of chains."""
        value = entries.reshape(*entries.shape[:-1], *self.raw.shape[len(batch) :])
        if self.is_plain:
            return value
        return self.constraint.inverse_transform(value.exp() if self.is_positive else value)

    def limits(self, rule: Any, batch: torch.Size) -> Tensor:
        """Returns the entries' limits, just within a constraint or a prior's support:
        `2 x ... x k`."""
        low = getattr(rule, "lower_bound", -math.inf)
        high = getattr(rule, "upper_bound", math.inf)
        ends = torch.stack([self.raw.detach() * 0 + end for end in (low, high)])
        ends = ends.clamp(min=0.0).log() if self.is_positive else ends
        return torch.stack([ends[0] + MARGIN, ends[1] - MARGIN]).view(2, *batch, -1)


def slots_of(node: torch.nn.Module, path: str) -> list[Slot]:
    """Returns the slots of the node's module at `path`, and of those within it."""
    modules = node.get_submodule(path).named_modules(prefix=path)
    return [Slot(at, module, name) for at, module in modules for name in own_parameters(module)]


class Layout:
    """The place of each parameter among the entries. A node with no scale has a variance of 1."""

    def __init__(self, slots: Sequence[Slot], batch: torch.Size, scaled: bool) -> None:
        self.batch = batch
        self.places = list[tuple[Slot, slice]]()
        start = int(not scaled)
        for slot in slots:
            stop = start + slot.raw.numel() // batch.numel()
            self.places.append((slot, slice(start, stop)))
            start = stop
        self.scaled = scaled
        self.size = start

    def read(self) -> Tensor:
        """Returns the `... x k` entries, with the noise in place of the nugget."""
        entries = torch.cat([slot.entries(self.batch) for slot, _ in self.places], -1)
        return entries if self.scaled else torch.nn.functional.pad(entries, (1, 0))

    def write(self, values: Tensor) -> None:
        for slot, place in self.places:
            if slot.raw.requires_grad:
                slot.raw.copy_(slot.raw_for(values[..., place], self.batch))


class ModuleCopy:
    """A copy of a node's modules, to evaluate at any `theta` of any number of chains."""

    def __init__(self, node: Any, layout: Layout, kernel: Kernel) -> None:
        self.node = as_constants(node)
        self.layout = layout
        self.kernel = next(path for path, module in node.named_modules() if module is kernel)

    def _set(self, theta: Tensor) -> None:
        values = with_noise(theta)
        for slot, place in self.layout.places:
            raw = slot.raw_for(values[..., place], self.layout.batch)
            setattr(self.node.get_submodule(slot.path), slot.name, raw)
        for module in self.node.modules():
            if isinstance(module, Kernel):
                module.batch_shape = theta.shape[:-1]

    def covariance(self, X: Tensor, theta: Tensor) -> Tensor:
        self._set(theta)
        X = X.expand(*theta.shape[:-1], *X.shape[-2:])
        return to_dense(self.node.get_submodule(self.kernel)(X))

    def log_prior(self, theta: Tensor) -> Tensor:
        self._set(theta)
        total = torch.zeros_like(theta[..., 0])
        for module, prior, closure in users_priors(self.node):
            allow_any_value(prior)  # A probe may step just outside its support.
            total += prior.log_prob(closure(module)).reshape(*total.shape, -1).sum(-1)
        return total


def users_priors(node: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Yields the module, the prior and the closure of each prior that the user has set."""
    found = node.named_priors()
    return (entry[1:4] for entry in found if entry[0] != "theta_prior")


@torch.inference_mode(False)
@torch.enable_grad()
def under_users_priors(node: Any) -> list[tuple[str, Any]]:
    """Returns the full name of each parameter that a user's prior depends on.

    Each name is paired with the prior's support if the prior is on the parameter's own value, and
    otherwise with `None`.
    """
    if not any(users_priors(node)):
        return []
    node = copy.deepcopy(node).requires_grad_(True)
    found = []
    names, raws = zip(*node.named_parameters(), strict=True)
    for module, prior, closure in users_priors(node):
        value = closure(module)
        slopes = torch.autograd.grad(value.sum(), raws, allow_unused=True)
        for name in (name for name, slope in zip(names, slopes, strict=True) if slope is not None):
            own = getattr(module, name.rpartition(".raw_")[2], None)
            found.append((name, prior.support if own is not None and own.equal(value) else None))
    return found


@torch.no_grad()
def with_settings(prior: Prior, node: Any, layout: Layout, initial: Tensor) -> Prior:
    """Returns the node's own `prior`, with each of the user's settings in place of its own rule."""
    values = layout.read()
    spread = prior.spread.clone()
    batch = layout.batch
    limits = torch.stack([prior.low, prior.high]).view(2, *[1] * len(batch), -1)
    limits = limits.repeat(1, *batch, 1)
    absolute = False
    priors = under_users_priors(node)
    for slot, place in layout.places:
        supports = [support for name, support in priors if name == f"{slot.path}.{slot.name}"]
        rules = None if slot.is_plain else slot.constraint, *supports
        ranges = [slot.limits(rule, batch) for rule in rules if rule is not None]
        own = limits[..., place]
        given = initial[..., place]
        is_noise = place.start == NUGGET
        is_fixed = bool((own[0] >= own[1]).all())
        is_frozen = not slot.raw.requires_grad
        is_ruled = bool(ranges or supports)
        if is_noise and (is_frozen or is_ruled or (is_fixed and given.isfinite().any())):
            absolute = True
            own[1] = WIDEST
        if is_frozen:
            own[:] = values[..., place]
        elif is_ruled:
            own[:] = _within(own, ranges, is_fixed)
        elif is_fixed:  # It stays fixed, at the value given.
            own[:] = given.where(given.isfinite(), own[0])
        elif not is_noise:  # Its limits make room for the value given.
            own[0], own[1] = own[0].fmin(given), own[1].fmax(given)
        if supports or (is_fixed and ranges):
            spread[place] = FLAT
    if not layout.scaled:
        limits[..., VARIANCE] = 0.0
    if (limits == limits[:, :1]).all():  # Otherwise each chain has its own, and cannot be moved.
        limits = limits[:, 0]
    trial = (
        ModuleCopy(node, layout, node.base_kernel) if priors or not node.has_own_kernel else None
    )
    return replace(
        prior,
        spread=spread,
        low=limits[0],
        high=limits[1],
        absolute=absolute,
        own=trial.log_prior if trial and priors else None,
        family=trial.covariance if trial and not node.has_own_kernel else None,
        initial=initial if initial.isfinite().any() else None,
    )


def _within(own: Tensor, ranges: Sequence[Tensor], is_fixed: bool) -> Tensor:
    """Returns the limits that a user's `ranges` set.

    Where they set none, the node's `own` limits stay, moved if need be to leave room.
    """
    unbounded = own.new_tensor([-math.inf, math.inf]).view(2, *[1] * (own.ndim - 1))
    ends = torch.stack([*ranges, unbounded.expand_as(own)])
    low = ends[:, 0].amax(0)
    high = ends[:, 1].amin(0)
    least = own[0].clamp(max=-11.0) if is_fixed else own[0]
    most = own[1] + 2 * WIDEST * is_fixed
    most = most.clamp(max=WIDEST)
    least = least.minimum(high - 2)
    most = most.maximum(low + 2)
    return torch.stack([low.where(low.isfinite(), least), high.where(high.isfinite(), most)])


def for_any_kernel(prior: Prior, size: int) -> Prior:
    """Returns `prior` for a user's kernel, flat on all but the variance and the nugget."""

    def padded(entries: Tensor, value: float) -> Tensor:
        return torch.nn.functional.pad(
            entries[:LENGTHSCALES], (0, size - LENGTHSCALES), value=value
        )

    fields = prior.centre, prior.spread, prior.low, prior.high
    centre, spread, low, high = map(padded, fields, (0.0, FLAT, -WIDEST / 2, WIDEST / 2))
    return Prior(centre, spread, low, high, rough=False)
