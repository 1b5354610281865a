"""A deep GP's guess at the parts of curves that some runs end short of.

The record fills those in with a stationary GP, which smears a front that lies in them.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from torchgradent.campaign.record import Record
from torchgradent.emulators.base import Effort
from torchgradent.models.base import whole_emulator


class Tails(NamedTuple):
    """The modelled means and variances of `r` runs, by a model that had not seen them."""

    rows: Tensor
    mean: Tensor
    variance: Tensor

    @classmethod
    @torch.no_grad()
    def guessed(cls, model: Model, X: Tensor, rows: Tensor, earlier: Tails | None = None) -> Tails:
        """Adds to any `earlier` guesses those at these `rows` of the features."""
        new = cls(rows, *whole_emulator(model).thinned().moments(X[rows], Effort.ROUGH))
        return cls(*map(torch.cat, zip(earlier, new, strict=True))) if earlier else new

    def applied(self, Y: Tensor, variances: Tensor, beyond: Tensor) -> tuple[Tensor, Tensor]:
        """Returns `n x m` values and their variances, with the guesses `beyond` each run's ends,
        wherever those are the more certain. Half of each change is added to the doubt."""
        rows, marks = self.rows, beyond[self.rows]
        marks = marks & (((self.variance - variances[rows]) * marks).sum(1, keepdim=True) < 0)
        doubt = self.variance + (self.mean - Y[rows]).square() / 4
        return (
            Y.index_put([rows], self.mean.where(marks, Y[rows])),
            variances.index_put([rows], doubt.where(marks, variances[rows])),
        )

    def state(self, record: Record) -> dict[str, Any]:
        places = {name: list(grid.places) for name, grid in record.grids.items()}
        return {name: own.tolist() for name, own in self._asdict().items()} | {"places": places}

    @classmethod
    def restored(cls, state: Mapping[str, Any], record: Record, like: Tensor) -> Tails:
        """Reads stored guesses, and moves them onto the grids that the record now has."""
        moments = np.array([state["mean"], state["variance"]])
        for name, own in record.columns([*record.lengths]).items():
            for row in moments.reshape(-1, moments.shape[-1]) if name in record.grids else ():
                row[own] = np.interp(record.grids[name].places, state["places"][name], row[own])
        return cls(like.new_tensor(state["rows"]).long(), *like.new_tensor(moments))
