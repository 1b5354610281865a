"""The box of a campaign's inputs, and the unit cube in which distances are measured."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import torch
from scipy.stats import qmc
from torch import Tensor

from torchgradent._checks import as_bounds, as_float64, check_dimension, check_finite
from torchgradent._limits import MAX_LEVELS
from torchgradent._values import Level, Spelt, plain
from torchgradent._warn import warn
from torchgradent.maths.random import stream
from torchgradent.space.columns import listed
from torchgradent.space.copula import Copula, Correlations
from torchgradent.space.distributions import Distribution, is_distribution
from torchgradent.space.fidelities import Fidelities
from torchgradent.space.fields import (
    Choice,
    Constant,
    Count,
    Fidelity,
    Field,
    Integer,
    Real,
    Seed,
    is_level,
    levels_of,
    uncertain,
)
from torchgradent.space.points import PointReader
from torchgradent.space.tails import widened_in_scores
from torchgradent.space.units import feature_counts, feature_slopes, from_features, to_features

CPU = torch.device("cpu")
Point = tuple[float, ...]


@dataclass(frozen=True)
class Space:
    """Every input by name, in the user's order. A point has the `d` that are not constants.

    The `correlations` between inputs do not change the box, so they do not count towards equality.
    The `seeds` are named apart from the `inputs`, since each run has its own and no point has any.
    """

    inputs: tuple[tuple[str, Field | Constant], ...]
    correlations: Correlations = dataclasses.field(default=(), compare=False)
    seeds: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_dimension(self.dim)
        if (
            levels := sum(len(f.levels) for f in self.fields if isinstance(f, Choice))
        ) > MAX_LEVELS:
            raise ValueError(
                f"Expected at most {MAX_LEVELS} levels in all the choices together, but got "
                f"{levels}. Describe the levels by their properties, as numbers."
            )
        names = [name for name, field in self.inputs if isinstance(field, Fidelity)]
        if len(names) > 1 or len(names) == self.dim:
            raise ValueError(
                f"Expected at most one Fidelity, beside other inputs that vary, but got {self}."
            )

    @classmethod
    def parse(cls, bounds: Any) -> Space:
        """Parses a dict of inputs, or `2 x d` bounds, whose inputs are then named x0, x1, ..."""
        if isinstance(bounds, Mapping):
            given = [(name, _parse_input(name, spec)) for name, spec in bounds.items()]
            inputs = tuple((name, own) for name, own in given if not isinstance(own, Seed))
            return cls(inputs, seeds=tuple(name for name, own in given if isinstance(own, Seed)))
        box = as_bounds(bounds)
        space = cls.parse({f"x{i}": pair for i, pair in enumerate(box.T.tolist())})
        if _may_be_pairs(bounds, box):
            warn(
                f"The bounds were read as a row of lower limits and a row of upper ones: {space}. "
                "If each row is one input's range, give them by name: {name: (lower, upper)}."
            )
        return space

    def with_log(self, names: Collection[str]) -> Space:
        """Returns a copy in which these inputs, and no others, are on a log scale."""
        for name, field in self.inputs:
            if name in names and not isinstance(field, Real):
                raise ValueError(
                    f"The input {name!r} is a choice or a constant, so it has no scale. Take it "
                    "out of `log_scale`."
                )
            if name in names and isinstance(field, Real) and field.lower <= 0:
                raise ValueError(
                    f"Expected positive bounds for {name!r}, on a log scale, but got "
                    f"{field.lower}. Raise the lower bound, or take it out of `log_scale`."
                )
        inputs = tuple(
            (name, replace(field, log=name in names) if isinstance(field, Real) else field)
            for name, field in self.inputs
        )
        return replace(self, inputs=inputs)

    def with_asinh(self, maps: Mapping[str, Sequence[float]]) -> Space:
        """Returns a copy in which these inputs have an asinh, with this centre and scale."""
        inputs = dict(self.inputs)
        for name, (centre, scale) in maps.items():
            if isinstance(field := inputs.get(name), Real) and not field.log:
                inputs[name] = replace(field, asinh=(float(centre), float(scale)))
        return replace(self, inputs=tuple(inputs.items()))

    def __str__(self) -> str:
        return ", ".join(map(" ".join, self.described))

    @property
    def described(self) -> list[tuple[str, str]]:
        """The name of each input and seed, with its values in words."""
        seeds = ((name, "= a new seed for each run") for name in self.seeds)
        return [*((name, str(field)) for name, field in self.inputs), *seeds]

    @property
    def all_names(self) -> list[str]:
        """The names of all that a simulator is given, with the constants and the seeds."""
        return [*dict(self.inputs), *self.seeds]

    @cached_property
    def reader(self) -> PointReader:
        return PointReader(
            {name: field for name, field in self.inputs if not isinstance(field, Constant)},
            tuple((name, field) for name, field in self.inputs if isinstance(field, Constant)),
        )

    @cached_property
    def fidelities(self) -> Fidelities:
        return Fidelities.among(self.reader.fields)

    @property
    def point_reader(self) -> PointReader:
        """The reader of points to predict at, whose fidelity defaults to the high one."""
        return self.fidelities.reader(self.reader, self.fidelities.high)

    def at(self, code: float) -> Space:
        """Returns a copy in which the fidelity is a constant: the one with this code."""
        name, constant = self.fidelities.name, Constant(self.fidelities.values[code])
        inputs = tuple((k, constant if k == name else field) for k, field in self.inputs)
        return replace(self, inputs=inputs)

    @cached_property
    def copula(self) -> Copula:
        return Copula.of(self.correlations, self.names)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.reader.fields)

    @property
    def fields(self) -> tuple[Field, ...]:
        return tuple(self.reader.fields.values())

    @property
    def distributions(self) -> dict[str, Distribution]:
        """The distribution of each input that has one, by name."""
        return {name: f.distribution for name, f in self.reader.fields.items() if f.distribution}

    @property
    def asinh_inputs(self) -> dict[str, tuple[float, float]]:
        """The centre and scale of each input that has an asinh, by name."""
        return {name: f.asinh for name, f in self.reader.fields.items() if f.asinh}

    @property
    def spellings(self) -> dict[str, list[str]]:
        """How the values of each choice or constant were typed, where that is not as they print."""
        values = {name: levels_of(field) for name, field in self.inputs}
        spelt = (name for name, own in values.items() if any(isinstance(v, Spelt) for v in own))
        return {name: list(map(str, values[name])) for name in spelt}

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def bounds(self) -> Tensor:
        return self.rows([[f.lower for f in self.fields], [f.upper for f in self.fields]])

    @property
    def size(self) -> float:
        """The number of distinct points, which is infinite if any input is continuous."""
        return math.prod(map(_count_values, self.fields))

    def index(self, name: str | int) -> int:
        if name in self.names:
            return self.names.index(name)
        if isinstance(name, int) and 0 <= name < self.dim:
            return name
        raise ValueError(f"Expected one of the inputs {list(self.names)}, but got {name!r}.")

    def rows(self, points: Sequence[Sequence[float]]) -> Tensor:
        """Returns recorded points as an `n x d` tensor, even if there are none."""
        return torch.tensor(points, dtype=torch.float64, device=CPU).view(-1, self.dim)

    def named(self, x: Sequence[float]) -> dict[str, Level]:
        """Returns a point as plain values by name, including the constants."""
        codes = dict(zip(self.names, x, strict=True))
        return {
            name: field.value if isinstance(field, Constant) else field.value(codes[name])
            for name, field in self.inputs
        }

    def pool(self, candidates: Any) -> tuple[Point, ...]:
        """Returns the distinct rows of `candidates`, which must lie in the box.

        A row that names no fidelity is a candidate at every fidelity.
        """
        candidates = listed(candidates)
        readers = [self.fidelities.reader(self.reader, code) for code in self.fidelities.costs]
        X = torch.cat([r.read_rows(candidates, "candidates", CPU, 0) for r in readers]).detach()
        outside = ((self.to_unit(X) - 0.5).abs() > 0.5 + 1e-6).any(-1)
        if outside.any() or len(X) == 0:
            found = X[outside][0].tolist() if len(X) else "none"
            raise ValueError(f"Expected `candidates` with {self}, but got {found}.")
        return tuple(dict.fromkeys(map(tuple, X.tolist())))

    def features(self, X: Tensor) -> Tensor:
        return to_features(self.fields, X)

    @cached_property
    def feature_bounds(self) -> Tensor:
        """The bounds of the features, which put a choice's categories 1 apart in the unit cube."""
        box, levels = self.features(self.bounds), self.level_features
        return torch.stack([box[0].masked_fill(levels, 0.0), box[1].masked_fill(levels, 2**0.5)])

    @cached_property
    def level_features(self) -> Tensor:
        """A mask of the one-hot features, which encode categories and fidelities."""
        pairs = zip(self.fields, feature_counts(self.fields), strict=True)
        marks = [isinstance(field, Choice) for field, count in pairs for _ in range(count)]
        return torch.tensor(marks, device=CPU)

    @cached_property
    def choices(self) -> list[range]:
        """The range of feature indices of each choice, other than the fidelity."""
        edges = [0, *accumulate(feature_counts(self.fields))]
        pairs = zip(self.fields, pairwise(edges), strict=True)
        return [range(*ends) for field, ends in pairs if _is_plain_choice(field)]

    def to_unit(self, X: Tensor) -> Tensor:
        low, high = self.feature_bounds.to(X)
        return (self.features(X) - low) / (high - low)

    def from_unit(self, U: Tensor) -> Tensor:
        """Maps points of the unit cube to the nearest ones that can be run, in the user's units."""
        low, high = self.feature_bounds.to(U)
        X = from_features(self.fields, low.lerp(high, U))
        counts = X.new_tensor([isinstance(field, Count) for field in self.fields]).bool()
        return X.round().where(counts, X).clamp(*self.bounds.to(U))

    def spread(self, U: Tensor, widening: float = 1.0) -> Tensor:
        """Maps `... x d` uniform numbers to points in the box.

        Each category or whole number gets an equal share. An input with a continuous distribution
        follows it, widened by the factor `widening`.
        """

        def column(field: Field, u: Tensor) -> Tensor:
            if field.distribution and field.asinh:
                values = widened_in_scores(field.distribution, u.numpy(), widening)
            elif field.distribution and not isinstance(field, Count):
                values = field.distribution.widened(u.numpy(), widening, field.log)
            else:
                return _spread(field, u)
            return torch.from_numpy(values).clamp(field.lower, field.upper)

        return torch.stack(list(map(column, self.fields, self.copula.joined(U).unbind(-1))), -1)

    def quantiles(self, U: Tensor) -> Tensor:
        """Maps `... x d` independent uniform numbers to points that follow the distributions.

        An input that has no distribution is uniform.
        """

        def column(field: Field, u: Tensor) -> Tensor:
            if not field.distribution:
                return _spread(field, u)
            x = torch.from_numpy(field.distribution.quantiles(u.clamp(1e-15, 1 - 1e-15).numpy()))
            return x.clamp(min=field.lower / 1e3) if field.log else x

        return torch.stack(list(map(column, self.fields, self.copula.joined(U).unbind(-1))), -1)

    def fractions(self, X: Tensor) -> Tensor:
        """Returns the uniform numbers that `quantiles` maps to these `... x d` points."""
        U = torch.stack(list(map(_fraction, self.fields, X.unbind(-1))), -1)
        return self.copula.separated(U)

    def evened(self, U: Tensor) -> Tensor:
        """Centres an `n x d` Latin hypercube in its cells, along inputs with at most `n` values."""
        few = U.new_tensor([_count_values(field) <= len(U) for field in self.fields]).bool()
        return (((U * len(U)).floor() + 0.5) / len(U)).where(few, U)

    def every_point(self) -> Tensor:
        """Returns every point of a space whose inputs are all discrete."""
        axes = [
            list(f.codes.values())
            if isinstance(f, Choice)
            else range(int(f.lower), int(f.upper) + 1)
            for f in self.fields
        ]
        lines = (torch.tensor(axis, dtype=torch.float64, device=CPU) for axis in axes)
        return torch.cartesian_prod(*lines).view(-1, self.dim)

    def unit_lengths(self, X: Tensor) -> Tensor:
        """Returns `dx / du`: the length of each side of the unit cube at `X`, in user units."""
        low, high = self.bounds.to(X)
        lengths = (high - low).expand_as(X).clone()
        for j, field in enumerate(self.fields):
            if field.log or field.asinh:
                span = to_features([field], high[[j]]) - to_features([field], low[[j]])
                lengths[..., [j]] = span / feature_slopes([field], X[..., [j]])
        return lengths


def _is_plain_choice(field: Field) -> bool:
    return isinstance(field, Choice) and not isinstance(field, Fidelity)


def _count_values(field: Field) -> float:
    if isinstance(field, Choice):
        return len(field.levels)
    return field.upper - field.lower + 1 if isinstance(field, Count) else math.inf


def _spread(field: Field, u: Tensor) -> Tensor:
    if isinstance(field, Choice):
        codes = u.new_tensor(field.ordered_codes)
        return codes[(u * len(codes)).long().clamp(max=len(codes) - 1)]
    margin = 0.5 if isinstance(field, Count) else 0.0
    low, high = u.new_tensor([field.lower - margin, field.upper + margin])
    x = low.log().lerp(high.log(), u).exp() if field.log else low.lerp(high, u)
    return ((x + margin).floor() if margin else x).clamp(field.lower, field.upper)


def _fraction(field: Field, x: Tensor) -> Tensor:
    if isinstance(field, Choice):
        codes = x.new_tensor(field.ordered_codes)
        return ((x[..., None] == codes).double().argmax(-1) + 0.5).double() / len(codes)
    margin = 0.5 if isinstance(field, Count) else 0.0
    if field.distribution:
        ends = (field.distribution.frozen.cdf(x.numpy() + side) for side in (-margin, margin))
        return torch.from_numpy(sum(ends) / 2)
    low, high = x.new_tensor([field.lower - margin, field.upper + margin])
    return (x / low).log() / (high / low).log() if field.log else (x - low) / (high - low)


def _parse_input(name: Any, spec: Any) -> Field | Constant | Seed:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"Expected each input's name to be some text, but got {name!r}.")
    if isinstance(spec, Choice | Seed):
        return spec
    if isinstance(spec, Integer):
        return Count(float(spec.lower), float(spec.upper))
    if is_distribution(spec):
        return uncertain(Distribution.of(spec, name))
    if is_level(value := plain(spec)):
        return Constant(value)
    try:
        limits = as_float64(spec, name).tolist()
        lower, upper = map(float, limits)
    except (TypeError, ValueError):
        raise ValueError(
            f"Expected the input {name!r} to be (lower, upper), tg.Integer(lower, upper), "
            "tg.Choice([...]), tg.Seed(), a frozen SciPy distribution or a constant, but got "
            f"{spec!r:.80}."
        ) from None
    check_finite(as_float64(limits, name), f"bounds[{name!r}]")
    if not lower < upper:
        raise ValueError(
            f"Expected the bounds of {name!r} to have lower < upper, but got {limits}."
        )
    return Real(lower, upper)


def _may_be_pairs(bounds: Any, box: Tensor) -> bool:
    """Returns whether `2 x 2` bounds look more like one range per row than lower and upper rows."""
    if isinstance(bounds, Tensor) or box.shape != (2, 2) or not (box[:, 0] < box[:, 1]).all():
        return False
    as_tuples = isinstance(bounds, list | tuple) and isinstance(bounds[0], tuple)
    return as_tuples or bool(box[0, 1] <= box[1, 0])


def box_sample(space: Space, count: int) -> Tensor:
    """Returns a fixed Sobol sample of the inputs' distributions, in the user's units."""
    return space.quantiles(torch.from_numpy(qmc.Sobol(space.dim, rng=stream(0)).random(count)))
