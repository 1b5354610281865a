"""An aerofoil through its stall, by XFOIL. It needs `xfoil` and a display, such as Xvfb's."""

from __future__ import annotations

import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from benchmarks.simulators.base import LOG, over

DECK = Path(__file__).parents[2] / "tutorials" / "aerofoil.in"
OUTPUTS = "CL", "CD", "CM"


@over((0, 18), (1e5, 3e6, LOG), (0.005, 0.06), (0.08, 0.18))
def aerofoil(alpha, Re, camber, thickness):
    """The lift, drag and moment, or NaN if the boundary layer does not converge."""
    deck = DECK.read_text().format(alpha=alpha, Re=Re, camber=camber, thickness=thickness)
    with tempfile.TemporaryDirectory() as folder:
        with suppress(subprocess.TimeoutExpired):
            subprocess.run(
                "xfoil", input=deck.encode(), cwd=folder, capture_output=True, timeout=20
            )
        polar = Path(folder, "polar.txt").read_text()
    row = polar.rpartition("--------")[2].split()
    return np.array(row, float)[[1, 2, 4]] if row else np.full(3, np.nan)
