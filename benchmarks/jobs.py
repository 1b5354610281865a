"""Runs jobs in processes of `benchmarks.worker`, on the package of the commit that is measured."""

from __future__ import annotations

import json
import os
import queue
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.results import Results, Row
from benchmarks.versions import snapshot


def run_jobs(
    results: Results,
    jobs: Sequence[Row],
    keys: Sequence[Row] | None = None,
    workers: int = 1,
    one_thread: bool = True,
    version: str | None = None,
) -> list[Row]:
    """Runs the jobs that have no row yet, and returns the row of every job.

    Args:
        results: Where the rows are kept, and which commit they are of.
        jobs: Each has the arguments of `worker.measure`.
        keys: What each job's row is filed under. By default that is the job itself.
        workers: The number of processes. Each call starts new ones.
        one_thread: Whether to keep each process to one thread.
        version: The commit to measure, if it is not the one that the rows are filed under.
    """
    keys = keys or jobs
    waiting = queue.SimpleQueue[tuple[Row, Row] | None]()
    for job, key in zip(jobs, keys, strict=True):
        if results.is_missing(**key):
            waiting.put((job, key))
    workers = min(workers, waiting.qsize())
    for _ in range(workers):
        waiting.put(None)

    def work(folder: Path) -> None:
        # The working folder comes first on the path, so its copy of the package is the one used.
        command = [sys.executable, "-m", "benchmarks.worker"]
        settings = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
        if one_thread:
            settings["OMP_NUM_THREADS"] = "1"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, cwd=folder, env=settings, text=True, **pipes) as worker:
            for job, key in iter(waiting.get, None):
                print(json.dumps(job), file=worker.stdin, flush=True)
                line = worker.stdout.readline()
                if not line:
                    raise RuntimeError(f"The worker for {results.commit} failed on {job}.")
                results.add(key, json.loads(line))

    if workers:
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(work, [snapshot(version or results.commit)] * workers))
    return [results.select(**key)[0] for key in keys]
