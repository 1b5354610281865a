"""Cells, populations and climate."""

from __future__ import annotations

import math

import numpy as np
from scipy.integrate import odeint

from benchmarks.simulators.base import over


@over(*[(3, 12)] * 2, *[(0.5, 4)] * 2, *[(2, 3)] * 2, *[(0.9, 1.1)] * 2)
def toggle_switch(a1, a2, u, v, n1, n2, g1, g2):
    """A repressor of Gardner's genetic toggle at t = 40 (LSODA). A jump at the separatrix."""

    def rates(y, _):
        return a1 / (1 + abs(y[1]) ** n1) - g1 * y[0], a2 / (1 + abs(y[0]) ** n2) - g2 * y[1]

    return odeint(rates, [u, v], [0, 40], rtol=1e-8, atol=1e-10, mxstep=5000)[-1, 0]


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


@over((0.6, 1.4), (0.6, 1.4), (0.3, 0.9), (4, 12))
def predator_prey(birth, death, prey, time):
    """Prey at a set time in Lotka and Volterra's model (LSODA). Waves."""

    def rates(y, _):
        return y[0] * (birth - y[1]), y[1] * (y[0] - death)

    return odeint(rates, [prey, 1.0], [0, time], rtol=1e-9, atol=1e-11, mxstep=10**4)[-1, 0]


@over((0.3, 0.65), (6, 14), (0.2, 5), (0.8, 1.2))
def budworm(growth, capacity, start, birds):
    """Settled density of Ludwig's spruce budworm (LSODA). It jumps to an outbreak."""

    def rate(y, _):
        return growth * y * (1 - y / capacity) - birds * y**2 / (1 + y**2)

    return odeint(rate, [start], [0, 200], mxstep=10**4)[-1, 0]


@over((0.85, 1.3), (195, 215), (2.5, 4.5), (-40, 20))
def ice_line(sun, emission, transport, start):
    """Mean temperature of Budyko's Earth in six bands. A jump as each freezes or thaws."""
    sine = (np.arange(6) + 0.5) / 6
    light = 342 * sun * (1 - 0.241 * (3 * sine**2 - 1))
    T = start + 15 - 45 * sine**2
    for _ in range(600):
        absorbed = light * np.where(T < -10, 0.38, 0.7)
        T = T + 0.03 * (absorbed - emission - 2.09 * T - transport * (T - T.mean()))
    return T.mean()
