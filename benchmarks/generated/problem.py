"""A simulator in closed form, with all that can go wrong when it is run."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from benchmarks.generated.inputs import Input
from benchmarks.generated.outputs import Output

# The name of the input that chooses the fidelity, and the cost of a run at each of its values.
FIDELITY = "mesh"
COSTS = {"coarse": 1, "fine": 4}
# The names of a curve's own axis, and of a stochastic solver's seed.
AXIS, SEED = "t", "seed"


def stream(seed: int, purpose: str) -> Generator:
    """Returns random numbers for one purpose, so that adding another does not change them."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


@dataclass(frozen=True)
class Region:
    """The points beyond a line in the plane of the first two coordinates."""

    direction: tuple[float, float]
    edge: float

    def contains(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self.direction[0] * first + self.direction[1] * second > self.edge


NOWHERE = Region((0.0, 0.0), np.inf)


@dataclass(frozen=True)
class LowFidelity:
    """How a cheap solver differs from the expensive one.

    Attributes:
        shift: How far its front is out of place.
        gain, bias: The factor and the term by which its standard values are wrong.
        ignored: The indices of the inputs that have no effect on it.
    """

    shift: float
    gain: float
    bias: float
    ignored: tuple[int, ...]

    def standard(self, output: Output, Z: np.ndarray) -> np.ndarray:
        Z = Z.copy()
        Z[:, list(self.ignored)] = 0.5
        return self.bias + self.gain * output.standard(Z, self.shift)


@dataclass(frozen=True)
class Problem:
    """A simulator, and the way in which its campaigns are run.

    Points are `n x d` arrays in the user's units, with no column for the fidelity.

    Attributes:
        features: The names of its shape and of its features.
        outputs: The questions are about `y`. Any constraint is on `g`.
        noise: The standard deviation of a run's noise, as a share of the output's `spread`.
        quietness: The factor on the noise before the front. Unless it is 1, the solver takes a
            seed.
        gap_rate: If it is not 0, a run gives its curve of `y` on an axis, and lacks this share of
            the inner places.
        infeasible: Where `feasible=` forbids a run.
        failing: Where every run fails.
        missing: By output, where runs do not give it.
        failure_rate: The probability that any other run fails.
        batch: The number of runs that are asked for at once.
        is_reloaded: Whether campaigns are saved and loaded, halfway and at the end.
        seeks_level: Whether the runs are spent on the threshold, and not on the whole box.
        is_constrained: Whether the best setting must meet a constraint.
        tolerance: The standard deviation of the error in setting a range, as a share of it.
        correlation: That of the first two inputs' normal scores.
        has_formulas: Whether the objective and the constraint mix the two outputs.
        has_front: Whether the trade-off between the two outputs is asked for too.
        has_sheet: Whether strong measurements have their error learned and steer the last runs, and
            weak ones are of a world that differs from the solver.
    """

    seed: int
    features: tuple[str, ...]
    inputs: Mapping[str, Input]
    outputs: Mapping[str, Output]
    noise: float = 0.0
    infeasible: Region = NOWHERE
    failing: Region = NOWHERE
    missing: Mapping[str, Region] = field(default_factory=dict)
    failure_rate: float = 0.0
    low_fidelity: LowFidelity | None = None
    batch: int = 1
    is_reloaded: bool = False
    seeks_level: bool = False
    is_constrained: bool = False
    tolerance: float = 0.0
    correlation: float = 0.0
    has_formulas: bool = False
    has_front: bool = False
    quietness: float = 1.0
    gap_rate: float = 0.0
    has_sheet: bool = False

    @property
    def dim(self) -> int:
        return len(self.inputs)

    # Points.

    def quantiles(self, U: np.ndarray) -> np.ndarray:
        """Maps `n x d` uniform numbers to points that follow the inputs' distributions."""
        if r := self.correlation:
            U = U.copy()
            U[:, 1] = ndtr(ndtri(U[:, :2]) @ [r, (1 - r**2) ** 0.5]).clip(1e-15, 1 - 1e-15)
        columns = zip(self.inputs.values(), U.T, strict=True)
        return np.stack([own.quantile(u) for own, u in columns], 1)

    def sample(self, count: int, rng: Generator) -> np.ndarray:
        """Returns a Sobol sample of the inputs' distributions. `count` is a power of two."""
        return self.quantiles(qmc.Sobol(self.dim, rng=rng).random(count))

    def coordinates(self, X: np.ndarray) -> np.ndarray:
        columns = zip(self.inputs.values(), X.T, strict=True)
        return np.stack([own.coordinate(x) for own, x in columns], 1)

    def named(self, x: np.ndarray) -> dict[str, Any]:
        """Converts one point to the keywords that the simulator is called with."""
        return {name: own.decode(x[j]) for j, (name, own) in enumerate(self.inputs.items())}

    def point(self, row: Mapping[str, Any]) -> np.ndarray:
        """Converts the simulator's keywords to one point."""
        return np.array([own.encode(row[name]) for name, own in self.inputs.items()], float)

    # Regions.

    def is_in(self, region: Region, X: np.ndarray) -> np.ndarray:
        """Marks the points in a region. It takes one point too, and is quick for that."""
        first, second, *_ = self.inputs.values()
        return region.contains(first.coordinate(X[..., 0]), second.coordinate(X[..., 1]))

    def is_feasible(self, X: np.ndarray) -> np.ndarray:
        return ~self.is_in(self.infeasible, X)

    def gives(self, name: str, X: np.ndarray) -> np.ndarray:
        """Marks the points at which a run gives this output, unless it fails by chance."""
        return ~self.is_in(self.failing, X) & ~self.is_in(self.missing.get(name, NOWHERE), X)

    # Outputs.

    def values(self, name: str, X: np.ndarray) -> np.ndarray:
        """Returns an output's `n x length` noise-free values, even where runs do not give it."""
        output = self.outputs[name]
        return output.in_units(output.standard(self.coordinates(X)))

    def standard(self, name: str, X: np.ndarray) -> np.ndarray:
        """Returns an output's `n x length` values without their units."""
        return self.outputs[name].standard(self.coordinates(X))

    @cached_property
    def spread(self) -> dict[str, float]:
        """The range of the central 98% of each output's standard values."""
        Z = self.coordinates(self.sample(1024, stream(self.seed, "spread")))
        return {
            name: float(np.ptp(np.quantile(output.standard(Z), [0.01, 0.99])))
            for name, output in self.outputs.items()
        }

    def run(self, row: Mapping[str, Any], rng: Generator) -> dict[str, Any]:
        """Makes one run, with its noise. An output that it does not give is `None`."""
        X = self.point(row)[None]
        Z = self.coordinates(X)
        rng = np.random.default_rng(row[SEED]) if SEED in row else rng
        has_failed = rng.random() < self.failure_rate
        result = dict.fromkeys(self.outputs)
        for name, output in self.outputs.items():
            if has_failed or not self.gives(name, X)[0]:
                continue
            if self.low_fidelity and row[FIDELITY] == "coarse":
                standard = self.low_fidelity.standard(output, Z)
            else:
                standard = output.standard(Z)
            noise = rng.normal(0, self.noise * self.spread[name], output.length)
            noise *= 1.0 if output.front.distance(Z)[0] > 0 else self.quietness
            result[name] = output.in_units(standard + noise).squeeze().tolist()
        if self.gap_rate and (y := result["y"]):
            inner = np.flatnonzero(rng.random(len(y) - 2) > self.gap_rate) + 1
            places = [0, *inner.tolist(), len(y) - 1][:: rng.choice([-1, 1])]
            result |= {AXIS: places, "y": [y[i] for i in places]}
        return result
