"""The distilled module."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import torch
from torch import Tensor

from torchgradent._internals import is_traced
from torchgradent.distilling.layers import Tensors, moments_at, prob_failure_at
from torchgradent.distilling.rounding import measure_rounding
from torchgradent.emulators.base import Effort, Pair
from torchgradent.emulators.frozen import Predictor
from torchgradent.space.points import PointReader

NO_MAP = (
    "This has no map of failures, because it comes from a model, which has no failed runs, or from "
    "version 0.3.0 or earlier. Distil or export the design instead."
)


class Distilled(Predictor):
    """A small network that maps `... x d` points to `... x m` means, faster than a frozen model.

    It computes in float64, or after `.float()` in float32. A lower precision adds its rounding
    error to `gap`, and warns if that is the larger part.

    Attributes:
        gap: The root mean square difference from the emulator, at points not used in training, as a
            fraction of the output's range. With several outputs, it is the largest of theirs.
        facts: What an export states: the names, bounds and codes, and each output's errors.
    """

    gap: float = 0.0
    source: Tensor
    scale: Tensor
    mean_0: Tensor
    variance_0: Tensor

    def __init__(self, reader: PointReader, tensors: Tensors, facts: dict[str, Any]) -> None:
        super().__init__(reader)
        self.facts = facts
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    @property
    def _device(self) -> torch.device:
        return self.scale.device

    @property
    def _tensors(self) -> Tensors:
        return {name: getattr(self, name) for name in self._buffers}

    def _without_autocast(self) -> AbstractContextManager[Any]:
        """Returns a context that turns autocast off.

        Autocast would lower the precision of a float32 network, and `gap` would not show it.
        """
        kind = self._device.type
        if self.scale.dtype == torch.float64 or kind == "meta":
            return nullcontext()
        is_cast = torch.is_autocast_enabled(kind)
        return torch.autocast(kind, enabled=False) if is_cast else nullcontext()

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        with self._without_autocast():
            return moments_at(self._tensors, X, effort)

    def prob_failure(self, X: Tensor) -> Tensor:
        """Estimate the design's `prob_failure`. Above 0.5, the simulator probably fails, and the
        means are not to be trusted. It takes no account of `feasible=`.

        Args:
            X: `... x d` points, in the user's units.

        Returns:
            The `...` probabilities that a run fails.

        Raises:
            ValueError: If the network was distilled from a model, or by version 0.3.0.
        """
        if "failures" not in self.facts:
            raise ValueError(NO_MAP)
        mean = self(X)[..., 0]  # This checks the points, or under a tracer marks them with NaN.
        if is_traced():
            points = self._reader.restored(X.double())
        else:
            points = self._reader.read(X, "X", self._device)
        with self._without_autocast():
            probability = prob_failure_at(self._tensors, points)
        return probability.to(mean.dtype).where(~mean.isnan(), torch.nan)

    def _account_for_rounding(self, original: Tensors) -> None:
        """Adds to `gap` and `facts` how far the network is from the tensors that it came from."""
        dtypes = {original["scale"].dtype, self.scale.dtype}
        if dtypes == {torch.float64} or self.scale.is_meta or original["scale"].is_meta:
            return
        self.facts = measure_rounding(self._tensors, original, self._reader.fields, self.facts)
        self.gap = max(self.facts["gap"].values())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Converts the tensors, and measures the rounding error of any lower precision.

        Every conversion, such as `float`, `half` or a parent module's `to`, comes here.
        """

        def convert(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            # `Module.type` converts indices and masks too, which must keep their types.
            return converted if tensor.is_floating_point() else converted.to(tensor.dtype)

        original = self._tensors
        super()._apply(convert, recurse)
        if self.scale.dtype not in (original["scale"].dtype, torch.float64):
            self._account_for_rounding(original)
        return self

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """Loads a state, and measures any rounding error that this adds.

        Version 0.3.0 had no map of failures. If the map is missing from the state, the network
        keeps its own, and a network that offers none ignores the state's.
        """
        own = self._tensors
        if "failures" not in self.facts:
            state = {k: v for k, v in state.items() if not k.startswith(f"{prefix}failure_")}
        if f"{prefix}failure_0" not in state:
            state = state | {prefix + k: v for k, v in own.items() if k.startswith("failure_")}
        super()._load_from_state_dict(state, prefix, *others)
        loaded = {name: state.get(prefix + name) for name in own}
        fitting = {
            k: v for k, v in loaded.items() if torch.is_tensor(v) and v.shape == own[k].shape
        }
        if len(fitting) == len(own):
            self._account_for_rounding(fitting)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickles a network, and adds to `gap` the rounding that version 0.3.0 left out."""
        super().__setstate__(state)
        if "rounding" not in self.facts:
            self._account_for_rounding(self._tensors)
