"""Every use of a private part of torch, GPyTorch or BoTorch, each in one small function.

`tests/test_internals.py` fails if one of those parts moves.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch.utils import _python_dispatch

# A mode of this class sees each operator that runs under it.
TorchDispatchMode: Any = _python_dispatch.TorchDispatchMode


def is_traced() -> bool:
    """Returns whether the code is running under `torch.func`'s transforms or `torch.export`.

    There, a computation may neither branch on data nor reuse memory.
    """
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def shallow_copy(module: Any) -> Any:
    """Returns a module that shares its parts with this one, but can be given others."""
    copied = copy.copy(module)
    copied._modules = dict(module._modules)
    copied._buffers = dict(module._buffers)
    return copied


def contents(module: Any) -> Iterator[Any]:
    """Yields the type, settings, parameters and buffers of a module and of those within it.

    It is read before every prediction, so it avoids the cost of torch's own iterators.
    """
    yield type(module), vars(module).get("nu"), vars(module).get("_transform")
    yield from module._parameters.values()
    yield from module._buffers.values()
    for child in filter(None, module._modules.values()):
        yield from contents(child)


def constant_points(X: torch.Tensor) -> int:
    """Returns how many of `... x q x d` points, from the first, are known to need no gradient.

    If some do need one, those are the points that were joined to the front by `torch.cat`.
    """
    if X.ndim < 3 or is_traced():
        return 0
    if not X.requires_grad:
        return X.shape[-2]
    node: Any = X.grad_fn
    if node is None or node.name() != "CatBackward0" or node.next_functions[0][0] is not None:
        return 0
    first = node(X.detach())[0]  # The node cuts a gradient into the pieces that were joined.
    return first.shape[-2] if first.ndim == X.ndim and first.shape[-2] < X.shape[-2] else 0


def own_parameters(module: Any) -> list[str]:
    """Returns the names of this module's own parameters, at less cost than torch's iterator."""
    return [name for name, value in module._parameters.items() if value is not None]


def own_priors(module: Any) -> dict[str, tuple[Any, ...]]:
    """Returns the priors registered on this module itself, with their closures, by name."""
    return module._priors


def is_exponential(constraint: Any) -> bool:
    return constraint._transform is torch.exp


def input_width(transform: Any) -> int:
    """Returns the number of inputs that a `Normalize` was built for, though it may scale fewer."""
    return transform._d


def allow_any_value(prior: Any) -> None:
    """Lets a prior be evaluated at values outside its support."""
    prior._validate_args = False


def log_expected_excess(z: Any) -> Any:
    """Returns `log E max(0, z + e)` for a standard normal `e`, without underflow, as in log EI."""
    from botorch.acquisition.analytic import _log_ei_helper

    return _log_ei_helper(z)


def let_hypervolume_mix_dtypes() -> None:
    """Patches BoTorch's hypervolume criteria to convert their cells to the dtype of the draws.

    They keep the cells in the dtype of their baseline points, and their compiled kernel refuses
    draws of another.
    """
    from botorch.acquisition.multi_objective import logei

    kernel = logei._FusedLogAreas
    if "apply" not in vars(kernel):
        apply = kernel.apply
        kernel.apply = staticmethod(
            lambda draws, lower, upper, *rest: apply(draws, lower.to(draws), upper.to(draws), *rest)
        )
