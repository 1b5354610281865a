"""Recording what a function does to its argument, as a list of ONNX operations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgradent._internals import TorchDispatchMode
from torchgradent.exporting.operators import OPERATORS


class Node(NamedTuple):
    operator: str
    inputs: list[str]
    attributes: dict[str, Any]


class Recorder(TorchDispatchMode):
    """A dispatch mode that records the operations on a function's argument as ONNX nodes.

    Whatever does not depend on the argument is computed at once, and becomes a constant.

    Attributes:
        nodes: The operations in order, keyed by the names of their results.
        constants: The constant arrays, by name.
        shapes: The shapes of the results that stand for torch's tensors, by name.
    """

    def __init__(self) -> None:
        super().__init__()
        self.nodes: dict[str, Node] = {}
        self.constants: dict[str, np.ndarray] = {}
        self.shapes: dict[str, torch.Size] = {}
        # Each entry holds on to its tensor, so that no other can take its place in memory.
        self._results: dict[int, tuple[str, Tensor]] = {}
        self._known: dict[Any, tuple[str, Any]] = {}

    def record(self, function: Callable[[Tensor], Sequence[Tensor]], x: Tensor) -> list[str]:
        """Records `function(x)`, and returns the names of its results. The argument is `"x"`."""
        self._results[id(x)] = "x", x
        with torch.no_grad(), self:
            results = torch.func.functionalize(function)(x)
        return list(map(self._name, results))

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        """Adds an operation on names, tensors, arrays, numbers, or lists of whole numbers."""
        node = Node(operator, list(map(self._name, inputs)), attributes)
        name = f"v{len(self.nodes)}"
        self.nodes[name] = node
        return name

    def derived(self, function: Callable[[Tensor], Tensor], constant: Tensor) -> str:
        """Returns the name of the constant `function(constant)`, which the file holds only once."""
        key = function, constant.data_ptr(), constant.shape, constant.stride(), constant.dtype
        return self._constant(key, constant, lambda: function(constant).cpu().numpy())

    def _name(self, value: Any) -> str:
        if isinstance(value, Tensor):
            known = self._results.get(id(value))
            return known[0] if known else self.derived(Tensor.detach, value)
        if isinstance(value, str):
            return value
        array = np.asarray(value, np.int64 if isinstance(value, list) else np.float64)
        return self._constant((array.dtype, array.shape, array.tobytes()), None, lambda: array)

    def _constant(self, key: Any, source: Any, make: Callable[[], np.ndarray]) -> str:
        if key not in self._known:
            self._known[key] = f"c{len(self.constants)}", source
            self.constants[self._known[key][0]] = make()
        return self._known[key][0]

    def varies(self, value: Any) -> bool:
        """Returns whether a value, or any item of a list, depends on the recorded argument."""
        values = value if isinstance(value, list | tuple) else [value]
        return any(id(item) in self._results for item in values)

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        kind = function.overloadpacket.__name__.removesuffix("_copy").strip("_")
        if not any(map(self.varies, args)) or kind.endswith("_like") or kind.startswith("new_"):
            return result
        if kind not in OPERATORS:
            raise NotImplementedError(f"it uses `{kind}`, which has no translation to ONNX")
        try:
            names = OPERATORS[kind](self, result, *args, **(kwargs or {}))
        except (TypeError, ValueError) as error:
            raise NotImplementedError(
                f"it uses `{kind}` in a way that has no translation"
            ) from error
        pairs = [(names, result)] if isinstance(result, Tensor) else zip(names, result, strict=True)
        for value, tensor in pairs:
            name = self._name(value)
            self.shapes[name] = tensor.shape
            self._results[id(tensor)] = name, tensor
        return result
