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

from torchgradent._internals import allow_any_value, is_exponential
from torchgradent.inference.hyperprior import FLAT, Prior, with_noise
from torchgradent.inference.layer import LENGTHSCALES, NUGGET, VARIANCE
from torchgradent.models.nodes.modules import as_constants

# The limits of an entry that has no others.
WIDEST = 23.0
# A value stays this far inside a constraint, on whose edge the raw one would be infinite.
MARGIN = 1e-6


class Slot(NamedTuple):
    """One raw parameter. Its entries are its values, or their logarithms if these are positive."""

    path: str  # From the node.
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
        """For any number of chains."""
        value = entries.reshape(*entries.shape[:-1], *self.raw.shape[len(batch) :])
        if self.is_plain:
            return value
        return self.constraint.inverse_transform(value.exp() if self.is_positive else value)

    def limits(self, rule: Any, batch: torch.Size) -> Tensor:
        """Those on the entries, just within a constraint or a prior's support: `2 x ... x k`."""
        low, high = getattr(rule, "lower_bound", -math.inf), getattr(rule, "upper_bound", math.inf)
        ends = torch.stack([self.raw.detach() * 0 + end for end in (low, high)])
        ends = ends.clamp(min=0.0).log() if self.is_positive else ends
        return torch.stack([ends[0] + MARGIN, ends[1] - MARGIN]).view(2, *batch, -1)


def slots_of(node: torch.nn.Module, part: torch.nn.Module) -> list[Slot]:
    inner = set(part.modules())
    return [
        Slot(path, module, name)
        for path, module in node.named_modules()
        if module in inner
        for name, _ in module.named_parameters(recurse=False)
    ]


class Layout:
    """Where each parameter is among the entries. A node with no scale has a variance of 1."""

    def __init__(self, slots: Sequence[Slot], batch: torch.Size, scaled: bool) -> None:
        self.batch, self.places, start = batch, list[tuple[Slot, slice]](), int(not scaled)
        for slot in slots:
            stop = start + slot.raw.numel() // batch.numel()
            self.places.append((slot, slice(start, stop)))
            start = stop
        self.scaled, self.size = scaled, start

    def read(self) -> Tensor:
        """`... x k`, with the noise for the nugget."""
        entries = torch.cat([slot.entries(self.batch) for slot, _ in self.places], -1)
        return entries if self.scaled else torch.nn.functional.pad(entries, (1, 0))

    def write(self, values: Tensor) -> None:
        for slot, place in self.places:
            if slot.raw.requires_grad:
                slot.raw.copy_(slot.raw_for(values[..., place], self.batch))


class ModuleCopy:
    """A copy of a node's modules, to evaluate at any `theta` of any number of chains."""

    def __init__(self, node: Any, layout: Layout, kernel: Kernel) -> None:
        self.node, self.layout = as_constants(node), layout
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
    """Each with its module and its closure."""
    found = node.named_priors()
    return (entry[1:4] for entry in found if entry[0] != "theta_prior")


@torch.inference_mode(False)
@torch.enable_grad()
def under_users_priors(node: Any) -> list[tuple[str, Any]]:
    """The full name of each parameter that one of them is about. With it goes the prior's support,
    if that is of the parameter's own value."""
    if not any(users_priors(node)):
        return []
    node, found = copy.deepcopy(node).requires_grad_(True), []
    names, raws = zip(*node.named_parameters(), strict=True)
    for module, prior, closure in users_priors(node):
        slopes = torch.autograd.grad((value := closure(module)).sum(), raws, allow_unused=True)
        for name in (name for name, slope in zip(names, slopes, strict=True) if slope is not None):
            own = getattr(module, name.rpartition(".raw_")[2], None)
            found.append((name, prior.support if own is not None and own.equal(value) else None))
    return found


@torch.no_grad()
def with_settings(prior: Prior, node: Any, layout: Layout, initial: Tensor) -> Prior:
    """`prior` has the node's own rules, and each of the user's takes the place of one."""
    values, spread, batch = layout.read(), prior.spread.clone(), layout.batch
    limits = torch.stack([prior.low, prior.high]).view(2, *[1] * len(batch), -1)
    limits, absolute, priors = limits.repeat(1, *batch, 1), False, under_users_priors(node)
    for slot, place in layout.places:
        supports = [support for name, support in priors if name == f"{slot.path}.{slot.name}"]
        rules = None if slot.is_plain else slot.constraint, *supports
        ranges = [slot.limits(rule, batch) for rule in rules if rule is not None]
        own, given, is_noise = limits[..., place], initial[..., place], place.start == NUGGET
        is_fixed, is_frozen = bool((own[0] >= own[1]).all()), not slot.raw.requires_grad
        is_ruled = bool(ranges or supports)
        if is_noise and (is_frozen or is_ruled or (is_fixed and given.isfinite().any())):
            absolute, own[1] = True, WIDEST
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
    if (limits == limits[:, :1]).all():  # Else each chain has its own, and must keep its place.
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
    """A user's limits. Where they have none, the node's own stay, if they leave room."""
    unbounded = own.new_tensor([-math.inf, math.inf]).view(2, *[1] * (own.ndim - 1))
    ends = torch.stack([*ranges, unbounded.expand_as(own)])
    low, high = ends[:, 0].amax(0), ends[:, 1].amin(0)
    least, most = own[0].clamp(max=-11.0) if is_fixed else own[0], own[1] + 2 * WIDEST * is_fixed
    most = most.clamp(max=WIDEST)
    least, most = least.minimum(high - 2), most.maximum(low + 2)
    return torch.stack([low.where(low.isfinite(), least), high.where(high.isfinite(), most)])


def for_any_kernel(prior: Prior, size: int) -> Prior:
    """With the same variance and nugget, and nothing known of the kernel's own parameters."""

    def padded(entries: Tensor, value: float) -> Tensor:
        return torch.nn.functional.pad(
            entries[:LENGTHSCALES], (0, size - LENGTHSCALES), value=value
        )

    fields = prior.centre, prior.spread, prior.low, prior.high
    centre, spread, low, high = map(padded, fields, (0.0, FLAT, -WIDEST / 2, WIDEST / 2))
    return Prior(centre, spread, low, high, rough=False)
