"""A stand-in for a CUDA device, which computes on the CPU but keeps CUDA's rules about devices.

A tensor is on it if its storage is marked. Such a tensor reports a CUDA device, has no `numpy()`,
and cannot meet a CPU tensor other than a scalar or an index.
"""

import sys
from traceback import extract_stack

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

CUDA = torch.device("cuda", 0)
# These take tensors from anywhere, and their results are where the first is.
MAY_MIX = {"__getitem__", "__setitem__", "copy_", "__set__", "new_tensor", "view_as", "expand_as"}
MAY_MIX |= {"__deepcopy__", "_has_compatible_shallow_copy_type"}


def is_there(tensor):
    return getattr(tensor.untyped_storage(), "is_on_gpu", False)


def tensors_in(values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)


def placed(result, there):
    for tensor in tensors_in([result] * there):
        tensor.untyped_storage().is_on_gpu = True
    return result


def names_cuda(value):
    return isinstance(value, str | torch.device) and str(value).startswith("cuda")


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.is_on_gpu = names_cuda(device)
        return generator


class PretendGpu(TorchFunctionMode):
    """Notes in `faults` each place where the package breaks a rule."""

    def __init__(self, monkeypatch):
        super().__init__()
        monkeypatch.setattr(torch, "Generator", Generator)
        self.faults = set()
        for name, module in [*sys.modules.items()]:
            if name.startswith("torchgradent.") and "Generator" in vars(module):
                monkeypatch.setattr(module, "Generator", Generator)

    def require(self, holds, rule):
        if not holds:
            ours = (frame for frame in extract_stack() if "torchgradent/" in frame.filename)
            self.faults.add(" ".join([rule, *[f"{f.name}:{f.lineno}" for f in ours][-3:]]))

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        tensors = [*tensors_in([*args, *kwargs.values()])]
        there = [is_there(t) for t in tensors]
        if name == "__get__" and there[0]:
            claims = {"device": CUDA, "is_cuda": True, "is_cpu": False}
            if function.__self__.__name__ in claims:
                return claims[function.__self__.__name__]
        if name == "_parse_to" and any(there):
            return CUDA, *function(*args, **kwargs)[1:]
        if name in ("to", "cpu"):
            return self.moved(name, *args, **kwargs)
        if name in ("numpy", "__array__"):
            self.require(not there[0] or kwargs.get("force"), "numpy")
            return function(*args, **kwargs)
        target = there[0] if name in MAY_MIX else any(there)
        if name in ("__getitem__", "__setitem__"):
            self.require(target or not any(t.ndim and is_there(t) for t in tensors), "index")
        elif name not in MAY_MIX and target:
            self.require(all(is_there(t) or t.ndim == 0 for t in tensors), name)
        if kwargs.get("device") is not None:
            target, kwargs["device"] = names_cuda(kwargs["device"]), "cpu"
        if generator := kwargs.get("generator"):
            self.require(getattr(generator, "is_on_gpu", False) == target, "generator")
        result = function(*args, **kwargs)
        if name == "as_tensor" and is_there(result) != target:
            result = result.clone()
        return placed(result, target)

    def moved(self, name, tensor, *args, **kwargs):
        target, dtype = is_there(tensor) and name == "to", tensor.dtype
        for value in (*args, *kwargs.values()):
            if isinstance(value, Tensor):
                target, dtype = is_there(value), value.dtype
            elif isinstance(value, str | torch.device):
                target = names_cuda(value)
            elif isinstance(value, torch.dtype):
                dtype = value
        return placed(tensor.to(dtype, copy=target != is_there(tensor)), target)
