"""A model of features and transformed outputs, seen in the user's own units."""

from __future__ import annotations

import copy
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor

from torchgradent._compat.formats import upgrade_units
from torchgradent.emulators.base import Emulator
from torchgradent.emulators.in_units import in_units
from torchgradent.models.base import EmulatorModel, checked_outputs, whole_emulator
from torchgradent.space.points import PointReader
from torchgradent.space.units import Asinh, LevelScales, Units


class ModelInUnits(EmulatorModel):
    """A wrapper that reads points with `reader`, and maps to and from `model` by `units`."""

    log: Tensor
    scales: Tensor | None

    def __init__(self, model: Model, reader: PointReader, units: Units) -> None:
        super().__init__()
        self.model = model
        self.reader = reader
        self.register_buffer("log", units.log.clone(), persistent=False)
        self.register_buffer("scales", units.scales and torch.stack(units.scales))
        self.register_buffer("asinh", units.asinh and torch.stack(units.asinh))

    @property
    def units(self) -> Units:
        scales = None if self.scales is None else LevelScales(*self.scales)
        stored = getattr(self, "asinh", None)  # A pickle from an earlier release has none.
        asinh = None if stored is None else Asinh(*stored)
        return Units(tuple(self.reader.fields.values()), self.log, scales, asinh)

    @property
    def num_outputs(self) -> int:
        return len(self.log)

    def subset_output(self, idcs: list[int]) -> Self:
        chosen = checked_outputs(self, idcs, "idcs")
        if chosen == list(range(self.num_outputs)):
            return self
        model = copy.deepcopy(self.model).subset_output(chosen)
        return type(self)(model, self.reader, self.units.select(chosen))

    def _point_reader(self) -> tuple[PointReader, torch.device]:
        return self.reader, self.log.device

    def _emulator(self) -> Emulator:
        return in_units(whole_emulator(self.model), self.units)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        upgrade_units(state, prefix)
        super()._load_from_state_dict(state, prefix, *args)
