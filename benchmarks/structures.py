"""Designs under uncertainty, in closed form, with their true answers by brute force.

The short column is Kuschel and Rackwitz's (1997), and the cantilever is that of Wu and others
(2001), both with the figures of Dakota's manual. Nothing here comes from the package.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import differential_evolution
from scipy.special import ndtr

from benchmarks.simulators import cached

Values = dict[str, np.ndarray]
# The uncertain inputs' normal scores are drawn this many times wider, and then weighted.
WIDENING = 1.5


def lognormal(mean: float, sd: float) -> Any:
    variance = np.log1p((sd / mean) ** 2)
    return stats.lognorm(variance**0.5, scale=mean * np.exp(-variance / 2))


@dataclass(frozen=True)
class Structure:
    """A simulator of arrays, with its goal in the package's words and again in Python's.

    Attributes:
        cost, margins: Functions of all the inputs and outputs. Each margin must be at least 0.
    """

    name: str
    budget: int
    chosen: Mapping[str, tuple[float, float]]
    uncertain: Mapping[str, Any]
    run: Callable[..., Values]
    objective: str
    constraints: list[str]
    cost: Callable[[Values], np.ndarray]
    margins: Callable[[Values], list[np.ndarray]]
    reliability: float = 0.999
    correlations: Mapping[tuple[str, str], float] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return len(self.chosen) + len(self.uncertain)

    @property
    def correlation_matrix(self) -> np.ndarray:
        names, matrix = list(self.uncertain), np.eye(len(self.uncertain))
        for pair, value in self.correlations.items():
            i, j = map(names.index, pair)
            matrix[i, j] = matrix[j, i] = value
        return matrix

    def values(self, inputs: Mapping[str, Any]) -> Values:
        return {**inputs, **self.run(**inputs)}

    def is_broken(self, inputs: Mapping[str, Any]) -> np.ndarray:
        return np.min(self.margins(self.values(inputs)), 0) < 0

    def sample(self, count: int) -> tuple[Values, np.ndarray]:
        """Returns an importance sample of the uncertain inputs, and its weights."""
        white = stats.qmc.MultivariateNormalQMC(np.zeros(len(self.uncertain)), seed=0).random(count)
        weights = np.exp((1 - WIDENING**2) * (white**2).sum(1) / 2)
        scores = np.linalg.cholesky(self.correlation_matrix) @ (WIDENING * white).T
        pairs = zip(self.uncertain.items(), ndtr(scores).clip(1e-12, 1 - 1e-12), strict=True)
        return {name: own.ppf(u) for (name, own), u in pairs}, weights / weights.sum()

    def judged(self, setting: Mapping[str, float], sample: tuple) -> tuple[float, float]:
        """Returns a setting's mean cost, and its probability of a violation."""
        inputs, weights = {**setting, **sample[0]}, sample[1]
        cost = np.sum(self.cost(self.values(inputs)) * weights)
        return float(cost), float(weights @ self.is_broken(inputs))

    @cached_property
    def optimum(self) -> float:
        """The least mean cost of the settings that are reliable enough."""

        def search() -> np.ndarray:
            sample, allowed = self.sample(2**15), 1 - self.reliability

            def penalised(x: np.ndarray) -> float:
                cost, risk = self.judged(dict(zip(self.chosen, x, strict=True)), sample)
                return cost if risk <= allowed else 1e9 * (1 + risk)

            options = {"popsize": 10, "maxiter": 60, "tol": 2e-4, "polish": False, "rng": 0}
            best = differential_evolution(penalised, [*self.chosen.values()], **options)
            return np.r_[best.fun, best.x]

        return float(cached(f"reliable-{self.name}", search)[0])

    def fixed_at(self, name: str, correlations: dict, **setting: float) -> Structure:
        """Returns the structure with its setting fixed, so that only its risk is in question."""
        run = self.run
        return replace(
            self,
            name=name,
            budget=10 * len(self.uncertain) + 30,
            chosen={},
            run=lambda **inputs: run(**inputs, **setting),
            correlations=correlations,
        )


def _column(b, h, P, M, Y):
    return {"demand": 4 * M / (b * h**2 * Y) + (P / (b * h * Y)) ** 2}


def _cantilever(w, t, E, X, Y, R):
    tip = 4e6 / (E * w * t) * np.hypot(Y / t**2, X / w**2)
    return {"stress": 600 * (Y / (w * t**2) + X / (w**2 * t)), "tip": tip}


def _tube(radius, wall, strength, modulus, crookedness, load):
    """The load, in kN, at which a 3 m tube fails: by Perry and Robertson's bowing, or wrinkling."""
    euler = np.pi**2 * modulus * radius**2 / 2 / 3000**2
    half = (strength + (1 + 600 * crookedness / radius) * euler) / 2
    knockdown = 1 - 0.901 * (1 - np.exp(-np.sqrt(radius / wall) / 16))
    bowing = half - np.sqrt(half**2 - strength * euler)
    stress = np.minimum(bowing, 0.05 * knockdown * modulus * wall / radius)
    return {"capacity": 2e-3 * np.pi * radius * wall * stress}


def _truss(rise, area, load, modulus, sag):
    """A shallow truss of two bars, 1 m long. Its deflection jumps as it snaps through."""
    h, stiffness = rise - sag, modulus * area / 1e9
    # With v = 1 - deflection / h, the load is in balance where v - v^3 = ratio.
    ratio = load / (stiffness * h**3) * 1.5 * 3**0.5
    before = np.cos(np.arccos(-ratio.clip(-1, 1)) / 3)
    v = 2 / 3**0.5 * np.where(ratio < 1, before, -np.cosh(np.arccosh(ratio.clip(min=1)) / 3))
    return {"deflection": h * (1 - v), "thrust": 1e3 * stiffness * h**2 * (1 - v**2) / 2}


def _boiler(flow, power, inlet):
    """The wall temperature of a boiling channel, in Celsius. It jumps as the wall dries out."""
    quality = (power / flow - 4.2 * (100 - inlet)) / 2257
    is_dry = quality > 0.7 - 2 * flow
    return {"wall": 100 + power / flow**0.8 / np.where(is_dry, 3, 30 + 20 * np.tanh(3 * quality))}


def _wing(area, angle, aspect, gust, dirt, speed, weight):
    """The lift and drag of a small wing, in N. It stalls abruptly, and sooner if it is dirty."""
    alpha = angle + gust
    is_stalled = alpha > 16 - 3 * dirt - 0.25 * aspect
    lift = 0.11 * aspect / (aspect + 2) * (alpha + 3) * np.where(is_stalled, 0.55, 1)
    drag = 0.03 + 0.01 * dirt + lift**2 / (2.5 * aspect) + 0.12 * is_stalled
    return {"lift": 0.6 * speed**2 * area * lift, "drag": 0.6 * speed**2 * area * drag}


def _frame(left, beam, right, wind, snow):
    """A portal frame's reserve against each of three ways of plastic collapse, in kN m."""
    return {
        "sway": 2 * left + 2 * right - 5 * wind,
        "sag": left + 2 * beam + right - 5 * snow,
        "both": left + 2 * beam + 3 * right - 5 * wind - 5 * snow,
    }


def _three_limits(a, b, da, db):
    """Youn and Choi's three limit states."""
    x, y = a + da, b + db
    second = (x + y - 5) ** 2 / 30 + (x - y - 12) ** 2 / 120 - 1
    return {"g1": x**2 * y / 20 - 1, "g2": second, "g3": 80 / (x**2 + 8 * abs(y) + 5) - 1}


def _reactor(feed, cooling, inlet, activity, fouling):
    """A reactor that runs away once its heat outgrows its cooling."""
    ratio = feed * activity * np.exp(inlet / 25) / (cooling / (1 + fouling)) ** 0.8
    return {
        "peak": inlet + 20 * ratio + 150 * (ratio > 1),
        "profit": feed * activity - cooling**2 / 9,
    }


SHORT_COLUMN = Structure(
    "short_column",
    60,
    {"b": (5, 15), "h": (15, 25)},
    {"P": stats.norm(500, 100), "M": stats.norm(2000, 400), "Y": lognormal(5, 0.5)},
    _column,
    "-b * h",
    ["demand <= 1"],
    lambda v: v["b"] * v["h"],
    lambda v: [1 - v["demand"]],
    ndtr(2.5),
    {("P", "M"): 0.5},
)
CANTILEVER = Structure(
    "cantilever",
    80,
    {"w": (1, 4), "t": (1, 4)},
    {
        "E": stats.norm(2.9e7, 1.45e6),
        "X": stats.norm(500, 100),
        "Y": stats.norm(1000, 100),
        "R": stats.norm(4e4, 2000),
    },
    _cantilever,
    "-w * t",
    ["stress <= R", "tip <= 2.2535"],
    lambda v: v["w"] * v["t"],
    lambda v: [v["R"] - v["stress"], 2.2535 - v["tip"]],
    ndtr(3),
)
TUBE = Structure(
    "tube",
    80,
    {"radius": (30, 120), "wall": (0.8, 4)},
    {
        "strength": lognormal(350, 25),
        "modulus": stats.norm(2e5, 6e3),
        "crookedness": lognormal(0.003, 0.001),
        "load": stats.gumbel_r(70, 6),
    },
    _tube,
    "-radius * wall",
    ["capacity >= load"],
    lambda v: v["radius"] * v["wall"],
    lambda v: [v["capacity"] - v["load"]],
    0.9999,
)
TRUSS = Structure(
    "truss",
    80,
    {"rise": (60, 140), "area": (20, 200)},
    {"load": stats.gumbel_r(2000, 200), "modulus": lognormal(2e5, 1e4), "sag": stats.norm(0, 4)},
    _truss,
    "-area * (1 + (rise / 100)**6)",
    ["deflection <= 70"],
    lambda v: v["area"] * (1 + (v["rise"] / 100) ** 6),
    lambda v: [70 - v["deflection"]],
)
BOILER = Structure(
    "boiler",
    60,
    {"flow": (0.02, 0.12)},
    {"power": lognormal(60, 6), "inlet": stats.norm(60, 6)},
    _boiler,
    "-flow",
    ["wall <= 150"],
    lambda v: v["flow"],
    lambda v: [150 - v["wall"]],
    correlations={("power", "inlet"): 0.4},
)
WING = Structure(
    "wing",
    120,
    {"area": (0.5, 3), "angle": (2, 14), "aspect": (4, 12)},
    {
        "gust": stats.norm(0, 1),
        "dirt": stats.beta(2, 4),
        "speed": stats.norm(20, 0.8),
        "weight": stats.norm(200, 8),
    },
    _wing,
    "-(drag + 4 * area * sqrt(aspect))",
    ["lift >= weight"],
    lambda v: v["drag"] + 4 * v["area"] * np.sqrt(v["aspect"]),
    lambda v: [v["lift"] - v["weight"]],
    0.99,
)
REPORTING = [SHORT_COLUMN, CANTILEVER, TUBE, TRUSS, BOILER, WING]
TUNING = [
    Structure(
        "three_limits",
        60,
        {"a": (1, 9), "b": (1, 9)},
        {"da": stats.norm(0, 0.3), "db": stats.norm(0, 0.3)},
        _three_limits,
        "-a - b",
        ["g1 >= 0", "g2 >= 0", "g3 >= 0"],
        lambda v: v["a"] + v["b"],
        lambda v: [v["g1"], v["g2"], v["g3"]],
    ),
    Structure(
        "reactor",
        80,
        {"feed": (0.2, 2), "cooling": (0.5, 4)},
        {
            "inlet": stats.norm(0, 3),
            "activity": lognormal(1, 0.08),
            "fouling": stats.gamma(4, 0, 0.03),
        },
        _reactor,
        "profit - 3",
        ["peak <= 60"],
        lambda v: 3 - v["profit"],
        lambda v: [60 - v["peak"]],
    ),
]
# These have two or three ways to fail, and correlated inputs.
SYSTEMS = [
    CANTILEVER.fixed_at("cantilever", {("X", "Y"): 0.5, ("E", "R"): 0.3}, w=2.7, t=3.45),
    replace(
        TRUSS.fixed_at("truss", {("load", "modulus"): -0.5}, rise=100, area=46),
        constraints=["deflection <= 70", "thrust <= 21000"],
        margins=lambda v: [70 - v["deflection"], 21000 - v["thrust"]],
    ),
    replace(
        WING.fixed_at("wing", {("gust", "speed"): -0.4}, area=1.1, angle=9.5, aspect=8),
        constraints=["lift >= weight", "drag <= 34"],
        margins=lambda v: [v["lift"] - v["weight"], 34 - v["drag"]],
    ),
    Structure(
        "frame",
        80,
        {},
        {name: lognormal(135, 13.5) for name in ("left", "beam", "right")}
        | {"wind": stats.gumbel_r(42, 8), "snow": stats.gumbel_r(45, 7)},
        _frame,
        "",
        ["sway >= 0", "sag >= 0", "both >= 0"],
        lambda v: 0 * v["sway"],
        lambda v: [v["sway"], v["sag"], v["both"]],
        correlations={("left", "right"): 0.7, ("wind", "snow"): 0.3},
    ),
]
