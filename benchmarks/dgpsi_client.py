"""dgpsi 2.6.0 with its defaults, installed and run in an environment of its own."""

from __future__ import annotations

import json
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

HERE = Path(__file__).parent
ENVIRONMENT = HERE / ".dgpsi"
# dgpsi does not scale its inputs. Each method name stands for a range [low, 1] to hand it.
RANGES = {"dgpsi[0,1]": 0.0, "dgpsi[-1,1]": -1.0}


@cache
def _worker() -> subprocess.Popen[str]:
    python, ready = ENVIRONMENT / "bin" / "python", ENVIRONMENT / "installed"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "dgpsi==2.6.0"], check=True)
        ready.touch()
    command = [python, HERE / "dgpsi_worker.py"]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def call(name: str, **arguments: Any) -> tuple[Any, float]:
    """Call a method of the worker. Returns its value and the seconds that it took."""
    worker = _worker()
    assert worker.stdin and worker.stdout
    print(json.dumps([name, arguments], default=Tensor.tolist), file=worker.stdin, flush=True)
    reply = worker.stdout.readline()
    if not reply:
        _worker.cache_clear()
        raise RuntimeError(f"dgpsi failed in {name}; its traceback is above.")
    return json.loads(reply)


class Dgpsi:
    """dgpsi's deep GP on inputs from the unit cube, with standardised outputs."""

    def __init__(self, method: str) -> None:
        self.low = RANGES[method]
        self.seconds = 0.0

    def _call(self, name: str, X: Tensor, **arguments: Any) -> Any:
        value, seconds = call(name, X=self.low + (1 - self.low) * X, **arguments)
        self.seconds += seconds
        return value

    def fit(self, X: Tensor, y: Tensor, seed: int, iterations: int = 500, **options: Any) -> None:
        self.centre, self.spread = y.mean(), y.std()
        self._call(
            "fit", X, y=(y - self.centre) / self.spread, seed=seed, iterations=iterations, **options
        )

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = torch.tensor(self._call("predict", X), dtype=torch.float64)
        return self.centre + self.spread * mean, self.spread**2 * variance
