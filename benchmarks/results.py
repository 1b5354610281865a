"""A results file that grows by a line per finished run, and tables made from it."""

from __future__ import annotations

import argparse
import json
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import torch

# Seeds below this one are for tuning, and are never reported.
FIRST_REPORTED_SEED = 100
RESULTS = Path(__file__).parent / "results"


class Results:
    """Rows of JSON. A run whose key is already on file is not made again."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def select(self, **key: Any) -> list[dict[str, Any]]:
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        return [row for row in map(json.loads, lines) if key.items() <= row.items()]

    def ensure(self, run: Callable[[], dict[str, Any]], **key: Any) -> None:
        if self.select(**key):
            return
        scores = json.loads(json.dumps(run()), parse_float=lambda x: float(f"{float(x):.4g}"))
        line = json.dumps(key | scores)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            print(line, file=file)
        print(line, file=sys.stderr)

    def rows(self, seeds: Sequence[int], **key: Any) -> list[dict[str, Any]]:
        return [row for row in self.select(**key) if row["seed"] in seeds]

    def column(self, name: str, seeds: Sequence[int], **key: Any) -> list[float]:
        return [row[name] for row in self.rows(seeds, **key)]


def parser(name: str, description: str | None, seeds: int = 5) -> argparse.ArgumentParser:
    """The flags that every benchmark takes."""
    flags = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
    default = RESULTS / f"{name}.jsonl"
    flags.add_argument("--results", type=Path, default=default, help="the file to resume from")
    flags.add_argument("--seeds", type=int, default=seeds, help="how many seeds")
    flags.add_argument("--first-seed", type=int, default=FIRST_REPORTED_SEED)
    flags.add_argument("--device", type=torch.device, default="cpu")
    return flags


def seed_range(args: argparse.Namespace) -> range:
    return range(args.first_seed, args.first_seed + args.seeds)


def typical(values: Iterable[float]) -> float:
    """The geometric mean, or NaN for a method that has not been run."""
    return geometric_mean([*values] or [math.nan])


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, with numbers to three figures."""
    for row in [header, ["---"] * len(header), *rows]:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|")
    print()
