"""A model of features, restricted to one fidelity by holding that fidelity's features fixed."""

from __future__ import annotations

from typing import Self

import torch
from botorch.models.model import Model
from torch import Tensor

from torchgradent.emulators.base import Emulator
from torchgradent.emulators.restricted import restricted
from torchgradent.models.base import EmulatorModel, checked_outputs, whole_emulator
from torchgradent.space.points import PointReader


class RestrictedModel(EmulatorModel):
    """A wrapper that predicts some `outputs` of `model`, at the points `X @ embedding + held`."""

    embedding: Tensor
    held: Tensor

    def __init__(
        self, model: Model, reader: PointReader, embedding: Tensor, held: Tensor, outputs: list[int]
    ) -> None:
        super().__init__()
        self.model = model
        self.reader = reader
        self.outputs = outputs
        self.register_buffer("embedding", embedding, persistent=False)
        self.register_buffer("held", held, persistent=False)

    @property
    def num_outputs(self) -> int:
        return len(self.outputs)

    def subset_output(self, idcs: list[int]) -> Self:
        outputs = [self.outputs[i] for i in checked_outputs(self, idcs, "idcs")]
        return type(self)(self.model, self.reader, self.embedding, self.held, outputs)

    def _point_reader(self) -> tuple[PointReader, torch.device]:
        return self.reader, self.embedding.device

    def _emulator(self) -> Emulator:
        return restricted(
            whole_emulator(self.model).select(self.outputs), self.embedding, self.held
        )
