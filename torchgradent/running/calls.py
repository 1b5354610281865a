"""How a user's function of the inputs is called: by name, or with a tensor."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchgradent._values import lookalike


class SimulatorError(RuntimeError, TypeError, ValueError):
    """An error in the simulator or its setup, which says nothing about the point.

    It inherits from each of the errors that a caller might catch for that.
    """


@dataclass(frozen=True)
class Call:
    """A function and a point to call it at. Its values are plain, so it can cross processes."""

    function: Callable[..., Any]
    arguments: Mapping[str, Any] | Sequence[float]
    is_program: bool = False  # A program ends soon after it is told to stop.

    def __call__(self) -> Any:
        # A process that has not loaded this module has not changed torch's number of threads.
        if settle := getattr(sys.modules.get("torchgradent._threads"), "settle", None):
            settle()
        if isinstance(self.arguments, Mapping):
            return self.function(**self.arguments)
        import torch  # Only a function that takes a tensor needs it on the worker.

        return self.function(torch.tensor(self.arguments, dtype=torch.float64, device="cpu"))


def takes_names(function: Any, inputs: Sequence[str], role: str) -> bool:
    """Returns whether `function` takes the inputs by name, rather than as one tensor.

    Raises `SimulatorError` if it can be called neither way.
    """
    if not callable(function):
        raise SimulatorError(f"Expected `{role}` to be a function, but got {function!r:.80}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Compiled code may not say.
        return False
    parameters = signature.parameters.values()
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    by_name = _binds(signature, **dict.fromkeys(inputs))
    by_tensor = _binds(signature, None)
    if by_name and (not by_tensor or (len(inputs) > 1 and set(inputs) <= set(names))):
        return True
    if by_tensor:
        return False
    absent = [name for name in inputs if name not in names]
    hints = [f" Is {other!r} meant for {n!r}?" for n in absent if (other := lookalike(n, names))]
    raise SimulatorError(
        f"Expected `{role}` to take the inputs {list(inputs)} by name, constants included, or to "
        f"take one tensor, but its parameters are {signature}.{''.join(hints)} Nothing was run."
    )


def _binds(signature: inspect.Signature, /, *args: Any, **kwargs: Any) -> bool:
    try:
        signature.bind(*args, **kwargs)
    except TypeError:
        return False
    return True
