"""Real simulators, each beside a cheap solver of the same problem: a coarser grid, longer steps, or
a simpler theory."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from benchmarks.simulators import chemistry, fluids, life, mechanics
from benchmarks.simulators.base import Simulator, over


class Pair(NamedTuple):
    dear: Simulator
    cheap: Simulator

    @property
    def name(self) -> str:
        return self.dear.name


def cheaper(dear: Simulator) -> Callable[[Callable[..., Any]], Pair]:
    return lambda run: Pair(dear, Simulator(run, dear.ranges))


@cache
def _cubic(name: str) -> Any:
    from CoolProp.CoolProp import AbstractState

    return AbstractState("PR", name)


def _peng_robinson(name: str, T: float, P: float) -> Any:
    """The stable phase, by Peng and Robinson's equation of state (CoolProp)."""
    from CoolProp.CoolProp import PT_INPUTS

    (state := _cubic(name)).update(PT_INPUTS, P, T)
    return state


def _fluid(name: str, quantity: str, *ranges: tuple[float, float]) -> Pair:
    """CoolProp. The density has a curved jump that ends at the critical point, and goes on as a
    steep slope. There the heat capacity has a narrow ridge."""
    method = {"density": "rhomass", "cp": "cpmass"}[quantity]

    def exact(T, P):
        return getattr(fluids._at(name, T, P), method)()

    exact.__name__ = f"{name.lower()}_{quantity}"
    dear = Simulator(exact, ranges)
    return cheaper(dear)(lambda T, P: getattr(_peng_robinson(name, T, P), method)())


co2_cubic = _fluid("CO2", "density", (290, 340), (5e6, 12e6))
ammonia_cubic = _fluid("Ammonia", "density", (280, 440), (0.5e6, 12e6))
methanol_cubic = _fluid("Methanol", "density", (400, 600), (0.5e6, 9e6))
water_cubic = _fluid("Water", "density", (420, 720), (0.5e6, 20e6))
co2_ridge = _fluid("CO2", "cp", (290, 340), (7.7e6, 11e6))
methane_ridge = _fluid("Methane", "cp", (180, 230), (4.85e6, 7e6))


@cheaper(fluids.supercritical_cp)
def cp_cubic(T, P):
    return _peng_robinson("Water", T, P).cpmass() / 1e3


@cheaper(fluids.flash_vapour)
def wilson_flash(T, P, propane):
    """By Wilson's K-values."""
    light, heavy = (
        critical_P / P * math.exp(5.373 * (1 + acentric) * (1 - critical_T / T)) - 1
        for critical_T, critical_P, acentric in ((369.9, 42.5e5, 0.152), (469.7, 33.7e5, 0.251))
    )
    if light <= 0 or heavy >= 0:
        return float(heavy >= 0)
    return min(max(-(propane * light + (1 - propane) * heavy) / (light * heavy), 0.0), 1.0)


@cheaper(mechanics.duffing)
def harmonic_balance(frequency, force, damping):
    """The lowest branch, with one harmonic."""
    detuning = 1 - frequency**2
    cubic = [9 / 16, 1.5 * detuning, detuning**2 + (2 * damping * frequency) ** 2, -(force**2)]
    return math.sqrt(min(root.real for root in np.roots(cubic) if abs(root.imag) < 1e-9))


@cheaper(chemistry.stirred_tank)
def exponential_tank(damkoehler, heat, cooling, coolant):
    """The coolest steady state, with Frank-Kamenetskii's exponential for Arrhenius's law."""
    T = np.linspace(-1, 12, 4001)
    conversion = 1 / (1 + np.exp(-T) / damkoehler)
    return conversion[np.argmax(heat * conversion < T + cooling * (T - coolant))]


@cheaper(mechanics.whirling_pendulum)
def stepped_pendulum(speed, friction, torque, angle):
    """By symplectic Euler steps of 0.25."""
    for _ in range(320):
        speed += 0.25 * (torque - friction * speed - math.sin(angle))
        angle += 0.25 * speed
    return angle


def _channel(cells: int, flux: float, inlet: float, power: float, P: float) -> float:
    """The homogeneous model, marched up a vertical tube of 3 m by 10 mm, with a sine of heat."""
    from CoolProp.CoolProp import PQ_INPUTS

    water, ends = fluids._fluid("Water"), []
    for quality in (0, 1):
        water.update(PQ_INPUTS, P, quality)
        ends.append((water.hmass(), 1 / water.rhomass()))
    heights = np.arange(1, cells + 1) / cells
    heat = np.sin(math.pi * (0.1 + 0.8 * heights)).cumsum() / cells / 0.757
    enthalpy = fluids._at("Water", inlet, P).hmass() + power * heat / (flux * math.pi * 0.005**2)
    volume = np.interp(enthalpy, *zip(*ends, strict=True))
    losses = 3 * (0.02 / 0.01 * flux**2 * volume / 2 + 9.81 / volume).mean()
    return (losses + flux**2 * (volume[-1] - ends[0][1])) / 1e3


@over((600, 2000), (380, 480), (10e3, 50e3), (2.5e6, 7e6))
def channel_drop(flux, inlet, power, P):
    """Pressure drop of a heated tube, in kPa, on 400 cells. A kink, where boiling sets in."""
    return _channel(400, flux, inlet, power, P)


@cheaper(channel_drop)
def coarse_channel(flux, inlet, power, P):
    """On 4 cells."""
    return _channel(4, flux, inlet, power, P)


@cheaper(life.neuron)
def stepped_neuron(current, sodium, potassium):
    """By exponential Euler steps of 0.1 ms."""

    def relaxed(value, gain, rate):
        return gain / rate + (value - gain / rate) * math.exp(-0.1 * rate)

    def gate(x):
        return x / -math.expm1(-x) if x else 1.0

    V, gates, total = -65.0, [0.053, 0.596, 0.318], 0.0
    for _ in range(500):
        opening = gate((V + 40) / 10), 0.07 * math.exp(-(V + 65) / 20), 0.1 * gate((V + 55) / 10)
        closing = 4 * math.exp(-(V + 65) / 18), 1 / (1 + math.exp(-(V + 35) / 10))
        closing += (0.125 * math.exp(-(V + 65) / 80),)
        gates = [relaxed(g, a, a + b) for g, a, b in zip(gates, opening, closing, strict=True)]
        inward, outward = sodium * gates[0] ** 3 * gates[1], potassium * gates[2] ** 4
        V = relaxed(V, current + 50 * inward - 77 * outward - 16.32, inward + outward + 0.3)
        total += V
    return total / 500


@cheaper(life.epidemic)
def stepped_epidemic(contact, days, vaccinated, cut, start):
    """By Euler steps of about three days."""
    s, e, i, peak = 1 - vaccinated, 0.0, 1e-4, 0.0
    for length, beta in ((start, contact), (60, contact * (1 - cut)), (300, contact)):
        step = length / (count := math.ceil(length / 3))
        for _ in range(count):
            caught, shown = step * beta * s * i, step * e / 3
            s, e, i = s - caught, e + caught - shown, i + shown - step * i / days
            peak = max(peak, i)
    return peak


@over(*life.toggle_switch.ranges[:6])
def genetic_toggle(*inputs):
    """`toggle_switch`, with both rates of decay at 1."""
    return life.toggle_switch.run(*inputs, 1.0, 1.0)


@cheaper(genetic_toggle)
def stepped_toggle(a1, a2, u, v, n1, n2):
    """By Euler steps of 0.5."""
    for _ in range(80):
        u, v = u + 0.5 * (a1 / (1 + v**n1) - u), v + 0.5 * (a2 / (1 + u**n2) - v)
    return u


TUNING = [co2_cubic, ammonia_cubic, methanol_cubic, co2_ridge, methane_ridge]
TUNING += [wilson_flash, harmonic_balance, exponential_tank, stepped_pendulum]
REPORTING = [
    water_cubic,
    cp_cubic,
    stepped_neuron,
    coarse_channel,
    stepped_epidemic,
    stepped_toggle,
]
