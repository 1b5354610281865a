"""Combustion, reactors and separation."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import odeint

from benchmarks.simulators.base import LOG, over


@cache
def _gas(mechanism: str) -> Any:
    import cantera

    return cantera.Solution(mechanism, transport_model=None)


@over((0.03, 0.13), (0.15, 0.23), (300, 700), (1, 30, LOG))
def equilibrium_co(methane, oxygen, T, atmospheres):
    """Mole fraction of CO after burning (Cantera). Many decades, and a kink at stoichiometry."""
    gas, air = _gas("gri30.yaml"), 1 - methane
    feed = {"CH4": methane, "O2": air * oxygen, "N2": air * (1 - oxygen)}
    gas.TPX = T, atmospheres * 101325, feed
    gas.equilibrate("HP")
    return gas.X[gas.species_index("CO")]


@over((1000, 1150), (0.7, 1.5), (0.5, 1.5), (3, 7))
def ignition(T, atmospheres, equivalence, dilution):
    """Temperature of hydrogen and air at 100 times up to 0.6 ms (Cantera). Its front: ignition."""
    import cantera

    gas = _gas("h2o2.yaml")
    gas.TPX = T, atmospheres * 101325, {"H2": 2 * equivalence, "O2": 1, "N2": dilution}
    reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
    network = cantera.ReactorNet([reactor])
    return [network.advance(t) and reactor.T for t in np.linspace(6e-6, 6e-4, 100)]


@over((0.02, 0.12), (8, 14), (0.5, 2), (-0.5, 0.5))
def stirred_tank(damkoehler, heat, cooling, coolant):
    """Mean conversion of an exothermic reactor, started cold (LSODA). It jumps at ignition."""

    def rates(y, _):
        rate = damkoehler * (1 - y[0]) * math.exp(y[1] / (1 + y[1] / 20))
        return rate - y[0], heat * rate - y[1] - cooling * (y[1] - coolant)

    return odeint(rates, [0, 0], np.linspace(0, 30, 601), mxstep=10**4)[200:, 0].mean()


@over((950, 1150), (0.7, 1.5), (0.5, 1.5), (3, 7))
def ignited(T, atmospheres, equivalence, dilution):
    """Temperature of hydrogen and air after 0.25 ms (Cantera). Steep, where it has just lit."""
    return ignition.run(T, atmospheres, equivalence, dilution)[41]


@over((0.7, 1.3), (1.2, 3.6), (0.7, 1.3))
def brusselator(a, b, decay):
    """Swing of Prigogine and Lefever's chemical oscillator (LSODA). A kink, where it sets in."""

    def rates(y, _):
        return a - (b + decay) * y[0] + y[0] ** 2 * y[1], b * y[0] - y[0] ** 2 * y[1]

    return np.ptp(odeint(rates, [1, 1], np.r_[0, np.linspace(120, 160, 2000)], mxstep=10**5)[1:, 0])


@over((2.5, 5), (0.3, 0.7), (0.9, 0.98), (0.02, 0.1), (1.5, 4))
def column_cost(volatility, feed, top, bottom, reflux):
    """Of a distillation column, by Fenske, Underwood and Gilliland, in sections of four trays."""
    stages = math.log(top / (1 - top) * (1 - bottom) / bottom) / math.log(volatility)
    least = max((top / feed - volatility * (1 - top) / (1 - feed)) / (volatility - 1), 0.1)
    excess = 0.75 * (1 - ((reflux - 1) * least / (reflux * least + 1)) ** 0.5668)
    return math.ceil((stages + excess) / (1 - excess) / 4) + 0.15 * reflux * least
