"""Records a campaign's results and saves every change. It knows nothing of models."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from torch import Tensor

from torchgradent._checks import check_count
from torchgradent._limits import check_runs
from torchgradent._values import plain
from torchgradent._warn import warn
from torchgradent.campaign import cautions
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.fidelities import record_at
from torchgradent.campaign.file import dumps
from torchgradent.campaign.merging import NO_REPLACING, Merger, merged, with_replacements
from torchgradent.campaign.precedent import Precedent
from torchgradent.campaign.record import GIVEN_UP, Record, Run
from torchgradent.campaign.rows import csv_rows, runs_from_rows
from torchgradent.storage.files import Checkpoint, write_atomically
from torchgradent.tables.spreadsheet import write_csv


class Ledger:
    """Holds the campaign as it stands. Any thread may change it, and each change is saved."""

    _unsaved: str | None = None  # The checkpoint of the original, if this is a copy.

    def __init__(
        self, campaign: Campaign, checkpoint: Checkpoint | None = None, unsaved: str | None = None
    ) -> None:
        self.campaign, self._checkpoint, self.lock = campaign, checkpoint, threading.RLock()
        self.proposing = threading.RLock()  # Held from reading the record to adding a point.
        self._commit(campaign)
        self._unsaved = unsaved

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies the runs, but leaves the checkpoint with the original."""
        return Ledger, (self.campaign, None, self.checkpoint_name)

    @property
    def checkpoint_name(self) -> str | None:
        """The path of the checkpoint, or of the original's if this is a copy."""
        return self._unsaved if self._checkpoint is None else str(self._checkpoint.path)

    def share_checkpoint(self, original: Ledger) -> None:
        """Lets this copy write the checkpoint of its `original`.

        Whichever of the two changes the file first keeps it, and the other is then refused.
        """
        if original._checkpoint is not None:
            self._checkpoint, self._unsaved = copy.copy(original._checkpoint), None

    @property
    def record(self) -> Record:
        return self.campaign.record

    def _commit(self, campaign: Campaign) -> None:
        """Stores a campaign in memory and then on disk, so that a full disk loses nothing."""
        self.campaign = campaign
        if self._checkpoint is not None:
            self._checkpoint.write(dumps(campaign))
        elif path := self._unsaved:
            self._unsaved = None
            warn(
                f"This design is a copy, and does not write the checkpoint {path}. Use `save` to "
                "keep its runs."
            )

    def change(self, change: Callable[[Record], Record]) -> None:
        with self.lock:
            self._commit(self.campaign.with_record(change(self.record)))

    def keep_measurements(self, measurements: dict[str, Any]) -> None:
        with self.lock:
            self._commit(replace(self.campaign, measurements=measurements))

    def observe(self, observed: dict[str, Any] | None) -> None:
        with self.lock:
            settings = replace(self.campaign.settings, observed=observed)
            self._commit(replace(self.campaign, settings=settings))

    def keep_precedent(self, precedent: Precedent) -> None:
        """Keeps a precedent in memory, to be saved with the run that it comes from."""
        with self.lock:
            self.campaign = replace(self.campaign, precedent=precedent)

    def propose(self, X: Tensor, learned: dict[str, Any], basis: Record) -> tuple[Run, ...]:
        """Adds pending runs at `X`, and returns them.

        The campaign takes the fields that were `learned` from the record `basis`.
        """
        with self.lock:
            before = self.campaign
            proposed = replace(before, record=basis, **learned)
            try:
                self._commit(proposed.with_record(before.record.with_pending(X)))
            except (OSError, RuntimeError):
                self.campaign = before  # Nobody has seen these points, so they are not pending.
                raise
            return self.record.pending[-len(X) :]

    def tell(self, read: Callable[[Record], Sequence[Run]], replacing: bool = False) -> None:
        """Records the runs that `read` makes of a user's rows, or none of them. If `replacing`, a
        row at the inputs of a finished run takes its place."""
        with self.lock:
            before, results = self.record, read(self.record)
            settings, corrected = self.campaign.settings, before
            if replacing:
                if settings.noisy:
                    raise ValueError(NO_REPLACING)
                merger = with_replacements(before, results)
                corrected, results = merger.record, [results[i] for i in merger.fresh]
            self._correct(corrected, results)
            messages = [*cautions.about_told(corrected, results)]
            messages += cautions.about_seeds(corrected, results)
            messages += [] if settings.noisy else cautions.about_withdrawn(corrected, results)
            messages += cautions.about_outputs(before, self.record)
            before, after = record_at(before), record_at(self.record)
            if len(before.successes) < 2 * settings.initial(after.space) <= len(after.successes):
                messages += cautions.about_levels(after, self.campaign.levels)
        for message in messages:
            warn(message)

    def tell_new(
        self, rows: Any, blanks: Sequence[Collection[str]], replacing: bool
    ) -> tuple[Merger, Sequence[Run]]:
        """Records those of a table's runs that are new, or none if any conflicts with the record.

        Returns the comparison of the table with the record, and the table's runs.
        """
        with self.lock:
            told = runs_from_rows(self.record, rows)
            merger = merged(self.record, told, blanks, self.campaign.settings.noisy, replacing)
            if not merger.conflicts:
                self._correct(merger.record, [told[i] for i in merger.fresh])
        return merger, told

    def remove(self, indices: int | Iterable[int]) -> None:
        with self.lock:
            unwanted = self._each_checked(indices)
            runs = [run for i, run in enumerate(self.record.runs) if i not in unwanted]
            self._correct(self.record.with_runs(runs), [])

    def _correct(self, record: Record, results: Sequence[Run]) -> None:
        """Adopts a record in which earlier runs may have changed, and adds some results to it.

        Estimated errors are dropped if they rest on a run that is no longer there.
        """
        check_runs(len(record.finished) + len(results))
        pairs = zip(record.successes, self.record.successes, strict=False)
        kept = len(list(takewhile(lambda pair: _has_all_of(*pair), pairs)))
        errors = tuple(entry for entry in self.campaign.errors if entry[0] <= kept)
        self._commit(
            replace(self.campaign, errors=errors).with_record(record.with_results(results))
        )

    def cancel(self, index: int) -> None:
        with self.lock:
            runs = list(self.record.runs)
            if (status := runs.pop(self._checked(index)).status) != "pending":
                pending = list(range(len(self.record.finished), len(self.record.runs)))
                raise ValueError(
                    f"Expected the index of a pending run, one of {pending}, but run {index} is "
                    f"{status}. To take a result out of the model, use `mark_failed`."
                )
            self.change(lambda record: record.with_runs(runs))

    def mark_failed(self, indices: int | Iterable[int]) -> None:
        with self.lock:
            runs = list(self.record.runs)
            for index in self._each_checked(indices):
                if (old := runs[index]).status == "pending":
                    runs[index] = replace(old, status="failed", reason=GIVEN_UP, awaited="overdue")
                elif old.status == "ok":
                    reason = f"{GIVEN_UP} Its output was {old.y!r}."
                    runs[index] = replace(old, status="failed", outputs={}, reason=reason)
            self._correct(self.record.with_runs(runs), [])

    def _each_checked(self, indices: int | Iterable[int]) -> set[int]:
        given = plain(indices)
        given = (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )
        if any(isinstance(plain(index), bool) for index in given):
            raise ValueError("Expected the indices of runs, but got True or False.")
        return {self._checked(index) for index in given}

    def _checked(self, index: int) -> int:
        if check_count(index, "index", 0) >= (count := len(self.record.runs)):
            raise ValueError(f"Expected the index of one of {count} runs, but got {index}.")
        return int(index)

    def save(self, path: Path, model: tuple[Record, dict[str, Any] | None] | None) -> None:
        """Writes the campaign, with the state of a `model` of the record that comes with it."""
        with self.lock:
            if model is not None:
                self.campaign = self.campaign.with_model(*model)
            if self._is_checkpoint(path):
                self._commit(self.campaign)
            else:
                Checkpoint(path).write(dumps(self.campaign))

    def to_csv(self, path: Path, output: str | None) -> None:
        if self._is_checkpoint(path):
            raise ValueError(f"{path} is this campaign's checkpoint. Give the CSV another path.")
        write_atomically(path, write_csv(csv_rows(self.record, output)).encode(errors="replace"))

    def _is_checkpoint(self, path: Path) -> bool:
        return self._checkpoint is not None and path.resolve() == self._checkpoint.path


def _has_all_of(run: Run, old: Run) -> bool:
    """Whether a run is the old one, but for any outputs that have been filled in since."""
    same = (value in (None, run.outputs[name]) for name, value in old.outputs.items())
    return run.x == old.x and all(same)
