"""Solvers that have a mesh, and give a curve on their own axis. Each has two unknown inputs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

Curve = tuple[np.ndarray, np.ndarray]


class Meshed(NamedTuple):
    """`solve` maps two inputs in [0, 1] and a number of cells to an axis and its values."""

    solve: Callable[[float, float, int], Curve]
    coarse: int
    fine: int


def beam(stiffness: float, strength: float, cells: int) -> Curve:
    """The load on a yielding cantilever against its deflection, with one curvature in each cell."""
    loads = np.linspace(0.02, 4, 40)
    arms = (np.arange(cells) + 0.5) / cells
    moments = loads[:, None] * arms
    curvatures = moments / (1 + stiffness) + 0.3 * (moments / (0.8 + 0.8 * strength)) ** 5
    deflections = (curvatures * arms).mean(1)
    count = np.searchsorted(deflections, 1.0) + 1
    return deflections[:count], loads[:count]


def fin(convection: float, radiation: float, cells: int) -> Curve:
    """The temperature along a fin that loses heat both ways, by finite differences."""

    def imbalance(T: np.ndarray) -> np.ndarray:
        bend = np.diff(np.r_[1.0, T, T[-2]], 2) * cells**2
        return bend - (2 + 6 * convection) * T - (10 + 60 * radiation) * T**4

    return np.linspace(0, 1, cells + 1), np.r_[1.0, fsolve(imbalance, np.full(cells, 0.4))]


def column(speed: float, decay: float, cells: int) -> Curve:
    """What leaves a column that is fed a decaying solute, against time, by upwind differences."""

    def rates(_: float, c: np.ndarray) -> np.ndarray:
        padded = np.r_[1.0, c, c[-1]]
        spreading = 0.3 * cells**2 * np.diff(padded, 2)
        return spreading - (1 + speed) * cells * np.diff(padded)[:-1] - (0.5 + decay) * c

    found = solve_ivp(rates, (0, 1.5), np.zeros(cells), "LSODA", rtol=1e-5, atol=1e-7)
    return found.t, 0.1 + found.y[-1]


MESHED = [Meshed(beam, 3, 200), Meshed(fin, 7, 100), Meshed(column, 16, 100)]
