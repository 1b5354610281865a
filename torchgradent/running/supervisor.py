"""A script that runs one program, and sees that nothing which it starts outlives it.

It is a process of its own, so that this holds even if the campaign is killed. Its arguments are
the file for the program's standard input, which may be empty, and then the program's. Its folder is
the run's. When its own standard input ends, it stops the program. It prints one JSON object: the
program's `status`, or an `error` that kept it from starting, or `stopped`. It imports nothing from
the package, so that it starts quickly.
"""

from __future__ import annotations

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

# These are the seconds between asking the processes to end and killing them.
GRACE = 1.0
PR_SET_CHILD_SUBREAPER = 36


def supervise(stdin: str, arguments: list[str]) -> dict[str, object]:
    stop = threading.Event()
    ended = threading.Event()

    def halt(*_: object) -> None:
        stop.set()
        ended.set()

    def wait(program: subprocess.Popen) -> None:
        program.wait()
        ended.set()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, halt)
    if sys.platform == "linux":  # Even a process that detaches itself then stays a descendant.
        import ctypes

        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    try:
        os.environ["PWD"] = os.getcwd()  # Only a shell would set it right for itself.
        with (
            open(stdin or os.devnull, "rb") as deck,
            open("stdout.txt", "wb") as out,
            open("stderr.txt", "wb") as err,
        ):
            program = subprocess.Popen(
                arguments, stdin=deck, stdout=out, stderr=err, start_new_session=True
            )
    except OSError as error:
        return {"error": error.strerror}
    threading.Thread(target=lambda: halt(os.read(0, 1)), daemon=True).start()
    threading.Thread(target=wait, args=[program], daemon=True).start()
    while not ended.wait(0.2):
        pass
    if program.returncode:  # A batch system signals each process in turn.
        stop.wait(0.05)
    _end_all(program.pid)
    return {"stopped": True} if stop.is_set() else {"status": program.returncode}


def _end_all(leader: int) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/T", "/F", "/PID", str(leader)], capture_output=True)
        return
    start = time.monotonic()
    number = signal.SIGTERM
    while time.monotonic() < start + 4 * GRACE:
        reached = False
        for target in _descendants() if sys.platform == "linux" else [-leader]:
            with contextlib.suppress(OSError):
                os.kill(target, number)
                reached = True
        if not reached:
            return
        time.sleep(0.02)
        number = signal.SIGKILL if time.monotonic() > start + GRACE else signal.SIGCONT


def _descendants() -> list[int]:
    """Returns the ids of this process's living descendants, and reaps its dead children."""
    children: dict[int, list[int]] = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError, ValueError):
            state, parent = path.read_bytes().rpartition(b")")[2].split()[:2]
            if state != b"Z":
                children.setdefault(int(parent), []).append(int(path.parent.name))
            elif int(parent) == os.getpid():
                os.waitpid(int(path.parent.name), os.WNOHANG)
    found = [os.getpid()]
    for process in found:
        found += children.get(process, [])
    return found[1:]


if __name__ == "__main__":
    report = json.dumps(supervise(sys.argv[1], sys.argv[2:]))
    with contextlib.suppress(OSError):  # The campaign may have gone.
        os.write(1, report.encode())
