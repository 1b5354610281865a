"""Power systems, optics and devices."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq, linprog

from benchmarks.simulators.base import over


@cache
def _nine_buses() -> tuple[Any, ...]:
    from pypower.bustypes import bustypes
    from pypower.case9 import case9
    from pypower.ext2int import ext2int
    from pypower.makeYbus import makeYbus

    case = case9()
    case = ext2int(case | {name: case[name].astype(float) for name in ("bus", "gen")})
    admittance = makeYbus(case["baseMVA"], case["bus"], case["branch"])[0]
    return case, admittance, bustypes(case["bus"], case["gen"])


@over(*[(50, 400)] * 3)
def voltage_collapse(*loads):
    """Lowest voltage of the IEEE 9-bus grid (PYPOWER), and NaN where the power flow fails."""
    from pypower.newtonpf import newtonpf
    from pypower.ppoption import ppoption

    case, admittance, kinds = _nine_buses()
    bus, generators, power = case["bus"][[4, 6, 8]], case["gen"], np.zeros(9, complex)
    power[[4, 6, 8]] = -np.array(loads) * (1 + 1j * bus[:, 3] / bus[:, 2])
    power[generators[:, 0].astype(int)] += sum(loads) * generators[:, 8] / generators[:, 8].sum()
    with np.errstate(all="ignore"):
        start, quiet = np.ones(9, complex), ppoption(VERBOSE=0, OUT_ALL=0)
        V, converged, _ = newtonpf(admittance, power / case["baseMVA"], start, *kinds, quiet)
    return np.abs(V).min() if converged else math.nan


@over((300, 700), (0, 250), *[(100, 200)] * 4, (15, 25), (30, 45), (55, 75), (100, 140))
def power_price(demand, wind, *plants):
    """The price that clears a market of four plants with rising costs. Terraces, in ten inputs."""
    capacity, cost = np.reshape(plants, (2, -1))

    def surplus(price):
        supply = capacity * np.clip((price - cost) / (0.25 * cost), 0, 1)
        return supply.sum() + wind - demand * (1 - price / 400)

    return brentq(surplus, 0, 400)


@over((300, 700), (0, 250), *[(40, 90)] * 9, *[(15 * k, 15 * k + 12) for k in range(1, 10)])
def power_price_20(*inputs):
    """The same with nine plants."""
    return power_price.run(*inputs)


@over((450e-9, 650e-9), (0, 50), (170e-9, 210e-9), (1.8, 2.3))
def etalon(wavelength, angle, spacer, index):
    """Transmittance of a seven-layer interference filter (transfer matrices). A curved ridge."""
    sine, matrix = math.sin(math.radians(angle)), np.eye(2)
    mirror = [(index, 550e-9 / 4 / index), (1.38, 550e-9 / 4 / 1.38), (index, 550e-9 / 4 / index)]
    for n, thickness in [*mirror, (1.38, spacer), *mirror]:
        eta = math.sqrt(n**2 - sine**2)
        phase = 2 * math.pi * eta * thickness / wavelength
        c, s = math.cos(phase), math.sin(phase)
        matrix = matrix @ np.array([[c, 1j * s / eta], [1j * s * eta, c]])
    air, glass = math.sqrt(1 - sine**2), math.sqrt(1.52**2 - sine**2)
    B, C = matrix @ [1, glass]
    return 4 * air * glass / abs(air * B + C) ** 2


@over(*[(0.1, 1)] * 4, (280, 340), (0.05, 0.5))
def shaded_panel(*inputs):
    """Most power from four strings of cells with bypass diodes. Kinks, where the peaks trade."""
    *light, T, resistance = inputs
    current = np.linspace(0, 8, 4001)[:, None]
    spare = np.maximum(8 * np.array(light) - current, 1e-300)
    dark = 1e-9 * math.exp((T - 298) / 8)
    volts = 18 * 1.2 * 8.617e-5 * T * np.log(spare / dark) - current * resistance
    return (current[:, 0] * np.maximum(volts, -0.6).sum(1)).max()


@over((0.02, 0.28), (0.3, 0.45), (0.8, 1.5), (3, 6))
def tunnel_diode(energy, height, barrier, well):
    """Transmission of an electron through two barriers (transfer matrices). Resonant ridges."""
    matrix, outside = np.eye(2), 1.326 * math.sqrt(energy)  # Per nm, in gallium arsenide.
    for potential, width in ((height, barrier), (0, well), (height, barrier)):
        k = 1.326 * np.sqrt(complex(energy - potential))
        c, s = np.cos(k * width), np.sin(k * width)
        matrix = np.array([[c, s / k], [-k * s, c]]) @ matrix
    (a, b), (c, d) = matrix.real
    return 4 / ((a + d) ** 2 + (b * outside - c / outside) ** 2)


@over(*[(40, 140)] * 3, *[(80, 200)] * 3, (10, 30), (25, 50), (45, 90), *[(10, 80)] * 3)
def dispatch_cost(*inputs):
    """Least cost of serving three linked towns (HiGHS). Kinks, where a plant or a line is full."""
    demand, capacity, cost, lines = np.reshape(inputs, (4, 3))
    balance = np.c_[np.eye(3), np.eye(3), np.roll(np.eye(3), 1, 0) - np.eye(3)]
    limits = [*((0, c) for c in capacity), *[(0, None)] * 3, *((-c, c) for c in lines)]
    return linprog([*cost, 300, 300, 300, 0, 0, 0], A_eq=balance, b_eq=demand, bounds=limits).fun
