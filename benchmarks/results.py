"""A results file that grows by a line per finished run, and tables made from it."""

from __future__ import annotations

import argparse
import json
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch

from benchmarks.versions import CHECKOUT, commit_of, is_checked_out

# Seeds below this one are for tuning, and are never reported.
FIRST_REPORTED_SEED = 100
RESULTS = Path(__file__).parent / "results"
# For each command, this lists the commits whose rows make up its tables in the manual.
PUBLISHED = RESULTS / "published.json"
Row = dict[str, Any]


class Results:
    """The rows of one commit, in a file of JSON lines that may hold other commits' too.

    A run whose key is already on file for this commit is not made again.
    """

    def __init__(self, path: Path, commit: str) -> None:
        self.path = path
        self.commits = [commit]

    @property
    def commit(self) -> str:
        """The commit that new rows are of."""
        return self.commits[0]

    @property
    def caption(self) -> str:
        return f"Commit {self.commit}."

    def select(self, **key: Any) -> list[Row]:
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        rows = (row for row in map(json.loads, lines) if row.pop("commit", None) in self.commits)
        return [row for row in rows if key.items() <= row.items()]

    def is_missing(self, **key: Any) -> bool:
        return not self.select(**key)

    def add(self, key: Row, scores: Row) -> None:
        scores = json.loads(json.dumps(scores), parse_float=lambda x: float(f"{float(x):.4g}"))
        line = json.dumps({"commit": self.commit} | key | scores)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            print(line, file=file)
        print(line, file=sys.stderr)

    def ensure(self, run: Callable[[], Row], **key: Any) -> None:
        """Makes a missing run in this process, which has the checkout's code and no other."""
        if not self.is_missing(**key):
            return
        if not self._is_checked_out:
            raise SystemExit(
                f"{self.path.name} has no row of commit {self.commit} for {key}. "
                "Check that commit out to measure it."
            )
        self.add(key, run())

    @cached_property
    def _is_checked_out(self) -> bool:
        """The answer is kept, since later edits do not change what this process has loaded."""
        return is_checked_out(self.commit)

    def rows(self, seeds: Sequence[int], **key: Any) -> list[Row]:
        return [row for row in self.select(**key) if row["seed"] in seeds]

    def column(self, name: str, seeds: Sequence[int], **key: Any) -> list[float]:
        return [row[name] for row in self.rows(seeds, **key)]

    def require_rows(self, seeds: Sequence[int]) -> None:
        """Stops the command if it has nothing to report."""
        if not self.rows(seeds):
            raise SystemExit(
                f"{self.path.name} has no rows of {', '.join(self.commits)} at these seeds. "
                "Pass --published for the manual's tables."
            )

    def print_table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        print_table(self.caption, header, rows)


class Published(Results):
    """The stored rows behind a table of the manual. They may be of several commits."""

    def __init__(self, path: Path, commits: Sequence[str]) -> None:
        self.path = path
        self.commits = [*commits]

    @property
    def caption(self) -> str:
        noun = "commit" if len(self.commits) == 1 else "commits"
        return f"Published rows of {noun} {', '.join(self.commits)}."

    def is_missing(self, **key: Any) -> bool:
        """A reprint measures nothing, so each run must be on file exactly once."""
        count = len(self.select(**key))
        if count != 1:
            raise SystemExit(
                f"Expected one published row in {self.path.name} for {key}, but found {count}."
            )
        return False


def parser(name: str, description: str | None, seeds: int = 5) -> argparse.ArgumentParser:
    """Returns a parser of the flags that every benchmark takes."""
    flags = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
    flags.set_defaults(name=name)
    default = RESULTS / f"{name}.jsonl"
    flags.add_argument("--results", type=Path, default=default, help="the file to resume from")
    flags.add_argument("--seeds", type=int, default=seeds, help="how many seeds")
    flags.add_argument("--first-seed", type=int, default=FIRST_REPORTED_SEED)
    flags.add_argument("--device", type=torch.device, default="cpu")
    source = flags.add_mutually_exclusive_group()
    source.add_argument("--commit", default=CHECKOUT, help="the version to measure or reprint")
    source.add_argument("--published", action="store_true", help="reprint the manual's tables")
    return flags


def open_results(args: argparse.Namespace, sibling: str | None = None) -> Results:
    """Returns the rows that the flags ask for: the command's own, or a `sibling` command's."""
    path = args.results.with_name(f"{sibling}.jsonl") if sibling else args.results
    if args.published:
        return Published(path, json.loads(PUBLISHED.read_text())[sibling or args.name])
    return Results(path, commit_of(args.commit))


def seed_range(args: argparse.Namespace) -> range:
    return range(args.first_seed, args.first_seed + args.seeds)


def typical(values: Iterable[float]) -> float:
    """Returns the geometric mean, or NaN for a method that has not been run."""
    return geometric_mean([*values] or [math.nan])


def by_simulator(rows: dict[str, list[Row]], score: str) -> np.ndarray:
    """Returns each simulator's geometric mean over seeds."""
    return np.exp([np.mean(np.log([row[score] for row in own])) for own in rows.values()])


def with_interval(ratios: np.ndarray) -> str:
    """Formats the geometric mean of the ratios, with its 95% bootstrap interval."""
    logs = np.log(ratios)
    draws = np.random.default_rng(0).choice(logs, (4000, len(logs))).mean(1)
    low, high = np.exp(np.quantile(draws, [0.025, 0.975]))
    return f"{np.exp(logs.mean()):.2f} ({low:.2f} to {high:.2f})"


def print_table(caption: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Prints a Markdown table, to three figures, under a caption that names its commits."""
    print(caption, end="\n\n")
    for row in [header, ["---"] * len(header), *rows]:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|")
    print()
