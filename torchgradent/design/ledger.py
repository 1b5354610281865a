"""A campaign's books: taking results, keeping them safe, and handing them back."""

from __future__ import annotations

import os
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchgradent._checks import as_column, check_count
from torchgradent._limits import check_runs
from torchgradent.design.campaign import Campaign
from torchgradent.design.record import Record, Run
from torchgradent.storage.files import Checkpoint, write_atomically
from torchgradent.tables.spreadsheet import name_key, write_csv

PathLike = str | os.PathLike[str]


class Ledger:
    """The half of `SequentialDesign` that knows nothing of models."""

    def __init__(self, campaign: Campaign, checkpoint: Checkpoint | None) -> None:
        self._campaign, self._checkpoint = campaign, checkpoint
        self._mutex = threading.RLock()
        self._change(lambda campaign: campaign)

    def __repr__(self) -> str:
        record = self._campaign.record
        return f"<{type(self).__name__} of {record.space}: {record.tally}>"

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the runs, but the checkpoint stays with the original."""
        return vars(self) | {"_checkpoint": None, "_mutex": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _mutex=threading.RLock())

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the inputs: x0, x1, ... if the bounds had none."""
        return self._campaign.record.space.names

    @property
    def bounds(self) -> Tensor:
        """`2 x d` bounds."""
        return self._campaign.record.space.bounds

    @property
    def runs(self) -> tuple[Run, ...]:
        """The finished runs in the order told, then the pending ones."""
        return self._campaign.record.runs

    @property
    def train_X(self) -> Tensor:
        """The `n x d` inputs of the successful runs."""
        return self._campaign.record.inputs("ok")

    @property
    def train_Y(self) -> Tensor:
        """Their `n x 1` outputs."""
        return self._campaign.record.outputs

    def tell(self, X: Tensor, Y: Tensor) -> None:
        """Record finished runs, asked for or not, in any order.

        Args:
            X: `q x d` inputs. One that a text file has rounded still answers its pending point.
            Y: `q` or `q x 1` outputs. NaN, infinity or `None` marks a failed run.
        """
        record = self._campaign.record
        X = record.space.checked(X, "X")
        outputs = as_column(Y, "Y", len(X), torch.device("cpu"))[:, 0].tolist()
        check_runs(len(record.finished) + len(X))
        self._record(list(map(Run.finished, X.tolist(), outputs)))

    def mark_failed(self, index: int) -> None:
        """Take the output of `runs[index]` out of the model, or give up on it if it is pending."""
        if check_count(index, "index", 0) >= len(self.runs):
            raise ValueError(
                f"Expected the index of one of {len(self.runs)} runs, but got {index}."
            )

        def change(campaign: Campaign) -> Campaign:
            runs = list(campaign.record.runs)
            old = runs[index]
            if old.status == "failed":
                return campaign
            note = "" if old.y is None else f" Its output was {old.y!r}."
            runs[index] = replace(old, status="failed", y=None, reason=f"Marked as failed.{note}")
            state = None if old.status == "ok" else campaign.model_state
            return replace(
                campaign, record=Record.of(campaign.record.space, runs), model_state=state
            )

        self._change(change)

    def save(self, path: PathLike) -> None:
        """Write the whole campaign to one JSON file, atomically."""
        path = Path(path)
        with self._mutex:
            if self._checkpoint is not None and path.resolve() == self._checkpoint.path:
                self._change(lambda campaign: campaign)
            else:
                Checkpoint(path).write(self._campaign.dumps().encode())

    def to_csv(self, path: PathLike, output: str = "y") -> None:
        """Write the runs, with `output` as the outputs' column, as the command line reads them."""
        path, keys = Path(path), set(map(name_key, self.names))
        if name_key(output) in keys:
            raise ValueError(f"An input is named {output!r}. Pass another name as `output`.")
        if self._checkpoint is not None and path.resolve() == self._checkpoint.path:
            raise ValueError(f"{path} is this campaign's checkpoint. Give the CSV another path.")
        rows = [
            [*run.x, "failed" if run.status == "failed" else run.y, run.reason] for run in self.runs
        ]
        header = [*self.names, output, "reason" + "_" * ("reason" in keys | {name_key(output)})]
        write_atomically(path, write_csv([header, *rows]).encode(errors="replace"))

    def _change(self, change: Callable[[Campaign], Campaign]) -> None:
        """Memory comes first, so that a full disk loses nothing."""
        with self._mutex:
            self._campaign = change(self._campaign)
            if self._checkpoint is not None:
                self._checkpoint.write(self._campaign.dumps().encode())

    def _change_record(self, change: Callable[[Record], Record]) -> None:
        self._change(lambda campaign: replace(campaign, record=change(campaign.record)))

    def _record(self, results: Sequence[Run]) -> None:
        before = self._campaign.record.sentinels()
        self._change_record(lambda record: record.with_results(results))
        record = self._campaign.record
        for index in sorted(set(record.sentinels()) - set(before)):
            run = record.finished[index]
            warnings.warn(
                f"Run {index}, at {list(run.x)}, has the output {run.y:g}, which will swamp the "
                "model. If it stands for a failure, mark failures with NaN instead, and take "
                f"this one out with `design.mark_failed({index})`.",
                stacklevel=3,
            )
