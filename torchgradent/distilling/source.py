"""What is distilled or exported: a model, its box, and the facts that a file states about it."""

from __future__ import annotations

from itertools import compress
from typing import Any

from torch import Tensor

from torchgradent.models.base import point_reader_of, whole_emulator
from torchgradent.space.fields import Choice, Count
from torchgradent.surrogate.door import BareModel, as_fitted


class Source:
    """A design at its high fidelity, or a model.

    Attributes:
        has_record: Whether it is a design, and so knows which runs have failed.
    """

    def __init__(self, given: Any) -> None:
        self.fitted = as_fitted(given)
        self.has_record = not isinstance(self.fitted, BareModel)
        self.model = self.fitted.model
        self.emulator = whole_emulator(self.model)
        self.reader = point_reader_of(self.model)[0]
        self.fields = self.fitted.fields

    def matters(self, X: Tensor) -> Tensor:
        """Marks the points that are feasible and where the simulator works, or all if none is."""
        marks = self.fitted.feasible(X) & ~self.fitted.failing(X)
        return marks if marks.any() else ~marks

    @property
    def facts(self) -> dict[str, Any]:
        """The problem, as plain values that JSON can hold."""
        fields = self.fields
        homes = self.fitted.whole_model.homes if self.has_record else None
        logs = [name for name, field in fields.items() if field.log]
        return {
            "inputs": list(fields),
            "bounds": [[f.lower for f in fields.values()], [f.upper for f in fields.values()]],
            "integers": [name for name, field in fields.items() if isinstance(field, Count)],
            "choices": {
                name: [{"level": level, "code": code} for level, code in field.codes.items()]
                for name, field in fields.items()
                if isinstance(field, Choice)
            },
            "constants": {name: constant.value for name, constant in self.reader.constants},
            "outputs": self.fitted.column_names,
            "log_scale": list(self.fitted.record.log_scale) if self.has_record else logs,
            "runs": len(self.emulator.train_X if homes is None else homes),
        } | self._axes

    @property
    def _axes(self) -> dict[str, Any]:
        """The axis of each curve that has its own, with the part that every run has covered."""
        if not self.has_record or not (record := self.fitted.record).grids:
            return {}
        axes = {}
        for name, axis in record.outputs.axes:
            places = record.grids[name].places
            covered = list(compress(places, (~record.gridded(name).beyond.any(0)).tolist()))
            axes[name] = {"name": axis, "places": [*places], "covered": covered[:1] + covered[-1:]}
        return {"axes": axes}
