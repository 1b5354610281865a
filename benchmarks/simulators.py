"""Real simulators with sharp features. Each maps `n x d` points of the unit cube to outputs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import brentq
from scipy.stats import qmc

__all__ = [
    "equilibrium_co",
    "flash_vapour",
    "refrigerant_density",
    "steam_props",
    "supercritical_cp",
    "toggle_switch",
    "two_phase_pipe",
    "voltage_collapse",
]

CACHE = Path(__file__).parent / ".cache"
LOG = "log"


@dataclass(frozen=True)
class Simulator:
    """`run` takes physical inputs. A range is `(lower, upper)` or `(lower, upper, LOG)`."""

    run: Callable[..., Any]
    ranges: tuple[tuple[Any, ...], ...]

    @property
    def name(self) -> str:
        return self.run.__name__

    @property
    def dim(self) -> int:
        return len(self.ranges)

    def __call__(self, U: Any, **settings: Any) -> np.ndarray:
        U = np.asarray(U, float)
        columns = [
            low * (high / low) ** u if log else low + (high - low) * u
            for u, (low, high, *log) in zip(np.atleast_2d(U).T, self.ranges, strict=True)
        ]
        Y = np.array([self.run(*x, **settings) for x in zip(*columns, strict=True)], float)
        return Y if U.ndim == 2 else Y[0]

    @cached_property
    def test_set(self) -> tuple[np.ndarray, np.ndarray]:
        """2,048 Sobol points, and the outputs there."""
        U = qmc.Sobol(self.dim, seed=2048).random(2048)
        return U, cached(self.name, lambda: self(U))

    @cached_property
    def slopes(self) -> np.ndarray:
        """At the test points. They are secants over 0.02, so that a jump has one."""

        def secant(step: np.ndarray) -> np.ndarray:
            above, below = ((self.test_set[0] + s).clip(0, 1) for s in (step, -step))
            return (self(above) - self(below)) / (above - below).sum(-1)

        steps = 0.01 * np.eye(self.dim)
        return cached(f"{self.name}-slopes", lambda: np.hypot.reduce([*map(secant, steps)]))

    @property
    def level(self) -> float:
        """A limit that the output crosses: halfway between its 5th and 95th percentiles."""
        return float(np.quantile(self.test_set[1], [0.05, 0.95]).mean())


def cached(name: str, make: Callable[[], np.ndarray]) -> np.ndarray:
    if not (path := CACHE / f"{name}.npy").exists():
        CACHE.mkdir(exist_ok=True)
        np.save(path, make())
    return np.load(path)


def latin_hypercube(n: int, d: int, seed: int) -> np.ndarray:
    return qmc.LatinHypercube(d, seed=seed).random(n)


def over(*ranges: tuple[Any, ...]) -> Callable[[Callable[..., Any]], Simulator]:
    return lambda run: Simulator(run, ranges)


@cache
def _fluid(name: str) -> Any:
    from CoolProp.CoolProp import AbstractState

    return AbstractState("HEOS", name)


def _at(name: str, T: float, P: float) -> Any:
    from CoolProp.CoolProp import PT_INPUTS

    state = _fluid(name)
    try:
        state.update(PT_INPUTS, P, T)
    except ValueError:  # CoolProp refuses points within 1e-6 of saturation.
        state.update(PT_INPUTS, P * (1 + 1e-5), T)
    return state


@cache
def _gas(mechanism: str) -> Any:
    import cantera

    return cantera.Solution(mechanism, transport_model=None)


@over((420, 720), (0.5e6, 20e6))
def steam_enthalpy(T, P):
    """Of water, in kJ/kg (CoolProp). A curved jump at saturation, which shrinks as P rises."""
    return _at("Water", T, P).hmass() / 1e3


@over((420, 720), (0.5e6, 20e6))
def steam_props(T, P):
    """Density, enthalpy, viscosity and speed of sound of water (CoolProp), with one jump."""
    water = _at("Water", T, P)
    return water.rhomass(), water.hmass() / 1e3, water.viscosity() * 1e6, water.speed_sound()


@over((620, 720), (23.5e6, 32e6))
def supercritical_cp(T, P):
    """Heat capacity of water (CoolProp). A narrow ridge along the Widom line."""
    return _at("Water", T, P).cpmass() / 1e3


@over((270, 400), (2e5, 30e5))
def refrigerant_density(T, P, fluid="Propane"):
    """Of a refrigerant (CoolProp). Each has a jump of its own size, along a curve of its own."""
    return _at(fluid, T, P).rhomass()


@over((290, 390), (2e5, 16e5), (0.1, 0.9))
def flash_vapour(T, P, propane):
    """Vapour fraction of propane in pentane (CoolProp). Kinks at the bubble and dew points."""
    from CoolProp.CoolProp import PQ_INPUTS

    mixture = _fluid("Propane&n-Pentane")

    def above_T(x):
        """How far above T a liquid of this composition boils."""
        mixture.set_mole_fractions([x, 1 - x])
        mixture.update(PQ_INPUTS, P, 0.0)
        return mixture.T() - T

    if above_T(propane) >= 0:
        return 0.0
    if above_T(1e-6) <= 0:
        return 1.0
    above_T(liquid := brentq(above_T, 1e-6, propane, xtol=1e-9))
    return min(1.0, (propane - liquid) / (mixture.mole_fractions_vapor()[0] - liquid))


@over((0.01, 1, LOG), (0.3, 15, LOG), (2, 30), (0.05, 0.2), (10e5, 50e5))
def two_phase_pipe(liquid_speed, gas_speed, slope, bore, P):
    """log10 of Beggs and Brill's pressure gradient (fluids). Jumps and kinks join four regimes."""
    from fluids.two_phase import Beggs_Brill

    gas_density, area = P * 0.018 / (8.314 * 310), math.pi * bore**2 / 4
    liquid, gas = 850.0 * liquid_speed * area, gas_density * gas_speed * area
    fluid = {"rhol": 850.0, "rhog": gas_density, "mul": 3e-3, "mug": 1.2e-5, "sigma": 0.025}
    pipe = {"P": P, "D": bore, "angle": slope, "roughness": 4.5e-5}
    return math.log10(Beggs_Brill(m=liquid + gas, x=gas / (liquid + gas), **fluid, **pipe))


@over((0.03, 0.13), (0.15, 0.23), (300, 700), (1, 30, LOG))
def equilibrium_co(methane, oxygen, T, atmospheres):
    """Mole fraction of CO after burning (Cantera). Many decades, and a kink at stoichiometry."""
    gas, air = _gas("gri30.yaml"), 1 - methane
    feed = {"CH4": methane, "O2": air * oxygen, "N2": air * (1 - oxygen)}
    gas.TPX = T, atmospheres * 101325, feed
    gas.equilibrate("HP")
    return gas.X[gas.species_index("CO")]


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


@over(*[(3, 12)] * 2, *[(0.5, 4)] * 2, *[(2, 3)] * 2, *[(0.9, 1.1)] * 2)
def toggle_switch(a1, a2, u, v, n1, n2, g1, g2):
    """A repressor of Gardner's genetic toggle at t = 40 (LSODA). A jump at the separatrix."""

    def rates(y, _):
        return a1 / (1 + abs(y[1]) ** n1) - g1 * y[0], a2 / (1 + abs(y[0]) ** n2) - g2 * y[1]

    return odeint(rates, [u, v], [0, 40], rtol=1e-8, atol=1e-10, mxstep=5000)[-1, 0]


@over((1000, 1150), (0.7, 1.5), (0.5, 1.5), (3, 7))
def ignition(T, atmospheres, equivalence, dilution):
    """Temperature of hydrogen and air at 100 times up to 0.6 ms (Cantera). Its front: ignition."""
    import cantera

    gas = _gas("h2o2.yaml")
    gas.TPX = T, atmospheres * 101325, {"H2": 2 * equivalence, "O2": 1, "N2": dilution}
    reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
    network = cantera.ReactorNet([reactor])
    return [network.advance(t) and reactor.T for t in np.linspace(6e-6, 6e-4, 100)]


@over((2e6, 10e6), (380, 470), (0.8e6, 2e6))
def boiling_channel(P, inlet, heat):
    """Density of water at 60 places along a heated tube (CoolProp). The front is boiling."""
    from CoolProp.CoolProp import HmassP_INPUTS

    water = _at("Water", inlet, P)
    enthalpies = water.hmass() + heat * np.linspace(0, 1, 60)
    return [water.update(HmassP_INPUTS, h, P) or water.rhomass() for h in enthalpies]


@over((0.3, 3, LOG), (0.25, 0.5), (1.5, 3), (0.6, 1))
def waterflood(mobility, injected, exponent, span):
    """Water saturation at 50 places in an oil reservoir (Buckley and Leverett). A moving shock."""
    s = np.linspace(0, 1, 2001)
    flow = s**exponent / (s**exponent + mobility * (1 - s) ** 2)
    places = np.linspace(0.02, 1, 50)[:, None]
    return span * s[(flow * injected - places * s).argmax(1)]


@over((0.9, 1.7), (0.1, 0.4), (0.04, 0.12))
def duffing(frequency, force, damping):
    """Settled amplitude of a stiffening spring, driven from rest (LSODA). A jump at resonance."""

    def rates(y, t):
        return y[1], force * math.cos(frequency * t) - 2 * damping * y[1] - y[0] - y[0] ** 3

    times = 2 * math.pi / frequency * np.r_[0, np.linspace(25, 26, 60)]
    return math.sqrt(2) * odeint(rates, [0, 0], times, mxstep=10**5)[1:-1, 0].std()


@over((0.15, 0.6), (4, 10), (0, 0.7), (0.2, 0.8), (10, 80))
def epidemic(contact, days, vaccinated, cut, start):
    """Peak share infected in an SEIR model with a 60-day lockdown. Kinks where the waves trade."""

    def rates(y, t, beta):
        s, e, i = y
        return -beta * s * i, beta * s * i - e / 3, e / 3 - i / days

    y, peak = [1 - vaccinated, 0, 1e-4], 0.0
    for length, beta in ((start, contact), (60, contact * (1 - cut)), (300, contact)):
        path = odeint(rates, y, np.linspace(0, length, 300), (beta,), atol=1e-12)
        y, peak = path[-1], max(peak, path[:, 2].max())
    return peak


@over((1, 5), (0.04, 0.12), (0.8e-3, 4e-3), (200e6, 450e6), (60e9, 210e9), (0, 0.01), (0.6, 1.2))
def tube_column(length, radius, wall, strength, modulus, crookedness, fixity):
    """Stress, in MPa, at which a tube fails: by Perry and Robertson's bowing, or by wrinkling."""
    euler = math.pi**2 * modulus * radius**2 / 2 / (fixity * length) ** 2
    half = (strength + (1 + 2 * crookedness * length / radius / 10) * euler) / 2
    knockdown = 1 - 0.901 * (1 - math.exp(-math.sqrt(radius / wall) / 16))
    wrinkling = 0.2 * knockdown * modulus * wall / radius
    return min(half - math.sqrt(half**2 - strength * euler), wrinkling) / 1e6


@over((0.02, 0.12), (8, 14), (0.5, 2), (-0.5, 0.5))
def stirred_tank(damkoehler, heat, cooling, coolant):
    """Mean conversion of an exothermic reactor, started cold (LSODA). It jumps at ignition."""

    def rates(y, _):
        rate = damkoehler * (1 - y[0]) * math.exp(y[1] / (1 + y[1] / 20))
        return rate - y[0], heat * rate - y[1] - cooling * (y[1] - coolant)

    return odeint(rates, [0, 0], np.linspace(0, 30, 601), mxstep=10**4)[200:, 0].mean()


@over((0, 20), (90, 130), (30, 42))
def neuron(current, sodium, potassium):
    """Mean potential of Hodgkin and Huxley's axon over 50 ms (LSODA). A step with each spike."""

    def gate(x):
        return x / -math.expm1(-x) if x else 1.0

    def rates(y, _):
        V, m, h, n = y
        ions = sodium * m**3 * h * (V - 50) + potassium * n**4 * (V + 77) + 0.3 * (V + 54.4)
        return (
            current - ions,
            gate((V + 40) / 10) * (1 - m) - 4 * math.exp(-(V + 65) / 18) * m,
            0.07 * math.exp(-(V + 65) / 20) * (1 - h) - h / (1 + math.exp(-(V + 35) / 10)),
            0.1 * gate((V + 55) / 10) * (1 - n) - 0.125 * math.exp(-(V + 65) / 80) * n,
        )

    return odeint(rates, [-65, 0.053, 0.596, 0.318], np.linspace(0, 50, 1001))[:, 0].mean()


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


# The defaults are tuned on the first of these sets, and never on the second.
TUNING = [steam_enthalpy, supercritical_cp, flash_vapour, equilibrium_co, two_phase_pipe]
TUNING += [toggle_switch, duffing, epidemic, tube_column]
HELD_OUT = [stirred_tank, neuron, power_price, etalon]
ALL = TUNING + HELD_OUT
