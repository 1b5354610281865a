"""Stochastic simulators with a cliff, on the unit cube. Each makes many runs at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.stats import qmc

from benchmarks.simulators import cached

# The truth is the mean of `REPEATS` runs at each of `POINTS` points.
POINTS, REPEATS = 256, 600


class Stochastic(NamedTuple):
    name: str
    dim: int
    run: Callable[[np.ndarray, Generator], np.ndarray]

    def truth(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns test points, and many runs at each."""
        U = qmc.Sobol(self.dim, rng=1).random(POINTS)
        runs = lambda: self.run(U.repeat(REPEATS, 0), np.random.default_rng(1))  # noqa: E731
        return U, cached(f"stochastic-{self.name}", runs).reshape(POINTS, REPEATS)


def epidemic(U: np.ndarray, rng: Generator) -> np.ndarray:
    """The share of 3,000 people who are infected, in Reed and Frost's chain binomial."""
    contacts, immune = 0.5 + 3 * U[:, 0], 0.6 * U[:, 1]
    start = susceptible = np.round(3000 * (1 - immune)).astype(int)
    infected = np.full(len(U), 12)
    for _ in range(150):
        infected = rng.binomial(susceptible, -np.expm1(-contacts * infected / 3000))
        susceptible = susceptible - infected
    return (start - susceptible) / 3000


def queue(U: np.ndarray, rng: Generator) -> np.ndarray:
    """The mean length of a queue with a finite waiting room, which fills once it is overloaded."""
    arrivals, service, room = 0.3 + 1.4 * U[:, 0], 0.8 + 0.4 * U[:, 1], 30 + 20 * U[:, 2]
    length, total = np.zeros(len(U)), np.zeros(len(U))
    for step in range(3000):
        is_arrival = rng.random(len(U)) < arrivals / (arrivals + service)
        length = (length + 2 * is_arrival - 1).clip(0, room)
        total += length * (step >= 1000)
    return total / 2000


def magnet(U: np.ndarray, rng: Generator) -> np.ndarray:
    """The magnetisation of 1,000 spins in a mean field, which collapses at the Curie point."""
    temperature, coupling, field = 0.4 + 1.4 * U[:, 0], 0.8 + 0.4 * U[:, 1], 0.02 * U[:, 2]
    m = np.ones(len(U))
    for _ in range(80):
        m = rng.binomial(1000, (1 + np.tanh((coupling * m + field) / temperature)) / 2) / 500 - 1
    return abs(m)


def fishery(U: np.ndarray, rng: Generator) -> np.ndarray:
    """A stock after 60 years of a fixed catch, which collapses above the sustainable yield."""
    growth, catch, weather = 0.4 + 0.6 * U[:, 0], 0.04 + 0.2 * U[:, 1], 0.01 + 0.03 * U[:, 2]
    stock = np.ones(len(U))
    for _ in range(60):
        stock = stock + growth * stock * (1 - stock) - catch + 0.02 * U[:, 3]
        stock = stock.clip(0) * np.exp(weather * rng.normal(size=len(U)))
    return stock


def laser(U: np.ndarray, rng: Generator) -> np.ndarray:
    """The logarithm of a laser's photon count, which leaps at its threshold."""
    pump, loss = 0.3 + 1.7 * U[:, 0], 0.8 + 0.5 * U[:, 1]
    photons, total = np.ones(len(U), int), np.zeros(len(U))
    for step in range(1200):
        gain = 0.1 * pump * (photons + 1) / (1 + photons / 5000)
        photons = photons + rng.poisson(gain) - rng.binomial(photons, 0.1 * loss)
        total += photons * (step >= 900)
    return np.log10(total / 300 + 0.1)


def traffic(U: np.ndarray, rng: Generator) -> np.ndarray:
    """The mean speed of 20 cars on a ring, in Nagel and Schreckenberg's model of jams."""
    spacing, dawdling = 3 + 14 * U[:, :1], 0.05 + 0.3 * U[:, 1:]
    gaps = np.diff(np.round(spacing * np.arange(21)), axis=1).astype(np.int8) - 1
    speeds, total = np.minimum(gaps, 5), np.zeros(len(U))
    for step in range(150):
        chances = np.where(speeds == 0, 0.6, dawdling)
        speeds = np.minimum(speeds + 1, gaps).clip(max=5) - (rng.random(gaps.shape) < chances)
        speeds = speeds.clip(0)
        gaps = gaps + np.roll(speeds, -1, 1) - speeds
        total += speeds.mean(1) * (step >= 100)
    return total / 50


def flame(U: np.ndarray, rng: Generator) -> np.ndarray:
    """A closed form, which is quiet when the flame is out and turbulent when it burns."""
    burns = (1 + np.tanh(25 * (U[:, 0] + 0.3 * np.sin(3 * U[:, 1]) - 0.7))) / 2
    return burns * (1 + 0.5 * U[:, 2]) + (0.003 + 0.1 * burns) * rng.normal(size=len(U))


def cascade(U: np.ndarray, rng: Generator) -> np.ndarray:
    """The share of 2,000 fibres that break under a load that the others then share."""
    load, scatter = 0.2 + 0.5 * U[:, 0], 2 + 4 * U[:, 1]
    broken, hazard = np.zeros(len(U), int), np.zeros(len(U))
    for _ in range(80):
        now = (load / (1 - broken / 2000).clip(1e-3)) ** scatter
        broken = broken + rng.binomial(2000 - broken, -np.expm1(hazard - now))
        hazard = now
    return broken / 2000


TUNING = [Stochastic(f.__name__, d, f) for f, d in ((flame, 3), (cascade, 2), (traffic, 2))]
REPORTING = [
    Stochastic(f.__name__, d, f)
    for f, d in ((epidemic, 2), (queue, 3), (magnet, 3), (fishery, 4), (laser, 2))
]
