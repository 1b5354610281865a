"""The GPyTorch modules that a user puts on a node: which are taken, and how they are evaluated."""

from __future__ import annotations

import copy
from contextlib import nullcontext
from typing import Any, NoReturn

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import Kernel, MaternKernel
from linear_operator import to_dense
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchgradent._internals import is_traced
from torchgradent.maths.any_kernel import slope_prior


def refuse(kind: str, found: Any, expected: str) -> NoReturn:
    name = found if isinstance(found, str) else name_of(found)
    raise UnsupportedError(f"The {kind} {name} is not supported. Expected {expected}.")


def name_of(module: Any) -> str:
    """Returns a module's name for a message, with the names of any kernels within it."""
    if isinstance(module, MaternKernel):
        return f"{type(module).__name__}(nu={module.nu})"
    parts = ", ".join(map(name_of, _parts(module))) if isinstance(module, Kernel) else ""
    return type(module).__name__ + (parts and f"({parts})")


def _parts(kernel: Kernel) -> list[Kernel]:
    children = [*kernel.children(), *getattr(kernel, "kernels", ())]
    return [child for child in children if isinstance(child, Kernel)]


def give_batch(module: torch.nn.Module, batch: torch.Size, like: Tensor) -> None:
    """Gives each GP of a node its own copy of the parameters, in place and in float64."""
    module.to(like)
    for part in module.modules():
        for name, value in part.named_parameters(recurse=False):
            own = len(part.batch_shape) if isinstance(part, Kernel) else value.ndim - 1
            if value.shape[:own] != batch:
                try:
                    value.data = value.data.expand(*batch, *value.shape[own:]).clone()
                except RuntimeError:
                    found = f"{name_of(part)}, whose `{name}` has shape {list(value.shape)},"
                    refuse("module", found, f"no batch shape, or {list(batch)}")
    for part in module.modules():
        if isinstance(part, Kernel):
            part.batch_shape = batch


def as_constants(module: torch.nn.Module) -> Any:
    """Returns a copy of the module whose parameters are buffers."""
    copied = copy.deepcopy(module)
    for part in copied.modules():
        for name, value in list(part.named_parameters(recurse=False)):
            delattr(part, name)
            part.register_buffer(name, value.detach())
    return copied


class _Unequal(TorchFunctionMode):
    """A mode in which `torch.equal` is always false.

    GPyTorch asks whether two sets of points are equal, to save time, and a trace cannot answer.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return False if func is torch.equal else func(*args, **(kwargs or {}))


class PairedKernel(torch.nn.Module):
    """A frozen copy of a kernel, evaluated between each point and its partner."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = as_constants(kernel)

    def take(self, kept: slice) -> PairedKernel:
        """Returns the kernel of the `kept` chains."""
        taken = PairedKernel(self.kernel)
        batch = torch.empty(self.kernel.batch_shape, device="meta")[kept].shape
        for part in taken.modules():
            if isinstance(part, Kernel):
                part.batch_shape = batch
                for name, value in list(part.named_buffers(recurse=False)):
                    setattr(part, name, value[kept] if name.startswith("raw_") else value)
        return taken

    def forward(self, A: Tensor, B: Tensor) -> Tensor:
        dims = self.kernel.active_dims
        if dims is not None:
            A, B = A[..., dims], B[..., dims]
        with _Unequal() if is_traced() or A.requires_grad else nullcontext():
            return to_dense(self.kernel.forward(A, B, diag=True)).expand(A.shape[:-1])


def check_smooth(kernel: Kernel, X: Tensor) -> None:
    """Refuses a kernel that is not twice differentiable, by a test at `... x n x d` points.

    The prior variance of a slope must converge as two points close in.
    """
    d = X.shape[-1]
    expected = "one that is twice differentiable, so that there is a gradient"
    if any(isinstance(part, MaternKernel) and part.nu < 1 for part in kernel.modules()):
        refuse("kernel", kernel, expected)
    if kernel.active_dims is None and kernel.ard_num_dims not in (None, 1, d):
        refuse("kernel", f"{name_of(kernel)} with ard_num_dims={kernel.ard_num_dims}", f"{d}")
    try:
        near, nearer = (
            slope_prior(PairedKernel(kernel), X[..., :3, :], apart)[1].diagonal(0, -2, -1).sum(-1)
            for apart in (1e-6, 1e-7)
        )
    except (RuntimeError, ValueError, IndexError, TypeError) as error:
        refuse("kernel", kernel, f"{expected}, on {d} inputs, but it raised: {error}")
    if not ((nearer - near).abs() <= 0.1 * near).all():
        refuse("kernel", kernel, expected)
