"""Files that survive a crash, and that only one process writes."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import weakref
from collections.abc import MutableMapping
from pathlib import Path
from typing import ClassVar


def write_atomically(path: Path, content: bytes) -> None:
    """Afterwards, or after a crash at any moment, `path` holds its old content or the new."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    # Makes the renaming durable too, on systems that can sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


class Lock:
    """This process's claim on a path, for as long as anything refers to it.

    The system drops it when the process dies. It is a record lock because, unlike `flock`, that
    is not inherited by forked workers, which may outlive a killed campaign.
    """

    _held: ClassVar[MutableMapping[tuple[int, Path], Lock]] = weakref.WeakValueDictionary()

    @classmethod
    def on(cls, path: Path) -> Lock:
        key = os.getpid(), path.resolve()
        return cls._held.get(key) or cls._held.setdefault(key, cls(key[1]))

    def __init__(self, path: Path) -> None:
        if not path.parent.is_dir():
            raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
        marker = path.with_name(f".{path.name}.lock")
        while True:
            descriptor = os.open(marker, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                _claim(descriptor)
            except (BlockingIOError, PermissionError):
                os.close(descriptor)
                raise RuntimeError(
                    f"{path} is in use by another process, and was left alone. Stop that "
                    "campaign first, or read the file with `SequentialDesign.load`."
                ) from None
            if os.fstat(descriptor).st_nlink:  # Else its last owner removed it in the meantime.
                break
            os.close(descriptor)
        weakref.finalize(self, _release, marker, descriptor, os.getpid())


def _claim(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _release(marker: Path, descriptor: int, owner: int) -> None:
    if os.getpid() == owner:
        with contextlib.suppress(OSError):
            marker.unlink()
        os.close(descriptor)


class Checkpoint:
    """A locked file that is only ever replaced by the one who last read or wrote it."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self._lock = Lock.on(self.path)
        self.content = self._read()
        self._draft = self.content

    def _read(self) -> bytes | None:
        return self.path.read_bytes() if self.path.exists() else None

    def write(self, content: bytes) -> None:
        # The draft counts as ours because an interrupt may have come just after it landed.
        if (found := self._read()) not in (None, self.content, self._draft):
            raise RuntimeError(
                f"{self.path} was changed by something else, such as a second design, and was "
                "left alone. This design's runs are in memory: `save` them to another path."
            )
        self.content, self._draft = found, content
        write_atomically(self.path, content)
        self.content = content
