"""Whether a computation is being traced, so that it may neither branch on data nor reuse memory."""

import torch


def is_traced() -> bool:
    """True under `torch.func`'s transforms and under `torch.export`."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
