"""Standard models of engineering, as UQTestFuns has them. All but the robot's arm are smooth."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from benchmarks.simulators.base import Simulator


@cache
def _model(title: str) -> Any:
    import uqtestfuns

    return getattr(uqtestfuns, title)()


def _published(name: str, title: str, d: int) -> Simulator:
    """Each input runs over the middle 98% of its published distribution."""

    def run(*u: float) -> float:
        marginals = _model(title).prob_input.marginals
        x = [m.icdf(np.array([0.01 + 0.98 * p]))[0] for m, p in zip(marginals, u, strict=True)]
        return _model(title)(np.array([x]))[0]

    run.__name__ = name
    return Simulator(run, ((0, 1),) * d)


borehole = _published("borehole", "Borehole", 8)
piston = _published("piston", "Piston", 7)
otl_circuit = _published("otl_circuit", "OTLCircuit", 6)
solar_cell = _published("solar_cell", "SolarCell", 5)
wing_weight = _published("wing_weight", "WingWeight", 10)
sulfur = _published("sulfur", "Sulfur", 9)
robot_arm = _published("robot_arm", "RobotArm", 8)
