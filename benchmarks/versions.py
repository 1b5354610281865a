"""Which commit is being measured, and a copy of its package."""

from __future__ import annotations

import hashlib
import io
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
CHECKOUT = "checkout"
# A change to these can change a figure. A change to the stored results cannot.
CODE = ("torchgradent", "benchmarks", ":!benchmarks/results")


def _git(*arguments: str) -> bytes:
    return subprocess.check_output(["git", *arguments], cwd=ROOT)


def _changes_since(commit: str) -> bytes:
    """Returns how the checkout's code differs from a commit's, with its untracked files."""
    changes = _git("diff", "--binary", "--no-ext-diff", commit, "--", *CODE)
    untracked = _git("ls-files", "-z", "--others", "--exclude-standard", "--", *CODE)
    for name in filter(None, untracked.split(b"\0")):
        changes += name + (ROOT / name.decode()).read_bytes()
    return changes


def is_dirty(commit: str) -> bool:
    return "-dirty-" in commit


def commit_of(version: str) -> str:
    """Returns the name under which the rows of a revision, or of `checkout`, are stored.

    That is seven characters of the commit's hash. A checkout with uncommitted code adds `-dirty-`
    and a digest of its changes, so that two different edits never share their rows.
    """
    if is_dirty(version):
        return version
    revision = "HEAD" if version == CHECKOUT else version
    try:
        commit = _git("rev-parse", "--quiet", "--verify", f"{revision}^{{commit}}").decode()[:7]
    except subprocess.CalledProcessError:
        raise SystemExit(f"Expected a commit of this repository, but got {revision!r}.") from None
    changes = _changes_since(commit) if version == CHECKOUT else b""
    return f"{commit}-dirty-{hashlib.sha1(changes).hexdigest()[:6]}" if changes else commit


def is_checked_out(commit: str) -> bool:
    """Tells whether the checkout has exactly this commit's code."""
    return commit == commit_of(CHECKOUT) if is_dirty(commit) else not _changes_since(commit)


def snapshot(commit: str) -> Path:
    """Returns a folder with a copy of a commit's package, which later edits do not disturb."""
    folder = ROOT / "benchmarks" / ".cache" / "versions" / commit
    if folder.exists():
        return folder
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        copy = Path(scratch, commit)
        if not is_dirty(commit):
            archive = io.BytesIO(_git("archive", commit, "torchgradent"))
            with tarfile.open(fileobj=archive) as files:
                files.extractall(copy, filter="data")
        elif is_checked_out(commit):
            ignored = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / "torchgradent", copy / "torchgradent", ignore=ignored)
        else:
            raise SystemExit(f"The checkout no longer has the uncommitted code of {commit}.")
        copy.rename(folder)
    return folder
