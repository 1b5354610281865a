"""Vibration and structures."""

from __future__ import annotations

import math

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import brentq

from benchmarks.simulators.base import over


@over((0.9, 1.7), (0.1, 0.4), (0.04, 0.12))
def duffing(frequency, force, damping):
    """Settled amplitude of a stiffening spring, driven from rest (LSODA). A jump at resonance."""

    def rates(y, t):
        return y[1], force * math.cos(frequency * t) - 2 * damping * y[1] - y[0] - y[0] ** 3

    times = 2 * math.pi / frequency * np.r_[0, np.linspace(25, 26, 60)]
    return math.sqrt(2) * odeint(rates, [0, 0], times, mxstep=10**5)[1:-1, 0].std()


@over((1, 5), (0.04, 0.12), (0.8e-3, 4e-3), (200e6, 450e6), (60e9, 210e9), (0, 0.01), (0.6, 1.2))
def tube_column(length, radius, wall, strength, modulus, crookedness, fixity):
    """Stress, in MPa, at which a tube fails: by Perry and Robertson's bowing, or by wrinkling."""
    euler = math.pi**2 * modulus * radius**2 / 2 / (fixity * length) ** 2
    half = (strength + (1 + 2 * crookedness * length / radius / 10) * euler) / 2
    knockdown = 1 - 0.901 * (1 - math.exp(-math.sqrt(radius / wall) / 16))
    wrinkling = 0.2 * knockdown * modulus * wall / radius
    return min(half - math.sqrt(half**2 - strength * euler), wrinkling) / 1e6


@over((0.6, 1.4), (0.02, 0.2), (0.8, 1.1), (0.05, 0.2), (0.01, 0.05))
def tuned_damper(frequency, mass, tuning, damping, own):
    """Amplitude of a structure with Den Hartog's absorber. Two ridges, with a valley between."""
    link = mass * (tuning**2 + 2j * damping * tuning * frequency)
    absorber = link - mass * frequency**2
    return abs(1 / (1 - frequency**2 + 2j * own * frequency + link - link**2 / absorber))


@over((1, 5), (0.15, 0.35), (0, 0.1), (-1, 1))
def whirling_pendulum(speed, friction, torque, angle):
    """Angle at which a pendulum comes to rest (LSODA). A jump with each full turn."""

    def rates(y, _):
        return y[1], torque - friction * y[1] - math.sin(y[0])

    return odeint(rates, [angle, speed], [0, 80], mxstep=10**4)[-1, 0]


@over((0, 9e3), (0.08, 0.16), (0.9, 1.1), (5e6, 10e6), (0, 1e4))
def snap_through(load, rise, span, stiffness, spring):
    """Deflection of von Mises's shallow truss under a rising load. It jumps as it snaps."""
    bar = math.hypot(span, rise)

    def excess(u):
        length = np.hypot(span, rise - u)
        return 2 * stiffness * (1 - length / bar) * (rise - u) / length + spring * u - load

    grid = np.linspace(-1e-9, 1, 4001)
    first = np.argmax(excess(grid) > 0)
    return brentq(excess, grid[first - 1], grid[first])
