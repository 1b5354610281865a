"""Files that survive a crash, and that only one process writes."""

from __future__ import annotations

import contextlib
import errno
import gc
import os
import re
import shutil
import sys
import time
import weakref
from collections.abc import Iterator, MutableMapping
from pathlib import Path
from typing import ClassVar

from torchgradent._warn import warn

PathLike = str | os.PathLike[str]
# A file system gives these errors if it has no locks, as some Lustre and NFS mounts do.
NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL}
# Windows refuses to replace a file that a reader has open. These are the seconds between tries.
PAUSES = (0.02, 0.05, 0.1, 0.25, 0.5, 1.0)
LOCK_TRIES = 10


def is_stream(path: Path) -> bool:
    """Returns whether a path is a device, a pipe or a descriptor, which must not be replaced."""
    return _descriptor(path) is not None or (
        path.exists() and not (path.is_file() or path.is_dir())
    )


def _descriptor(path: Path) -> int | None:
    name = os.path.abspath(path)
    found = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", name)
    return int(found[1]) if found else {"/dev/stdout": 1, "/dev/stderr": 2}.get(name)


def write_atomically(path: Path, content: bytes) -> None:
    """Replaces a file so that, after a crash at any moment, it holds its old content or the new.

    A stream is written to directly.
    """
    if is_stream(path):
        # If the path were opened anew, a log file that it leads to would be emptied.
        descriptor = _descriptor(path)
        sys.stdout.flush()
        with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
            stream.write(content)
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name}.tmp")
    try:
        with draft.open("wb") as file:
            with contextlib.suppress(OSError):  # It is new, or its file system has no modes.
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            _sync(file.fileno())
        _replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    # Syncing the folder makes the renaming durable too, on systems that can do it.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def _sync(descriptor: int) -> None:
    """Flushes a file to the disk. On macOS, `fsync` alone reaches only the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        with contextlib.suppress(OSError):  # Not every file system has it.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _replace(draft: Path, path: Path) -> None:
    for pause in PAUSES:
        try:
            return os.replace(draft, path)
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
                raise
            time.sleep(pause)
    os.replace(draft, path)


class InUse(RuntimeError):
    """The error raised when another process holds a file's lock."""


class Lock:
    """This process's claim on a path, for as long as anything refers to it.

    The system drops it when the process dies. It is an `flock`, because a record lock is dropped
    when anything else in the process closes the file, as copying the folder does. A forked worker
    would inherit it, and may outlive a killed campaign, so the worker closes its copy at once.
    """

    _held: ClassVar[MutableMapping[tuple[int, Path], Lock]] = weakref.WeakValueDictionary()

    @classmethod
    def on(cls, path: Path) -> Lock:
        """Returns this process's lock on a path, and takes it if it is not yet held."""
        key = os.getpid(), path.resolve()
        return cls._held.get(key) or cls._held.setdefault(key, cls(key[1]))

    def __init__(self, path: Path) -> None:
        if not path.parent.is_dir():
            raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
        marker = path.with_name(f".{path.name}.lock")
        for tries_left in reversed(range(LOCK_TRIES)):
            descriptor = os.open(marker, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                _claim(descriptor)
            except (BlockingIOError, PermissionError):
                os.close(descriptor)
                raise InUse(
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
            if _is_at(marker, descriptor) or not tries_left:
                break
            os.close(descriptor)
        self._descriptor = descriptor
        self._release = weakref.finalize(self, _release, marker, descriptor)

    @classmethod
    def _disown_all(cls) -> None:
        for lock in list(cls._held.values()):
            if lock._release.detach():
                os.close(lock._descriptor)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=Lock._disown_all)


@contextlib.contextmanager
def turn_at(path: Path) -> Iterator[None]:
    """Locks a file for a short task.

    Such tasks wait for each other, as jobs that end together must. They do not wait for a campaign
    that is running, which may take days.
    """
    locks: list[Lock] = []
    while not locks and not is_stream(path):
        try:
            locks.append(Lock.on(path.resolve().with_name(f"{path.resolve().name}.turn")))
        except InUse:
            time.sleep(0.1)
    try:
        locks += [Lock.on(path)] if locks else []
        yield
    finally:
        gc.collect()  # A design that has been dropped may still share the file's lock.
        while locks:
            locks.pop()


def _is_at(marker: Path, descriptor: int) -> bool:
    """Returns whether the open lock file still exists, since its last owner may have removed it.

    Some file systems do not count links, so there the file is compared with the one at `marker`.
    """
    opened = os.fstat(descriptor)
    try:
        return bool(opened.st_nlink) or os.path.samestat(opened, marker.stat())
    except FileNotFoundError:
        return False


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
    """A locked file that is replaced only if nothing else has changed it since it was last seen."""

    def __init__(self, path: Path) -> None:
        self.is_stream = is_stream(path)
        self.path = path.absolute() if self.is_stream else path.resolve()
        self._lock = None if self.is_stream else Lock.on(self.path)
        self.content = self._read()
        self._draft = self.content

    def _read(self) -> bytes | None:
        return self.path.read_bytes() if self.path.exists() and not self.is_stream else None

    def write(self, content: bytes) -> None:
        # The draft counts as ours because an interrupt may have come just after it landed.
        if (found := self._read()) not in (None, self.content, self._draft):
            raise RuntimeError(
                f"{self.path} was changed by something else, such as a second design, and was "
                "left alone. This design's runs are in memory: `save` them to another path."
            )
        self.content = found
        self._draft = content
        write_atomically(self.path, content)
        self.content = content
