"""Starting a program under its supervisor, and waiting for it."""

from __future__ import annotations

import contextlib
import json
import re
import signal
import subprocess
import sys
from pathlib import Path, PurePath
from typing import Any

from torchgradent.running.cancellation import CANCELLATION, Cancellation

SUPERVISOR = Path(__file__).with_name("supervisor.py")


def supervised(arguments: list[str], folder: Path, stdin: PurePath | None) -> dict[str, Any]:
    """Runs a program under the supervisor, and returns the supervisor's report.

    The supervisor has its own process session, so a signal to this process's group spares it.
    """
    _check_batch_file(arguments)
    command = [sys.executable, "-I", "-S", str(SUPERVISOR), str(stdin or ""), *arguments]
    cancellation = CANCELLATION.get() or Cancellation()
    pipe = subprocess.PIPE
    cancellation.programs += 1
    try:
        with subprocess.Popen(
            command, cwd=folder, stdin=pipe, stdout=pipe, bufsize=0, start_new_session=True
        ) as supervisor:
            assert supervisor.stdin and supervisor.stdout
            try:
                while supervisor.poll() is None and not cancellation.is_requested:
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        supervisor.wait(0.1)
            finally:
                with contextlib.suppress(OSError):
                    supervisor.stdin.write(b"\n")
                report = supervisor.stdout.read()
        return json.loads(report or "{}")
    finally:
        cancellation.programs -= 1


def _check_batch_file(arguments: list[str]) -> None:
    """Refuses arguments that Windows would hand to a batch file's shell: no quoting is safe."""
    if sys.platform == "win32" and arguments[0].lower().rstrip(". ").endswith((".bat", ".cmd")):
        for argument in arguments[1:]:
            if re.search(r'["%!^&|<>()\r\n]', argument):
                raise ValueError(
                    f"Windows runs {arguments[0]} through a shell, which would act on "
                    f"{argument!r}. Pass that value in a template."
                )


def describe_ending(status: int) -> str:
    if status > 0:
        return f"It exited with status {status}"
    return f"It was killed by signal {-status} ({signal.strsignal(-status)})"
