"""Files that survive a crash, and that only one process writes."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import sys
import time
import weakref
from collections.abc import MutableMapping
from pathlib import Path
from typing import ClassVar

from torchgradent._warn import warn

PathLike = str | os.PathLike[str]
# What a file system answers if it has no locks, as some Lustre and NFS mounts do.
NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL}
# Windows refuses to replace a file that a reader has open. These are the seconds between tries.
PAUSES = (0.02, 0.05, 0.1, 0.25, 0.5, 1.0)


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
        _replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    # Makes the renaming durable too, on systems that can sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _replace(draft: Path, path: Path) -> None:
    for pause in PAUSES:
        try:
            return os.replace(draft, path)
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
                raise
            time.sleep(pause)
    os.replace(draft, path)


class Lock:
    """This process's claim on a path, for as long as anything refers to it.

    The system drops it when the process dies. It is an `flock`, because a record lock is dropped
    when anything else in the process closes the file, as copying the folder does. A forked worker
    would inherit it, and may outlive a killed campaign, so it closes its share at once.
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
            except OSError as error:
                if error.errno not in NO_LOCKS:
                    os.close(descriptor)
                    raise
                warn(
                    f"The file system of {path} has no locks ({error.strerror}). The campaign "
                    "goes on unlocked: make sure that no other process runs it."
                )
            if os.fstat(descriptor).st_nlink:  # Else its last owner removed it in the meantime.
                break
            os.close(descriptor)
        self._descriptor, self._release = (
            descriptor,
            weakref.finalize(self, _release, marker, descriptor),
        )

    @classmethod
    def _disown_all(cls) -> None:
        for lock in list(cls._held.values()):
            if lock._release.detach():
                os.close(lock._descriptor)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=Lock._disown_all)


def _claim(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _release(marker: Path, descriptor: int) -> None:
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
